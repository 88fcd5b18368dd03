import datetime

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import xda
from tests.cases import ocean, ocean_observations
from tests.execution.test_lazy import OPTIONS
from tests.grids.test_varying import layered
from tests.runs import LINEAR_OBS, PRIOR, assert_exact, assert_same_run, linear, twin


def still(state, start, stop):
    return state


@pytest.mark.parametrize("method", ["etkf", "eakf", xda.ETKF(rotate=True)])
def test_on_a_linear_model_the_filter_is_kalmans(method):
    run = PRIOR.enkf.cycle(linear, LINEAR_OBS, method=method)
    assert list(run.children) == ["forecast", "analysis", "observations"]
    assert list(run["analysis"]["time"]) == [1, 2, 3, 5, 6]
    assert_exact(run["analysis"], lambda time: time)
    assert_exact(run["forecast"], lambda time: time - 1)


def test_observations_within_a_window_are_compared_at_their_own_time():
    run = PRIOR.enkf.cycle(linear, LINEAR_OBS.isel(obs=slice(None, None, -1)), times=[3, 4, 6])
    assert_exact(run["analysis"], lambda time: time)
    seen = run["observations"].to_dataset()
    assert list(seen["analysis_cycle"]) == [0] * 5 + [2] * 3
    smoothed = PRIOR.enkf.smooth(linear, LINEAR_OBS.isel(obs=range(5)))["smoothed"]["temp"]
    fitted = smoothed.mean("member").sel(time=seen["time"][:5], x=seen["x"][:5])
    np.testing.assert_allclose(seen["residual"][:5], seen["value"][:5] - fitted, atol=1e-10)


def drift(state, start, stop):
    return state.assign(temp=state["temp"] + (stop - start) * state["drag"] / 10)


def random_draws(options):
    text = repr(options)
    return any(word in text for word in ("tochastic", "rotate=True", "Additive"))


@pytest.mark.filterwarnings("ignore:The innovations")
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: " ".join(options))
def test_a_run_is_forecasts_and_analyses_in_turn_in_memory_and_on_dask(options):
    state = ocean().assign_coords(time=0.0)
    obs = xr.concat([ocean_observations().assign(time=("obs", [t] * 5)) for t in (1.0, 2.0)], "obs")
    whole = options | {"rng": 1}
    if "error_covariance" in options:
        whole["error_covariance"] = np.kron(np.eye(2), options["error_covariance"])
    run = state.enkf.cycle(drift, obs, **whole)
    assert_same_run(state.chunk(member=4).enkf.cycle(drift, obs, **whole), run, 2e-5)
    for time in (1.0, 2.0)[: 1 if random_draws(options) else 2]:
        state = drift(state, time - 1, time).assign_coords(time=time)
        xr.testing.assert_allclose(run["forecast"].to_dataset().sel(time=time), state)
        before, state = state, state.enkf.analyze(ocean_observations(), **options, rng=1)
        xr.testing.assert_allclose(run["analysis"].to_dataset().sel(time=time), state)
        seen = run["observations"].isel(obs=slice(5 * int(time) - 5, 5 * int(time)))
        keywords = {key: options[key] for key in ("operator", "mask") if key in options}
        if "operator" not in options:
            np.testing.assert_allclose(
                seen["innovation"],
                before.da.innovations(ocean_observations(), **keywords)["innovation"],
            )
        if len(options) == 2 and "method" in options:
            np.testing.assert_allclose(
                seen["residual"],
                state.da.innovations(ocean_observations())["innovation"],
                atol=1e-9,
            )


