"""Each scheme with the keywords that it shares with the others."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ensemble
from tests.plugins import Jittered
from tests.runs import assert_same_run, twin

LINE = ensemble(12, x=np.arange(12.0)).assign_coords(time=0.0)
ONE = xda.observations("temp", 11.0, error_std=0.3, x=1.0, time=1.0)
PAIRS = xda.observations(
    "temp", [11, 10, 10.5, 9.5], error_std=0.1, x=[0, 2] * 2, time=[1.0, 1, 2, 2]
)
COVARIANCE = np.kron(np.eye(2), [[4.0, 1.0], [1.0, 9.0]])


class Own(xda.EnKFN):
    weights = Jittered.weights


def still(state, start, stop):
    return state


def stops_early(state, start, stop):
    if stop > 1.5:
        raise InterruptedError
    return state


def run(keywords, prior=LINE, model=still, obs=ONE, **more):
    verb = prior.enkf.smooth if "smoother" in keywords else prior.enkf.cycle
    return verb(model, obs, **keywords | more)


def error(group, truth, burn_in=20):
    estimate = group.to_dataset().isel(time=slice(burn_in, None))
    return float(estimate.da.rmse(truth.sel(time=estimate["time"], method="nearest"))["state"])


def dense_twin(cycles, members, model=xda.models.Lorenz96(size=20, dt=0.025), every=4):  # noqa: B008
    """With the truth at every step, for entries between the observations."""
    truth = model.run(model.initial_state(rng=0), model.dt * np.arange(every * (cycles + 2)))
    obs = truth.isel(time=slice(every, -every, every)).da.observe(error_std=1.0, rng=1)
    return model, truth, obs, truth.isel(time=0).da.perturb(members=members, std=1.0, rng=2)


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "enkf-n"},
        {"method": "enkf-n", "localization": 8, "lag": 4},
        {"update": "iau", "inflation": 1.05, "lag": 4},
        {"update": xda.IAU(window=0.2), "inflation": 1.05, "localization": 8, "lag": 4},
        {"update": "mollified", "inflation": 1.05, "lag": 4},
    ],
    ids=str,
)
def test_the_enks_improves_on_its_filter_and_leaves_that_as_it_is(keywords):
    model, truth, obs, start = dense_twin(60, 20)
    smoothed = start.enkf.smooth(model, obs, **keywords)
    filtered = start.enkf.cycle(model, obs, **{k: v for k, v in keywords.items() if k != "lag"})
    xr.testing.assert_equal(smoothed["analysis"], filtered["analysis"])
    assert error(smoothed["smoothed"], truth) < 0.9 * error(smoothed["analysis"], truth) < 0.5


@pytest.mark.parametrize("update", ["iau", xda.IAU(window=3.0), "mollified"])
def test_under_a_gradual_update_the_enks_of_a_still_model_has_all_observations(update):
    smoothed = LINE.enkf.smooth(still, PAIRS, update=update)["smoothed"]["temp"]
    exact = LINE.enkf.analyze(PAIRS.drop_vars("time"))
    for members in smoothed.values:
        np.testing.assert_allclose(members.mean(axis=0), exact.mean("member"), atol=1e-8)
        np.testing.assert_allclose(np.cov(members.T), np.cov(exact.values.T), atol=1e-8)


@pytest.mark.parametrize("method", ["etkf", "eakf"])
def test_the_local_iterative_smoother_keeps_track_with_few_members_and_beats_the_filter(method):
    model, truth, obs, start = twin(70, 8, xda.models.Lorenz96(), interval=0.3)
    keywords = {"localization": 10, "inflation": 1.2, "method": method}
    iterated = start.enkf.smooth(model, obs, smoother="ienks", **keywords)
    filtered = start.enkf.cycle(model, obs, **keywords)
    assert error(iterated["analysis"], truth) < 0.95 * error(filtered["analysis"], truth) < 0.8
    assert error(iterated["smoothed"], truth) < 0.9 * error(iterated["analysis"], truth)


@pytest.mark.parametrize(
    "keywords",
    [
        {"update": "iau"},
        {"update": xda.IAU(window=2.0)},
        {"update": "mollified"},
        {"update": "nudging", "localization": 0.9},
        {"smoother": "enks", "lag": 1, "update": "iau"},
        {"smoother": "es", "lag": 1},
        {"smoother": "es-mda", "lag": 2, "iterations": 2},
        {"smoother": "ienks", "lag": 2},
    ],
    ids=str,
)
def test_every_scheme_learns_a_bias(keywords):
    def drifting(state, start, stop):
        return state + 0.1 * (stop - start)

    drifting.dt = 0.5
    prior = ensemble(6, x=[0.0, 1.0]).assign_coords(time=0.0)
    obs = xda.observations("temp", 10.0, error_std=0.5, x=[0, 1] * 50, time=np.arange(2, 102) // 2)
    inflation = {} if keywords.get("update") == "nudging" else {"inflation": 1.5}
    found = run(keywords | inflation, prior, drifting, obs, bias=0.2)["bias"]["temp"]
    assert found.sizes["time"] == 50
    np.testing.assert_allclose(found[-1], 0.1, atol=0.005)


@pytest.mark.parametrize("smoother", ["es", "es-mda", "ienks"])
def test_smoothers_tune_themselves(smoother):
    model, truth, obs, start = twin(60, 10, xda.models.Lorenz96(), interval=0.05)
    tuned = {"localization": "auto", "inflation": "auto"}
    found = start.enkf.smooth(model, obs, smoother=smoother, lag=2, **tuned)
    assert found["tuning"].sizes["time"] == 60
    assert 4 < found["tuning"]["localization_radius"][-1] < 40
    assert error(found["smoothed"], truth) < 0.35


def test_the_ensemble_smoother_of_one_window_chooses_as_an_analysis_does():
    prior = ensemble(10, x=np.arange(60.0)).assign_coords(time=0.0)
    obs = (prior[0] + 2 * np.sin(prior["x"])).rename("temp").da.observe(error_std=0.5, rng=0)
    tuned = {"localization": "auto", "inflation": "auto"}
    found = prior.enkf.smooth(still, obs, smoother="es", **tuned)["smoothed"]["temp"]
    np.testing.assert_allclose(found[0], prior.enkf.analyze(obs, **tuned), atol=1e-10)


@pytest.mark.parametrize("relaxation", [xda.RTPS(1.0), xda.RTPP(1.0)], ids=str)
@pytest.mark.parametrize("localization", [None, 4])
@pytest.mark.parametrize(
    "keywords",
    [{"smoother": "es-mda"}, {"smoother": "ienks"}, {"update": "iau"}, {"update": "mollified"}],
    ids=str,
)
def test_full_relaxation_gives_back_the_priors_spread(keywords, localization, relaxation):
    found, plain = (
        run(keywords, inflation=inflation, localization=localization)["analysis"]["temp"][-1]
        for inflation in (relaxation, None)
    )
    np.testing.assert_allclose(found.std("member"), LINE.std("member"))
    np.testing.assert_allclose(found.mean("member"), plain.mean("member"))


@pytest.mark.filterwarnings("ignore:The iterations of 'ienks' end early")
@pytest.mark.parametrize(
    "keywords",
    [{"update": name} for name in ("iau", "mollified", "nudging")]
    + [{"smoother": name} for name in ("enks", "es", "es-mda", "ienks")],
    ids=str,
)
def test_points_out_of_reach_come_back_bit_for_bit_even_beyond_their_bounds(keywords):
    prior = LINE - 10 * (LINE["x"] > 9)
    found = run(keywords, prior.rename("temp"), localization=3, bounds=(9.8, None))["analysis"]
    after = found["temp"].values[-1]
    assert after[:, 1].min() >= 9.8
    np.testing.assert_array_equal(after[:, 5:], prior[:, 5:])


@pytest.mark.parametrize("accessor", ["enkf", "kalman"])
def test_a_run_records_the_errors_that_it_used(accessor):
    state, more = (LINE, {}) if accessor == "enkf" else (LINE[0], {"covariance": 1.0})
    found = getattr(state, accessor).cycle(still, PAIRS, error_covariance=COVARIANCE, **more)
    np.testing.assert_allclose(found["observations"]["error_std"], [2, 3, 2, 3])


def test_a_kalman_runs_residual_sees_its_bounds():
    found = (0 * LINE[0]).kalman.cycle(still, ONE, covariance=100.0, bounds=(None, 7.0))
    np.testing.assert_allclose(found["observations"]["residual"], 4.0)


@pytest.mark.parametrize(
    ("keyword", "first", "other"),
    [
        ("error_covariance", COVARIANCE, 100 * COVARIANCE),
        ("error_covariance", COVARIANCE, np.diag(COVARIANCE.diagonal())),
        ("method", Jittered(0.1), Jittered(0.2)),
    ],
    ids=["larger errors", "independent errors", "a user's method"],
)
def test_a_run_is_resumed_only_with_its_own_settings(tmp_path, keyword, first, other):
    stored = {"store": tmp_path / "run.zarr", "resume": True, "rng": 0}
    with pytest.raises(InterruptedError):
        LINE.enkf.cycle(stops_early, PAIRS, **{keyword: first}, **stored)
    with pytest.raises(ValueError, match=keyword):
        LINE.enkf.cycle(still, PAIRS, **{keyword: other}, **stored)
    resumed = LINE.enkf.cycle(still, PAIRS, **{keyword: first}, **stored)
    assert_same_run(resumed, LINE.enkf.cycle(still, PAIRS, **{keyword: first}, rng=0))


@pytest.mark.parametrize(
    ("keywords", "told"),
    [
        ({"smoother": "es"}, "smoother=es,"),
        ({"smoother": "es-mda", "lag": 2, "iterations": 3}, "lag=2, iterations=3"),
        ({"model_error": 0.25, "rng": 7}, "rng=7, model_error=ModelError(covariance=0.25"),
        ({"bias": 0.1}, "bias=0.1"),
        ({"times": [1.0, 3.0]}, "times=[1.0, 3.0]"),
        ({"update": xda.IAU(steps=3)}, "IAU(window=None, shape='hat', steps=3)"),
    ],
    ids=str,
)
def test_the_history_tells_what_decides_the_result(keywords, told):
    assert told in run(keywords).attrs["history"]


@pytest.mark.parametrize(
    ("keywords", "reason"),
    [
        ({"smoother": "es", "update": "iau"}, "no increment at an analysis"),
        ({"smoother": "ienks", "update": "mollified"}, "no increment at an analysis"),
        ({"smoother": "enks", "update": "nudging"}, "has no covariance"),
        ({"update": "nudging", "localization": "auto"}, "has no covariance"),
        ({"update": "mollified", "inflation": "auto"}, "has not seen the observations"),
        ({"update": "iau", "method": xda.ETKF(rotate=True)}, "mix of others"),
        ({"smoother": "enks", "method": Own()}, "what part of them is inflation"),
        ({"update": "mollified", "times": [2.0], "error_covariance": 1 + np.eye(4)}, "one after"),
        ({"smoother": "es-mda", "inflation": xda.ForecastInflation(1.1)}, "not an increment"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_gives_its_reason(keywords, reason):
    with pytest.raises(ValueError, match=reason):
        run(keywords, obs=PAIRS)


def test_a_local_iterative_smoother_estimates_a_parameter_as_the_filter_does_in_a_linear_model():
    prior = xr.Dataset({"temp": (LINE - 10) / 10, "rate": ensemble(12, 5) - 10})
    obs = xda.observations("temp", 2 + np.sin(LINE["x"]), error_std=1.0, x=LINE["x"], time=1.0)

    def pushed(state, start, stop):
        return state.assign(temp=state["temp"] + state["rate"] * (stop - start))

    iterated = prior.enkf.smooth(pushed, obs, smoother="ienks", localization=3)["analysis"]
    filtered = prior.enkf.cycle(pushed, obs, localization=3)["analysis"]
    np.testing.assert_allclose(iterated["rate"], filtered["rate"], atol=1e-8)


def test_the_iterative_smoother_stops_at_a_bound():
    obs, bounded = ONE.assign(value=8.0), {"bounds": (8.5, None)}
    with pytest.warns(xda.XdaWarning, match="meets a bound"):
        found = run({"smoother": "ienks"}, obs=obs, **bounded)
    np.testing.assert_allclose(
        found["analysis"]["temp"], run({}, obs=obs, **bounded)["analysis"]["temp"]
    )


@pytest.mark.parametrize("smoother", ["es-mda", "ienks"])
def test_a_time_radius_that_does_not_reach_the_windows_start_is_told_of(smoother):
    with pytest.warns(xda.XdaWarning, match="only the start of its window"):
        run({"smoother": smoother}, localization=xda.Localization(6, time=0.5))


@pytest.mark.parametrize("masked", [False, True])
def test_nudging_by_a_coast_moves_the_nearest_sea_cell(masked):
    sea = LINE["x"] != 3
    prior, mask = (LINE, {"mask": sea}) if masked else (LINE.where(sea), {})
    after = run({"update": "nudging"} | mask, prior, obs=ONE.assign(x=2.7))["analysis"]["temp"]
    assert np.flatnonzero(np.nan_to_num(after.values[0] - prior.values).any(axis=0)).tolist() == [2]


@pytest.mark.parametrize(
    ("keywords", "growth"),
    [
        ({"update": xda.Mollified(3.0), "inflation": xda.RTPS(1.0)}, 1),
        ({"update": "mollified", "inflation": [xda.RTPS(1.0), xda.PosteriorInflation(1.5)]}, 1.5),
        ({"update": xda.Mollified(0.5), "inflation": 2.0, "times": [3.0]}, 2),
    ],
    ids=["overlapping windows", "a factor after relaxation", "rows at their own times"],
)
def test_the_mollified_filter_loses_no_inflation(keywords, growth):
    error_std = 1e6 if "times" in keywords else 0.3
    obs = xda.observations("temp", 11.0, error_std=error_std, x=[1.0, 9.0], time=[1.0, 2.0])
    after = run(keywords, obs=obs, localization=3)["analysis"]["temp"][-1]
    np.testing.assert_allclose((after.std("member") / LINE.std("member"))[[1, 9]], growth)


def cubed(members, obs):
    return (members.sel(x=obs["x"]).drop_vars("x") - 8) ** 3


@pytest.mark.parametrize("road", ["enkf", "kalman"])
def test_an_observation_between_analyses_of_a_still_model_is_as_one_at_the_analysis(road):
    state, more = (LINE, {"inflation": 1.5})
    if road == "kalman":
        state, more = 10 + 0 * LINE[0], {"covariance": 1.0, "method": "3dvar"}
    at, between = (
        getattr(state, road).cycle(still, ONE.assign(value=27.0), operator=cubed, times=[t], **more)
        for t in (1.0, 1.5)
    )
    for group, name in (("analysis", "temp"), ("observations", "residual")):
        np.testing.assert_allclose(between[group][name], at[group][name], atol=1e-6)


def test_a_run_is_resumed_only_with_the_same_units_fixed_variables_and_model(tmp_path):
    class Mine(xda.models.Lorenz96):
        pass

    model, _, obs, start = twin(2, model=Mine(size=12))
    start["state"].attrs["units"], start["drag"] = "m", 1.0
    start.enkf.cycle(model, obs, store=tmp_path / "run.zarr")
    changes = {
        "units of state": (start.assign(state=start["state"].assign_attrs(units="cm")), model),
        "variable drag": (start.assign(drag=2.0), model),
        "forcing=3": (start, Mine(size=12, forcing=3.0)),
    }
    for message, (state, other) in changes.items():
        with pytest.raises(ValueError, match=message):
            state.enkf.cycle(other, obs, store=tmp_path / "run.zarr", resume=True)
