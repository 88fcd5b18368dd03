"""Missing cells and quality flags in netCDF, and the limits on a file."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda

GOOD_BAD = {"flag_values": np.int8([1, 4]), "flag_meanings": "good_data bad_data"}
CHARACTERS = np.array([b"1", b"1", b"4"])


def points(attrs=None, **variables):
    place = {"lon": ("n", [1.0, 2, 3]), "lat": ("n", [1.0, 2, 3])}
    flags = {name: ("n", *rest) for name, rest in variables.items()}
    return xr.Dataset(place | {"t": ("n", [10.0, 11, 30], attrs)} | flags)


def values(source, **keywords):
    found = xda.read_observations(source, **{"value": "t", "error_std": 1} | keywords)["value"]
    return found.values[np.isfinite(found.values)].tolist()


def raw_file(path, dtype, stored, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("n", 3)
        for name in ("lon", "lat"):
            file.createVariable(name, "f4", "n")[:] = [1, 2, 3]
        variable = file.createVariable("t", dtype, "n")
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[: len(stored)] = stored
    return path


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        *((dtype, [1, 2], {}) for dtype in ("i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")),
        ("i2", [-900, -800], {"scale_factor": np.float32(0.01), "add_offset": np.float32(10)}),
        ("i4", [100, 200], {"scale_factor": np.float32(0.01)}),
        ("i2", [1, 2], {"_Unsigned": "true"}),
        ("f4", [1, 2], {"missing_value": np.float32(-1)}),
        ("f4", [1, 2, 7], {"_fillvalue": np.float32(7)}),
        ("i2", [-9, -8, 7], {"add_offset": 10.0, "valid_max": np.int16(0)}),
        (
            "i1",
            np.uint8([100, 200, 254]).view("i1"),
            {"_Unsigned": "true", "scale_factor": 0.01, "valid_max": np.uint8(250).view("i1")},
        ),
    ],
)
def test_unwritten_and_invalid_cells_are_missing(tmp_path, dtype, stored, attrs):
    path = raw_file(tmp_path / "obs.nc", dtype, stored, **attrs)
    assert values(path) == pytest.approx([1, 2], rel=1e-5)
    with xr.open_dataset(path) as opened:
        assert values(opened) == pytest.approx([1, 2], rel=1e-5)


def test_an_unwritten_byte_is_doubted(tmp_path):
    with pytest.warns(xda.XdaWarning, match="-127"):
        assert values(raw_file(tmp_path / "obs.nc", "i1", [1, 2])) == [1, 2, -127]


def test_unwritten_positions_and_times_are_missing(tmp_path):
    with netCDF4.Dataset(path := raw_file(tmp_path / "obs.nc", "f4", [1, 2, 3]), "a") as file:
        file.createVariable("depth", "i2", "n")[:2] = [5, 6]
        file.createVariable("time", "f8", "n")[:2] = [0, 1]
        file["time"].units = "days since 2020-01-01"
    obs = xda.read_observations(path, error_std=1)
    np.testing.assert_array_equal(obs["depth"], [5, 6, np.nan])
    np.testing.assert_array_equal(obs["time"], np.array(["2020-01-01", "2020-01-02", "NaT"], "M8"))


FORMS = {
    "assessed bits": points(qc_t=([0, 0, 2], {"bit_2_assessment": "Bad"})),
    "argo from erddap": points(
        t_qc=(np.array(["1", "2", "3"], object), {"conventions": "Argo reference table 2"})
    ),
    "second test": points(
        {"ancillary_variables": "range spike"},
        range=([1, 1, 1], GOOD_BAD),
        spike=([1, 1, 4], GOOD_BAD),
    ),
    "second by name": points(t_qc=([1, 1, 1], GOOD_BAD), t_spike_flag=([1, 1, 4], GOOD_BAD)),
    "characters": points(t_qc=(CHARACTERS, GOOD_BAD | {"flag_values": "1, 4"})),
    "characters and numbers": points(t_qc=(CHARACTERS, GOOD_BAD)),
    "letters": points(qc_t=(list("AAX"), GOOD_BAD | {"flag_values": "AX"})),
    "seadatanet": points(t_qc=(CHARACTERS, GOOD_BAD | {"flag_values": np.int8([49, 52])})),
    "words": points(quality=(["good", "PASS", "Bad"],)),
    "masks": points(
        t_flags=([0, 1, 5], {"flag_masks": [1, 4], "flag_meanings": "interpolated out_of_range"})
    ),
    "masks with values": points(
        t_flags=(
            [1, 2, 3],
            {
                "flag_masks": [3, 3, 3],
                "flag_values": [1, 2, 3],
                "flag_meanings": "good not_bad not_good",
            },
        )
    ),
    "qartod": points(qartod_t_spike_flag=([1, 2, 3],)),
    "a digit for each test": points(t_qc_tests=([1121, 1921, 1141], {"comment": "QARTOD"})),
    "woce": points(t_qc=([2, 6, 3], {"conventions": "WOCE bottle flags"})),
    "told in a comment": points(t_qc=([1, 2, 5], {"comment": "1=highest quality, 2=ok, 5=bad"})),
    "told by the file": points(T_QC=([1, 8, 4],)).assign_attrs(Conventions="OceanSITES-1.3"),
    "position": points(t_qc=([1, 1, 1], GOOD_BAD), position_qc=([1, 1, 4], GOOD_BAD)),
    "latitude": points(lat_qc=([1, 1, 4], GOOD_BAD | {"standard_name": "latitude"})),
    "time": points(time=([1.0, 2, 3],), time_qc=([1, 1, 4], GOOD_BAD)),
    "depth": points(
        z=([1.0, 2, 3], {"standard_name": "depth", "ancillary_variables": "verdict"}),
        verdict=([1, 1, 4], GOOD_BAD),
    ),
    "pressure": points(pres=([1.0, 2, 3], {"units": "dbar"}), pres_qc=([1, 1, 4], GOOD_BAD)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_flag_drops_the_bad_value(tmp_path, form):
    FORMS[form].to_netcdf(path := tmp_path / "obs.nc")
    with pytest.warns(xda.XdaWarning, match="1 values of 't' were dropped"):
        assert values(path) == [10, 11]


def test_the_flags_of_other_variables_do_not_count():
    bad = [4, 4, 4], GOOD_BAD
    data = points(t_qc=([1, 1, 1], GOOD_BAD), t_air=([1.0, 2, 3],), t_air_qc=bad, t_adjusted_qc=bad)
    assert values(data) == [10, 11, 30]


@pytest.mark.parametrize(
    "data",
    [
        points(t_qc=([1, 1, 7],)),
        points(t_qc=([1, 1, 7], GOOD_BAD)),
        points(t_qc=([1, 1, 4], GOOD_BAD | {"flag_meanings": "good class_d"})),
        points(t_qc=([1, 1, 4], GOOD_BAD | {"flag_meanings": "good fair bad"})),
        points(t_qc=([0, 0, 2], {"flag_masks": [1], "flag_meanings": "bad"})),
        points(QT_5020=([1, 1, 5], {"long_name": "Quality flag"})),
        points(QT_5020=([1, 1, 5], {"long_name": "TEMPERATURE QUALITY"})),
        points({"ancillary_variables": "t_qc"}),
    ],
)
def test_flags_that_cannot_be_understood_are_named(data):
    with pytest.warns(xda.XdaWarning, match="t_qc|QT_5020"):
        assert values(data) == [10, 11, 30]


def test_qc_picks_flags():
    assert values(FORMS["second test"], qc=1) == [10, 11]
    assert values(FORMS["second test"], qc=[1, 4]) == [10, 11, 30]
    assert values(FORMS["characters"], qc=4) == [30]
    assert values(FORMS["position"], qc=[1, 4]) == [10, 11, 30]
    assert values(points(t_qc=([1, 1, 7],)), qc=1) == [10, 11]
    other = {"flag_values": [0, 1], "flag_meanings": "good bad"}
    for data in (FORMS["position"], points(t_qc=([1] * 3, GOOD_BAD), t_flag=([0, 0, 1], other))):
        with pytest.warns(xda.XdaWarning, match="dropped"):
            assert values(data, qc=1) == [10, 11]
    with pytest.warns(xda.XdaWarning, match="kept no value.*'1', '4'"):
        assert values(FORMS["characters"], qc=0) == []
    with pytest.raises(ValueError, match="no quality flags"):
        values(points(), qc=1)


def test_a_variable_in_a_group_finds_its_position_in_another(tmp_path):
    data = points()
    groups = {"navigation": data[["lon", "lat"]], "day": data[["t"]], "night": data[["t"]] + 1}
    xr.DataTree.from_dict(groups).to_netcdf(path := tmp_path / "obs.nc")
    obs = xda.read_observations(path, value="night/t", error_std=1)
    assert obs[["value", "lat"]].to_dataarray().values.tolist() == [[11, 12, 31], [1, 2, 3]]
    with pytest.raises(ValueError, match="'day/t', 'night/t'"):
        values(path)


@pytest.mark.parametrize(
    ("groups", "message"),
    [(["g/" * 17], "nested over 16 deep"), ([f"g{i}" for i in range(1001)], "1,001 groups")],
    ids=["deep", "many"],
)
def test_groups_past_the_limits_are_refused(tmp_path, groups, message):
    with netCDF4.Dataset(path := tmp_path / "obs.nc", "w") as file:
        for name in groups:
            file.createGroup(name)
    with pytest.raises(ValueError, match=message):
        values(path)


@pytest.mark.parametrize(("name", "dtype"), [("ObsValue/t", "f4"), ("station", "S1")])
def test_a_size_that_was_never_written_is_refused_wherever_it_is(tmp_path, name, dtype):
    with netCDF4.Dataset(path := raw_file(tmp_path / "obs.nc", "f4", [1]), "a") as file:
        file.createDimension("huge", 10**9)
        file.createVariable(name, dtype, ("n", "huge"), chunksizes=(1, 1000))
    with pytest.raises(ValueError, match="claims 3,000,000,000 records"):
        values(path)