def test_profiles_and_a_radius_in_depth_and_time_work_in_a_run():
    state = layered().assign_coords(time=0.0)
    obs = xda.observations(
        "temp",
        10.5,
        error_std=0.5,
        x=[2, 3, 1, 2],
        y=[1, 2, 0, 2],
        depth=[8, np.nan, 3, np.nan],
        layer=[np.nan, 2, np.nan, 1],
        time=[1.0, 2, 3, 4],
    )
    localization = xda.Localization(3, vertical=70, time=2.5)
    run = state.enkf.cycle(still, obs, times=[2, 4], localization=localization)
    for time, rows in ((2.0, [0, 1]), (4.0, [2, 3])):
        state = state.assign_coords(time=time).enkf.analyze(
            obs.isel(obs=rows), localization=localization
        )
    xr.testing.assert_allclose(run["analysis"].to_dataset().isel(time=-1), state)


def test_a_model_with_a_step_is_stopped_only_on_it():
    stops = []

    def growing(state, start, stop):
        stops.append((start, stop))
        return state + (stop - start)

    growing.dt = 0.1
    obs = xda.observations("temp", 10.0, error_std=1e9, x=0, time=[0.0, 0.1 + 0.2, 0.3, 0.425])
    run = PRIOR.enkf.cycle(growing, obs, keep_steps=True)
    np.testing.assert_allclose(run["analysis"]["time"], [0, 0.3, 0.5])
    np.testing.assert_allclose(stops, 0.1 * np.column_stack([range(5), range(1, 6)]))
    predicted = run["observations"]["predicted"].transpose("member", "obs")
    np.testing.assert_allclose(predicted, PRIOR.values[:, :1] + obs["time"].values)
    path = run["trajectory"]["temp"]
    np.testing.assert_allclose(path["time"], 0.1 * np.arange(6))
    np.testing.assert_allclose(path - path["time"], PRIOR.expand_dims(t=6))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.slow
def test_dates_are_kept_as_a_scalar_or_a_dimension_of_one(calendar, stored, scalar, tmp_path):
    dates = xr.date_range("2020-02-27", periods=7, calendar=calendar).values
    state = PRIOR.drop_vars("time").expand_dims(ocean_time=dates[:1], axis=1)
    state = state.squeeze("ocean_time") if scalar else state

    def daily(state, start, stop):
        assert state["ocean_time"].values == start
        return linear(state, 0, np.timedelta64(stop - start) / np.timedelta64(1, "D"))

    daily.dt = datetime.timedelta(days=1)
    obs = LINEAR_OBS.assign(time=("obs", dates[LINEAR_OBS["time"].values.astype(int)]))
    run = state.enkf.cycle(
        daily, obs, keep="moments", store=tmp_path / "run.zarr" if stored else None
    )
    expected = PRIOR.enkf.cycle(linear, LINEAR_OBS)["analysis"]["temp"]
    np.testing.assert_array_equal(run["analysis"]["ocean_time"], dates[[1, 2, 3, 5, 6]])
    np.testing.assert_array_equal(run["observations"]["time"], obs["time"])
    np.testing.assert_allclose(run["analysis"]["temp"], expected.mean("member"))
    np.testing.assert_allclose(run["analysis"].da.spread([])["temp"], expected.da.spread([]))
    np.testing.assert_allclose(run["checkpoint"]["temp"], expected[-1])


def test_a_run_can_be_restarted_from_its_last_analysis():
    first = PRIOR.enkf.cycle(linear, LINEAR_OBS.isel(obs=range(5)))
    second = (
        first["analysis"]["temp"].isel(time=-1).enkf.cycle(linear, LINEAR_OBS.isel(obs=range(5, 8)))
    )
    assert_exact(second["analysis"], lambda time: time)


def noisy(state, start, stop, rng):
    state += rng.normal(size=state.shape)
    return state


@pytest.mark.parametrize("error", [None, 0.1, xda.ModelError({"temp": 0.1}, time_scale=2)])
def test_noise_is_the_same_in_any_chunks_and_the_input_is_not_changed(error):
    before = PRIOR.copy(deep=True)
    keywords = {"model_error": error, "method": "stochastic", "rng": 3}
    run = PRIOR.enkf.cycle(noisy, LINEAR_OBS, **keywords)
    xr.testing.assert_identical(PRIOR, before)
    assert (run["forecast"]["temp"][0] - PRIOR).da.spread() > 0.5
    for chunks in ({"member": 3}, {"x": 1}):
        assert_same_run(PRIOR.chunk(chunks).enkf.cycle(noisy, LINEAR_OBS, **keywords), run, 1e-10)


