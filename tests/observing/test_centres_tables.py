import io
import zipfile

import gsw
import numpy as np
import pandas as pd
import pytest

import xda
from tests.observing.samples import BOTTLE, CTD, ISD, ISD_LITE, ISD_TABLE, NDBC, ODV, minutes


def dropping(count):
    return pytest.warns(xda.XdaWarning, match=f"^{count} values of .* were dropped")


def test_ndbcs_drifters_have_their_time_of_day_in_one_column(read):
    obs = read(NDBC, value="WTMP")
    assert minutes(obs) == ["2020-03-01T14:00", "2020-03-01T09:30"]
    assert obs["standard_name"].values.tolist() == ["sea_surface_temperature"] * 2


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (BOTTLE, {"value": "CTDTMP"}),
        (BOTTLE, {"value": "CTDTMP", "date_format": "%Y-%m-%d %H%M"}),
        (BOTTLE, {"value": "sea_water_temperature"}),
        (BOTTLE.replace("20200101,0207", "20200101.0,207.0"), {"value": "CTDTMP"}),
    ],
)
def test_a_bottles_depth_is_its_pressures_and_not_the_sea_floors(read, text, keywords):
    with dropping(1):
        obs = read(text, **keywords)
    assert obs["value"].values.tolist() == [26, 12]
    np.testing.assert_allclose(obs["depth"], -gsw.z_from_p([10, 500], -33))
    assert obs["bottom_depth"].values.tolist() == [1800, 1800]
    assert minutes(obs) == ["2020-01-01T02:07"] * 2
    assert (obs["units"][0], obs["profile"][0]) == ("degC", "A1_001_1")


def test_a_leaking_bottle_spoils_its_water_sample(read):
    with dropping(1):
        assert read(BOTTLE, value="OXYGEN")["value"].values.tolist() == [210.5, 180]
    assert read(BOTTLE, value="CTDTMP", qc=4)["value"].values.tolist() == [5]


def test_an_exchange_file_that_is_cut_short_or_has_no_pressure_is_named(read):
    with pytest.warns(xda.XdaWarning, match="does not end in END_DATA"):
        read(BOTTLE.partition("  A1, 002")[0], value="CTDTMP")
    with pytest.raises(ValueError, match="CTDPRS is in 'meters'"):
        read(BOTTLE.replace("DBAR", "METERS"), value="CTDTMP")


def test_an_archive_of_casts_takes_each_ones_place_from_its_head(read):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("a_ct1.csv", CTD)
        archive.writestr("b_ct1.csv", CTD.replace("= 7", "= 8").replace("-20.5", "-21.5"))
    with dropping(2):
        obs = read(packed.getvalue(), value="CTDTMP")
    np.testing.assert_allclose(obs["value"], [10, 10], rtol=1e-12)  # on the scale of 1990
    assert obs["lon"].values.tolist() == [-20.5, -21.5]
    assert obs["profile"].values.tolist() == ["A1_7_2", "A1_8_2"]
    assert minutes(obs) == ["2020-01-03T00:05"] * 2


@pytest.mark.parametrize("save", [str, str.upper, lambda text: text.replace("\t", ";")])
def test_odv_rows_have_their_stations_place_and_their_own_flags(read, save):
    with dropping(2):
        obs = read(save(ODV), value="Temperature")
    found = obs[["value", "lon", "lat", "depth"]].to_dataframe().to_numpy().tolist()
    assert found == [[12.5, 10, 50, 5], [9.5, 11, 51, 5], [8.5, 11, 51, 15]]
    assert minutes(obs) == ["2020-01-02T03:00", "2020-01-03T04:30", "2020-01-03T04:30"]
    assert obs["profile"].values.tolist() == ["A_1", "A_2", "A_2"]
    # On ODV's own scale 0 is good and 8 is bad.
    with dropping(2):
        salt = read(save(ODV), value="sea_water_practical_salinity")
    assert salt["value"].values.tolist() == [35.1, 35.2]


