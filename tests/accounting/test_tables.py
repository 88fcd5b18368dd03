"""Each column of a table that could change a meaning is used, or named."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.observing.samples import minutes, reader


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Unix_time", "1614834360"),
        ("epoch_ms", "1614834360000"),
        ("valid", "2021-03-04 05:06"),
        ("DateString", "2021_03_04_05_06"),
        ("time", "2021-03-04_05:06:00"),
        ("'time PST'", "'2021-03-03 21:06:00'"),
        ("Zeitpunkt", "2021-03-04T06:06+01:00"),
    ],
)
def test_a_time_is_known_by_its_contents(read, heading, cell):
    assert minutes(read(f"{heading},lon,lat,t\n{cell},1,2,3\n", value="t")) == ["2021-03-04T05:06"]


@pytest.mark.parametrize("cell", ["1614834360", "2021-03-04 05:06", "04.03.2021"])
def test_a_time_under_a_heading_that_tells_nothing_is_named(read, cell):
    with pytest.warns(xda.XdaWarning, match="'abc'"):
        read(f"abc,lon,lat,t\n{cell},1,2,3\n", value="t")


def test_the_time_of_a_gust_is_not_that_of_the_row(read):
    text = "#YY MM DD hh mm WSPD GTIME\n#yr mo dy hr mn m/s hhmm\n2021 03 04 00 10 6.0 2341\n"
    assert minutes(read(text, value="WSPD")) == ["2021-03-04T00:10"]


@pytest.mark.parametrize(
    ("heading", "role", "expected"),
    [
        ("pressure_hPa", "pressure", 70000),
        ("depth_cm", "depth", 7),
        ("sensor_depth_ft", "depth", 213.36),
    ],
)
def test_units_at_the_end_of_a_heading(read, heading, role, expected):
    obs = read(f"lon,lat,{heading},temp_F\n1,2,700,50\n", value="temp_F")
    assert_allclose(obs[role], expected)
    assert obs["units"].item() == "degF"


@pytest.mark.parametrize(
    ("headings", "place"),
    [
        ("lon (degrees),lat (degrees)", (20, 30)),
        ("lon (degrees_west),lat (degrees_south)", (-20, -30)),
        ("site_longitude,site_latitude", (20, 30)),
    ],
)
def test_the_direction_of_degrees(read, headings, place):
    obs = read(f"{headings},t\n20,30,5\n", value="t")
    assert (obs["lon"].item(), obs["lat"].item()) == place


@pytest.mark.parametrize(
    ("text", "keywords", "doubt"),
    [
        ("Time zone: Europe/Oslo\ntime,t\n2021-03-04 05:00,1\n", {}, "Europe/Oslo"),
        ("Times are in Local Standard Time.\ntime,t\n2021-03-04 05:00,1\n", {}, "Local Standard"),
        ("# scale factor: 0.1\nlon,lat,t\n1,2,155\n", {}, "scale factor"),
        ("# units: degF\nlon,lat,t\n1,2,55\n", {}, "degF"),
        ("time,time_offset,t\n2021-03-04,600,1\n", {}, "time_offset"),
        ("lon,lat,t,err_var\n1,2,5,4\n", {"error_std": "err_var"}, "look like a variance"),
        ("lon,lat,t,unc_pct\n1,2,5,4\n", {"error_std": "unc_pct"}, "a relative error"),
        ("start_date,end_date,t\n44360,44367,1\n", {}, "'start_date'"),
        ("gps_time,t\n1277640018,1\n", {}, "'gps_time'"),
        ("time,forecast_hour,t\n2021-03-04,48,1\n", {}, "forecast_hour"),
        ("lon,lat,t,ismn_flag\n1,2,5,G\n1,3,6,D01\n", {}, "'ismn_flag'"),
        ("lon,lat,t,is_valid\n1,2,5,True\n1,3,6,False\n", {}, "'is_valid'"),
        ('lon,lat,t,t_ATTRIBUTES\n1,2,5,",,7"\n1,3,6,",X,7"\n', {}, "'t_ATTRIBUTES'"),
        ("t,depth,depth_units\n5,3,ft\n6,3,m\n", {}, "'depth_units'"),
        ("lon,lat,t,verdict\n1,2,5,good\n1,3,50,bad\n", {}, "'verdict'"),
    ],
)
def test_what_a_file_says_and_is_not_used_is_named(read, text, keywords, doubt):
    with pytest.warns(xda.XdaWarning, match=doubt):
        read(text, value="t", **keywords)


def test_harmless_columns_and_notes_are_quiet(read):
    text = (
        "# Created: 2022-01-05\nserial,name,time,lon,lat,t,battery,area_m2\n"
        "1614834360,A,2021-03-04,1,2,5,12.1,1200000000\n1614834361,B,2021-03-04,1,3,6,12.4,1300000000\n"
    )
    obs = read(text, value="t")
    assert flat_state().da.innovations(obs)["status"].values.tolist() == ["used"] * 2


def test_errors_in_per_cent_of_a_small_ratio_are_refused(read):
    with pytest.raises(ValueError, match="share of each value"):
        read("lon,lat,ozone (ppb),unc (%)\n1,2,30,10\n", value="ozone", error_std="unc")


def test_a_column_may_hold_the_units_of_the_depths(read):
    assert_allclose(read("t,depth,depth_units\n5,10,ft\n", value="t")["depth"], 3.048)


def test_flags_in_a_table_that_is_built_by_hand_are_named():
    with pytest.warns(xda.XdaWarning, match="'qc' looks like quality flags"):
        xda.observations("t", [1.0, 9], error_std=1, qc=[1, 4])


def test_units_may_be_noted_above_the_table(read):
    text = "# site_elevation_unit : masl\n# t:units : micromol mol-1\nlon lat t\n1 2 400\n"
    assert read(text, value="t")["units"].item() == "micromol mol-1"


def test_the_24th_hour_is_midnight_also_with_a_format(read):
    obs = read("time,t\n03/04/2021 24:00,1\n", value="t", date_format="%m/%d/%Y %H:%M")
    assert minutes(obs) == ["2021-03-05T00:00"]


def test_nccsv_has_its_attributes_above_the_rows(read):
    text = (
        '*GLOBAL*,Conventions,"NCCSV-1.2"\nlat,*SCALAR*,12.5d\nt,units,degree_F\nt,_FillValue,99f\n'
        "*END_METADATA*\ntime,lon,t\n2021-03-04T05:06:00Z,1,50\n2021-03-04T06:06:00Z,1,99\n"
        "*END_DATA*\nA remark\n"
    )
    obs = read(text, value="t").dropna("obs", subset=["value"])
    assert [obs[key].item() for key in ("value", "lat", "units")] == [50, 12.5, "degree_F"]


def test_a_comment_may_announce_the_columns(read):
    text = "%TableColumnTypes: LOND LATD VELO\n%TableStart:\n -70.5 41.5 -12.0\n%TableEnd:\n"
    obs = read(text, value="VELO", lon="LOND", lat="LATD")
    assert [obs[key].item() for key in ("lon", "lat", "value")] == [-70.5, 41.5, -12]


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"\x0e\x03\x13\x01" + bytes(99), "HDF4"),
        (b"\x28\xb5\x2f\xfd" + bytes(99), "zstd"),
        (b"MATLAB 5.0 MAT-file" + bytes(99), "MATLAB"),
        (b'{"type": "FeatureCollection"}', "JSON"),
        (b"<!DOCTYPE html><title>404</title>", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, start, name):
    with pytest.raises(ValueError, match=f"(?s){name}.*plug-in"):
        read(start, value="t")


def flat_state(**attrs):
    values = np.array([1.0, 3])[:, None, None] * np.ones((2, 2))
    return xr.Dataset(
        {"t": (("member", "lat", "lon"), values, attrs)}, {"lat": [0, 9.0], "lon": [0, 9.0]}
    )


@pytest.mark.parametrize(
    "column",
    [
        {"sampled": ["2001-01-01", "2009-01-01"]},
        {"uom": ["degF", "degF"]},
        {"soil_layer": [5.0, 50.0]},
        {"footprint_km": [25.0, 25.0]},
    ],
)
def test_the_analysis_names_a_column_that_it_passes_over(column):
    obs = xda.observations("t", [1.0, 2], error_std=1, lon=1.0, lat=1.0, **column)
    with pytest.warns(xda.XdaWarning, match=repr(*column)):
        flat_state().enkf.analyze(obs)


@pytest.mark.parametrize(
    ("units", "kelvin"),
    [
        *((text, 283.15) for text in ("celsius degree", "Degrees Celsius", "deg. C", "ITS-90")),
        ("degree Fahrenheit", 260.9278),
        ("kelvin degrees", 10),
        ("delta_degC", 10),
    ],
)
def test_a_degree_of_temperature_is_no_angle(units, kelvin):
    obs = xda.observations("t", 10.0, error_std=1e3, lon=1.0, lat=1.0, units=units)
    assert_allclose(flat_state(units="K").da.innovations(obs)["value"], kelvin, rtol=1e-6)


@pytest.mark.parametrize(
    "label", [{"units_metadata": "temperature: difference"}, {"long_name": "Temperature anomaly"}]
)
def test_anomalies_are_converted_without_an_offset(label):
    obs = xda.observations("t", 1.8, error_std=0.9, lon=1.0, lat=1.0, units="degF")
    table = flat_state(units="K", **label).da.innovations(obs)
    assert_allclose([table["value"].item(), table["error_std"].item()], [1, 0.5])


@pytest.mark.parametrize("units", ["degree", "m degree", "m s-1"])
def test_units_of_the_wrong_dimension_are_refused(units):
    obs = xda.observations("t", 1.0, error_std=1, lon=1.0, lat=1.0, units=units)
    with pytest.raises(ValueError, match=units):
        flat_state(units="m").da.innovations(obs)


def test_soil_moisture_by_mass_is_not_by_volume():
    obs = xda.observations("t", 0.3, error_std=1, lon=1.0, lat=1.0, units="g/g")
    with pytest.raises(ValueError, match="g/g"):
        flat_state(units="m3 m-3").da.innovations(obs)


@pytest.mark.parametrize(
    ("units", "own", "value"), [("Wm-2", "mW m-2", 1e3), ("KPA", "Pa", 1e3), ("m+2", "cm2", 1e4)]
)
def test_loose_spellings_of_units(units, own, value):
    obs = xda.observations("t", 1.0, error_std=1, lon=1.0, lat=1.0, units=units)
    assert_allclose(flat_state(units=own).da.innovations(obs)["value"], value)


def test_a_state_whose_units_do_not_fit_its_quantity_is_refused():
    obs = xda.observations("t", 1.0, error_std=1, lon=1.0, lat=1.0)
    with pytest.raises(ValueError, match="air_temperature, but in the units 'm'"):
        flat_state(units="m", standard_name="air_temperature").enkf.analyze(obs)
