"""`.da.verify` against the `scores` package, and against loops over the groups."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import cases

MONTHS = pd.date_range("2000", periods=36, freq="MS")


def ensemble_and_truth(members=6, seed=0):
    grid = {"time": MONTHS, "lat": [50.0, 55, 60], "lon": [0.0, 5, 10, 15]}
    fields = cases.ensemble(members + 1, seed, **grid) + 270
    fields = (fields + 5 * np.cos(fields["time.month"] / 2)).rename("temp").assign_attrs(units="K")
    return fields[1:], fields[0].drop_vars("member", errors="ignore")


def by_the_scores_package(ensemble, truth, keep, weights=None):
    scores = pytest.importorskip("scores")
    mean, options = ensemble.mean("member"), {"preserve_dims": keep}
    weighted = options | {"weights": weights}
    found = {
        "rmse": scores.continuous.rmse(mean, truth, **weighted),
        "bias": scores.continuous.additive_bias(mean, truth, **weighted),
        "mae": scores.continuous.mae(mean, truth, **weighted),
        "crps": scores.probability.crps_for_ensemble(ensemble, truth, "member", **weighted),
    }
    if weights is None:
        found["correlation"] = scores.continuous.correlation.pearsonr(mean, truth, **options)
        found["efficiency"] = scores.continuous.nse(mean, truth, **options)
        found["kge"] = scores.continuous.kge(mean, truth, **options)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("keep", [[], ["lat"], ["lat", "lon"], ["time"]])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_metrics_are_those_of_the_scores_package(keep, weighted):
    ensemble, truth = ensemble_and_truth()
    weights = np.cos(np.radians(truth["lat"])) if weighted else None
    found = ensemble.da.verify(truth, by=keep, weights=weights).sel(field="temp")
    for name, expected in by_the_scores_package(ensemble, truth, keep, weights).items():
        assert_allclose(found[name], expected.transpose(*keep), rtol=1e-8, atol=1e-9, err_msg=name)


def naive(members, true, error_std=0.0):
    """Each metric of members (N, cases), as the textbook has it."""
    mean, variance = members.mean(axis=0), members.var(axis=0, ddof=1)
    error, correlation = mean - true, np.corrcoef(mean, true)[0, 1]
    pairs = abs(members[:, None] - members).mean(axis=(0, 1))
    ratios = np.array([correlation, mean.std() / true.std(), mean.mean() / true.mean()])
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "bias": error.mean(),
        "mae": abs(error).mean(),
        "correlation": correlation,
        "crps": (abs(members - true).mean(axis=0) - pairs / 2).mean(),
        "spread": np.sqrt(variance.mean()),
        "chi_squared": np.mean(error**2 / (variance + error_std**2)),
        "coverage": np.mean(abs(error) <= 1.6448536 * np.sqrt(variance + error_std**2)),
        "efficiency": 1 - np.mean(error**2) / true.var(),
        "kge": 1 - np.linalg.norm(ratios - 1),
        "count": len(true),
    }


def assert_scores(found, expected):
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=1e-7, atol=1e-9, err_msg=name)


@given(st.integers(2, 8), st.integers(0, 99), st.booleans())
def test_months_and_regions_of_a_grid_are_scored_as_a_loop_would(members, seed, lazy):
    ensemble, truth = ensemble_and_truth(members, seed)
    region = xr.where(truth["lon"] + truth["lat"] < 62, "west", "east").rename("region")
    given = ensemble.chunk(member=3, time=7, lon=3) if lazy else ensemble
    found = given.da.verify(truth, by=["time.month", region]).compute()
    assert found["rmse"].dims == ("field", "month", "region")
    month, name = seed % 12 + 1, ["east", "west"][seed % 2]
    chosen = ((truth["time.month"] == month) & (region == name)).transpose(*truth.dims).values
    own = found.sel(field="temp", month=month, region=name)
    assert_scores(own, naive(ensemble.values[:, chosen], truth.values[chosen]))


def test_against_a_state_on_dask_nothing_is_computed():
    ensemble, truth = ensemble_and_truth()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Something was computed.")):
        found = ensemble.chunk(time=5).da.verify(truth.chunk(), by="lat", metrics=["acc", "kge"])
    xr.testing.assert_allclose(found, ensemble.da.verify(truth, by="lat", metrics=["acc", "kge"]))


def test_land_and_gaps_in_the_truth_are_not_counted_and_each_variable_has_its_own_groups():
    prior = cases.ocean()
    truth = prior.isel(member=0)[["temp", "ssh"]]
    found = prior.da.verify(truth.where(truth["lon"] < 9), by={"depth": [0, 50, 200]})
    assert found["field"].values.tolist() == ["temp", "ssh"]
    assert found["count"].values.tolist() == [[59, 118], [0, 0]]
    assert found["depth_upper"].values.tolist() == [50, 200]
    assert found["rmse"].isnull().values.tolist() == [[False, False], [True, True]]


def profiles(count=200):
    rng = np.random.default_rng(1)
    where = {"lon": rng.uniform(0, 14, count), "lat": rng.uniform(53, 60, count)}
    columns = {"depth": rng.uniform(5, 200, count), "platform": rng.choice(["a", "b"], count)}
    return xda.observations("temp", rng.normal(10, 1, count), error_std=0.5, **where, **columns)


def test_observations_are_scored_by_platform_and_bins_of_depth_with_both_counts():
    prior = cases.ocean()
    obs = profiles().pipe(lambda obs: obs.isel(obs=abs(obs["lon"] - 10.5) > 0.5))
    with pytest.warns(xda.LeftOutWarning, match="outside"):
        found = prior.da.verify(obs, by=["platform", {"depth": [0, 50, 200]}])
    offered = ((obs["platform"] == "b") & (obs["depth"] >= 50)).values
    used = obs.isel(obs=offered & (obs["lon"] <= 10).values)
    predicted = prior["temp"].interp({name: used[name] for name in ("lon", "lat", "depth")})
    own = found.sel(field="temp", platform="b").isel(depth=1)
    assert_scores(own, naive(predicted.values, used["value"].values, 0.5))
    assert (own["offered"], own["count"].dtype) == (offered.sum(), int)


def test_observations_take_the_region_of_their_nearest_cell():
    prior = cases.ocean()
    prior.coords["basin"] = xr.where(prior["lon"] + 0 * prior["lat"] < 5, "near", "far")
    obs = profiles().pipe(lambda obs: obs.isel(obs=obs["lon"] < 10))
    expected = prior.da.verify(obs.assign(zone=xr.where(obs["lon"] < 5, "near", "far")), by="zone")
    for by in ("basin", prior["basin"]):
        assert_allclose(prior.da.verify(obs, by=by)["rmse"], expected["rmse"])


def station_table(truth):
    stations = truth.isel(lat=("site", [0, 1, 2]), lon=("site", [0, 3, 1]))
    return xda.observations(stations, error_std=0.3)


def test_the_anomaly_correlation_gives_no_credit_for_the_seasonal_cycle():
    ensemble, truth = ensemble_and_truth()
    normal = truth.groupby("time.month").mean()
    anomalies = [(one.groupby("time.month") - normal) for one in (ensemble.mean("member"), truth)]
    for keywords in ({}, {"climatology": normal}):
        found = ensemble.da.verify(truth, metrics=["acc", "correlation"], **keywords)
        assert_allclose(found["acc"], xr.corr(*anomalies))
        assert found["correlation"] > 0.8 > 0.5 > abs(found["acc"])
        seen = ensemble.da.verify(station_table(truth), metrics="anomaly_correlation", **keywords)
        at_stations = (a.isel(lat=("site", [0, 1, 2]), lon=("site", [0, 3, 1])) for a in anomalies)
        assert_allclose(seen["anomaly_correlation"], xr.corr(*at_stations))


def test_a_product_is_scored_by_its_mean_and_spread_within_its_periods():
    prior = cases.plane()
    dates = pd.to_datetime(["2001-01-30", "2001-02-02", "2001-02-27"])
    obs = xda.observations("temp", [12.0, 9, 8], error_std=1, x=3, y=2, time=dates)
    product = prior.enkf.reconstruct(obs, freq="MS")
    found = product.da.verify(obs, by="time").sel(field="temp")
    cell = product.sel(x=3, y=2).isel(time=[0, 1, 1])
    assert_allclose(found["bias"], cell["temp"].values - [12, 9, 8])
    assert_allclose(found["spread"], cell["temp_spread"])


@pytest.mark.parametrize("keep", ["moments", "members"])
def test_draws_count_as_one_ensemble_unless_they_are_the_groups(keep):
    prior = cases.plane(200)
    obs = cases.scattered(prior, 6, time=1)
    product = prior.enkf.reconstruct(obs, draws=3, fraction=0.5, rng=0, keep=keep)
    members = prior.enkf.reconstruct(obs, draws=3, fraction=0.5, rng=0, keep="members")["temp"]
    found = product.da.verify(10.0)
    assert_allclose(found["bias"], members.mean() - 10)
    assert_allclose(found["spread"], members.var(["member", "draw"]).mean() ** 0.5, rtol=0.01)
    each = product.da.verify(obs, by="draw")["rmse"]
    assert_allclose(each.sel(draw=1), product.isel(draw=1).da.verify(obs)["rmse"])


def decay(state, start, stop):
    return state.copy(data=state.values * 0.9 ** ((stop - start) / np.timedelta64(1, "D")))


def small_run(**keywords):
    days = pd.date_range("2001-01-01", periods=13)
    prior = cases.ensemble(5, lat=[50.0, 55], lon=[0.0, 5, 10]).assign_coords(time=days[0])
    values = np.random.default_rng(0).normal(5, 1, 24)
    place = {"lon": np.tile([0.0, 7], 12), "lat": np.tile([50.0, 54], 12)}
    obs = xda.observations("temp", values, error_std=9, time=days[1:].repeat(2), **place)
    return prior.enkf.cycle(decay, obs, times=days[1:8], **keywords), obs


@pytest.fixture
def run_and_obs():
    with pytest.warns(xda.XdaWarning, match="outside|after"):
        return small_run()


def test_a_run_is_scored_against_its_own_observations(run_and_obs):
    run, _ = run_and_obs
    table = run["observations"].to_dataset()
    used = table.isel(obs=table["status"] == "used")
    assert_scores(
        run.da.verify(),
        naive(used["predicted"].transpose("member", ...).values, used["value"].values, 9),
    )
    both = run.da.verify(by="estimate").sel(field="temp")
    assert both["estimate"].values.tolist() == ["forecast", "analysis"]
    assert_allclose(both["bias"], [-used["innovation"].mean(), -used["residual"].mean()])
    assert_allclose(run["analysis"].da.verify()["bias"], both["bias"][1])
    assert_allclose(run.da.verify(3.0)["bias"], run["analysis"]["temp"].mean() - 3)


def test_forecasts_start_from_each_analysis_and_are_scored_only_where_they_are_valid(run_and_obs):
    run, obs = run_and_obs
    archive = run.da.forecast(decay, leads=["0D", "1D", "5D"])
    assert archive["temp"].dims == ("time", "prediction_timedelta", "member", "lat", "lon")
    assert_array_equal(
        archive["valid_time"][:, 2], run["analysis"]["time"] + np.timedelta64(5, "D")
    )
    assert_allclose(archive["temp"][:, 2], run["analysis"]["temp"] * 0.9**5)
    found = archive.da.verify(obs, by="prediction_timedelta").sel(field="temp")
    for number, lead in enumerate([0, 1, 5]):
        own = obs.isel(obs=slice(2 * lead, 2 * lead + 14))
        start = own["time"] - np.timedelta64(lead, "D")
        predicted = (
            archive["temp"][:, number].sel(time=start).interp(lon=own["lon"], lat=own["lat"])
        )
        predicted = predicted.transpose("member", "obs").values
        assert_scores(
            found.isel(prediction_timedelta=number), naive(predicted, own["value"].values, 9)
        )


def test_observations_between_the_leads_are_left_out_or_if_all_are_so_interpolated(run_and_obs):
    run, obs = run_and_obs
    archive = run.isel(time=[0]).da.forecast(decay, leads=["1D", "5D"])
    with pytest.warns(xda.LeftOutWarning, match="20 of 24 .* no forecast is valid"):
        found = archive.da.verify(obs, by="prediction_timedelta")
    assert found["count"].values.tolist() == [[2, 2]]
    drifting = obs.assign(time=obs["time"] + np.timedelta64(1, "h")).isel(obs=slice(2, 10))
    for data in (archive, archive.isel(time=0)):
        assert data.da.verify(drifting, by="prediction_timedelta")["count"].values.tolist() == [
            [4, 4]
        ]


def perfect_archive():
    """Daily forecasts of a truth that changes every twelve hours, and its stations."""
    times = pd.date_range("2001", periods=20, freq="12h")
    truth = cases.ensemble(20, x=[0.0, 1]).rename(member="time").assign_coords(time=times)
    leads = xr.DataArray(pd.to_timedelta([0, 1, 2], "D"), dims="prediction_timedelta")
    starts = xr.DataArray(times[:16:2], dims="start")
    archive = truth.sel(time=starts + leads).drop_vars("time").rename(start="time")
    archive = archive.assign_coords(time=starts.values, prediction_timedelta=leads.values)
    return archive, truth, xda.observations(truth, error_std=np.nan)


@pytest.mark.filterwarnings("ignore::xda.LeftOutWarning")
@pytest.mark.parametrize(
    ("index", "count"),
    [
        ({}, 48),
        ({"prediction_timedelta": 2}, 16),
        ({"prediction_timedelta": [2]}, 16),
        ({"time": 3}, 6),
        ({"time": 3, "prediction_timedelta": 2}, 2),
    ],
)
def test_any_part_of_an_archive_meets_only_the_observations_of_its_valid_times(index, count):
    archive, _, obs = perfect_archive()
    found = archive.isel(index).da.verify(obs)
    assert (found["rmse"].item(), found["count"].item()) == (0, count)
    assert found["coverage"].isnull()


@pytest.mark.filterwarnings("ignore::xda.LeftOutWarning")
def test_weights_and_labels_go_with_their_observations_through_an_archive():
    archive, _, obs = perfect_archive()
    spoiled = obs.assign(value=obs["value"] + (obs["x"] == 1))
    assert archive.da.verify(spoiled, weights=1 - obs["x"])["rmse"] == 0
    assert_allclose(archive.da.verify(spoiled, by=obs["x"].rename("side"))["rmse"], [[0, 1]])
    assert archive.da.verify(obs, by="valid_time").sizes["valid_time"] == 10


def test_forecasts_beyond_the_truth_are_left_out_and_counted():
    archive, truth, _ = perfect_archive()
    with pytest.warns(xda.LeftOutWarning, match="3 of 24 forecasts"):
        found = archive.da.verify(truth[:15], by="prediction_timedelta")
    assert found["count"].values.tolist() == [[16, 14, 12]]


def test_a_climatology_may_run_along_the_hour_and_no_unknown_dimension():
    _, truth, _ = perfect_archive()
    normal = xr.DataArray([0.0, 9.0], {"hour": [0, 12]})
    cycle, other = 9 * (truth["time.hour"] == 12), truth.copy(data=truth.values[::-1])
    found = (other + cycle).da.verify(truth + cycle, climatology=normal, metrics="acc")
    assert_allclose(found["acc"], xr.corr(other, truth))
    with pytest.raises(ValueError, match="runs along 'phase'"):
        other.da.verify(truth, climatology=normal.rename(hour="phase"))


def test_a_stored_run_gives_a_lazy_archive_with_the_same_forecasts(run_and_obs, tmp_path):
    keywords = {"leads": ["1D", "2D"], "model_error": 0.1, "rng": 0, "keep": "moments"}
    with pytest.warns(xda.XdaWarning):
        stored, obs = small_run(store=tmp_path / "run.zarr")
    lazy, eager = (run.da.forecast(decay, **keywords) for run in (stored, run_and_obs[0]))
    assert lazy["temp_spread"].chunksizes["time"] == (1,) * 7
    lazy.to_zarr(tmp_path / "forecasts.zarr")
    again = xr.open_zarr(tmp_path / "forecasts.zarr")
    assert_allclose(again["temp"], eager["temp"])
    scores = (
        a.da.verify(obs.isel(obs=slice(2, 18)), by="prediction_timedelta") for a in (again, eager)
    )
    xr.testing.assert_allclose(*scores)


def test_model_error_is_added_once_in_each_cycle_whatever_the_starts_and_leads():
    days = np.arange(7.0)
    prior = xr.DataArray(np.zeros(4000), {"time": 0.0}, "member", "temp")
    obs = xda.observations("temp", 0.0, error_std=1, time=days[1:])
    with pytest.warns(xda.XdaWarning, match="no spread"):
        run = prior.enkf.cycle(lambda state, *_: state, obs)
    some = run.isel(time=[0, 3])
    archive = some.da.forecast(lambda state, *_: state, [1, 2, 9], model_error=0.5, rng=0)
    assert_allclose(archive["temp"].var("member"), [[0.5, 1, 4.5]] * 2, rtol=0.1)
    with pytest.raises(ValueError, match="every_step=True"):
        run.da.forecast(lambda state, *_: state, [1.5], model_error=0.5)


def test_each_member_of_a_forecast_gets_its_own_forcing():
    analyses = xr.DataArray(np.zeros((2, 3)), {"time": [0.0, 1], "member": [0, 1, 2]}, name="store")
    rain = xr.DataArray([1.0, 2, 3], {"member": [0, 1, 2]})

    def fill(state, start, stop, forcing):
        return state + forcing * (stop - start)

    assert_allclose(analyses.da.forecast(fill, [2], forcing=rain), [[[2, 4, 6]]] * 2)


def test_forecasts_at_plain_times_are_scored_against_a_truth_by_lead():
    model = xda.models.Lorenz63()
    truth = model.run(model.initial_state(rng=0), 0.1 * np.arange(12))
    archive = truth.isel(time=slice(5)).da.forecast(model, leads=[0.1, 0.6])
    found = (archive + 1).da.verify(truth, by="prediction_timedelta")
    assert_allclose(found["rmse"], [[1, 1]], atol=1e-9)
    obs = truth.isel(time=[1, 2, 6]).da.observe(error_std=1e-9, rng=0)
    assert archive.da.verify(obs, by="prediction_timedelta")["count"].values.tolist() == [[6, 3]]
    for leads, message in (
        ([0.2, 0.1], "that rise"),
        ([0.1234], "whole numbers of the model's step"),
    ):
        with pytest.raises(ValueError, match=message):
            truth.da.forecast(model, leads=leads)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"by": "lats"}, "Did you mean 'lat'"),
        ({"by": "lat.month"}, "needs dates"),
        ({"by": {"lat": [60, 50]}}, "rising edges"),
        ({"by": {"lat": 4}}, "rising edges"),
        ({"by": ["lat", "lat"]}, "a name twice"),
        ({"metrics": ["rsme"]}, "Did you mean 'rmse'"),
        ({"metrics": "spread"}, "would need the estimate's spread"),
        ({"interval": 90}, "between 0 and 1"),
    ],
)
def test_what_cannot_be_scored_is_refused(keywords, message):
    _, truth = ensemble_and_truth()
    with pytest.raises(ValueError, match=message):
        truth.da.verify(truth, **keywords)


def drawn(scores, **keywords):
    return scores.da.plot.scores(ax=Figure().subplots(), **keywords)


@pytest.mark.slow
def test_each_kind_of_group_gets_its_kind_of_plot(run_and_obs):
    (run, obs), prior = run_and_obs, cases.ocean()
    found = prior.da.verify(prior.isel(member=0), by="depth")
    profile = drawn(found, metrics="rmse")
    assert profile.yaxis_inverted()
    assert_allclose(profile.lines[0].get_xydata(), np.c_[found["rmse"][0], found["depth"]])
    by_lead = run.da.forecast(decay, ["0D", "5D"]).da.verify(obs, by="prediction_timedelta")
    assert drawn(by_lead).lines[0].get_xdata().tolist() == [0, 5]
    by_site = run.da.verify(by="site")
    assert drawn(by_site).collections[0].get_offsets().tolist() == [[7, 54], [0, 50]]
    assert len(drawn(run.da.verify(by="estimate"), metrics=["rmse", "mae"]).patches) == 4
    series = run.da.verify(by=["time", "estimate"]).da.plot(ax=Figure().subplots())
    assert "analysis RMSE" in [text.get_text() for text in series.get_legend().get_texts()]


def test_a_run_describes_itself_and_prints_its_counts_as_whole_numbers(run_and_obs):
    run, _ = run_and_obs
    for text in (repr(run.da), run.da._repr_html_()):
        assert "7 analyses, from 2001-01-02 to 2001-01-08" in text
        assert "5 members" in text
        assert "of temp, of which 14 were used" in text
    table = run.da.summary()
    assert ["observations", "used", "14"] in [
        line.split() for line in repr(table.round(2)).splitlines()
    ]
    assert "<td>14</td>" in table._repr_html_()
