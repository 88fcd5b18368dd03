"""Histories and calendars as real models have them, with a program that only copies files."""

import cftime
import numpy as np
import pytest
import xarray as xr

import xda
from tests.cli.test_cycle import cycle

FILE = """
stop = 2020-03-01
every = "2D"
failures = "replace"
[model]
members = "members/*"
command = "cp -r made/. out"
restarts = { "in.nc" = "out/restart.nc" }
history = "out/history.nc"
history_names = { temp = "thetao" }
[[observations]]
files = "obs.csv"
field = "temp"
error_std = 3
"""
ROWS = "time,lon,lat,depth,value\n2020-02-28,0.5,0.5,0,12\n2020-02-28,2,1,50,12\n"
MEMBERS = np.arange(4.0)


def ocean(day, value):
    """On that day after 27 February. The first column is land."""
    temp = np.zeros((1, 2, 2, 3)) + value
    temp[..., 0] = np.nan
    time = cftime.DatetimeNoLeap(2020, 2, 27) + np.timedelta64(day, "D").item()
    coords = {"time": [time], "depth": [5.0, 50.0], "lat": [0.0, 1.0], "lon": [0.0, 1.0, 2.0]}
    return xr.DataArray(temp, coords, attrs={"units": "degC"})


def run(folder, change=lambda history, member: history, rows=ROWS):
    """The members go from 10 to 12 above their number, and are at 14 halfway."""
    for member in MEMBERS:
        (made := folder / f"members/{member:g}/made").mkdir(parents=True)
        ocean(0, 10 + member).rename("temp").to_netcdf(made.parent / "in.nc")
        ocean(2, 12 + member).rename("temp").to_netcdf(made / "restart.nc")
        change(ocean(1, 14 + member), member).rename("thetao").to_netcdf(made / "history.nc")
    (folder / "obs.csv").write_text(rows)
    (folder / "run.toml").write_text(FILE)
    return cycle(folder), xda.open_run(folder / "run.zarr")


def assert_predicted(found, *values):
    predicted = found["observations"]["predicted"].transpose("obs", "member")
    np.testing.assert_allclose(predicted, np.add.outer(values, MEMBERS))


def test_a_models_calendar_has_no_failures_to_date_and_no_leap_day(tmp_path):
    printed, found = run(tmp_path, rows=f"{ROWS}2020-02-29,2,1,0,12\n")
    assert "has no '2020-02-29'" in printed
    assert_predicted(found, 14, 14)
    with xr.open_datatree(tmp_path / "run.zarr") as plain:
        assert plain["failures"].sizes["failure"] == 0
    assert "of which 1 are done" in cycle(tmp_path, "--resume")


@pytest.mark.parametrize("top", [{"depth": 0}, {"depth": 0, "drop": True}, {"depth": [0]}], ids=str)
def test_a_history_of_the_surface_is_not_taken_for_the_deep(tmp_path, top):
    printed, found = run(tmp_path, lambda history, _: history.isel(**top))
    assert "beyond the levels" in printed
    assert_predicted(found, 14, 11)


def test_zeros_on_the_historys_land_are_not_interpolated(tmp_path):
    def in_kelvin(history, _):
        return (history + 273.15).fillna(0).assign_attrs(units="K")

    assert_predicted(run(tmp_path, in_kelvin)[1], 14, 14)


@pytest.mark.parametrize("factor", [np.nan, 1e20])
def test_a_member_whose_history_has_blown_up_has_failed(tmp_path, factor):
    _, found = run(tmp_path, lambda history, member: history * factor if member == 1 else history)
    assert found["failures"]["member"].values.tolist() == ["1"]
    assert found["failures"]["time"].values.tolist() == [cftime.DatetimeNoLeap(2020, 3, 1)]
    assert float(found["observations"]["predicted"].max()) == 17


def test_means_without_bounds_are_pointed_out(tmp_path):
    printed, _ = run(tmp_path, lambda history, _: history.assign_attrs(cell_methods="time: mean"))
    assert "no bounds" in printed
