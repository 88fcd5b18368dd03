"""Covariance models in each call that takes them, with the keywords of every analysis."""

import re

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.mapping.dense import covariance, drawn, plane, points_of, table
from xda.cli import main
from xda.covariances.parsing import parse_models

MODEL = xda.Matern(1.0, 3)


def stations(count=40, seed=0, **more):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 11, (count, 2))
    return table(drawn(covariance(points / 3, points / 3), rng), points, 0.2, **more)


def record(times, count=30):
    return xr.concat([stations(count, seed, time=t) for seed, t in enumerate(times)], "obs")


def never(*_, **__):
    raise AssertionError("The call computed something.")


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"inflation": [1.3, xda.PosteriorInflation(1.1)]},
        {"outliers": xda.Moderated(0.5)},
        {"bounds": (-0.2, None)},
        {"mask": plane(5)["x"] < 4},
    ],
    ids=str,
)
def test_a_keyword_means_what_it_does_with_a_matrix(keywords):
    guess, rng = plane(5), np.random.default_rng(0)
    guess[4, 0] = np.nan
    points = points_of(guess, "x", "y")
    obs = table(rng.normal(size=4), points[[1, 7, 13, 16]], 0.3)
    found = guess.kalman.analyze(obs, covariance=MODEL, **keywords)
    expected = guess.kalman.analyze(obs, covariance=covariance(points / 3, points / 3), **keywords)
    xr.testing.assert_allclose(found, expected, atol=1e-6)


def test_units_statuses_labels_and_other_variables_are_as_in_any_analysis():
    temp = (plane() + 280).astype("f4").assign_attrs(units="K").transpose("x", "y")
    temp[:2, :2] = np.nan
    state = xr.Dataset({"temp": temp, "salt": plane() + 35})
    points = np.array([[5.0, 5.0], [0.5, 0.5], [30.0, 1.0], [2.0, 2.0]])
    obs = table([8.85, 1, 1, np.nan], points, 1.0, units="degC")
    with pytest.warns(xda.LeftOutWarning, match="1 missing, 1 outside, 1 land"):
        found = state.kalman.analyze(obs, covariance=MODEL)
    assert (found["temp"].dims, found["temp_spread"].dtype) == (("x", "y"), "f4")
    assert found["temp"][5, 5] == pytest.approx(281)
    assert_array_equal(found["temp_spread"].isnull(), temp.isnull())
    xr.testing.assert_identical(found["salt"], state["salt"])


def test_with_no_observations_the_first_guess_comes_back():
    with pytest.warns(xda.XdaWarning, match="no observations"):
        found = plane().kalman.analyze(stations().isel(obs=[]), covariance=xda.Matern(2, 3, mean=1))
    assert not found.any()
    assert_allclose(found["temp_spread"], 2)


def test_each_variable_has_its_own_model():
    state, salty = xr.Dataset({"temp": plane(), "salt": plane()}), stations(seed=1, field="salt")
    obs = xr.concat([stations(), salty], "obs")
    found = state.kalman.analyze(obs, covariance={"temp": MODEL, "salt": "auto"})
    assert_array_equal(found["temp"], plane().kalman.analyze(stations(), covariance=MODEL))
    assert_array_equal(found["salt"], state.kalman.analyze(salty, covariance="auto")["salt"])
    assert_array_equal(
        found["salt"], state.kalman.analyze(obs, covariance=found["covariance"])["salt"]
    )


@pytest.mark.parametrize("members", [None, 3])
def test_on_dask_the_call_computes_nothing_and_the_result_is_the_same(members):
    keywords = {"covariance": "auto", "members": members, "rng": 1}
    with dask.config.set(scheduler=never):
        lazy = plane().chunk(x=5).kalman.analyze(stations(), **keywords)
    assert lazy.chunksizes["x"] == (5, 5, 2)
    xr.testing.assert_identical(lazy.compute(), plane().kalman.analyze(stations(), **keywords))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_lazy_fit_is_written_without_being_computed_first(tmp_path):
    lazy = plane().chunk().kalman.analyze(stations(), covariance="auto")
    lazy.to_zarr(tmp_path / "map.zarr")
    lazy.to_netcdf(tmp_path / "map.nc")
    for name in ("map.zarr", "map.nc"):
        assert parse_models(xr.load_dataset(tmp_path / name)["covariance"]) == parse_models(
            lazy["covariance"]
        )


