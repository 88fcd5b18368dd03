import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

MONTHS = pd.date_range("1951", periods=240, freq="MS")
NOISE = np.random.default_rng(0).normal(size=(240, 3))
RECORD = xr.DataArray(
    10.0 * MONTHS.month.values[:, None] + NOISE,
    {"time": MONTHS, "station": ["a", "b", "c"], "x": ("station", [0.0, 1, 2])},
    ("time", "station"),
    "t",
    {"units": "degC"},
)


@pytest.mark.parametrize("month", [1, 7, 12])
def test_the_prior_is_the_normal_plus_the_anomalies_of_three_months(month):
    normals = RECORD.groupby("time.month").mean()
    anomalies = RECORD.groupby("time.month") - normals
    near = anomalies[np.isin((MONTHS.month - month) % 12, [11, 0, 1])]
    for record in (RECORD, RECORD.chunk(time=50), RECORD.convert_calendar("noleap")):
        prior = record.da.ensemble(f"1990-{month:02}-15")
        np.testing.assert_allclose(prior, normals.sel(month=month).values + near.values)
        assert prior.attrs == {"units": "degC"}


def test_gaps_keep_the_variance_and_a_station_with_too_many_is_named():
    gappy = RECORD.copy()
    gappy[::5, 0], gappy[30:, 2] = np.nan, np.nan
    with pytest.warns(xda.XdaWarning, match="at station='c'"):
        prior = gappy.da.ensemble("1990-07")
    summer = gappy[np.isin(MONTHS.month, [6, 7, 8]), 0].groupby("time.month")
    assert prior[:, 0].std(ddof=1) == pytest.approx((summer - summer.mean()).std(ddof=1))
    assert prior[:, 2].isnull().all()
    xr.testing.assert_allclose(prior[:, 1], RECORD.da.ensemble("1990-07")[:, 1])


@pytest.mark.parametrize("x", [0, 1])
def test_a_record_taken_for_an_ensemble_has_its_gaps_named(x):
    members = RECORD[:9].drop_vars("time").rename(time="member").copy()
    members[4, 1] = np.nan
    with pytest.raises(ValueError, match=r"\.da\.ensemble\(time\)\. The gaps are at station='b'"):
        members.enkf.analyze(xda.observations("t", 50.0, error_std=1.0, x=x))


def test_hourly_data_keep_the_time_of_day():
    hours = pd.date_range("2020-06-01", periods=24 * 20, freq="h")
    record = xr.DataArray(hours.hour + NOISE.ravel()[:480] / 10, {"time": hours}, name="t")
    prior = record.da.ensemble("2020-06-21T15:00", members=40)
    assert (prior.mean(), prior.std()) == (pytest.approx(15, abs=0.1), pytest.approx(0.1, abs=0.04))


def test_as_a_model_it_makes_independent_analyses():
    model, dates = xda.models.Climatology(RECORD), ["1990-01-01", "1990-07-01"]
    obs = xda.observations("t", [11.0, 69.0], error_std=1.0, x=[0, 1], time=dates)
    run = model.ensemble(dates[0]).enkf.cycle(model, obs)
    for row, date in enumerate(dates):
        alone = model.ensemble(date).enkf.analyze(obs.isel(obs=[row]))
        np.testing.assert_allclose(run["analysis"]["t"][row], alone)


