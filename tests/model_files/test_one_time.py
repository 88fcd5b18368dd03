"""Writing back one of the times that member files hold."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.model_files.profiles import files
from tests.model_files.profiles.files import raw, round_trip, write
from tests.model_files.test_restarts import at, command, flags

TIMES = {
    "dates": xr.date_range("2020-01-02", periods=3, freq="6h"),
    "360_day": xr.date_range("2020-01-02", periods=3, freq="6h", calendar="360_day"),
    "numbers": [0.1, 0.2, 0.3],
    "none": None,
}


def history(folder, times="dates"):
    def make(offset):
        values = offset + np.arange(3.0)[:, None, None] + files.I
        coords = {"lat": np.arange(6.0), "lon": np.arange(8.0)}
        coords |= {} if TIMES[times] is None else {"time": TIMES[times]}
        return xr.Dataset({"t": (("time", "lat", "lon"), values)}, coords)

    return write(folder, make, "history.nc")


def assert_only_the_second_changed(old, new):
    assert_array_equal(new[[0, 2]], old[[0, 2]])
    assert (new[1] != old[1]).all()


@pytest.mark.parametrize("index", [1, [1]])
@pytest.mark.parametrize(
    ("times", "decode"), [("dates", True), ("dates", False), ("360_day", True), ("numbers", True)]
)
def test_the_selected_time_is_written_and_the_others_stay(tmp_path, times, decode, index):
    paths = history(tmp_path, times)
    with (
        dask.config.set({"array.chunk-size": "800B"}),
        xda.open_ensemble(paths, decode_times=decode) as prior,
    ):
        posterior, old, new = round_trip(prior.isel(time=index), at("t", 7), paths)
        assert_array_equal(new["t"][1], posterior["t"][-1].squeeze())
    assert_only_the_second_changed(old["t"], new["t"])


def test_wrf_is_known_by_its_stamps_and_its_moist_temperature_follows(tmp_path):
    def make(offset):
        state = xr.concat([files.wrf_input(offset)] * 3, "Time")
        return state.assign(Times=("Time", [b"2020-01-02_0%d:00:00" % hour for hour in range(3)]))

    paths = write(tmp_path, make, "wrfout")
    with xda.open_ensemble(paths) as prior:
        obs = at("MU", 0.5)
        _, old, new = round_trip(prior.sel(Time="2020-01-02T01:00"), obs, paths)
    for name in ("T", "THM"):
        assert_only_the_second_changed(old[name], new[name])


def test_a_time_that_cannot_be_told_is_refused(tmp_path):
    paths = history(tmp_path, "numbers")
    with xda.open_ensemble(paths) as prior:
        with pytest.raises(ValueError, match="without drop=True"):
            xda.write_members(prior.isel(time=1, drop=True), paths, tmp_path / "post")
        with pytest.raises(ValueError, match="'time' is 9, which"):
            xda.write_members(prior.isel(time=1).assign_coords(time=9), paths, tmp_path / "post")


@pytest.mark.parametrize(
    ("times", "value"),
    [
        ("dates", "2020-01-02T06"),
        ("dates", "1"),
        ("360_day", "2020-01-02T06"),
        ("numbers", "0.2"),
        ("none", "1"),
    ],
)
def test_the_command_line_selects_a_time(tmp_path, times, value):
    paths = history(tmp_path, times)
    command(paths, "--select", f"time={value}", *flags(tmp_path, "t", 3))
    old, new = (raw(folder / "mem2/history.nc")["t"] for folder in (tmp_path, tmp_path / "post"))
    assert_only_the_second_changed(old, new)
    with xda.open_ensemble(paths) as prior:
        assert_allclose(new[1], prior.isel(time=1).enkf.analyze(at("t", 3, lon=1.8))["t"][-1])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("time=2020-01-02", "fits 3 of"),
        ("time=3", "from 0 to 2"),
        ("time=soon", "fits 0 of"),
        ("Time=1", "Did you mean 'time'"),
        ("1", "needs a name and a value"),
    ],
)
def test_a_selection_that_is_not_one_entry_is_refused(tmp_path, entry, message):
    given = history(tmp_path), "--select", entry, *flags(tmp_path, "t", 3)
    assert message in command(*given, succeeds=False)
