"""`transform=`, `predicted=` and `skip_gaps=`, each against the same done by hand."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

import xda
from tests.cases import ensemble

X = np.arange(8.0)
BASE = xr.Dataset({"k": ensemble(9, 0, x=X) - 10, "h": ensemble(9, 1, x=X)}, {"time": 0.0})
BASE["h"] = BASE["h"] + BASE["k"]
OBS = xda.observations("h", [10.5, 9.0], error_std=0.5, x=[1.0, 2.0], time=1.0)
#: A transform, and by hand its function, its inverse and its slope.
KINDS = [
    ("log", np.log, np.exp, lambda v: 1 / v),
    ("logit", lambda v: logit(v / 50), lambda z: 50 * expit(z), lambda v: 50 / (v * (50 - v))),
    ((np.arcsinh, np.sinh), np.arcsinh, np.sinh, lambda v: (1 + v**2) ** -0.5),
]
OPTIONS = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["etkf", "stochastic", "eakf"]),
        "localization": st.sampled_from([None, 3.0]),
        "inflation": st.sampled_from([None, 1.2, xda.RTPS(0.5)]),
        "rng": st.just(0),
    }
)


def still(state, start, stop):
    return state


@settings(max_examples=25)
@given(st.sampled_from(KINDS), OPTIONS, st.booleans(), st.booleans())
def test_a_transform_is_an_analysis_of_the_transformed_values(kind, options, observed, lazy):
    transform, forward, inverse, slope = kind
    prior, obs, by_hand = BASE.assign(k=inverse(BASE["k"])), OBS, OBS
    if observed:
        value = inverse(np.array([0.5, -0.2]))
        obs = xda.observations("k", value, error_std=0.1, x=[1.0, 2.0])
        by_hand = xda.observations("k", forward(value), error_std=0.1 * slope(value), x=[1.0, 2.0])
    bounds = {"k": (0, 50)} if transform == "logit" else None
    found = (prior.chunk(member=4, x=3) if lazy else prior).enkf.analyze(
        obs, transform={"k": transform}, bounds=bounds, **options
    )
    expected = BASE.enkf.analyze(by_hand, **options)
    np.testing.assert_allclose(forward(found["k"]), expected["k"], atol=1e-6)
    np.testing.assert_allclose(found["h"], expected["h"], atol=1e-6)
    if options["localization"]:
        np.testing.assert_array_equal(found["k"][:, 6:], prior["k"][:, 6:])


@pytest.mark.parametrize("smoother", ["enks", "es", "es-mda", "ienks"])
def test_a_smoother_with_a_transform_is_that_of_the_logarithm(smoother):
    obs = xda.observations("k", [0.5, -0.2], error_std=0.1, x=[1.0, 2.0], time=[0.5, 2.0])
    raw = obs.assign(value=np.exp(obs["value"]), error_std=0.1 * np.exp(obs["value"]))
    keywords = {"smoother": smoother, "inflation": 1.1, "times": [1.0, 2.0]}
    prior = BASE.assign(k=np.exp(BASE["k"]))
    found = prior.enkf.smooth(still, raw, transform={"k": "log"}, **keywords)
    expected = BASE.enkf.smooth(still, obs, **keywords)
    np.testing.assert_allclose(np.log(found["smoothed"]["k"]), expected["smoothed"]["k"], atol=1e-6)
    for name in ("value", "error_std", "innovation", "residual"):
        pair = (run["observations"][name] for run in (found, expected))
        np.testing.assert_allclose(*pair, atol=1e-6)


def test_inflation_during_a_forecast_widens_the_logarithm():
    prior, growth = BASE.assign(k=np.exp(BASE["k"])), xda.ForecastInflation(3.0)
    found = prior.enkf.cycle(still, OBS, transform={"k": "log"}, inflation=growth)
    expected = BASE.enkf.cycle(still, OBS, inflation=growth)
    np.testing.assert_allclose(np.log(found["analysis"]["k"]), expected["analysis"]["k"], atol=1e-9)


def test_a_mean_over_time_is_taken_before_its_transform():
    def doubling(state, start, stop):
        return state * 2 ** (stop - start)

    doubling.dt = 1.0
    obs = xda.observations("h", 20.0, error_std=1.0, x=1.0, time=1.0, time_span=2.0)
    plain, logged = (
        BASE.enkf.cycle(doubling, obs, times=[2.0], transform=kind)["observations"]["predicted"]
        for kind in (None, {"h": "log"})
    )
    np.testing.assert_allclose(np.exp(logged), plain)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [(None, {"h": "log"}), ({"h": "log"}, None)])
def test_a_run_is_not_resumed_with_another_transform(kinds, tmp_path):
    run = BASE.enkf.cycle(still, OBS, transform=kinds[0], store=tmp_path / "run.zarr")
    assert ("transform" in run.attrs["xda_settings"]) == bool(kinds[0])
    with pytest.raises(ValueError, match="transform was"):
        BASE.enkf.cycle(still, OBS, transform=kinds[1], store=tmp_path / "run.zarr", resume=True)


def test_an_observed_field_that_is_no_variable_may_have_a_logit():
    values = expit(BASE["k"].values[:, :1])
    obs = xda.observations("cover", 0.7, error_std=0.021)
    found = BASE.enkf.analyze(
        obs, predicted=values, transform={"cover": "logit"}, bounds={"cover": (0, 1)}
    )
    expected = BASE.enkf.analyze(xda.observations("k", logit(0.7), error_std=0.1, x=0))
    np.testing.assert_allclose(found["h"], expected["h"], atol=1e-6)


def test_zeros_under_a_logarithm_are_left_alone_compared_as_they_are_or_refused():
    prior = np.exp(BASE["k"]).where(BASE["x"] < 7, 0).astype("f4")
    with pytest.warns(xda.XdaWarning, match="compared with their predictions as they are"):
        found = prior.enkf.analyze(xda.observations("k", -1, error_std=0.01, x=1), transform="log")
    assert (found[:, :7] > 0).all()
    assert found[:, 1].mean() < prior[:, 1].mean()
    assert (found.dtype, found[:, 7].any()) == (np.float32, False)
    prior[0, 3] = 0
    with pytest.raises(ValueError, match=r"A member of 'k' is 0.*log1p"):
        prior.enkf.analyze(xda.observations("k", 1, error_std=0.1, x=1), transform="log")


@settings(max_examples=12)
@given(OPTIONS, st.booleans())
def test_predictions_from_elsewhere_give_the_analysis_that_interpolation_does(options, lazy):
    predicted = BASE.da.innovations(OBS)["predicted"].assign_coords(member=np.arange(9))
    prior = BASE.assign_coords(member=np.arange(9))
    shuffled = predicted.isel(member=slice(None, None, -1)).T
    found = (prior.chunk(member=4, x=3) if lazy else prior).enkf.analyze(
        OBS.assign(field="anything"), predicted=shuffled, **options
    )
    xr.testing.assert_allclose(found.compute(), prior.enkf.analyze(OBS, **options))


def test_predictions_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"must have \{'member': 9, 'obs': 2\}"):
        BASE.enkf.analyze(OBS, predicted=np.ones((2, 9)))
    with pytest.raises(ValueError, match=r"A prediction is infinite, or is NaN.* members 0"):
        BASE.enkf.analyze(OBS, predicted=np.where(np.eye(9, 2) * [1, 0], np.nan, 1))
    with pytest.raises(ValueError, match="a run changes its members"):
        BASE.enkf.cycle(still, OBS, predicted=np.ones((9, 2)))


@pytest.mark.filterwarnings("ignore::xda.LeftOutWarning")
@settings(max_examples=12)
@given(OPTIONS, st.booleans())
def test_a_cell_that_only_some_members_have_is_left_alone_as_land_is(options, lazy):
    prior, land = BASE.copy(deep=True), BASE.copy(deep=True)
    prior["h"][:3, 2], land["h"][:, 2] = np.nan, np.nan
    found = (prior.chunk(member=4, x=3) if lazy else prior).enkf.analyze(
        OBS, skip_gaps="h", **options
    )
    expected = land.enkf.analyze(OBS, **options).fillna(prior)
    xr.testing.assert_allclose(found.compute(), expected)
    with pytest.raises(ValueError, match="NaN where other members have values"):
        prior.enkf.analyze(OBS, skip_gaps="k", **options)


def test_in_a_run_such_cells_may_come_and_go():
    def melting(state, start, stop):
        layer = state["k"].fillna(1.0)
        return state.assign(k=layer.where((state["member"] > 2) | (stop > 1)))

    obs = xr.concat([OBS, OBS.assign(time=OBS["time"] + 1)], "obs")
    run = BASE.enkf.cycle(melting, obs, skip_gaps=["k"])
    np.testing.assert_array_equal(run["analysis"]["k"][0], run["forecast"]["k"][0])
    assert run["forecast"]["k"][0, :3].isnull().all()
    assert (run["analysis"]["k"][1] != run["forecast"]["k"][1]).all()
    assert run["analysis"]["k"][1].notnull().all()
