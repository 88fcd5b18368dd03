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
