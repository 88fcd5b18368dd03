import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.observing.samples import minutes


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("time (CET)", "2020-04-13 07:30"),
        ('"Date Time, GMT-05:00"', "2020-04-13 01:30"),
        ("time [UTC+5:30]", "2020-04-13 12:00"),
        ("time (CET)", "2020-04-13T06:30Z"),
        ("date,time_jst", "2020-04-13,15:30"),
        ("date,time (PDT)", "2020-04-12,23:30"),
        ("time_utc,time (EST)", "2020-04-13 06:30,2020-04-13 01:30"),
        ("datetime,tz_cd", "2020-04-13 00:30,CST"),
        ("time,timezone", "2020-04-13T06:30:00Z,Europe/Oslo"),
        ("Datum,Tijd", "13-04-2020,06:30"),
        ("Fecha,Hora", "13/04/2020,6:30"),
        ("year,doy,hhmm", "2020,104,630"),
        ("date,hour,minute", "20200413,6,30"),
    ],
)
@pytest.mark.parametrize("rows", [1, 400])
def test_every_way_of_telling_a_time_gives_utc(read, headings, cells, rows):
    obs = read(f"x,t,{headings}\n" + f"1.5,2.5,{cells}\n" * rows, value="t")
    assert minutes(obs) == ["2020-04-13T06:30"] * rows


def test_a_zone_under_the_header_counts_and_a_frames_own_counts_once(read):
    assert minutes(read("x,time,t\nm,CET,K\n1,2020-04-13 07:30,280\n")) == ["2020-04-13T06:30"]
    times = pd.to_datetime(["2020-04-13T07:30+01:00"])
    frame = pd.DataFrame({"x": 1, "time (CET)": times, "t": 2.0})
    assert minutes(xda.read_observations(frame, error_std=1)) == ["2020-04-13T06:30"]


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("x,t,time,timezone\n1,2,2020-04-13 07:30,Europe/Oslo", "'Europe/Oslo', but .* as UTC"),
        ("x,t,time\nm,K,local\n1,2,2020-04-13 07:30", "'local', but .* as UTC"),
        ("x,t,Meetdag,Klok\n1,2,13-04-2020,06:30", "give date='Meetdag', time='Klok'"),
        ("x,t,date,Klok\n1,2,2020-04-13,06:30", "all at midnight, but 'Klok'"),
        ("x,t,year,month,day,time\n1,2,2020,4,13,630", "hhmm="),
    ],
)
def test_a_time_that_is_not_used_in_full_gets_a_remark(read, text, remark):
    with pytest.warns(xda.XdaWarning, match=remark):
        read(text, value="t")


def test_a_spreadsheets_day_numbers_are_refused_as_a_time_until_they_are_named(read):
    text = "time,lon,lat,t\n43894.25,1,2,12.5\n43895.5,1,2,13\n"
    with pytest.raises(ValueError, match="date_format='excel'"):
        read(text)
    assert minutes(read(text, date_format="excel")) == ["2020-03-04T06:00", "2020-03-05T12:00"]
    assert read(text, date_format="number")["time"].values.tolist() == [43894.25, 43895.5]


def test_times_since_an_epoch_are_dates_or_are_refused(read):
    text = "x,time,t\nm,days since 2000-01-01,K\n1,1.5,280\n2,,281\n"
    assert minutes(read(text)) == ["2000-01-02T12:00", "NaT"]
    with pytest.raises(ValueError, match="'days since launch' cannot be read as dates"):
        read(text.replace("2000-01-01", "launch"))


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Longitude (W),Latitude (S)", "5.5,0.25"),
        ("Longitude (°W),Latitude (°N)", "5.5,-0.25"),
        ("lon [degrees_west],lat", "5.5,-0.25"),
        ("lon,E/W,lat,N/S", "5.5,W,0.25,S"),
        ("lon_deg,lon_min,lon_hem,lat_deg,lat_min,lat_hem", "5,30,West,0,15,South"),
        ("lon,lon_min,lat,lat_min,lat_sec", "-5,30,-0,14,60"),
        ("lon,lat", "5°30'W,0 15.0 S"),
        ("lon,lat", "-5° 30′ 0″,S0:15:00"),
        ("lon,lat,lon_min,lon_max,wind_dir", "-5.5,-0.25,3,4,N"),
    ],
)
def test_every_way_of_telling_a_place_gives_degrees_east_and_north(read, headings, cells):
    obs = read(f"t,{headings}\n3,{cells}\n", value="t")
    np.testing.assert_allclose([obs["lon"].item(), obs["lat"].item()], [-5.5, -0.25])


def test_a_hemisphere_that_is_in_doubt_is_named(read):
    with pytest.warns(xda.XdaWarning, match="'Lon_W' was taken to count westward"):
        assert read("Lon_W,lat,t\n70,40,3\n")["lon"].item() == -70
    with pytest.raises(ValueError, match=r"line 3: .* others are positive"):
        read("lon (°W),lat,t\n70,40,3\n-70,40,3\n")


def test_a_datasets_longitude_may_count_westward():
    lon = ("n", [70.0, -10], {"units": "degrees_west"})
    data = xr.Dataset({"t": ("n", [1.0, 2]), "lon": lon, "lat": ("n", [0.0, 0])})
    assert xda.read_observations(data, error_std=1)["lon"].values.tolist() == [-70, 10]


def test_a_depth_in_capitals_is_in_metres(read):
    assert read("LON,LAT,DEPTH (M),T\n1,2,30,3\n")["depth"].item() == 30


def test_degrees_west_that_are_negative_are_doubted(read):
    with pytest.warns(xda.XdaWarning, match="in degrees_west, but is negative"):
        assert read("t,lon [degrees_west],lat\n3,-5.5,1\n", value="t")["lon"].item() == -5.5
