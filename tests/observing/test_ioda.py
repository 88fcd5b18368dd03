import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("ignore:.* were dropped:xda.XdaWarning")

TIMES = np.array(["2018-04-15T00:00", "2018-04-14T22:30", "2018-04-15T01:00"], "M8[ns]")
EPOCH = {"units": "seconds since 2018-04-15T00:00:00Z"}
SONDE = {
    "MetaData/longitude": [350.0, 351, 352],
    "MetaData/latitude": [50.0, 51, 52],
    "MetaData/pressure": [85000.0, 50000, 25000],
    "MetaData/stationIdentification": ["03005 ", "03005 ", "03808 "],
    "ObsValue/airTemperature": [280.0, 250, 220],
    "ObsError/airTemperature": [1.0, 2, 3],
    "PreQC/airTemperature": [2, 1, 14],
    "ObsValue/windEastward": [-3.3687953e38, 10, 20],
    "ObsError/windEastward": [4.0, 5, 6],
}
OLD = {
    "pressure": "air_pressure",
    "stationIdentification": "station_id",
    "airTemperature": "air_temperature",
    "windEastward": "eastward_wind",
}


def ioda(path, variables, grouped=True, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        dims = ("Location", "Channel") if grouped else ("nlocs", "nchans")
        file.createDimension(dims[0], 3), file.createDimension(dims[1], 2)
        for key, given in variables.items():
            cells, more = given if isinstance(given, tuple) else (given, {})
            group, _, name = key.rpartition("/")
            cells = np.array(cells)
            own = dims[1:] if cells.shape == (2,) else dims[: cells.ndim]
            name = key if grouped else f"{OLD.get(name, name)}@{group}"
            variable = file.createVariable(name, cells.dtype, own)
            variable.setncatts(more)
            variable[:] = cells
    return path


@pytest.mark.parametrize("grouped", [True, False])
@pytest.mark.parametrize(
    "time",
    [
        {"MetaData/dateTime": ([0, -5400, 3600], EPOCH)},
        {"MetaData/datetime": [f"{str(time)[:19]}Z" for time in TIMES]},
        {"MetaData/time": [0, -1.5, 1]},
    ],
)
def test_both_layouts_and_every_form_of_time_give_the_same_table(tmp_path, grouped, time):
    path = ioda(tmp_path / "obs", SONDE | time, grouped, date_time=2018041500)
    names = ["airTemperature", "windEastward"]
    fields = dict(zip(names if grouped else map(OLD.get, names), "Tu", strict=True))
    expected = xda.observations(
        list("TTuu"),
        [280.0, 250, 10, 20],
        error_std=[1, 2, 5, 6],
        units=["K", "K", "m s-1", "m s-1"],
        standard_name=["air_temperature"] * 2 + ["eastward_wind"] * 2,
        lon=[350.0, 351, 351, 352],
        pressure=[85000.0, 50000, 50000, 25000],
        time=TIMES[[0, 1, 1, 2]],
        platform=["03005"] * 3 + ["03808"],
    )
    xr.testing.assert_equal(xda.read_observations(path, field=fields)[list(expected)], expected)
    one = xda.read_observations(path, value=next(iter(fields)), field="T", qc=14)
    assert (one["value"].item(), one["field"].item(), one["units"].item()) == (220, "T", "K")
    with pytest.raises(ValueError, match="none of 'T'"):
        xda.read_observations(path, field="T")


@pytest.mark.parametrize(("offset", "units"), [(0, "degC"), (273.15, "K")])
def test_a_float_has_its_depth_and_only_the_flag_zero_is_good(tmp_path, offset, units):
    variables = {key: SONDE[key] for key in list(SONDE)[:2]} | {
        "MetaData/depth": [5.0, 10, 15],
        "ObsValue/waterTemperature": np.array([9.0, 8, 7]) + offset,
        "PreQC/waterTemperature": [0, 1, 2],
    }
    obs = xda.read_observations(ioda(tmp_path / "obs", variables), error_std=0.5)
    found = [obs[name].item() for name in ("depth", "units", "standard_name")]
    assert found == [5, units, "sea_water_temperature"]


def test_channels_are_rows_in_both_layouts_and_are_written_back(tmp_path):
    place = {key: SONDE[key] for key in list(SONDE)[:2]} | {"MetaData/dateTime": ([0] * 3, EPOCH)}
    cells = np.arange(200.0, 206).reshape(3, 2)
    new = {"Channel": [4, 9], "ObsValue/brightnessTemperature": cells}
    old = {f"ObsValue/brightness_temperature_{n}": cells[:, i] for i, n in enumerate((4, 9))}
    for variables in (old, new):
        path = ioda(tmp_path / "obs", place | variables, variables is new)
        obs = xda.read_observations(path, error_std=1)
        assert obs["value"].values.tolist() == cells.ravel().tolist()
        assert obs["channel"].values.tolist() == [4, 9] * 3
    xda.write_observations(obs, path := tmp_path / "again", "ioda", mode="w")
    xr.testing.assert_equal(xda.read_observations(path)[list(obs)], obs)
    with netCDF4.Dataset(path) as file:
        np.testing.assert_array_equal(file["ObsValue/brightnessTemperature"][:], cells)


def table():
    nan = np.nan
    return xda.observations(
        ["u", "northward_wind", "temp", "u", "ice"],
        [1.5, 2.5, 12.25, nan, 0.5],
        error_std=[1, 2, 0.25, 3, 0.125],
        units=np.array(["m/s", "m/s", "degC", "m/s", nan], object),
        standard_name=np.array(
            ["eastward_wind", nan, "sea_water_temperature", "eastward_wind", nan], object
        ),
        lon=[1.0, 1, -170, 3, 4],
        lat=[5.0, 5, 6, 7, 8],
        depth=[nan, nan, 35, nan, nan],
        pressure=[5e4, 5e4, nan, 7e4, nan],
        time=TIMES[[0, 0, 1, 2, 2]],
        platform=np.array(["007", "007", "é", nan, "x"], object),
        cycle=[1, 1, 2, 3, 4],
    )


@pytest.mark.parametrize("rows", [slice(None), [2], [4]])
def test_a_written_table_reads_back_equal(tmp_path, rows):
    given = table().isel(obs=rows)
    xda.write_observations(given, path := tmp_path / "obs.nc", "ioda", mode="w")
    filled = [name for name in given if given[name].notnull().any()]
    xr.testing.assert_equal(xda.read_observations(path), given[filled])


def test_a_written_file_has_the_names_and_types_that_jedi_reads(tmp_path):
    xda.write_observations(table(), path := tmp_path / "obs.nc", "ioda", mode="w")
    with netCDF4.Dataset(path) as file:
        assert file.getncattr("_ioda_layout") == "ObsGroup"
        assert len(file["Location"]) == 4
        names = ["windEastward", "windNorthward", "waterTemperature", "ice"]
        for group, dtype in {"ObsValue": "f4", "ObsError": "f4", "PreQC": "i4"}.items():
            assert list(file[group].variables) == names
            assert all(v.dtype == dtype and v._FillValue for v in file[group].variables.values())
        assert file["ObsValue/windNorthward"][:].tolist() == [2.5, None, None, None]
        assert file["MetaData/depthBelowWaterSurface"][:].tolist() == [None, 35, None, None]
        time = file["MetaData/dateTime"]
        assert (time.dtype, time[0]) == ("i8", 1523750400)
        assert time.units == "seconds since 1970-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda obs: obs.drop_vars("lon"), "needs the columns 'lon'"),
        (lambda obs: obs.assign(time=obs["lat"]), "needs dates"),
        (lambda obs: obs.assign(field="u"), "have the units 'm/s', 'degC'"),
        (lambda obs: obs.rename(cycle="a/b"), "called 'a/b'"),
    ],
)
def test_a_table_that_ioda_cannot_hold_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        xda.write_observations(change(table()), tmp_path / "obs.nc", "ioda", mode="w")