@pytest.mark.parametrize(
    ("record", "keywords", "message"),
    [
        (RECORD, {}, "needs a date"),
        (RECORD, {"time": "1990-01", "members": 61}, "only 60"),
        (RECORD[0], {"time": "1990-01"}, "one state along time"),
        (RECORD[:12], {"time": "1990-01"}, "no spread"),
    ],
)
def test_what_cannot_make_an_ensemble_is_refused(record, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        record.da.ensemble(**keywords)


def test_a_run_on_a_small_lazy_record_does_not_read_it_for_every_date():
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    lazy = RECORD.chunk(time=12)
    lazy.data = lazy.data.map_blocks(read, meta=np.empty((0, 0)))
    dates = pd.date_range("1990", periods=6, freq="MS")
    obs = xda.observations("t", 10.0 * dates.month, error_std=1.0, x=0, time=dates)
    models = [xda.models.Climatology(record) for record in (RECORD, lazy)]
    priors = [model.ensemble(dates[0]) for model in models]
    assert (priors[1].chunksizes["member"], reads) == ((60,), [])
    runs = [prior.enkf.cycle(model, obs) for prior, model in zip(priors, models, strict=True)]
    np.testing.assert_allclose(*(run["analysis"]["t"] for run in runs))
    assert sum(reads) <= 3 * RECORD.size


def with_bounds(record):
    """The record as CESM stamps it: at the end of each month."""
    ends = MONTHS + pd.offsets.MonthBegin()
    data = record.to_dataset().assign_coords(time=("time", ends, {"bounds": "time_bnds"}))
    return data.assign(time_bnds=(("time", "nv"), np.c_[MONTHS, ends]))


def test_means_go_by_their_bounds():
    record = with_bounds(RECORD)
    xr.testing.assert_allclose(record.da.ensemble("1990-07")["t"], RECORD.da.ensemble("1990-07"))
    with pytest.warns(xda.XdaWarning, match="lost the bounds"):
        record["t"].da.ensemble("1990-07")


@pytest.mark.parametrize("lazy", [False, True])
def test_members_keep_to_the_bounds_and_to_the_normal(lazy):
    size = np.where(MONTHS.month == 7, 0.45, 0.02)[:, None]
    cover = RECORD.copy(data=size * (1 + np.tanh(NOISE))).assign_attrs(xda_bounds=[0, 1])
    for record in (cover, cover.copy(data=1 - cover.values)):
        prior = (record.chunk(time=50) if lazy else record).da.ensemble("1990-06")
        assert 0 <= prior.min() <= prior.max() <= 1
        np.testing.assert_allclose(prior.mean("member"), record[MONTHS.month == 6].mean("time"))


def test_a_record_may_have_seasons_of_its_own():
    record = RECORD.drop_vars("x").rename(station="season")
    np.testing.assert_allclose(record.da.ensemble("1990-07"), RECORD.da.ensemble("1990-07"))


@pytest.mark.parametrize("smoother", ["enks", "es", "es-mda", "ienks"])
def test_a_smoother_leaves_the_dates_independent(smoother, tmp_path):
    model, dates = xda.models.Climatology(RECORD), ["1990-01-01", "1990-02-01", "1990-03-01"]
    obs = xda.observations("t", [12.0, 18.0, 33.0], error_std=0.5, x=0, time=dates)
    prior, stored = model.ensemble(dates[0]), {"store": tmp_path / "run.zarr", "resume": True}
    prior.enkf.smooth(model, obs.isel(obs=[0]), smoother=smoother, **stored)
    run = prior.enkf.smooth(model, obs, smoother=smoother, **stored)
    xr.testing.assert_allclose(run["smoothed"]["t"], prior.enkf.cycle(model, obs)["analysis"]["t"])


@pytest.mark.parametrize("times", [None, ["1990-01-31"]])
def test_a_monthly_mean_updates_its_own_month(times):
    model = xda.models.Climatology(RECORD)
    obs = xda.observations("t", 12.0, error_std=0.5, x=0, time="1990-01-16T12", time_span="31D")
    run = (prior := model.ensemble("1990-01")).enkf.cycle(model, obs, times=times)
    np.testing.assert_allclose(run["analysis"]["t"][0], prior.enkf.analyze(obs))


@pytest.mark.parametrize(
    ("columns", "keywords", "message"),
    [
        ({}, {"times": ["1990-03-01"]}, "dates of a Climatology are independent"),
        ({"time_span": "90D"}, {}, "longer than a step of the record"),
        ({}, {"update": "iau"}, "forget the increments"),
    ],
)
def test_an_observation_never_reaches_another_date(columns, keywords, message):
    model = xda.models.Climatology(RECORD)
    obs = xda.observations("t", 20.0, error_std=1.0, x=0, time="1990-02-20", **columns)
    with pytest.raises(ValueError, match=message):
        model.ensemble("1990-01").enkf.cycle(model, obs, **keywords)
