import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from tests.cases import flat, ocean, ocean_observations
from tests.oracles import gaspari_cohn, kalman
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, twin

KINDS = [xda.Mollified, xda.IAU, xda.Nudging]


class Still:
    def __init__(self, dt=None):
        self.dt = dt

    def __call__(self, state, start, stop):
        return state


def at_times(times):
    return LINEAR_OBS.isel(obs=slice(len(times))).assign(time=("obs", np.array(times, float)))


def assert_kalman(members, obs):
    operator, errors = np.eye(4)[obs["x"].values.astype(int)], np.diag(obs["error_std"] ** 2)
    mean, covariance = kalman(PRIOR.values, operator, obs["value"].values, errors)
    np.testing.assert_allclose(flat(members).mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(flat(members).T), covariance, atol=1e-9)


@settings(max_examples=40)
@given(
    kind=st.sampled_from(KINDS[:2]),
    times=st.lists(st.integers(0, 24).map(lambda n: n / 4), min_size=1, max_size=5),
    window=st.sampled_from([None, 0.01, 0.7, 2.0, 9.0]),
    shape=st.sampled_from(["hat", "uniform", "cubic"]),
    dt=st.sampled_from([None, 0.25, 0.4]),
    analyses=st.sampled_from([None, [2.0, 6.0]]),
)
def test_a_still_model_ends_at_the_kalman_moments(kind, times, window, shape, dt, analyses):
    """So every observation's shares sum to one: at the ends, in overlaps and at uneven times."""
    obs, update = at_times(times), kind(window, shape=shape, steps=None if dt else 4)
    run = PRIOR.enkf.cycle(Still(dt), obs, update=update, times=analyses)
    assert_kalman(run["analysis"]["temp"][-1], obs)
    assert run["observations"].sizes["obs"] == len(times)
    for group in ("forecast", "analysis"):
        assert (np.diff(run[group]["time"]) > 0).all()


@pytest.mark.parametrize("update", ["mollified", "iau", "nudging"])
def test_entries_are_at_the_ends_of_the_windows(update):
    run = PRIOR.enkf.cycle(Still(), at_times([1, 2, 5]), update=update)
    np.testing.assert_allclose(run["forecast"]["time"], [0.5, 1.5, 3.5])
    np.testing.assert_allclose(run["analysis"]["time"], [1.5, 2.5, 6.5])


def naive(model, members, obs, iau, radius, inflation):
    """The paper's two schemes for windows of eight steps, with a state-by-state covariance."""
    apart = abs(np.arange(12)[:, None] - np.arange(12))
    taper = gaspari_cohn(np.minimum(apart, 12 - apart), radius)

    def advance(state, steps):
        for _ in range(steps):
            state = model(state, 0, model.dt)
            state = state + (inflation ** (1 / 8) - 1) * (state - state.mean("member"))
        return state

    def pull(state, values):
        z = state.values
        return -0.5 * (z + z.mean(axis=0) - 2 * values) @ (taper * np.cov(z.T))

    state, shares = advance(members, 4), (4 - abs(np.arange(8) - 4)) / 16
    for values in obs["value"].values.reshape(-1, 12):
        increment = pull(advance(state, 4), values)
        for share in shares:
            if iau:
                state = advance(state + share * increment, 1)
            else:
                state = advance(state, 1) + share * pull(state, values)
    return state


@pytest.mark.parametrize("update", ["mollified", "iau"])
def test_against_a_naive_twin(update):
    model, truth, obs, _ = twin(3, model=xda.models.Lorenz96(size=12, dt=0.0125))
    members = truth["state"].isel(time=0).da.perturb(6, 0.3, rng=0)
    run = members.enkf.cycle(
        model,
        obs,
        update=update,
        method=xda.Continuous(steps=1),
        localization=5,
        inflation=xda.ForecastInflation(1.1),
    )
    expected = naive(model, members, obs, update == "iau", 5, 1.1)
    np.testing.assert_allclose(run["analysis"]["state"][-1], expected, atol=1e-10)


@pytest.mark.parametrize("method", ["etkf", "denkf", "stochastic", "eakf", "continuous"])
def test_iau_adds_any_methods_increment(method):
    keywords = {"method": method, "localization": 3, "inflation": 1.1, "rng": 0}
    obs = at_times([1, 1, 1])
    gradual, sudden = (
        PRIOR.enkf.cycle(Still(0.25), obs, update=update, **keywords)["analysis"]["temp"].values
        for update in ("iau", "instantaneous")
    )
    np.testing.assert_allclose(gradual, sudden, atol=1e-12)


