import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ocean_observations

TIMES = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
PLACE = {
    "LONGITUDE": ("profile", [10.0, 20], {"units": "degrees_east"}),
    "phi": ("profile", [50.0, 60], {"standard_name": "latitude"}),
    "when": ("profile", TIMES, {"standard_name": "time"}),
}
HEIGHT = {"positive": "up", "units": "cm", "axis": "Z"}
CASTS = xda.observations(
    "temp",
    [1.0, 2, 3],
    error_std=0.5,
    units="K",
    lon=[10.0, 10, 20],
    lat=[50.0, 50, 60],
    depth=[1.0, 2, 1],
    time=TIMES[[0, 0, 1]],
)
SAMPLES = {"T": ("n", [1.0, 2, 3], {"units": "K"}), "z": ("n", [-100.0, -200, -100], HEIGHT)}
LAYOUTS = {
    "point": xr.Dataset(
        SAMPLES | {k: ("n", np.array(v)[[0, 0, 1]], a) for k, (_, v, a) in PLACE.items()}
    ),
    "padded": xr.Dataset(
        PLACE
        | {
            "T": (("profile", "z"), [[1, 2], [3, np.nan]], {"units": "K"}),
            "z": ("z", [-100.0, -200], HEIGHT),
        }
    ),
    "contiguous": xr.Dataset(
        PLACE | SAMPLES | {"size": ("profile", [2, 1], {"sample_dimension": "n"})}
    ),
    "indexed": xr.Dataset(
        PLACE | SAMPLES | {"of": ("n", [0, 0, 1], {"instance_dimension": "profile"})}
    ),
}


def save(data, path):
    (data.to_zarr if path.suffix == ".zarr" else data.to_netcdf)(path)
    return path


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_cf_layout_gives_the_same_table(tmp_path, layout, suffix):
    path = save(LAYOUTS[layout], tmp_path / f"obs{suffix}")
    xr.testing.assert_allclose(xda.read_observations(path, field="temp", error_std=0.5), CASTS)


def test_a_gridded_product_gives_its_valid_good_cells_with_their_errors(tmp_path):
    dims = ("time", "lat", "lon")
    flags = {"flag_values": [0, 1], "flag_meanings": "good bad_data"}
    product = xr.Dataset(
        {
            "sst": (
                dims,
                [[[280.0, np.nan, 281], [282, 283, 400]]],
                {"ancillary_variables": "err flag", "valid_max": 320.0},
            ),
            "err": (
                dims,
                np.arange(1, 7.0).reshape(1, 2, 3),
                {"standard_name": "sea_surface_temperature standard_error"},
            ),
            "flag": (dims, [[[0, 0, 1], [0, 0, 0]]], flags),
        },
        {"time": TIMES[:1], "lat": [0.0, 1], "lon": [5.0, 6, 7]},
    )
    path = save(product, tmp_path / "l3.nc")
    with pytest.warns(xda.XdaWarning, match="1 values.*'flag'"):
        table = xda.read_observations(path)
    assert table[["value", "error_std", "lon", "lat"]].to_dataarray().values.T.tolist() == [
        [280, 1, 5, 0],
        [282, 4, 5, 1],
        [283, 5, 6, 1],
    ]
    assert list(xda.read_observations(path, qc=1)["value"]) == [281]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_saved_table_reads_back_equal(tmp_path, suffix, calendar):
    times = xr.date_range("2020-02-01", periods=8, freq="7h", calendar=calendar)
    table = xr.concat(
        [
            ocean_observations(),
            CASTS.drop_vars("time").assign(name=("obs", np.array([" é", "b", "NA"], object))),
        ],
        "obs",
    )
    table["time"] = ("obs", times.values)
    back = xda.read_observations(save(table, tmp_path / f"obs{suffix}"))
    xr.testing.assert_identical(back, table)
    assert back["field"].dtype == object