def test_on_dask_the_model_gets_labelled_chunks_and_the_graph_does_not_grow(tmp_path):
    chunks, sizes = set(), []

    def model(state, start, stop):
        chunks.add(tuple(state["member"].values))
        return state

    obs = xda.observations("temp", 10.0, error_std=3.0, x=1, time=np.arange(1.0, 9))
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        Callback(start=lambda graph: sizes.append(len(graph))),
    ):
        PRIOR.chunk(member=3).enkf.cycle(model, obs)
    assert chunks == {(0, 1, 2), (3, 4, 5), (6,)}
    assert max(sizes[len(sizes) // 2 :]) <= max(sizes[: len(sizes) // 2])
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_run_on_a_cluster_is_the_same(tmp_path):
    model, _, obs, ensemble = twin(3)
    keywords = {"localization": 4, "model_error": 0.01, "rng": 0}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        run = ensemble.chunk(member=5).enkf.cycle(
            model, obs, store=tmp_path / "run.zarr", **keywords
        )
    assert_same_run(run, ensemble.enkf.cycle(model, obs, **keywords), 1e-10)


def test_batches_of_observations_change_nothing(monkeypatch):
    model, _, obs, ensemble = twin()
    expected = ensemble.enkf.cycle(model, obs, method="stochastic", localization=5, rng=0)
    monkeypatch.setattr("xda.cycling.batches._BATCH_ROWS", 30)
    assert_same_run(
        ensemble.enkf.cycle(model, obs, method="stochastic", localization=5, rng=0), expected
    )
    obs["error_std"][100] = 0
    with pytest.raises(ValueError, match="observation 100"):
        ensemble.enkf.cycle(lambda *_: pytest.fail("the model ran"), obs)


def test_divergence_and_unused_observations_are_told_once():
    model, _, obs, ensemble = twin(100, members=3)
    with pytest.warns(xda.XdaWarning, match="diverged") as caught:
        ensemble.enkf.cycle(model, obs)
    assert len(caught) == 1
    obs = LINEAR_OBS.assign(x=LINEAR_OBS["x"] * 3)
    with pytest.warns(xda.XdaWarning) as caught:
        run = PRIOR.assign_coords(time=2.0).enkf.cycle(linear, obs, times=[3, 5])
    assert [str(w.message).split(". ")[0] for w in caught] == [
        "Observations outside the run were left out: 2 before the start, 2 after the last time",
        "2 of 4 observations were left out: 2 outside",
    ]
    assert list(run["observations"]["status"].values) == ["used", "outside", "used", "outside"]


def test_the_progress_bar_counts_cycles(capsys):
    PRIOR.enkf.cycle(linear, LINEAR_OBS, progress=True)
    assert "5/5" in capsys.readouterr().err


def blowing_up(state, start, stop):
    return state.where((state["member"] != 4) | (stop < 3))


@pytest.mark.parametrize(
    ("state", "model", "keywords", "message"),
    [
        (PRIOR.drop_vars("time"), linear, {}, r"assign_coords\(time=0.0\)"),
        (PRIOR.assign_coords(time=9.0), linear, {}, "no observations from"),
        (PRIOR, xda.models.Lorenz96, {}, "Give a function"),
        (PRIOR, xda.models.Lorenz96(), {}, "40 values along x"),
        (PRIOR, lambda state: state, {}, "three arguments"),
        (PRIOR, lambda state, start, stop: state.values, {}, "returned a ndarray"),
        (PRIOR, lambda state, start, stop: state.mean("member"), {}, "sizes"),
        (PRIOR.to_dataset().assign(n=0), lambda s, *_: s.assign(n=1), {}, "changed 'n'"),
        (PRIOR.assign_attrs(units="degC"), lambda s, *_: s.assign_attrs(units="K"), {}, "units"),
        (PRIOR.to_dataset().assign(n=("member", range(7))), lambda s, *_: s / 2, {}, "fractions"),
        (PRIOR, blowing_up, {}, "member 4 at the time 3"),
        (PRIOR, linear, {"inflaton": 1.1}, "Did you mean 'inflation'"),
        (PRIOR, linear, {"times": [3, 2]}, "must rise"),
        (PRIOR, linear, {"keep": "mean"}, "'moments'"),
        (PRIOR, linear, {"keep_steps": True}, "dt"),
        (PRIOR, linear, {"resume": True}, "store="),
        (PRIOR, linear, {"model_error": np.eye(3)}, "4 × 4"),
        (PRIOR, linear, {"error_covariance": np.eye(8) + 0.1}, "different analyses"),
        (PRIOR.expand_dims(j=10**5, k=10**5), linear, {}, "store="),
    ],
)
def test_mistakes_are_named(state, model, keywords, message):
    with pytest.raises((ValueError, TypeError, xda.models.ModelFailure), match=message):
        state.enkf.cycle(model, LINEAR_OBS, **keywords)


def test_land_stays_land_when_a_model_writes_zeros_there():
    state, obs = ocean().assign_coords(time=0.0), ocean_observations().assign(time=1.0)
    obs["lon"][:], obs["lat"][:] = -5, 52
    assert_same_run(state.enkf.cycle(lambda s, *_: s.fillna(0), obs), state.enkf.cycle(still, obs))


@pytest.mark.parametrize("keywords", [{}, {"keep": "moments"}, {"store": "run.zarr"}])
@pytest.mark.slow
def test_scores_of_a_run_skip_what_was_masked(keywords, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state, obs = ocean().assign_coords(time=0.0), ocean_observations().assign(time=1.0)
    expected, truth = (
        state.enkf.cycle(still, obs, keep=keywords.get("keep", "members")),
        state.isel(member=0),
    )
    run = state.fillna(0).enkf.cycle(
        still, obs, mask=state["ssh"][0].notnull().drop_vars("time"), **keywords
    )
    np.testing.assert_allclose(
        run.da.summary(truth.fillna(0)), expected.da.summary(truth), rtol=1e-6
    )
    xr.testing.assert_allclose(run["analysis"].da.spread(), expected["analysis"].da.spread())


def test_a_model_cannot_reach_the_users_static_fields_and_a_forcing_may_have_its_own_times():
    forcing = xr.DataArray(np.ones(3), {"frc_time": xr.date_range("2020", periods=3)})
    state = PRIOR.to_dataset().assign(forcing=forcing)

    def model(state, start, stop):
        state["forcing"] += 1

    assert state.enkf.cycle(still, LINEAR_OBS)["analysis"]["forcing"].dims == ("frc_time",)
    with pytest.raises(ValueError, match="read-only"):
        state.enkf.cycle(model, LINEAR_OBS)
    state["forcing"][0] = 1
    assert (state["forcing"] == 1).all()


def test_a_mean_without_its_spread_says_where_that_is():
    mean = PRIOR.enkf.cycle(linear, LINEAR_OBS, keep="moments")["analysis"]["temp"]
    for use in (
        lambda: mean.da.crps(0.0),
        mean.da.spread,
        lambda: mean[-1].enkf.analyze(LINEAR_OBS),
    ):
        with pytest.raises(ValueError, match="keep='moments'"):
            use()


def test_single_precision_times_still_match_the_truths():
    model, truth, obs, ensemble = twin(40, interval=0.05)
    runs = (
        ensemble.enkf.cycle(model, obs.assign(time=obs["time"].astype(kind)), inflation=1.1)
        for kind in "fd"
    )
    assert len({float(run["analysis"].da.rmse(truth)["state"]) for run in runs}) == 1