def test_the_path_follows_the_shape_of_the_window():
    run = PRIOR.enkf.cycle(Still(0.25), at_times([2]), update=xda.IAU(2.0), keep_steps=True)
    path = (run["trajectory"]["temp"] - PRIOR.drop_vars("time")).isel(member=0, x=0)
    expected = np.cumsum([0, 1, 2, 3, 4, 3, 2, 1]) / 16
    np.testing.assert_allclose(path.sel(time=slice(1, 2.8)) / path[-1], expected, atol=1e-12)


@pytest.mark.parametrize("window", [None, 0.1, 5.0])
def test_nudging_removes_its_share_of_the_innovation(window):
    obs = xda.observations("temp", 20.0, error_std=1.0, x=1.0, time=3.0)
    update, gap = xda.Nudging(window, gain=0.3), (20 - PRIOR.isel(x=1)).values
    moved = PRIOR.enkf.cycle(Still(0.25), obs, update=update)["analysis"]["temp"].values[-1]
    np.testing.assert_allclose(moved - PRIOR.values, np.outer(0.3 * gap, [0, 1, 0, 0]), atol=1e-12)
    spread = PRIOR.enkf.cycle(Still(0.25), obs, update=update, localization=2.5)["analysis"]["temp"]
    weights = gaspari_cohn(np.arange(4) - 1, 2.5)
    np.testing.assert_allclose(
        spread.values[-1] - PRIOR.values, np.outer(0.3 * gap, weights), atol=1e-12
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {"update": "nudging"},
        {"update": "iau", "inflation": 1.05},
        {"update": xda.Mollified(0.2), "inflation": 1.05, "localization": 6},
        {"update": "mollified", "method": xda.Continuous(stochastic=True), "inflation": 1.1},
    ],
    ids=str,
)
def test_they_keep_track(keywords):
    model, truth, obs, members = twin(80, 24, xda.models.Lorenz96(size=12, dt=0.0125))
    analysis = members.enkf.cycle(model, obs, rng=0, **keywords)["analysis"]
    truth = model.run(truth.isel(time=0), np.append(0, analysis["time"]))
    assert float(analysis.da.rmse(truth)["state"]) < (0.9 if len(keywords) == 1 else 0.6)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [
        {"bias": 0.1},
        {"update": "iau", "bias": 0.1},
        {"update": "iau", "inflation": 1.2, "model_error": 0.1},
        {"update": "mollified", "inflation": 1.2},
        {"update": "nudging", "bounds": {"temp": (0, None)}},
    ],
    ids=str,
)
def test_masked_land_comes_back_bit_for_bit_and_has_no_bias(keywords, lazy):
    sea = PRIOR["x"] < 3
    prior = PRIOR.where(sea, -999.0)
    obs = xda.observations("temp", [11.0] * 3, error_std=0.5, x=1.0, time=[1.0, 2, 3])
    run = (prior.chunk(member=4) if lazy else prior).enkf.cycle(
        lambda state, start, stop: state, obs, mask=sea, rng=0, **keywords
    )
    assert (run["analysis"]["temp"].isel(x=3) == -999).all()
    assert (run["analysis"]["temp"].isel(x=1) != prior.isel(x=1)).all()
    if "bias" in keywords:
        assert (run["bias"]["temp"].isel(x=3).fillna(0) == 0).all()


def test_forecast_inflation_acts_on_the_chosen_variables_alone():
    state, obs = xr.Dataset({"temp": PRIOR, "salt": PRIOR}), at_times([1, 2])
    inflation = xda.ForecastInflation(1.5, variables="salt")
    run = state.enkf.cycle(Still(0.25), obs, inflation=inflation, keep_steps=True)
    growth = run["trajectory"].to_dataset().sel(time=0.5).std("member") / state.std("member")
    np.testing.assert_allclose(growth["salt"], 1.5**0.5)
    np.testing.assert_allclose(growth["temp"], 1)
    with pytest.raises(ValueError, match="names 'slat'"):
        state.enkf.cycle(Still(), obs, inflation=xda.ForecastInflation(1.5, variables="slat"))