def test_a_header_that_claims_too_much_is_refused_without_reading(tmp_path):
    with netCDF4.Dataset(tmp_path / "empty.nc", "w") as file:
        file.createDimension("obs", 10**11)
        for name in ("obs", "temp"):
            file.createVariable(name, "f8", "obs", chunksizes=[1000])
    with pytest.raises(ValueError, match="claims 100,000,000,000 records"):
        xda.read_observations(tmp_path / "empty.nc", error_std=1)
    path = tmp_path / "classic.nc"
    LAYOUTS["point"].drop_vars("when").to_netcdf(path, format="NETCDF3_CLASSIC", unlimited_dims="n")
    whole = path.read_bytes()
    assert xda.read_observations(path, error_std=1).sizes["obs"] == 3
    for damaged in (whole[:4] + (2**31 - 1).to_bytes(4) + whole[8:], whole[:-8]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short"):
            xda.read_observations(path, error_std=1)
    ragged = LAYOUTS["contiguous"].copy(deep=True)
    ragged["size"][1] = 10**12
    with pytest.raises(ValueError, match="claim 1,000,000,000,002 records"):
        xda.read_observations(ragged, error_std=1)


def test_argo_takes_values_by_data_mode_and_keeps_good_flags(tmp_path):
    def flags(*rows):
        return np.array([list(row) for row in rows], "S1")

    both, pressure = ("N_PROF", "N_LEVELS"), np.tile([-0.1, 1000.0, 2000], (4, 1))
    columns = {
        "DATA_MODE": ("N_PROF", flags("RDAD")[0]),
        "LONGITUDE": ("N_PROF", np.arange(4.0)),
        "LATITUDE": ("N_PROF", np.full(4, 30.0)),
        "JULD": ("N_PROF", np.full(4, 21432.5), {"units": "days since 1950-01-01 00:00:00 UTC"}),
        "POSITION_QC": ("N_PROF", flags("1214")[0]),
        "JULD_QC": ("N_PROF", flags("1131")[0]),
        "PRES": (both, pressure),
        "PRES_ADJUSTED": (both, pressure),
        "TEMP": (both, np.full((4, 3), 1.0), {"units": "degree_Celsius"}),
        "TEMP_ADJUSTED": (both, np.full((4, 3), 2.0)),
        "PRES_QC": (both, flags("111", "444", "111", "111")),
        "PRES_ADJUSTED_QC": (both, flags("   ", "411", "111", "111")),
        "TEMP_QC": (both, flags("124", "444", "111", "111")),
        "TEMP_ADJUSTED_QC": (both, flags("   ", "113", "111", "111")),
    }
    with netCDF4.Dataset(tmp_path / "argo.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("N_PROF", 4), file.createDimension("N_LEVELS", 3)
        for name, (dims, values, *attrs) in columns.items():
            variable = file.createVariable(
                name, values.dtype, dims, fill_value=b" " if values.dtype.kind == "S" else 99999.0
            )
            variable[:] = values
            variable.setncatts(attrs[0] if attrs else {})
    with pytest.warns(xda.LeftOutWarning, match="9 values of 'TEMP' were dropped"):
        table = xda.read_observations(tmp_path / "argo.nc", field="temp", error_std=0.1)
    assert list(table["value"]) == [1, 1, 2]
    # UNESCO's 1983 formula gives 990.81 m for 1,000 dbar at 30°.
    np.testing.assert_allclose(table["depth"], [0, 990.81, 990.81], atol=0.1)
    assert (table["time"] == np.datetime64("2008-09-05T12:00")).all()
    assert list(table["data_mode"].values) == ["R", "R", "D"]
    assert xda.read_observations(tmp_path / "argo.nc", error_std=1, qc=[1, 2, 3]).sizes["obs"] == 7


DART = """ obs_sequence
obs_kind_definitions
 3
  4 GPSRO_REFRACTIVITY
  68 ACARS_TEMPERATURE
  16 FLOAT_TEMPERATURE
  num_copies: 2  num_qc: 1
  num_obs: 3  max_num_obs: 9
prior ensemble mean
NCEP BUFR observation
DART quality control
  first: 1  last: 3
 OBS 1
 -888888.0
 230.5
 0.0
 -1 2 -1
obdef
loc3d
 3.141592653589793 0.5235987755982988 25000.0 2
kind
 68
 3600 153005
 4.0
 OBS 2
 1.0
 2.255D+02
 4.0
 1 3 -1
obdef
loc3d
 0.0 -0.5235987755982988 2600.0 3
kind
 4
gpsroref 1
 0.0 0.0 0.0 0.0 0.0 0.0 GPSREF
 0 153005
 0.25
 OBS 3
 1.0
 -888888.0
 1.0
 2, 2*-1
obdef
loc3d
 2*0.0 50.0 3
kind
 16
 0 153006
 1.0
"""


def test_dart_gives_degrees_dates_and_standard_deviations(tmp_path):
    (path := tmp_path / "obs_seq.final").write_text(DART)
    nan = np.nan
    expected = xda.observations(
        ["ACARS_TEMPERATURE", "GPSRO_REFRACTIVITY", "FLOAT_TEMPERATURE"],
        [230.5, 225.5, nan],
        error_std=[2, 0.5, 1],
        lon=[180, 0, 0],
        lat=[30, -30, 0],
        pressure=[25000, nan, nan],
        height=[nan, 2600, nan],
        depth=[nan, nan, 50],
        time=["2019-12-01T01:00", "2019-12-01", "2019-12-02"],
        dart_qc=[0, 4, 1],
        prior_ensemble_mean=[nan, 1, 1],
        units=np.array(["K", nan, "degC"], object),
        standard_name=np.array(["air_temperature", nan, "sea_water_temperature"], object),
    )
    xr.testing.assert_allclose(xda.read_observations(path).drop_vars("dart_metadata"), expected)
    assert xda.read_observations(path, qc=0).sizes["obs"] == 1
    air = xda.read_observations(path, value="ACARS_TEMPERATURE", field="T")
    level = ("level", [200.0, 300], {"units": "hPa"})
    state = xr.DataArray([220.0, 230], {"level": level}, "level", "T")
    assert state.da.innovations(air)["predicted"] == 225


@pytest.mark.parametrize(("written", "variance"), [("0.0352", "1e-8"), ("35.2", "0.01")])
def test_dart_salinity_meets_a_state_in_psu(tmp_path, written, variance):
    text = DART.replace("FLOAT_TEMPERATURE", "FLOAT_SALINITY")
    text = text.replace("1.0\n -888888.0", f"1.0\n {written}").removesuffix("1.0\n") + variance
    (path := tmp_path / "obs_seq.out").write_text(text)
    obs = xda.read_observations(path, value="FLOAT_SALINITY", field="salt")
    state = xr.DataArray([35.0, 35], {"depth": [0, 99]}, name="salt", attrs={"units": "psu"})
    seen = state.da.innovations(obs)
    np.testing.assert_allclose([seen["innovation"], seen["error_std"]], [[0.2], [0.1]])


def test_dart_winds_are_eastward_and_northward(tmp_path):
    text = DART.replace("ACARS_TEMPERATURE", "ACARS_V_WIND_COMPONENT")
    (path := tmp_path / "obs_seq.out").write_text(text)
    assert xda.read_observations(path)["standard_name"][0] == "northward_wind"


@pytest.mark.parametrize("units", ["second", "seconds"])
def test_a_swaths_pixels_have_their_own_times_and_lose_their_bias(tmp_path, units):
    dims = ("time", "nj", "ni")
    variables = {
        "sea_surface_temperature": (dims, [[[290.0, 291]]], {"units": "kelvin"}),
        "sst_dtime": (dims, np.array([[[0, 600]]], "i2"), {"units": units}),
        "sses_bias": (dims, [[[np.nan, 0.25]]]),
        "quality_level": (dims, [[[5, 5]]]),
    }
    places = {"lon": (dims[1:], [[1.0, 2]]), "lat": (dims[1:], [[50.0, 51]]), "time": TIMES[:1]}
    xr.Dataset(variables, places).to_netcdf(path := tmp_path / "swath.nc")
    obs = xda.read_observations(path, value="sea_surface_temperature", field="sst", error_std=1)
    np.testing.assert_array_equal(obs["value"], [290, 290.75])
    np.testing.assert_array_equal(obs["time"], TIMES[0] + np.array([0, 10], "m8[m]"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DART.replace("num_obs: 3 ", "num_obs: 99999999999 "), "line 8.*claims 99,999,999,999"),
        (DART.replace("num_copies: 2", "num_copies: 99999999999"), "ends before a label"),
        (DART[:-14], "ends before seconds"),
        (DART.replace("230.5", "warm"), "line 15: 'warm'"),
        (DART.replace("\n 68\n", "\n 69\n"), "line 22.*no type 69"),
        ("\x0c\0\0\0obs_sequence\x0c\0\0\0", "binary obs_seq"),
    ],
)
def test_a_damaged_obs_seq_is_refused_with_the_line(tmp_path, text, message):
    (tmp_path / "obs_seq").write_text(text)
    with pytest.raises(ValueError, match=message):
        xda.read_observations(tmp_path / "obs_seq")