def test_posterior_members_start_a_run():
    state = xr.Dataset({"temp": plane(), "salt": plane()}, {"time": 0.0})
    ensemble = state.kalman.analyze(stations(), covariance="auto", members=5, rng=0)
    assert set(ensemble.data_vars) == {"temp", "salt"}
    run = ensemble.enkf.cycle(lambda state, start, stop: state, stations(3, time=1.0))
    assert run["analysis"]["salt"].sizes["member"] == 5


@pytest.mark.parametrize("choice", [MODEL, "auto"], ids=["given", "auto"])
def test_a_run_is_a_chain_of_analyses_and_resumes(choice, tmp_path):
    def model(state, start, stop):
        return 0.5 * state

    obs, state = record([1.0, 2.0]), plane().assign_coords(time=0.0)
    obs = xr.concat([obs, stations(2, time=3.0)], "obs")
    keywords = {"method": "oi", "covariance": choice, "store": tmp_path / "run.zarr"}
    state.kalman.cycle(model, obs.isel(obs=slice(60)), **keywords).close()
    run = state.kalman.cycle(model, obs, resume=True, **keywords)
    for time, own in obs.groupby("time"):
        # The last has too few observations for a fit of its own.
        if time == 3 and "covariance" in state.coords:
            choice = re.sub(r", mean=[^,)]*", "", state["covariance"].item())
        state = (0.5 * state).kalman.analyze(own, covariance=choice)
        assert_allclose(run["analysis"]["temp"].sel(time=time), state, atol=1e-9)
        assert_allclose(run["analysis"]["temp_spread"].sel(time=time), state["temp_spread"])
    if keywords["covariance"] == "auto":
        assert parse_models(run["covariance"]["model"][-1].compute()) == {
            "temp": parse_models(choice)
        }
    else:
        assert_allclose(run["forecast"]["temp_spread"], 1)
    seen = run["observations"]
    assert (seen["residual"] ** 2).sum() < 0.2 * (seen["innovation"] ** 2).sum()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_reconstruction_fits_once_and_analyses_each_period(lazy):
    obs = record(pd.date_range("2000-01-15", periods=100, freq="31D"), 8)
    obs = obs.isel(obs=(obs["time"].dt.strftime("%Y%m") != "200003").values)
    obs["value"] += 5
    obs["value"][0] = np.nan
    with pytest.warns(xda.LeftOutWarning, match="1 missing"):
        product = (
            (plane().chunk() if lazy else plane()).kalman.reconstruct(obs, freq="MS").compute()
        )
    model = parse_models(product["covariance"])
    assert (model.std, model.mean) == pytest.approx((1, 5), abs=0.15)
    # From one such record to the next, the most likely length has a standard deviation of 0.45.
    assert model.length == pytest.approx(3, abs=3 * 0.45)
    february = plane().kalman.analyze(obs.isel(obs=slice(8, 16)), covariance=model)
    assert_allclose(product["temp"].sel(time="2000-02-01"), february)
    assert_allclose(product["temp_spread"].sel(time="2000-02-01"), february["temp_spread"])
    assert_allclose(product["temp"].sel(time="2000-03-01"), model.mean)