def warming(state, start, stop):
    return state.assign(
        temp=state["temp"] + state["drag"] * ((stop - start) / np.timedelta64(9, "D"))
    )


def dated_ocean(cycles=2):
    days = np.datetime64("2020-01-01", "ns") + np.arange(cycles + 1) * np.timedelta64(1, "D")
    obs = xr.concat(
        [ocean_observations().assign(time=day) for day in days[1:]], "obs", data_vars="all"
    )
    return ocean().assign_coords(time=days[0]), obs


@pytest.mark.parametrize("kind", KINDS)
def test_a_chunked_ocean_with_land_and_bounds(kind):
    state, obs = dated_ocean()
    keywords = {
        "update": kind("36h", steps=3),
        "localization": xda.Localization(500, vertical=100),
        "bounds": {"ssh": (-0.2, None)},
    }
    state["ssh"] = state["ssh"].clip(-0.2)
    run = state.enkf.cycle(warming, obs, **keywords)
    assert_same_run(state.chunk(member=3).enkf.cycle(warming, obs, **keywords), run, 1e-5)
    last = run["analysis"].to_dataset().isel(time=-1, drop=True)
    assert (last["temp"].isnull() == state["temp"].isnull()).all()
    assert float(last["ssh"].min()) >= -0.2
    assert float(abs(last["ssh"] - state["ssh"]).max()) > 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("window", [None, 0.25])
@pytest.mark.parametrize("keep", ["members", "moments"])
def test_a_stopped_run_resumes_bit_for_bit(kind, window, keep, tmp_path):
    inner, _, obs, members = twin(5, model=xda.models.Lorenz96(size=12, dt=0.025))

    def model(state, start, stop):
        if stop > limit:
            raise KeyboardInterrupt
        return inner(state, start, stop)

    model.dt, limit = inner.dt, 0.33
    keywords = {"update": kind(window), "model_error": 0.01, "rng": 0, "keep": keep}
    keywords |= {"method": "stochastic"} if kind is not xda.Nudging else {}
    with pytest.raises(KeyboardInterrupt):
        members.enkf.cycle(model, obs, store=tmp_path / "run", **keywords)
    assert xda.open_run(tmp_path / "run")["forecast"].sizes["time"] >= 2
    limit = np.inf
    resumed = members.enkf.cycle(model, obs, store=tmp_path / "run", resume=True, **keywords)
    assert_same_run(resumed, members.enkf.cycle(model, obs, store=tmp_path / "whole", **keywords))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("window", [None, 0.25])
def test_more_observations_extend_a_finished_run(kind, window, tmp_path):
    model, _, obs, members = twin(6, model=xda.models.Lorenz96(size=12, dt=0.025))
    keywords = {"update": kind(window), "store": tmp_path / "run", "resume": True}
    members.enkf.cycle(model, obs.isel(obs=slice(36)), **keywords)
    extended = members.enkf.cycle(model, obs, **keywords)
    assert_same_run(extended, members.enkf.cycle(model, obs, update=kind(window)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"update": "molified"}, "Did you mean 'mollified'"),
        ({"update": "iau", "method": xda.ETKF(rotate=True)}, "cannot be done gradually"),
        ({"update": "nudging", "inflation": 1.1}, "no use for 'inflation'"),
        ({"update": xda.IAU("6h")}, "window"),
    ],
)
def test_bad_settings_are_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PRIOR.enkf.cycle(Still(), at_times([1]), **keywords)


@pytest.mark.parametrize("update", ["mollified", "iau"])
@pytest.mark.parametrize("values", [[0, 2.5], [2.5, 4]])
def test_outliers_are_those_of_an_instantaneous_analysis(update, values):
    prior = xr.DataArray([-1.0, 0, 1], {"time": 0.0}, "member", "temp")
    obs = xda.observations("temp", [*values, 9], error_std=[0.2, 0.3, 1], time=1.0)
    with pytest.warns(xda.XdaWarning, match="outlier"):
        sudden, gradual = (
            prior.enkf.cycle(Still(), obs, update=u, outliers=3) for u in ("instantaneous", update)
        )
    xr.testing.assert_equal(sudden["observations/status"], gradual["observations/status"])
    np.testing.assert_allclose(sudden["analysis/temp"], gradual["analysis/temp"])
