import pytest
import xarray as xr

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_exact, assert_same_run, linear, twin

TIMES = range(1, 7)
SMOOTHERS = ["es", "enks", "es-mda", "ienks"]


@pytest.mark.parametrize("method", ["etkf", xda.ETKF(rotate=True)])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_on_a_linear_model_every_smoother_is_kalmans(smoother, method):
    run = PRIOR.enkf.smooth(
        linear, LINEAR_OBS, smoother=smoother, lag=6, times=TIMES, method=method
    )
    assert list(run["smoothed"]["time"]) == list(TIMES)
    assert_exact(run["smoothed"], lambda time: 6)


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_the_lag_says_which_observations_count(smoother, lag):
    run = PRIOR.enkf.smooth(linear, LINEAR_OBS, smoother=smoother, lag=lag, times=TIMES)
    assert list(run["smoothed"]["time"]) == list(TIMES)
    if smoother in ("enks", "ienks"):
        assert_exact(run["smoothed"], lambda time: time + lag)
        assert_exact(run["analysis"], lambda time: time)
    else:
        assert_exact(run["smoothed"], lambda time: -(-time // lag) * lag)


def test_the_enks_leaves_the_filter_as_it_is_and_inflates_the_past_only_once():
    model, _, obs, ensemble = twin()
    keywords = {"localization": 4, "inflation": [1.1, xda.RTPS(0.3)]}
    smoothed = ensemble.enkf.smooth(model, obs, lag=3, **keywords)
    xr.testing.assert_equal(
        smoothed["analysis"], ensemble.enkf.cycle(model, obs, **keywords)["analysis"]
    )
    assert (smoothed["smoothed"].da.spread([]) <= smoothed["analysis"].da.spread([]) + 1e-12)[
        "state"
    ].all()


def test_the_ensemble_smoother_is_one_analysis_of_a_free_run():
    model, truth, obs, ensemble = twin(4)
    localization = xda.Localization(4, time=0.25)
    expected = (
        model.run(ensemble, truth["time"])
        .isel(time=slice(1, None))
        .enkf.analyze(obs, localization=localization, inflation=1.1)
    )
    run = ensemble.enkf.smooth(model, obs, smoother="es", localization=localization, inflation=1.1)
    xr.testing.assert_allclose(run["smoothed"].to_dataset(), expected)


def test_the_iterative_smoother_finds_the_mode_of_a_nonlinear_problem():
    prior = xr.DataArray([0.5, 1.0, 1.5], {"time": 0.0}, "member", "x0")
    obs = xda.observations("x0", 8.0, error_std=0.01, time=1.0)
    for smoother, iterations, miss in (("ienks", 20, 1e-3), ("es-mda", 20, 0.5)):
        run = prior.enkf.smooth(
            lambda state, *_: state**3, obs, smoother=smoother, iterations=iterations
        )
        assert abs(run["observations"]["residual"]) < miss
    once = prior.enkf.smooth(lambda state, *_: state**3, obs, smoother="ienks", iterations=1)
    assert abs(once["observations"]["residual"]) > 10


@pytest.mark.parametrize(
    ("smoother", "keywords"),
    [("enks", {"localization": 8, "lag": 4}), ("ienks", {"lag": 2}), ("es-mda", {"lag": 2})],
)
def test_smoothing_beats_filtering_and_recovers_the_forcing(smoother, keywords):
    model, truth, obs, ensemble = twin(200, 30, xda.models.Lorenz96(size=20), 0.05)
    ensemble["forcing"] = xr.DataArray(6.0).da.perturb(30, 1.5, rng=0)
    run = ensemble.enkf.smooth(model, obs, smoother=smoother, inflation=1.03, **keywords)
    assert float(run["smoothed"]["forcing"][100:].mean()) == pytest.approx(8, abs=0.1)
    errors = run.da.summary(truth, burn_in=50)["state"]
    assert errors["smoothed rmse"] < 0.9 * errors["forecast rmse"] < 0.35


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_smoothers_work_on_dask(smoother):
    model, _, obs, ensemble = twin(3)
    runs = (
        state.enkf.smooth(model, obs, smoother=smoother, lag=2)
        for state in (ensemble, ensemble.chunk(member=5))
    )
    assert_same_run(*runs, 1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"smoother": "enk"}, "Did you mean 'enks'"),
        ({"lag": 0.5}, "whole number"),
        ({"iterations": 3}, "one pass"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        PRIOR.enkf.smooth(linear, LINEAR_OBS, **keywords)