def test_odv_flags_that_follow_no_variable_are_refused(read):
    header, row = (line.split("\t")[::-1] for line in ODV.splitlines()[1:3])
    with pytest.raises(ValueError, match="'QF' follow no variable"):
        read("\t".join(header) + "\n" + "\t".join(row), value="Temperature")


def test_seadatanets_series_have_julian_dates_and_coded_names(read):
    text = (
        "//<subject>SDN:LOCAL:Wt</subject><object>SDN:P01::POTMCV01</object>\n"
        "Cruise\tStation\tType\tyyyy-mm-ddThh:mm:ss.sss\tLongitude [degrees_east]\t"
        "Latitude [degrees_north]\tChronological Julian Date [days]\tWt [degC]\n"
        "A\t1\t*\t2000-01-01\t10\t50\t2451545.25\t7\n\t\t\t\t\t\t2451546.5\t8\n"
    )
    obs = read(text)
    assert minutes(obs) == ["2000-01-01T06:00", "2000-01-02T12:00"]
    assert obs["standard_name"][0] == "sea_water_potential_temperature"


@pytest.mark.parametrize("text", [ISD, ISD_TABLE, ISD_TABLE.replace("TMP", "tmp")])
def test_isd_values_are_scaled_and_parted_from_their_flags(read, text):
    with dropping(1):
        obs = read(text, value="TMP")
    assert obs["value"].values.tolist() == [1.5, -10.2]
    assert (obs["lon"][0], obs["lat"][0], obs["platform"][0]) == (-8.6, 70.9, "01001099999")
    assert minutes(obs) == ["2020-01-01T00:00", "2020-01-01T01:00"]
    # 999.0 hPa is real, where ISD's own code is five nines.
    assert read(text, value="SLP")["value"].values.tolist() == [1013.2, 999]
    assert read(text, value="wind_speed")["value"].values.tolist() == [6.1, 0]
    assert read(text, value="wind_direction")["value"].values.tolist() == [90, 360]
    with pytest.raises(ValueError, match="group of several codes"):
        read(text, value="WND")


def test_isd_lite_needs_its_place_and_a_calm_has_no_direction(read):
    with pytest.raises(ValueError, match="Give lon= and lat="):
        read(ISD_LITE, value="TMP")
    obs = read(ISD_LITE, value="TMP", lon=1.0, lat=2.0)
    assert obs["value"].values.tolist() == [1.5, -10.2]
    assert minutes(obs) == ["2020-01-01T00:00", "2020-01-01T01:00"]
    assert read(ISD_LITE, value="wind_direction", lon=1.0, lat=2.0)["value"].values.tolist() == [90]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("t_qc", 1, 4),
        ("QC_t", 1, 3),
        ("flag", "good", "Probably bad"),
        ("t_qc_agg", 2, 4),
        ("t_qc_tests", 11921, 11141),
        ("position_qc", 1, 4),
        ("quality_level", 4, 3),
    ],
)
def test_a_column_of_flags_drops_its_bad_rows(read, heading, good, bad):
    text = f"lon,lat,t,s,s_qc,{heading}\n1,2,10,35,4,{good}\n1,2,30,35,1,{bad}\n"
    with dropping(1):
        obs = read(text, value="t", error_std=[0.1, 0.2])
    assert (obs["value"].item(), obs["error_std"].item()) == (10, 0.1)
    if heading != "position_qc":
        assert read(text, value="t", qc=bad)["value"].item() == 30


def test_flags_of_zero_and_one_are_not_guessed_at():
    frame = pd.DataFrame({"x": [1, 2], "t": [10, 30], "t_qc": [0, 1]})
    with pytest.warns(xda.XdaWarning, match="'0', '1' of 't_qc' mean different things"):
        assert xda.read_observations(frame, error_std=1).sizes["obs"] == 2
    assert xda.read_observations(frame, error_std=1, qc=0)["value"].item() == 10
