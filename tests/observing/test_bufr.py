"""BUFR messages that ecCodes encodes from WMO's templates."""

import sys

import numpy as np
import pytest

import xda

eccodes = pytest.importorskip("eccodes")

NOON = {"year": 2020, "month": 3, "day": 1, "hour": 12, "minute": 0}
AT_NOON = np.datetime64("2020-03-01T12:00")
PLACE = [301011, 301012, 301021]


def message(descriptors, category, values, **header):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"masterTablesVersionNumber": 31, "dataCategory": category} | header
    for key, given in (header | {"unexpandedDescriptors": descriptors} | values).items():
        (eccodes.codes_set_array if np.ndim(given) else eccodes.codes_set)(handle, key, given)
    eccodes.codes_set(handle, "pack", 1)
    encoded = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return encoded


@pytest.fixture
def read(tmp_path):
    def through_a_file(content, **keywords):
        (path := tmp_path / "download").write_bytes(content)
        return xda.read_observations(path, error_std=1.0, **keywords)

    return through_a_file


def stations(compressed):
    values = {key: [part] * 2 for key, part in NOON.items()}
    values |= {"blockNumber": [3, 3], "stationNumber": [5, 808]}
    values |= {"latitude": [60.0, 50.0], "longitude": [-1.0, -5.0]}
    # The second temperature of each is at another height.
    if compressed:
        values |= {"#1#airTemperature": [280.0, 285.0], "#2#airTemperature": [270.0, 271.0]}
    else:
        values |= {"airTemperature": [280.0, 270.0, 285.0, 271.0]}
    values |= {"pressure": [92500.0] * 2, "pressureReducedToMeanSeaLevel": [1e5, 99000.0]}
    descriptors = [301001, *PLACE, 10051, 7004, 12101, 12101]
    return message(descriptors, 0, values, numberOfSubsets=2, compressedData=compressed)


@pytest.mark.parametrize("compressed", [0, 1])
def test_surface_reports_are_the_same_compressed_or_not(read, compressed):
    content = b"\x01\r\r\n001\r\r\nISMD01 EGRR 011200\r\r\n" + stations(compressed)
    obs = read(content, field={"airTemperature": "t2m", "pressureReducedToMeanSeaLevel": "msl"})
    np.testing.assert_allclose(obs["value"], [280, 285, 1e5, 99000])
    np.testing.assert_allclose(obs["lat"], [60, 50, 60, 50])
    assert obs["platform"].values.tolist() == ["03005", "03808"] * 2
    assert obs["units"].values.tolist() == ["K", "K", "Pa", "Pa"]
    assert (obs["time"] == AT_NOON).all()
    assert "pressure" not in obs
    with pytest.raises(ValueError, match=r"value=, from .*'airTemperature'"):
        read(content)


def test_a_sonde_drifts_and_takes_time(read):
    values = NOON | {"latitude": 50.0, "longitude": 10.0, "pressure": [85000.0, 50000.0]}
    values |= {"timePeriod": [300, 1200], "longitudeDisplacement": [0.125, 0.5]}
    values |= {"airTemperature": [275.0, 250.0], "windDirection": [0, 270]}
    content = message([*PLACE, 101002, 303054], 2, values)
    obs = read(content, value="airTemperature")
    np.testing.assert_allclose([obs["pressure"], obs["lon"]], [[85000, 50000], [10.125, 10.5]])
    np.testing.assert_array_equal(obs["time"], AT_NOON + np.array([5, 20], "m8[m]"))
    assert read(content, value="windDirection")["value"].values.tolist() == [270]


@pytest.mark.parametrize(("level", "pascal"), [(5574, 50000), (11784, 20000)])
def test_an_aircrafts_flight_level_is_a_pressure_and_its_flags_count(read, level, pascal):
    def report(flag):
        values = NOON | {"latitude": 1.0, "longitude": 2.0, "flightLevel": level}
        values |= {"airTemperature": 230.0 + flag, "airTemperature->associatedField": flag}
        values |= {"airTemperature->associatedField->associatedFieldSignificance": 8}
        return message([*PLACE, 7010, 204002, 31021, 12101, 204000], 4, values)

    with pytest.warns(xda.XdaWarning, match="1 values.*dropped"):
        obs = read(report(0) + report(1), value="airTemperature")
    np.testing.assert_allclose([obs["value"], obs["pressure"]], [[230], [pascal]], rtol=1e-3)


def test_a_float_has_depths_and_the_flags_of_each_level(read):
    values = NOON | {"latitude": 30.0, "longitude": 2.0, "marineObservingPlatformIdentifier": 69}
    values |= {"waterPressure": [1e5, 1e6, 1e7], "salinity": [35.0, 35.1, 35.2]}
    values |= {"oceanographicWaterTemperature": [290.0, 285.0, 280.0]}
    values |= {"qualifierForGtsppQualityFlag": [20, *[10, 11, 12] * 3]}
    values |= {"globalGtsppQualityFlag": [1, 4, 1, 1, 1, 4, 1, 1, 1, 3]}
    content = message([315003], 31, values, inputExtendedDelayedDescriptorReplicationFactor=[3])
    with pytest.warns(xda.XdaWarning, match="2 values.*dropped"):
        obs = read(content, value="oceanographicWaterTemperature")
    # UNESCO's 1983 formula gives 990.81 m for 1,000 dbar at 30°.
    np.testing.assert_allclose([obs["value"], obs["depth"]], [[280], [990.81]], atol=0.1)
    assert obs["profile"] == "69_2020-03-01T12:00:00"
    np.testing.assert_allclose(
        read(content, value="salinity", qc=[1, 3, 4])["value"], [35, 35.1, 35.2]
    )


def test_a_file_that_is_cut_short_is_refused(read):
    with pytest.raises(ValueError, match=r"Message 2.*cut short"):
        read(stations(0) + stations(0)[:-20], value="airTemperature")


def test_without_eccodes_the_error_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(ValueError, match=r"xarray-da\[bufr\]"):
        read(stations(0), value="airTemperature")


def test_each_soil_temperature_has_its_depth(read):
    values = NOON | {"latitude": 48.0, "longitude": 9.0, "soilTemperature": [279.0, 281.0, 283.0]}
    values |= {"depthBelowLandSurface": [0.1, 0.2, 1.0]}
    obs = read(message([*PLACE, *[7061, 12130] * 3], 0, values), value="soilTemperature")
    np.testing.assert_allclose(obs["depth"], [0.1, 0.2, 1])
