"""A mean over a period is scored, observed and drawn by its bounds, wherever it is stamped."""

import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import xda

STAMPS = ("start", "middle", "end")


def monthly(stamp, calendar="standard"):
    """Two years of means, each of which is the number of its month from 1 to 24."""
    edges = xr.date_range("2010", periods=25, freq="MS", calendar=calendar).values
    start, end = edges[:-1], edges[1:]
    times = {"start": start, "middle": start + (end - start) / 2, "end": end}[stamp]
    values = np.arange(1.0, 25)[:, None, None] + np.zeros((2, 2))
    return xr.Dataset(
        {"t": (("time", "y", "x"), values), "time_bnds": (("time", "nv"), np.c_[start, end])},
        {"time": ("time", times, {"bounds": "time_bnds"}), "y": [0.0, 1], "x": [0.0, 1]},
    )


def bare(stamp):
    return monthly(stamp).drop_vars("time_bnds").drop_attrs()


@pytest.mark.parametrize(("own", "other"), list(itertools.product(STAMPS, STAMPS)))
def test_means_are_matched_by_their_periods(own, other):
    data, truth = monthly(own, "noleap").isel(time=slice(3, 9)), monthly(other)
    assert data.da.rmse(truth)["t"] == 0
    assert data.isel(time=0).da.crps(truth)["t"] == 0
    assert data.isel(time=0).da.bias(truth.isel(time=3))["t"] == 0
    assert data.da.plot.errors(truth, ax=Figure().gca()).lines[0].get_ydata().max() == 0


def test_means_over_other_periods_are_refused():
    daily = monthly("start")
    daily["time_bnds"][:, 1] = daily["time"] + np.timedelta64(1, "D")
    with pytest.raises(ValueError, match="lacks 24 of the 24 periods"):
        monthly("start").da.rmse(daily)


@pytest.mark.parametrize("stamp", STAMPS)
def test_without_bounds_only_a_stamp_in_the_middle_is_beyond_doubt(stamp):
    part = {"time": slice(3, 9)}
    assert monthly(stamp).isel(part).da.rmse(bare("middle"))["t"] == 0
    assert bare("middle").isel(part).da.rmse(monthly(stamp))["t"] == 0
    with pytest.warns(xda.XdaWarning, match="The truth has no bounds"):
        assert monthly(stamp).isel(part).da.rmse(bare("start"))["t"] == 0
    with pytest.warns(xda.XdaWarning, match="The data has no bounds"):
        assert bare("start").isel(part).da.rmse(monthly(stamp))["t"] == 0


def test_lost_bounds_and_a_truth_of_instants_are_named():
    data = monthly("end").isel(time=slice(3, 9))
    with pytest.warns(xda.XdaWarning, match="has lost the bounds"):
        data["t"].da.rmse(monthly("start")["t"])
    with pytest.warns(xda.XdaWarning, match="of instants or of shorter periods"):
        data.da.rmse(bare("start").resample(time="D").ffill())


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_observations_of_means_are_dated_at_the_middle_and_have_a_span(calendar):
    truth, middles = monthly("end", calendar), monthly("middle", calendar)["time"]
    obs = truth.isel(time=[0, 1], x=[0], y=[0]).da.observe(error_std=1, rng=0)
    assert_array_equal(obs["time"], middles[:2])
    assert_allclose(obs["time_span"] / np.timedelta64(1, "D"), [31, 28])
    one = truth.isel(time=1).da.observe(error_std=1, rng=0, x=0.5, y=0.5)
    assert_array_equal(one["time"], middles[1:2])
    assert_allclose(one["time_span"] / np.timedelta64(1, "D"), [28])
    truth["t"].attrs["cell_methods"] = "time: point"
    assert "time_span" not in truth.da.observe(error_std=1, rng=0)


@pytest.mark.parametrize("time", ["2010-03", "2010-03-01", "2010-03-31"])
@pytest.mark.parametrize(
    "data", [*map(monthly, STAMPS), monthly("end", "noleap"), bare("middle")], ids=[*STAMPS, 3, 4]
)
def test_the_map_of_a_month_shows_that_month(data, time):
    ax = data.da.plot.map(time=time, ax=Figure().gca())
    assert "2010-03" in ax.get_title("left")
    assert_allclose(ax.collections[0].get_array(), 3)