def test_perturb_draws_the_covariance_whatever_the_chunks():
    state, model = plane(7), xda.Matern(2.0, 3, 1.5) + xda.Matern(1.0, 1)
    members = state.da.perturb(4000, covariance=model, rng=0).values.reshape(4000, -1)
    points = points_of(state, "x", "y")
    expected = covariance(points / 3, points / 3, 2.0, 1.5) + covariance(points, points)
    assert abs(np.cov(members.T) - expected).max() < 0.35
    assert_array_equal(
        state.chunk(x=2).da.perturb(3, covariance=model, rng=0).values.ravel(), members[:3].ravel()
    )


def test_a_static_model_gives_its_covariance_within_the_noise_of_100_members():
    obs = xda.observations("temp", 1.0, error_std=1.0, x=5.0, y=5.0)
    found = plane().enkf.analyze(obs, static=xda.Static(xda.Matern(2.0, 3), scale=0.5))
    expected = 0.5 * np.exp(-np.hypot(found["y"] - 5, found["x"] - 5) / 3)
    assert np.sqrt(((found - expected) ** 2).mean()) < 0.07
    assert found[5, 5] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"localization": 5}, "no sampling noise"),
        ({"operator": lambda state, obs: state}, "one variable at one place"),
        ({"error_covariance": np.eye(40)}, "independent"),
        ({"inflation": "auto"}, "plain factor"),
        ({"method": xda.FullKF(rank=3)}, "no reduced rank"),
        ({"members": 0}, "from 1 up"),
        ({"covariance": 1.0, "members": 3}, "posterior of a covariance model"),
        ({"covariance": "print(1)"}, "not understood"),
        ({"covariance": {"salt": MODEL}}, "observations of 'temp'"),
        ({"covariance": {"temp": MODEL, "salt": 1.0}}, "none for 'salt'"),
        ({"covariance": xda.Matern(-plane()["x"], 3)}, "negative"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(keywords, message):
    state = xr.Dataset({"temp": plane(), "salt": plane()}).chunk()
    with pytest.raises(ValueError, match=message):
        state.kalman.analyze(stations(), **{"covariance": MODEL} | keywords)


@pytest.mark.parametrize(
    "bad",
    [
        {"std": 0},
        {"length": (1, 2, 3)},
        {"smoothness": 1},
        {"angle": 5},
        {"vertical": -1},
        {"time": "soon"},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        xda.Matern(**{"std": 1, "length": 1} | bad)


def test_other_calls_refuse_what_they_cannot_do_with_a_model():
    state, obs = plane().assign_coords(time=0.0), stations(time=1.0)
    with pytest.raises(ValueError, match="method='oi'"):
        state.kalman.cycle(lambda s, *_: s, obs, covariance=MODEL)
    with pytest.raises(TypeError, match="takes no covariance model"):
        state.kalman.cycle(lambda s, *_: s, obs, covariance=1.0, model_error=MODEL)
    with pytest.raises(ValueError, match="random fields have none"):
        state.da.perturb(2, covariance="auto")
    with pytest.raises(ValueError, match="its own scales"):
        state.da.perturb(2, covariance=MODEL, length_scale=2)


def test_a_quantity_that_is_not_the_variable_itself_is_refused():
    winds = {
        n: (plane() + 3).assign_attrs(standard_name=f"{n}ward_wind") for n in ("east", "north")
    }
    with pytest.raises(ValueError, match="direct observations"):
        xr.Dataset(winds).kalman.analyze(stations(field="wind_speed"), covariance=MODEL)


def test_the_command_is_the_python_call(tmp_path, monkeypatch):
    def run(flags):
        return CliRunner().invoke(main, f"analyze state.nc --obs stations.csv --field temp {flags}")

    monkeypatch.chdir(tmp_path)
    plane().to_netcdf("state.nc")
    obs = stations().drop_vars("error_std")
    obs[["x", "y", "value"]].to_dataframe().to_csv("stations.csv", index=False)
    expected = plane().kalman.analyze(obs, covariance="auto")
    text = expected["covariance"].item()
    assert f"Fitted covariance: {text}" in run("--covariance auto -o map.nc").output
    assert_allclose(xr.load_dataset("map.nc")["temp_spread"], expected["temp_spread"], atol=1e-6)
    assert run(f"--covariance '{text}' --members 3 --seed 1 -o drawn.zarr").exit_code == 0
    members = plane().kalman.analyze(obs, covariance=text, members=3, rng=1)
    assert_allclose(xr.open_zarr("drawn.zarr")["temp"], members, atol=1e-6)
    assert "Give --covariance too" in run("--members 3 -o a.nc").output
    assert "--localization" in run("--covariance auto --localization 3 -o a.nc").output
    assert "does not state the errors" in run("--covariance 'Matern(1, 3)' -o a.nc").output


def test_a_run_with_few_observations_does_not_add_the_last_fitted_mean_again():
    days = xr.concat([stations(80, time=1.0), *(stations(3, time=t) for t in (2.0, 3.0))], "obs")
    start = plane(12).assign_coords(time=0.0)

    def run(covariance):
        shifted = days.assign(value=days["value"] + 5)
        return start.kalman.cycle(
            lambda state, *_: state, shifted, method="oi", covariance=covariance
        )

    means = run("auto")["analysis"][start.name].mean(["x", "y"]).values
    assert abs(means - 5).max() < 1  # Each further mean would add about 5.
    with pytest.warns(xda.XdaWarning, match="added in every cycle"):
        run(xda.Matern(1.0, 3, mean=0.5, error_std=5))


def test_wild_values_do_not_hide_behind_the_fit_that_they_widen():
    obs = stations(80)
    spoiled = obs.assign(value=obs["value"].where(np.arange(80) >= 10, -999))
    with pytest.warns(xda.XdaWarning, match="10 outlier"):
        found = plane(12).kalman.analyze(spoiled, covariance="auto", outliers=5)
    assert_allclose(
        found, plane(12).kalman.analyze(obs.isel(obs=slice(10, None)), covariance="auto")
    )
    with pytest.warns(xda.XdaWarning, match="such as -999"):
        plane(12).kalman.analyze(spoiled, covariance="auto")


def test_kelvin_is_not_taken_for_the_mean_of_a_guess_in_degrees():
    obs, guess = stations(80), plane(12).assign_attrs(units="degC")
    with pytest.warns(xda.XdaWarning, match="units"):
        guess.kalman.analyze(obs.assign(value=obs["value"] + 283), covariance="auto")


def test_one_field_may_state_no_errors_beside_one_that_does():
    state, obs = xr.Dataset({"a": plane(12), "b": plane(12)}), stations(40)
    bare = obs.assign(field=("obs", ["b"] * 40), error_std=obs["error_std"] * np.nan)
    both = xr.concat([obs.assign(field=("obs", ["a"] * 40)), bare], "obs")
    alone = state.kalman.analyze(bare, covariance="auto")
    assert_array_equal(state.kalman.analyze(both, covariance="auto")["b"], alone["b"])


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (xda.Matern(1, 300, vertical=50, mean=3), "at 1 of its 'depth' that no observation"),
        (xda.Matern(1, 300, vertical=0, mean=3), "at 2 of its 'depth' that no observation"),
        (xda.Matern(1, 300, vertical=50, time="1D"), "that scale has no effect"),
        (xda.Matern(1, 3e5, vertical=50), "divide by 1000"),
        (xda.Matern(1, (900, 300), vertical=50, angle=90), "meridians converge"),
    ],
)
def test_a_model_that_cannot_mean_what_it_says_gets_a_warning(model, words):
    grid = {"depth": [0.0, 50, 4000], "lat": np.arange(50.0, 70, 2), "lon": np.arange(-50.0, 50, 4)}
    obs = xda.observations("temp", 3.0, error_std=1, lon=0, lat=60, depth=0)
    with pytest.warns(xda.XdaWarning, match=words):
        xr.DataArray(0.0, grid, list(grid), "temp").kalman.analyze(obs, covariance=model)
