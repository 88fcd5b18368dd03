import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import xda
from tests.cases import ocean, ocean_observations
from tests.oracles import kalman
from tests.runs import LINEAR_OBS, MATRIX, PRIOR, assert_same_run, exact, linear, twin
from xda.experiments.results import divergence_expected

STATE, COVARIANCE = PRIOR.mean("member"), np.cov(PRIOR.values.T)
TIMES = range(1, 7)
NOISES = [0.0, 0.3, 0.1 * np.outer([1, 2, 0, 1], [1, 2, 0, 1])]


def assert_exact(group, until, noise=0.0):
    for time, mean, spread in zip(
        *(group[n].values for n in ("time", "temp", "temp_spread")), strict=True
    ):
        expected, covariance = (moment[int(time) - 1] for moment in exact(until(time), noise))
        np.testing.assert_allclose(mean, expected, rtol=0, atol=1e-8)
        np.testing.assert_allclose(spread**2, np.diag(covariance), rtol=0, atol=1e-8)


@pytest.mark.parametrize("noise", NOISES, ids=["perfect", "white", "singular"])
@pytest.mark.parametrize("method", ["ekf", "full", "iterated", xda.FullKF(rank=4)])
def test_on_a_linear_model_filters_and_smoothers_are_exact(method, noise):
    keywords = {"covariance": COVARIANCE, "method": method, "times": TIMES, "model_error": noise}
    for lag in (None, 0, 2):
        run = STATE.kalman.smooth(linear, LINEAR_OBS, lag=lag, **keywords)
        assert list(run["smoothed"]["time"]) == list(TIMES)
        assert_exact(run["smoothed"], lambda time, lag=lag: 6 if lag is None else time + lag, noise)
    assert_exact(run["analysis"], lambda time: time, noise)
    assert_exact(run["forecast"], lambda time: time - 1, noise)
    run = STATE.kalman.smooth(
        linear, LINEAR_OBS, smoother="iterated", lag=3, iterations=2, **keywords
    )
    assert_exact(run["smoothed"], lambda time: -(-time // 3) * 3, noise)


def test_a_users_tangent_is_used_and_observations_within_a_window_count():
    class Linear(xda.models.Model):
        def __call__(self, state, start, stop):
            assert state.sizes["member"] == 1
            return linear(state, start, stop)

        def tangent(self, state, perturbations, start, stop):
            return linear(perturbations, start, stop)

    run = STATE.kalman.cycle(Linear(), LINEAR_OBS, covariance=PRIOR, times=[3, 6])
    assert_exact(run["analysis"], lambda time: time)


def test_inflation_model_error_and_a_fixed_covariance_follow_the_textbook():
    runs = {
        "ekf": STATE.kalman.cycle(
            linear, LINEAR_OBS, covariance=2.0, model_error=0.1, inflation=1.2
        ),
        "oi": STATE.kalman.cycle(linear, LINEAR_OBS, covariance=COVARIANCE, method="oi"),
    }
    for method, run in runs.items():
        mean, covariance, before = STATE.values, 2 * np.eye(4), 0
        for number, (time, obs) in enumerate(LINEAR_OBS.groupby("time")):
            step, before = np.linalg.matrix_power(MATRIX, int(time - before)), time
            prior = (
                COVARIANCE
                if method == "oi"
                else 1.44 * (step @ covariance @ step.T + 0.1 * np.eye(4))
            )
            operator = np.eye(4)[obs["x"]]
            gain = (
                prior
                @ operator.T
                @ np.linalg.inv(operator @ prior @ operator.T + np.diag(obs["error_std"] ** 2))
            )
            mean = step @ mean + gain @ (obs["value"].values - operator @ step @ mean)
            covariance = prior - gain @ operator @ prior
            np.testing.assert_allclose(run["analysis"]["temp"][number], mean, atol=1e-8)
            np.testing.assert_allclose(
                run["analysis"].da.spread([])["temp"][number] ** 2, np.diag(covariance), atol=1e-8
            )
            seen = (
                run["observations"]
                .to_dataset()
                .where(lambda t, time=time: t["time"] == time, drop=True)
            )
            np.testing.assert_allclose(seen["residual"], obs["value"] - operator @ mean, atol=1e-8)


@given(seed=st.integers(0, 999), error=st.sampled_from([1e-5, 0.1, 10.0]), correlated=st.booleans())
def test_one_analysis_is_kalmans(seed, error, correlated):
    rng = np.random.default_rng(seed)
    members, sites = rng.normal(size=(6, 4)), rng.permutation(4)[:3]
    obs = xda.observations("temp", rng.normal(size=3), error_std=error, x=sites)
    errors = error**2 * (np.eye(3) + correlated * 0.5 * (1 - np.eye(3)))
    analysis = STATE.copy(data=members.mean(axis=0)).kalman.analyze(
        obs, covariance=np.cov(members.T), error_covariance=errors if correlated else None
    )
    mean, covariance = kalman(members, np.eye(4)[sites], obs["value"].values, errors)
    np.testing.assert_allclose(analysis, mean, atol=1e-8)
    np.testing.assert_allclose(analysis.da.spread([]) ** 2, np.diag(covariance), atol=1e-8)


def test_with_an_ensembles_covariance_a_real_state_is_analysed_as_by_the_etkf():
    prior = ocean().astype(float).drop_vars("steps")
    keywords = {"mask": prior["lon"] < 9, "inflation": 1.1, "variables": ["temp", "ssh", "drag"]}
    state = prior.mean("member", keep_attrs=True)
    analysis = state.kalman.analyze(
        ocean_observations(), covariance=prior, method=xda.FullKF(6), **keywords
    )
    expected = prior.enkf.analyze(ocean_observations(), **keywords)
    xr.testing.assert_allclose(analysis[list(state)], expected.mean("member"), atol=1e-8)
    wet = {"lon": slice(-1)}
    xr.testing.assert_allclose(
        analysis.isel(wet).da.spread([])["temp"], expected.isel(wet).da.spread([])["temp"]
    )
    bounded = state.kalman.analyze(ocean_observations(), covariance=1.0, bounds={"ssh": (0, None)})
    assert bounded["ssh"].min() == 0


def test_3dvar_minimises_the_cost_of_a_nonlinear_operator_and_oi_does_not():
    obs = xda.observations("cube", 1300.0, error_std=10.0)

    def cost(x):
        departure = x - STATE.values
        return departure @ np.linalg.solve(COVARIANCE, departure) + ((x[1] ** 3 - 1300) / 10) ** 2

    def operator(state, obs):
        return (state.isel(x=[1]) ** 3).drop_vars("x").rename(x="obs")

    best = minimize(cost, STATE.values, tol=1e-12).x
    found = {
        m: STATE.kalman.analyze(obs, covariance=COVARIANCE, method=m, operator=operator)
        for m in ("3dvar", "oi")
    }
    np.testing.assert_allclose(found["3dvar"], best, atol=1e-5)
    assert abs(found["oi"] - best).max() > 0.01
    run = STATE.kalman.cycle(
        lambda s, *_: s,
        obs.assign(time=1.0),
        covariance=COVARIANCE,
        method="3dvar",
        operator=operator,
    )
    np.testing.assert_allclose(run["analysis"]["temp"][0], best, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "parameter"), [(xda.models.Lorenz96(8), "forcing"), (xda.models.Lorenz63(), "rho")]
)
@pytest.mark.parametrize("carried", [False, True])
def test_the_tangent_is_the_derivative_of_the_step(model, parameter, carried):
    state = model.initial_state(rng=0)
    state = state.assign({parameter: getattr(model, parameter) + 1}) if carried else state
    directions = (0 * state).da.perturb(3, 1.0, rng=1)
    ahead, behind = (model(state + step * directions, 0, 0.2) for step in (1e-5, -1e-5))
    expected = ((ahead - behind) / 2e-5).transpose("member", ...)
    xr.testing.assert_allclose(model.tangent(state, directions, 0, 0.2), expected, atol=1e-7)


def test_the_filters_agree_on_lorenz_96_and_stay_positive_for_long():
    model, truth, obs, _ = twin(1500, interval=0.05)
    start, keywords = truth.isel(time=0), {"covariance": 1.0, "inflation": 1.05}
    runs = [
        start.kalman.cycle(m, obs, method=k, **keywords)
        for m, k in ((model, "ekf"), (model, "full"), (model, xda.FullKF(10)))
    ]
    errors = [float(run["analysis"].da.rmse(truth)["state"]) for run in runs]
    assert errors[0] < 0.25
    assert errors == pytest.approx([errors[0]] * 3, rel=0.02)
    assert (runs[0]["analysis"]["state_spread"] > 0).all()
    assert runs[0].da.chi_squared() == pytest.approx(1, abs=0.05)
    differenced = start.kalman.cycle(lambda *a: model(*a), obs.isel(obs=slice(120)), **keywords)
    np.testing.assert_allclose(
        differenced["analysis"]["state"], runs[0]["analysis"]["state"][:10], atol=1e-5
    )


def test_iterating_helps_where_the_model_is_strongly_nonlinear():
    model, truth, obs, _ = twin(300, interval=0.3)
    start, keywords = truth.isel(time=0), {"covariance": 1.0, "inflation": 1.4, "model_error": 0.05}
    plain = start.kalman.smooth(model, obs, lag=1, **keywords).da.summary(truth)["state"]
    iterated = start.kalman.smooth(
        model, obs, smoother="iterated", lag=2, iterations=3, **keywords
    ).da.summary(truth)["state"]
    assert plain["smoothed rmse"] < plain["analysis rmse"]
    assert iterated["analysis rmse"] < plain["analysis rmse"]


@pytest.mark.parametrize("family", ["kalman", "enkf"])
def test_a_bias_is_estimated_and_removed_and_survives_a_resume(family, tmp_path):
    model = xda.models.Lorenz96(12)
    _, truth, obs, ensemble = twin(3000, 20, xda.models.Biased(model, 0.05, constant=0.1), 0.05)
    cycle = ensemble.enkf.cycle if family == "enkf" else truth.isel(time=0).kalman.cycle
    keywords = {"inflation": 1.1} | (
        {"covariance": 1.0, "model_error": 0.001} if family == "kalman" else {}
    )
    with divergence_expected():
        runs = [cycle(model, obs, **keywords)]
    runs.append(cycle(model, obs, bias=0.01, **keywords))
    before, after = (run.da.summary(truth, burn_in=1500)["state"] for run in runs)
    assert float(runs[1]["bias"]["state"][1500:].mean()) == pytest.approx(-0.1, abs=0.015)
    assert abs(after["forecast bias"]) < 0.1 * abs(before["forecast bias"])
    assert after["analysis rmse"] < 0.85 * before["analysis rmse"]
    keywords |= {"bias": 0.01, "store": tmp_path / "run.zarr", "resume": True}
    cycle(model, obs.isel(obs=slice(36)), **keywords)
    resumed = cycle(model, obs.isel(obs=slice(72)), **keywords)
    xr.testing.assert_equal(
        resumed["bias"].to_dataset(), runs[1]["bias"].to_dataset().isel(time=slice(6))
    )
    if family == "enkf":
        lazy = ensemble.chunk(member=10).enkf.cycle(
            model, obs.isel(obs=slice(72)), inflation=1.1, bias=0.01
        )
        assert_same_run(lazy, resumed, 1e-10)


@pytest.mark.parametrize(
    "keywords", [{"lag": 2, "keep_steps": True}, {"smoother": "iterated", "lag": 2}, {}]
)
def test_a_stored_smoother_resumes_bit_for_bit(tmp_path, keywords):
    model, truth, obs, _ = twin(6)
    keywords = keywords | {"covariance": 1.0, "model_error": 0.01}
    start, stored = (
        truth.isel(time=0).astype("f4"),
        {"store": tmp_path / "run.zarr", "resume": True},
    )
    start.kalman.smooth(model, obs.isel(obs=slice(48)), **keywords, **stored)
    run = start.kalman.smooth(model, obs, **keywords, **stored)
    assert_same_run(run, start.kalman.smooth(model, obs, **keywords))
    assert run["smoothed"]["state"].dtype == np.float32
    with pytest.raises(ValueError, match=r"covariance was 1\.0"):
        start.kalman.smooth(model, obs, **keywords | {"covariance": 2.0}, **stored)


@pytest.mark.filterwarnings("ignore:The innovations")
def test_a_large_state_is_refused_at_once_and_works_at_a_reduced_rank():
    state = xr.DataArray(np.zeros(10**6), {"x": np.arange(10**6), "time": 0.0}, "x", "temp")
    obs = xda.observations("temp", 1.0, error_std=1e-3, x=5, time=1.0)
    with pytest.raises(ValueError, match=r"89,407.0 GiB.*rank=50.*\.enkf"):
        state.kalman.analyze(obs, covariance=1.0)
    run = state.kalman.cycle(
        lambda s, *_: s, obs, covariance=1.0, model_error=1.0, method=xda.FullKF(2)
    )
    assert 0 < run["analysis"]["temp"][0, 5] < 1


@pytest.mark.parametrize(
    ("state", "keywords", "message"),
    [
        (PRIOR, {}, "one state"),
        (STATE, {"covariance": None}, "needs covariance="),
        (STATE, {"covariance": -1.0}, "negative"),
        (STATE, {"covariance": np.eye(3)}, "4 × 4"),
        (STATE, {"covariance": np.eye(4) - 0.5}, "negative eigenvalue"),
        (STATE, {"method": "etkf"}, "'ekf'"),
        (STATE, {"localization": 3}, ".enkf"),
        (STATE, {"inflation": xda.RTPS(0.5)}, "model_error="),
        (STATE, {"method": "oi", "model_error": 1.0}, "fixed"),
    ],
)
def test_mistakes_are_named(state, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        state.kalman.cycle(linear, LINEAR_OBS, **{"covariance": 1.0} | keywords)


def test_an_ensemble_made_from_a_kalman_estimate_has_its_own_spread():
    state = xr.DataArray([1.0, 2.0], {"x": [0, 1]}, "x", "temp")
    obs = xda.observations("temp", 2.0, error_std=1.0, x=0)
    for start in (state, state.to_dataset()):
        members = start.kalman.analyze(obs, covariance=1.0).da.perturb(500, 10.0, rng=0)
        assert members.da.summary().loc["spread", "temp"] == pytest.approx(10, rel=0.1)
    with pytest.raises(ValueError, match="already has"):
        state.to_dataset().assign(temp_spread=state).kalman.analyze(obs, covariance=1.0)
