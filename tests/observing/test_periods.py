"""Means over periods are known by their bounds, and calendars convert by the instant."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xda
from tests.cases import seen

MONTHS = pd.date_range("2003-01-01", periods=13, freq="MS")
DAYS = np.diff(MONTHS).astype("m8[D]").astype(int)
MEANS = np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])


def monthly(stamp=0.5, method="mean"):
    """Twelve months, each stamped at the share `stamp` of its length."""
    times = MONTHS[:-1] + stamp * (MONTHS[1:] - MONTHS[:-1])
    values = MEANS[None, :, None] + np.array([[[-1.0, -1]], [[1, 1]]])
    return xr.Dataset(
        {
            "temp": (("member", "time", "x"), values, {"cell_methods": f"time: {method}"}),
            "edges": (("time", "nv"), np.c_[MONTHS[:-1], MONTHS[1:]]),
        },
        {"time": ("time", times, {"bounds": "edges"}), "x": [0.0, 1]},
    )


def predicted(state, **place):
    return seen(state, x=0.0, **place)["predicted"].mean("member").values


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
def test_an_instant_sees_the_mean_of_its_period_wherever_that_is_stamped(stamp):
    times = pd.to_datetime(["2003-01-01", "2003-02-02", "2003-02-28", "2003-03-01", "2003-12-31"])
    assert_allclose(predicted(monthly(stamp), time=times), MEANS[[0, 1, 1, 2, 11]])


@given(st.integers(0, 364), st.integers(1, 365), st.sampled_from([0, 0.5, 1]))
def test_an_observed_mean_is_that_of_its_days(first, count, stamp):
    count = min(count, 365 - first)
    middle = MONTHS[0] + pd.Timedelta(days=first + count / 2)
    found = predicted(monthly(stamp), time=middle, time_span=f"{count}D")
    assert_allclose(found, np.repeat(MEANS, DAYS)[first : first + count].mean())


def test_a_mean_that_reaches_beyond_the_periods_is_outside():
    table = seen(monthly(), x=0.0, time=[MONTHS[11], MONTHS[6]], time_span="120D")
    assert table["status"].values.tolist() == ["outside", "used"]


def test_values_at_points_in_time_are_interpolated_despite_the_bounds():
    state = monthly(0, "point")
    assert_allclose(predicted(state, time=pd.Timestamp("2003-02-15")), (1 + 4) / 2)


def test_means_that_have_lost_their_bounds_are_doubted():
    with pytest.warns(xda.XdaWarning, match="bounds 'edges' are absent"):
        predicted(monthly(1)["temp"], time=pd.Timestamp("2003-02-15"))


def test_sums_are_not_averaged_in_silence():
    with pytest.warns(xda.XdaWarning, match="is a sum over each period"):
        predicted(monthly(0.5, "sum"), time=MONTHS[6], time_span="60D")


def test_one_mean_doubts_observations_of_another_period():
    march = monthly(1).isel(time=2)
    assert_allclose(predicted(march, time=pd.Timestamp("2003-03-02")), 4)
    with pytest.warns(xda.XdaWarning, match="mean from 2003-03-01 to 2003-04-01"):
        predicted(march, time=pd.Timestamp("2003-04-05"))


def test_numbered_years_in_one_analysis_are_doubted():
    state = monthly().isel(time=0, drop=True)[["temp"]]
    with pytest.warns(xda.XdaWarning, match="run from 1600 to 1700"):
        predicted(state, time=[1600, 1700])


def test_every_call_that_takes_a_table_at_once_doubts_years_of_it():
    state = monthly().isel(time=0, drop=True)[["temp"]]
    obs = xda.observations("temp", 3.0, error_std=1, x=0.0, time=[MONTHS[0], MONTHS[12]])
    for call in (
        lambda: state.enkf.analyze(obs),
        lambda: state.da.degrees_of_freedom(obs),
        lambda: state.da.rmse(obs),
        lambda: state.mean("member").kalman.analyze(obs, covariance=1.0),
    ):
        with pytest.warns(xda.XdaWarning, match="all count as of one moment"):
            call()


def observed_means(tmp_path):
    record = monthly(1).isel(member=0, x=0).assign_coords(x=0.0)
    record["time"].encoding["units"] = "days since 2000-01-01"
    record.to_netcdf(tmp_path / "means.nc")
    return xda.read_observations(tmp_path / "means.nc", value="temp", error_std=1.0)


def test_a_file_of_means_is_dated_by_its_bounds(tmp_path):
    obs = observed_means(tmp_path)
    assert obs["time"].values[1] == np.datetime64("2003-02-15")
    assert (obs["time_span"] / np.timedelta64(1, "D")).values.tolist() == DAYS.tolist()
    assert_allclose(monthly(0).da.innovations(obs)["innovation"], -1)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("start_date,end_date", "2003-06-01,2003-08-31"),
        ("Date/Time,Date/time end", "2003-06-01,2003-09-01"),
        ("TIMESTAMP_START,TIMESTAMP_END", "200306010000,200309010000"),
    ],
)
def test_a_start_and_an_end_are_a_period(read, headings, cells):
    obs = read(f"{headings},x,temp\n{cells},0,7\n", value="temp")
    expected = np.average(MEANS[5:8], weights=DAYS[5:8])
    assert_allclose(monthly().da.innovations(obs)["predicted"].mean(), expected)


def test_means_along_plain_numbers_meet_themselves():
    edges = np.arange(13.0)
    state = monthly().assign_coords(time=("time", edges[1:], {"bounds": "edges"}))
    state["edges"] = ("time", "nv"), np.c_[edges[:-1], edges[1:]]
    obs = xda.read_observations(state.isel(member=0), value="temp", error_std=1.0)
    assert_allclose(state.da.innovations(obs)["innovation"], -1)


def test_the_periods_of_fms_files():
    state = monthly().drop_vars("edges")
    state["time"].attrs.clear()
    state = state.assign(average_T1=("time", MONTHS[:-1]), average_T2=("time", MONTHS[1:]))
    assert_allclose(predicted(state, time=pd.Timestamp("2003-06-02")), 9)


def test_a_months_total_is_not_compared_with_a_day_in_silence():
    totals = monthly(0.5, "sum").isel(member=0, time=[0], x=[0])
    obs = xda.read_observations(totals, value="temp", error_std=1.0)
    with pytest.warns(xda.XdaWarning, match="a sum over several of the state's times"):
        days_counted("standard").da.innovations(obs)


def test_a_months_mean_is_not_compared_with_a_seasons_in_silence():
    with pytest.warns(xda.XdaWarning, match="mean over 31 days.*longer time_span"):
        predicted(monthly().isel(time=6), time=pd.Timestamp("2003-07-16"), time_span="92D")


def test_julian_days_are_instants(tmp_path):
    """SeaDataNet counts them in the Julian calendar. Day 2,451,545 is 1 January 2000."""
    attrs = {"units": "days since -4713-01-01T00:00:00Z", "calendar": "julian"}
    data = xr.Dataset({"temp": ("n", [1.0]), "TIME": ("n", [2451545.25], attrs)})
    data.to_netcdf(tmp_path / "gauge.nc")
    obs = xda.read_observations(tmp_path / "gauge.nc", value="temp", error_std=1.0)
    assert obs["time"].values[0] == np.datetime64("2000-01-01T06")


def days_counted(calendar):
    times = xr.date_range("2003-01-01", periods=60, calendar=calendar, use_cftime=True)
    return xr.DataArray(
        np.arange(60.0)[:, None] + [0, 0], {"time": times, "x": [0.0, 1]}, name="temp"
    )


def test_real_calendars_meet_at_the_instant_and_others_by_the_date():
    julian, ordinary = [cftime.DatetimeJulian(2003, 1, 10)], np.datetime64("2003-02-02")
    assert_allclose(seen(days_counted("standard"), x=0.0, time=julian)["predicted"], 9 + 13)
    assert_allclose(seen(days_counted("360_day"), x=0.0, time=ordinary)["predicted"], 31)
    with pytest.warns(xda.XdaWarning, match="calendar is 'julian'"):
        assert_allclose(seen(days_counted("julian"), x=0.0, time=ordinary)["predicted"], 32 - 13)


def test_a_table_with_spans_comes_back_from_netcdf_as_it_was_saved(tmp_path):
    spans, times = pd.to_timedelta(["30D", None, "6h"]), pd.date_range("2020-01-15", periods=3)
    obs = xda.observations("t", [1.0, 2, 3], error_std=1, lon=0, lat=0, time=times, time_span=spans)
    obs.to_netcdf(tmp_path / "obs.nc")
    np.testing.assert_array_equal(xda.read_observations(tmp_path / "obs.nc")["time_span"], spans)
