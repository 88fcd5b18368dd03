"""Anamorphosis and the rank histogram filter."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import xda
from tests.cases import ensemble
from tests.oracles import gaspari_cohn
from tests.twins import matched_filter, quantile_filter
from xda.kernels.ensemble import histogram, normal

X, SITES = np.arange(7.0), np.array([3, 0, 5, 2])
ICE = (0.5 + 0.4 * (ensemble(12, 4, x=X, name="ice") - 10)).clip(0, 1)
VALUES = np.array([0.35, 0.0, 1.0, 0.8])
OBS = xda.observations("ice", VALUES, error_std=0.2, x=X[SITES])
WAYS = [
    {"anamorphosis": "ice"},
    {"method": "rank_histogram"},
    {"method": xda.RankHistogram(fine=True)},
]


def taper(places, radius):
    return gaspari_cohn(places[:, None] - X[SITES], radius or 1e9)


def column(values):
    return xr.DataArray(np.array(values, float), dims="member", name="ice")


def test_the_normal_distribution_is_scipys():
    z = np.linspace(-7, 7, 301)
    for reach in (0.4, 2.2, 3.8):
        within = np.linspace(-reach, reach, 99)
        series = np.polynomial.polynomial.polyval(
            2 * (within / reach) ** 2 - 1, normal.series(reach)
        )
        assert_allclose(0.5 + within * series, norm.cdf(within), 0, 1e-14)
    assert_allclose([normal.quantile(p) for p in norm.cdf(z[z <= 0])], z[z <= 0], atol=1e-13)
    assert_allclose([normal.log_cdf(v) for v in (-50.0, -3.0)], norm.logcdf([-50, -3]), 1e-8)


def test_ties_share_the_middle_of_their_jump():
    values = np.array([[0, 0, 0, 0.2, 0.5, 0.5, 1]])
    probits, _ = histogram.probits_of(values, np.zeros(1), np.ones(1))
    assert_allclose(8 * norm.cdf(probits[0]), [1.5, 1.5, 1.5, 4, 5.5, 5.5, 7.5])


@pytest.mark.parametrize("radius", [None, 3.5])
@pytest.mark.parametrize("fine", [False, True])
def test_the_rank_histogram_filter_is_its_twin(radius, fine):
    found = ICE.enkf.analyze(
        OBS, method=xda.RankHistogram(fine=fine), bounds=(0, 1), localization=radius
    )
    tapers = taper(X, radius), taper(X[SITES], radius)
    expected = quantile_filter(ICE.values, ICE.values[:, SITES], VALUES, 0.2, *tapers, (0, 1), fine)
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("radius", [None, 3.5])
@pytest.mark.parametrize("inflation", [1.0, 1.3])
def test_the_anamorphosis_is_its_twin(radius, inflation):
    found = ICE.enkf.analyze(
        OBS, anamorphosis="ice", bounds=(0, 1), localization=radius, inflation=inflation
    )
    expected = matched_filter(
        ICE.values, ICE.values[:, SITES], VALUES, 0.2, taper(X, radius), (0, 1), inflation
    )
    assert_allclose(found, expected, atol=1e-8)


def test_only_the_fine_update_reaches_beyond_the_ensemble():
    prior, obs = (
        column(norm.ppf(np.arange(1, 41) / 41)),
        xda.observations("ice", 4.0, error_std=0.1),
    )
    means = [
        prior.enkf.analyze(obs, method=xda.RankHistogram(fine=fine)).mean()
        for fine in (False, True)
    ]
    assert means[0] < 2.4
    assert means[1] == pytest.approx(3.96, abs=0.02)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_flat_likelihood_returns_the_members_and_their_ties(way, dtype):
    prior = ICE.astype(dtype)
    found = prior.enkf.analyze(OBS.assign(error_std=1e14), bounds=(0, 1), localization=4, **way)
    assert found.dtype == dtype
    assert_allclose(found, prior, atol=1e-5 if dtype == "f4" else 1e-6)
    assert ((found == 0).sum() >= (prior == 0).sum() - 1) & (
        (found == 1).sum() >= (prior == 1).sum() - 1
    )


@pytest.mark.parametrize("way", WAYS)
def test_other_units_scale_the_result(way):
    other = OBS.assign(value=100 * OBS["value"] + 7, error_std=20.0)
    found = (100 * ICE + 7).enkf.analyze(other, bounds=(7, 107), localization=4, **way)
    assert_allclose(
        (found - 7) / 100, ICE.enkf.analyze(OBS, bounds=(0, 1), localization=4, **way), atol=1e-8
    )


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@given(
    st.sampled_from(WAYS),
    st.integers(0, 99),
    st.sampled_from([1e-3, 0.1, 5]),
    st.sampled_from([1, 3]),
)
def test_nothing_needs_clipping(way, seed, error, inflation):
    rng = np.random.default_rng(seed)
    prior = (
        rng.uniform(-1, 2) + rng.uniform(0, 1) * (ensemble(6, seed, x=X, name="ice") - 10)
    ).clip(0, 1)
    obs = xda.observations("ice", rng.uniform(-1, 2, 5), error_std=error, x=rng.uniform(0, 6, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xda.analysis.update.block.np.clip", lambda *_, **__: None)
        found = prior.enkf.analyze(obs, bounds=(0, 1), inflation=[inflation, xda.RTPS(0.5)], **way)
    assert ((found >= 0) & (found <= 1)).all()


def test_other_variables_are_regressed_on_the_probits():
    state = xr.Dataset({"ice": ICE, "temp": 2 - ICE + 0.01 * ensemble(12, 1, x=X)})
    obs = xda.observations("ice", 0.9, error_std=0.05, x=3.0)
    found = (
        state.enkf.analyze(obs, anamorphosis="ice", bounds={"ice": (0, 1)}).sel(x=3).mean("member")
    )
    assert found["ice"] == pytest.approx(0.9, abs=0.06)
    assert found["temp"] < state["temp"].sel(x=3).mean() - 0.1


@pytest.mark.parametrize("way", WAYS)
def test_where_no_member_has_ice_none_appears_and_that_is_told(way):
    with pytest.warns(xda.XdaWarning, match="no spread"):
        found = column([0] * 5).enkf.analyze(
            xda.observations("ice", 0.5, error_std=0.1), bounds=(0, 1), **way
        )
    assert (found == 0).all()


@pytest.mark.parametrize("way", WAYS)
def test_round_off_beyond_a_bound_is_forgiven_and_more_is_named(way):
    obs = xda.observations("ice", 0.5, error_std=0.1)
    found = column([-1e-20, 0, 0.3, 1 + 1e-9]).enkf.analyze(obs, bounds=(0, 1), **way)
    assert_allclose(found, column([0, 0, 0.3, 1]).enkf.analyze(obs, bounds=(0, 1), **way))
    with pytest.raises(ValueError, match=r"'ice' are beyond its bounds, by 0.2"):
        column([-0.2, 0, 0.3, 1]).enkf.analyze(obs, bounds=(0, 1), **way)


def test_an_operator_never_sees_members_inflated_beyond_their_bounds():
    def root(members, obs):
        assert (members >= 0).all()
        return members.sel(x=obs["x"]) ** 0.5

    keywords = {"anamorphosis": "ice", "bounds": (0, 1), "operator": root}
    wide, plain = (ICE.enkf.analyze(OBS, inflation=f, **keywords) for f in (2, 1))
    assert wide.std("member").mean() > plain.std("member").mean()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"anamorphosis": "snow"}, "anamorphosis names 'snow'"),
        ({"anamorphosis": "ice", "method": "lnetf"}, "makes variables Gaussian"),
        ({"anamorphosis": "ice", "inflation": xda.AdditiveInflation(0.1)}, "off their bounds"),
        ({"method": "rank_histogram", "obs_bias": xda.ObservationBias()}, "neither an error nor"),
        ({"anamorphosis": "ice", "error_covariance": xda.CorrelatedErrors()}, "neither an error"),
    ],
)
def test_what_has_no_meaning_among_probits_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        ICE.enkf.analyze(OBS, **keywords)


AREA = {"standard_name": "sea_ice_area_fraction", "units": "1"}
CATEGORIES = (ICE * xr.DataArray([0.25, 0.75], dims="ncat")).assign_attrs(AREA)
COVER = xda.observations("sea_ice_area_fraction", VALUES, error_std=0.2, x=X[SITES])


@pytest.mark.parametrize("keywords", WAYS[:2])
@pytest.mark.parametrize(("units", "full"), [("1", 1), ("%", 100)])
def test_the_total_over_ice_categories_has_the_bounds_of_one_concentration(keywords, units, full):
    obs, found = COVER.assign(units=("obs", ["1"] * 4)), []
    for ice in (CATEGORIES, ICE):
        state = xr.Dataset({"ice": (full * ice).assign_attrs(AREA, units=units), "sst": 1 - ICE})
        found.append(state.enkf.analyze(obs, bounds={"ice": (0, full)}, **keywords)["sst"])
    assert_allclose(*found, atol=1e-8)


def test_an_anamorphosis_of_ice_area_without_its_volume_warns():
    volume = (2 * CATEGORIES).assign_attrs(standard_name="sea_ice_volume_per_unit_area", units="m")
    state = xr.Dataset({"area": CATEGORIES, "volume": volume})
    state.enkf.analyze(COVER, anamorphosis=["area", "volume"])
    with pytest.warns(xda.XdaWarning, match="has 'area' but not 'volume'"):
        state.enkf.analyze(COVER, anamorphosis="area")
