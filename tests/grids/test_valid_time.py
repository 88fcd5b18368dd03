"""Forecasts are taken at the time when they are valid, however that is labelled."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda

START, HOUR = np.datetime64("2020-01-01", "ns"), np.timedelta64(1, "h").astype("m8[ns]")


def forecasts(issued, steps, form="given"):
    """The mean is the number of hours from the start to when it is valid."""
    time, step = (
        xr.DataArray(v, dims=[d] * np.ndim(v)) for v, d in ((issued, "time"), (steps, "step"))
    )
    data = xr.Dataset({"t": xr.DataArray([-1.0, 0, 1], dims="number") + time + step})
    data["t"] = data["t"].expand_dims(x=[0.0, 1], axis=-1)
    data.coords["time"] = (START + time * HOUR).assign_attrs(
        standard_name="forecast_reference_time"
    )
    data.coords["step"] = (step * HOUR).assign_attrs(standard_name="forecast_period")
    if form == "given":
        data.coords["valid_time"] = (data.time + data.step).drop_attrs(deep=False)
    if form == "hours":
        data.coords["step"] = step.assign_attrs(standard_name="forecast_period", units="hours")
    return data


def at(hours):
    time = START + np.asarray(hours) * HOUR
    return xda.observations("t", np.asarray(hours, float), error_std=1.0, x=0.0, time=time)


def warming(state, start, stop):
    return state + (stop - start) / HOUR


TRUTH = xr.Dataset({"t": ("time", np.arange(48.0))}, {"time": START + np.arange(48) * HOUR})
FORMS = pytest.mark.parametrize("form", ["given", "derived", "hours"])


@FORMS
@pytest.mark.parametrize(
    ("issued", "steps"), [([0, 6, 12], 6), (3, [3, 9, 15]), ([3], [3, 15]), ([0, 12], [6, 9])]
)
def test_analyses_and_scores_are_at_the_valid_time(issued, steps, form):
    prior = forecasts(issued, steps, form)
    assert_allclose(prior.da.innovations(at([6, 12, 17]))["innovation"], 0, atol=1e-12)
    assert set(prior.chunk().enkf.analyze(at([12])).compute().coords) == set(prior.coords)
    assert_allclose(prior.da.rmse(TRUTH)["t"], 0)
    truth = prior.mean("number")
    assert_allclose(prior.da.rmse(truth)["t"], 0)
    for obs in (truth.da.observe(error_std=1e-9, rng=0), xda.observations(truth.t, error_std=1)):
        assert_allclose((obs["time"] - START) / HOUR, obs["value"], atol=1e-6)
        assert_allclose(prior.da.innovations(obs)["innovation"], 0, atol=1e-6)


def test_forecasts_that_overlap_are_scored_but_not_analysed():
    prior = forecasts([0, 6], [6, 12])
    assert_allclose(prior.da.rmse(TRUTH)["t"], 0)
    with pytest.raises(ValueError, match=r"'valid_time'.*same time.*isel"):
        prior.enkf.analyze(at([12]))


@FORMS
@pytest.mark.parametrize(("issued", "steps"), [(0, 6), ([0], 6), (0, [6]), ([0], [6])])
def test_a_run_starts_at_the_valid_time_and_forgets_the_issue(issued, steps, form):
    forecast = forecasts(issued, steps, form).enkf.cycle(warming, at([12, 15]))["forecast"]
    assert_allclose(forecast["t"].mean(["number", "x"]).squeeze(), [12, 15])
    assert_array_equal(forecast["time"], START + np.array([12, 15]) * HOUR)
    assert not {"valid_time", "step"} & set(forecast.coords)
    assert_allclose(forecast.da.rmse(TRUTH)["t"], 0, atol=1e-12)


def test_a_stored_run_of_a_forecast_resumes(tmp_path):
    prior, store = forecasts(0, 6, "derived").chunk(), tmp_path / "run.zarr"
    prior.enkf.cycle(warming, at([12]), store=store)
    run = prior.enkf.cycle(warming, at([12, 15]), store=store, resume=True)
    assert_allclose(run.da.rmse(TRUTH)["analysis"]["t"], 0, atol=1e-12)


def test_one_state_and_the_built_in_models_start_at_the_valid_time():
    state = forecasts(0, 6).isel(number=1)
    run = state.kalman.smooth(warming, at([12, 15]), covariance=1.0)
    assert_allclose(run["smoothed"]["t"][-2:, 0], [12, 15])
    model = xda.models.Lorenz96(size=8)
    start = model.initial_state(rng=0)
    issued = start.rename(time="reftime").assign_coords(valid_time=1.0)
    xr.testing.assert_allclose(model.run(issued, [1.0, 1.5]), model.run(start, [1.0, 1.5]))


def test_a_plot_is_against_the_valid_time():
    from matplotlib.figure import Figure

    prior = forecasts([0, 6], 6, "derived")
    ax = prior.da.plot.errors(TRUTH, ax=Figure().subplots())
    assert_array_equal(ax.lines[0].get_xdata(), START + np.array([6, 12]) * HOUR)


def test_doubtful_times_are_not_passed_over():
    prior = forecasts([0, 6], 6, "derived")
    prior["time"].attrs = {}
    with pytest.warns(xda.XdaWarning, match="forecast_reference_time"):
        prior.da.innovations(at([6]))
    lagged = forecasts(0, 6, "derived").assign_coords(step=("number", np.arange(3) * HOUR))
    with pytest.raises(ValueError, match="members differ in their valid_time"):
        lagged.enkf.analyze(at([6]))


def archive(start="init", lead="lead", leads=(0, 6, 12), units=None):
    """Forecasts with no standard names, whose valid times overlap."""
    data = forecasts([0, 6, 12], list(leads), "derived").drop_attrs()
    if units is not None:
        data.coords["step"] = "step", list(leads), {"units": units}
    return data.rename(time=start, step=lead) if start != "time" else data.rename(step=lead)


@pytest.mark.parametrize("units", [None, "hours"])
@pytest.mark.parametrize(
    ("start", "lead"),
    [("init", "lead"), ("S", "L"), ("time", "fhr"), ("start", "horizon"), ("date", "outlook")],
)
def test_a_lead_is_known_by_its_type(start, lead, units):
    prior = archive(start, lead, units=units)
    assert_allclose(prior.da.rmse(TRUTH, dim=[start, "x"])["t"], [0, 0, 0])
    assert_allclose(prior.isel({start: 1}).da.rmse(TRUTH)["t"], 0)
    assert_allclose(prior.isel({start: [0, 2]}).da.rmse(prior.mean("number"))["t"], 0)


@pytest.mark.parametrize(("start", "lead"), [("init", "tau"), ("time", "prediction_timedelta")])
def test_one_lead_keeps_its_score(start, lead):
    assert_allclose(archive(start, lead).isel({lead: 2}).da.rmse(TRUTH)["t"], 0)


def test_doubtful_leads_are_named():
    with pytest.warns(xda.XdaWarning, match="'lead' is added"):
        assert_allclose(archive("time").isel(lead=2).da.rmse(TRUTH)["t"], 0)
    with pytest.warns(xda.XdaWarning, match="'lead' seems to be a forecast's lead"):
        archive().assign_coords(lead=[0, 6, 12]).da.rmse(TRUTH)
    renamed = archive()
    renamed["init"].attrs["standard_name"] = "time"
    with pytest.warns(xda.XdaWarning, match="'init' is taken as when the forecasts start"):
        assert_allclose(renamed.da.rmse(TRUTH)["t"], 0)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize(("units", "months"), [("months", 1), ("seasons", 3), ("years", 12)])
def test_leads_of_months_and_years_follow_the_calendar(calendar, units, months):
    dates = xr.date_range("1999-11", periods=40, freq="MS", calendar=calendar)
    truth = xr.DataArray(np.arange(40.0), {"time": dates})
    init, lead = xr.DataArray([0, 1, 2], dims="init"), xr.DataArray([1, 2, 3], dims="lead")
    hindcasts = (1.0 * init + months * lead).assign_coords(
        init=dates[:3], lead=lead.assign_attrs(units=units)
    )
    assert hindcasts.da.rmse(truth) == 0


def test_hindcasts_may_start_in_numbered_years():
    init, lead = xr.DataArray([1990, 1991], dims="init"), xr.DataArray([1, 2], dims="lead")
    hindcasts = (1.0 * init + lead).assign_coords(init=init, lead=lead.assign_attrs(units="years"))
    years = np.arange(1985, 2000)
    assert hindcasts.da.rmse(xr.DataArray(1.0 * years, {"time": years})) == 0


@pytest.mark.parametrize(
    "labels",
    [
        {"dt": HOUR},
        {"time_step": ((), 600.0, {"units": "s"})},
        {"travel_time": ("x", [1.0, 2.0], {"units": "days"})},
        {"elapsed": ("time", np.array([6, 12]) * HOUR)},
        {"lead": ("time", np.array([6, 12]) * HOUR)},
        {"start": START, "spinup": 24 * HOUR},
    ],
)
def test_other_lengths_of_time_are_no_leads(labels):
    prior = forecasts([6, 12], 0, "derived").drop_vars("step").drop_attrs().assign_coords(labels)
    assert_allclose(prior.da.rmse(TRUTH)["t"], 0)


def test_a_models_elapsed_time_is_no_lead():
    prior = forecasts([6, 12], 0, "derived").drop_vars("step").drop_attrs()
    prior = prior.assign_coords(time=np.array([6, 12]) * HOUR, start=START)
    seen = prior.da.innovations(xda.observations("t", 9.0, error_std=1, x=0, time=9 * HOUR))
    assert_allclose(seen["innovation"], 0, atol=1e-12)


def test_an_observation_of_one_forecast_may_give_its_lead():
    obs = xda.observations("t", 18.0, error_std=1, x=0, lead=12 * HOUR)
    assert_allclose(archive().isel(init=1).da.innovations(obs)["innovation"], 0, atol=1e-12)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_observation_meets_every_forecast_that_is_valid_then(lazy):
    prior = archive("time")
    prior = prior + xr.DataArray([100.0, 200, 300], dims="time")
    prior = prior.chunk(time=1) if lazy else prior
    seen = prior.da.innovations(obs := at([12, 40, 3])).compute()
    assert_array_equal(seen["observation"], [0, 0, 0, 1, 2])
    assert_allclose(seen["innovation"], [-100, -200, -300, np.nan, -100])
    assert_allclose(seen["lead"] / HOUR, [12, 6, 0, np.nan, 0])
    assert_allclose((seen["forecast_reference_time"] - START) / HOUR, [0, 6, 12, np.nan, 0])
    assert seen["status"][3] == "outside"
    with pytest.warns(xda.XdaWarning, match="1 outside"):
        assert_allclose(prior.da.bias(obs)["t"], 175)
    assert_allclose(seen.da.bias(obs)["t"], 175)
