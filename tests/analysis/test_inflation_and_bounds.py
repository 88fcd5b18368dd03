import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.cases import METHODS, ensemble, plane, scattered
from xda.analysis.update.bounds import restore_layers

PRIOR = plane(12)
OBS = scattered(PRIOR, 30)


def anomalies(array):
    return array - array.mean("member")


def scaled(array, factor):
    return anomalies(array) * factor + array.mean("member")


def close(first, second):
    assert_allclose(first, second, rtol=0, atol=1e-11)


@pytest.fixture(params=[None, 8], ids=["global", "local"])
def analyze(request):
    return lambda prior=PRIOR, **k: prior.enkf.analyze(OBS, localization=request.param, rng=0, **k)


@pytest.mark.parametrize("method", METHODS)
def test_a_factor_multiplies_the_prior_anomalies(analyze, method):
    close(analyze(method=method, inflation=1.3), analyze(scaled(PRIOR, 1.3), method=method))


def test_posterior_inflation(analyze):
    close(analyze(inflation=xda.PosteriorInflation(1.3)), scaled(analyze(), 1.3))


def test_rtps_blends_the_spreads(analyze):
    plain = analyze()
    wanted = 0.3 * plain.std("member") + 0.7 * PRIOR.std("member")
    close(analyze(inflation=xda.RTPS(0.7)), scaled(plain, wanted / plain.std("member")))


def test_rtpp_blends_the_anomalies(analyze):
    plain = analyze()
    close(analyze(inflation=xda.RTPP(0.7)), plain + 0.7 * (anomalies(PRIOR) - anomalies(plain)))


def test_a_sequence_acts_in_order_and_relaxes_to_the_inflated_prior(analyze):
    posterior = analyze(inflation=[xda.RTPP(1), xda.PosteriorInflation(2), 1.5])
    close(anomalies(posterior), 3 * anomalies(PRIOR))


def test_additive_inflation_adds_independent_noise_and_keeps_the_mean(analyze):
    prior = xr.Dataset({"temp": PRIOR, "copy": PRIOR, "quiet": PRIOR})
    noise = analyze(prior, inflation=xda.AdditiveInflation({"temp": 0.5, "copy": 0.5})) - analyze(
        prior
    )
    close(noise["temp"].mean("member"), 0)
    close(noise["quiet"], 0)
    assert float(noise["temp"].da.spread()) == pytest.approx(0.5, rel=0.06)
    assert abs(xr.corr(noise["temp"], noise["copy"])) < 0.1
    assert abs(xr.corr(noise["temp"], noise["temp"].roll(x=1))) < 0.1


def test_identical_members_stay_unchanged_under_rtps(analyze):
    prior = PRIOR.copy()
    prior[:, 0, 0] = 0.1
    posterior = analyze(prior, inflation=[1.1, xda.RTPS(0.9)])
    assert np.isfinite(posterior).all()
    assert_array_equal(posterior[:, 0, 0], 0.1)


def test_rtps_at_zero_is_no_inflation(analyze):
    close(analyze(inflation=xda.RTPS(0)), analyze())


def test_bounds_clip_to_numbers_and_arrays(analyze):
    upper = (10 + 0.1 * PRIOR["x"]).where(PRIOR["x"] > 0)
    posterior = analyze(bounds={"temp": (9.5, upper[::-1])})
    assert_array_equal(posterior, analyze().clip(9.5, upper.fillna(np.inf)))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_bound_is_converted_to_the_states_units(analyze, lazy):
    prior = PRIOR.assign_attrs(units="degC")
    low = xr.full_like(PRIOR["x"], 283.15).assign_attrs(units="K")
    found = analyze(prior, bounds={"temp": (low.chunk() if lazy else low, None)})
    assert_allclose(found, analyze(prior, bounds={"temp": (10, None)}), atol=1e-10)
    with pytest.raises(ValueError, match=r"bound.*'m'"):
        analyze(prior, bounds={"temp": (low.assign_attrs(units="m"), None)})


def test_bounds_hold_exactly_in_single_precision(analyze):
    posterior = analyze(PRIOR.astype(np.float32), bounds=(9.9, 10.1)).astype(float)
    assert 9.9 <= posterior.min() < 9.90001
    assert 10.09999 < posterior.max() <= 10.1


@pytest.mark.parametrize("radius", [None, 2])
def test_inflation_leaves_no_negative_thickness(radius):
    thickness = xr.DataArray([[0], [0], [0.001], [5]], {"x": [0]}, ("member", "x"), "h")
    thickness.attrs["standard_name"] = "cell_thickness"
    obs = xda.observations("h", 1, error_std=100, x=0)
    posterior = thickness.enkf.analyze(obs, inflation=1.2, localization=radius)
    assert posterior.min() == 0
    assert posterior.max() > 5.5


@pytest.mark.parametrize("radius", [None, 8])
def test_thicknesses_keep_their_analysed_total_above_their_bounds(radius):
    thickness = ensemble(
        12, 3, name="h", layer=np.arange(5), y=PRIOR["y"].values, x=PRIOR["x"].values
    )
    prior = xr.Dataset(
        {"temp": PRIOR, "h": (thickness - 10).clip(0) * 10 + 40 * (thickness.layer == 4)}
    )
    free = prior.enkf.analyze(OBS, localization=radius)["h"]
    prior["h"].attrs["standard_name"] = "cell_thickness"
    floor = xr.DataArray([5.0, 0, 0, 0, 0], dims="layer")
    repaired = prior.enkf.analyze(OBS, localization=radius, bounds={"h": (floor, None)})["h"]
    assert (free < 0).mean() > 0.05
    assert (repaired >= floor).all()
    close(repaired.sum("layer"), free.sum("layer"))
    sound = (free >= floor).all("layer")
    assert_array_equal(repaired.where(sound), free.where(sound))


@given(arrays(float, (6, 3), elements=st.floats(-20, 100)))
def test_restoring_layers_is_conservative_and_has_no_direction(thickness):
    zero = np.zeros_like(thickness)
    restored = restore_layers(thickness, zero)
    assert (restored >= 0).all()
    close(restored.sum(axis=0), thickness.sum(axis=0).clip(0))
    close(restore_layers(thickness[::-1], zero)[::-1], restored)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("cells", [{}, {"x": [0.0, 1.0]}])
def test_members_that_all_end_on_a_bound_give_a_warning(cells, lazy):
    prior = xr.DataArray(np.linspace(0.2, 0.8, 10), dims="member", name="k").expand_dims(cells)
    obs = xda.observations("k", 1.2, error_std=0.05, **dict.fromkeys(cells, 0.0))
    with pytest.warns(xda.XdaWarning, match="all members of 'k' past a bound"):
        (prior.chunk(member=5) if lazy else prior).enkf.analyze(obs, bounds=(0, 1)).compute()


def test_ice_may_melt_away_beside_open_water():
    ice = np.linspace(0.1, 0.5, 10)[:, None] - [0.0, 0.2, 0.4, 0.6]
    prior = xr.DataArray(ice.clip(0), {"x": np.arange(4.0)}, ("member", "x"), "ice")
    obs = xda.observations("ice", 0.0, error_std=0.001, x=0.0)
    assert not prior.enkf.analyze(obs, bounds=(0, 1)).sel(x=[1, 3]).min("member").any()
    shifted = obs.assign(value=obs["value"] - 0.2)
    assert not prior.enkf.analyze(shifted, bounds=(0, 1)).sel(x=0).any()
