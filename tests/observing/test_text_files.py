import gzip
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.observing.samples import reader

CLEAN = """station,lon,lat,depth,time,temp
Bergen,3.125,61.5,0,2020-04-13T06:30:00Z,14.25
Utsira,-7.4,58.2,1250.5,2020-04-03T18:00:00Z,
"Ona, north",12,-0.5,35,2020-12-01T00:00:00Z,-1.125
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",").replace("Ona; ", "Ona, ")
EXPECTED = xda.observations(
    "temp",
    [14.25, np.nan, -1.125],
    error_std=0.5,
    lon=[3.125, -7.4, 12],
    lat=[61.5, 58.2, -0.5],
    depth=[0, 1250.5, 35],
    time=["2020-04-13T06:30", "2020-04-03T18:00", "2020-12-01T00:00"],
    station=["Bergen", "Utsira", "Ona, north"],
)


@pytest.fixture
def read(tmp_path):
    return partial(reader(tmp_path), field="temp", error_std=0.5)


def with_times(*times):
    text = CLEAN
    for old, new in zip(EXPECTED["time"].values, times, strict=True):
        text = text.replace(f"{str(old)[:19]}Z", new)
    return text


SPELLINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "excel hint": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t").replace("Ona\t", "Ona,"),
    "title": "Buoy temp, by lat\nExported 2020-12-02,,,,,\n\n" + CLEAN,
    "comments": '# it is 5" wide\n#' + CLEAN.replace("\nUtsira", "\n# moved, twice\nUtsira"),
    "empty rows": CLEAN.replace("\nU", "\n\n,,,,,\n  \nU") + "\n,,,,,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "repeated header": CLEAN.replace("\nU", "\n" + CLEAN.splitlines()[0] + "\nU"),
    "other names": CLEAN.replace(
        "lon,lat,depth,time,temp", " Longitude , LAT,Depth [m],Date Time,TEMP"
    ),
    "compass": CLEAN.replace("-7.4", "7.4°W").replace("61.5", "61.5 N").replace("-0.5", "0.5S"),
    "typographic": CLEAN.replace("-1.125", "−1.125")
    .replace("1250.5", '"1,250.5"')
    .replace("14.25", "1.425D1"),
    "NA": CLEAN.replace("Z,\n", "Z,N/A\n"),
    "day first": with_times("13/04/2020 06:30", "3/4/2020 18:00", "01/12/2020"),
    "month first": with_times("4/13/2020 6:30 AM", "4/3/2020 6:00 PM", "12/1/2020 12:00 AM"),
    "month names": with_times("13 Apr 2020 06:30", '"April 3, 2020 18:00"', "01-DEC-20"),
    "full stops": with_times("13.04.2020 06:30", "03.04.2020 18:00", "01.12.2020"),
    "compact": with_times("202004130630", "202004031800", "202012010000"),
    "zones": with_times("2020-04-13T08:30+02:00", "2020/04/03 18:00 UTC", "2020-11-30 19:00-0500"),
    "date and time": with_times(
        "2020-04-13,06:30", "2020-04-03,18:00:00", "2020-12-01,0:00"
    ).replace("time", "date,time"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, name):
    xr.testing.assert_equal(read(SPELLINGS[name]), EXPECTED)


def test_a_windows_code_page_is_read_and_only_letters_are_in_doubt(read):
    text = CLEAN.replace("temp", "temp (°C)")
    xr.testing.assert_equal(read(text.encode("cp1252")).drop_vars("units"), EXPECTED)
    with pytest.warns(xda.XdaWarning, match="'Tromsø'.*encoding="):
        assert read(text.replace("Bergen", "Tromsø").encode("cp1252"))["station"][0] == "Tromsø"
    assert (
        read(text.replace("Bergen", "Łeba").encode("cp1250"), encoding="cp1250")["station"][0]
        == "Łeba"
    )


@pytest.mark.parametrize(
    ("text", "message", "keywords", "column", "expected"),
    [
        (
            with_times("03/04/2020", "05/04/2020", ""),
            "line 2.*dayfirst=",
            {"dayfirst": True},
            "time",
            np.datetime64("2020-04-03"),
        ),
        (
            with_times("03/04/20", "05/04/20", ""),
            "line 2.*date_format=",
            {"date_format": "%m/%d/%y"},
            "time",
            np.datetime64("2020-03-04"),
        ),
        (
            CLEAN.replace("14.25", "-999"),
            "line 2.*missing=-999",
            {"missing": -999},
            "value",
            np.nan,
        ),
        (CLEAN.replace("14.25", "-999"), r"missing=\[\]", {"missing": []}, "value", -999),
        (CLEAN.replace("14.25", "9999.0"), "missing=9999", {"missing": [9999]}, "value", np.nan),
        (
            CLEAN.replace("14.25", "broken"),
            "line 2.*missing='broken'",
            {"missing": "broken"},
            "value",
            np.nan,
        ),
        ("x;temp\n1;1,250\n2;3,500\n", "line 2.*decimal=", {"decimal": ","}, "value", 1.25),
        ("x;temp\n1,5;1.250\n2;3,5\n", "line 2.*decimal=", {"decimal": ","}, "value", 1250),
        ("lon,LON,lat,temp\n1,2,3,4\n", "lon='lon'", {"lon": "LON"}, "lon", 2),
        (
            "date,temp\n43924.5,1\n",
            "date_format='excel'",
            {"date_format": "excel"},
            "time",
            np.datetime64("2020-04-03T12"),
        ),
        ("x,a,b\n1,2,3\n", "value=.*'a', 'b'", {"value": "b"}, "value", 3),
    ],
)
def test_what_is_ambiguous_names_the_keyword_that_settles_it(
    read, text, message, keywords, column, expected
):
    with pytest.raises(ValueError, match=message):
        read(text)
    np.testing.assert_equal(read(text, **keywords)[column].values[0], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("58.2,", ""), "line 3: there are 5 cells"),
        ("A title\n\n" + CLEAN.replace("58.2", "58,2,1"), "line 5: there are 8 cells"),
        (CLEAN.replace("61.5", "161.5"), "line 2: 'lat'.*swapped"),
        (CLEAN.replace("12-01", "02-30"), "line 4: 'time'"),
        (with_times("13/04/2020", "04/14/2020", ""), "line [23]: 'time'"),
        (CLEAN.replace("06:30:00Z", "06:30 CET"), "line 2: 'time'"),
        (CLEAN.replace("station", "temp"), "'temp' heads two columns"),
        (CLEAN.replace("depth", "depth (s)"), "'s', which cannot be converted"),
        ("1,2,3\n4,5,6\n", "no header line"),
        ("x,temp\n1,2\n#DIV/0!,3\n", "line 3: 'x' is '#DIV/0!'"),
        ("", "It is empty"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00 and so on, and so forth", "binary file"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_row_that_only_looks_like_a_comment_is_not_skipped_silently(read):
    with pytest.warns(xda.XdaWarning, match="line 2 looks like data"):
        assert read(CLEAN.replace("Bergen", "#12")).sizes["obs"] == 2


def test_a_real_999_among_its_like_is_no_code(read):
    assert read("x,temp\n1,999.0\n2,1004.5\n")["value"][0] == 999


def test_erddap_has_its_units_under_the_header(read):
    table = read(
        "station,longitude,latitude,depth,time,temp,temp_error\n"
        ",degrees_east,degrees_north,ft,UTC,degree_C,mK\n"
        "007,-119.5,34.0,10,1983-07-01T00:00:00Z,15.5,200\n"
        "008,-119.5,34.0,20,1984-07-01T00:00:00Z,NaN,NaN\n",
        error_std="temp_error",
    )
    row = table.isel(obs=0)
    assert (row["station"], row["units"], row["lon"]) == ("007", "degree_C", -119.5)
    np.testing.assert_allclose([row["depth"], row["error_std"]], [3.048, 0.2])
    assert np.isnan(table["value"][1])


def test_ndbc_has_two_header_lines_and_the_time_in_pieces(read):
    table = read(
        "#STN     LAT      LON  YYYY MM DD hh mm WDIR  PRES  WTMP\n"
        "#text    deg      deg   yr mo day hr mn degT   hPa  degC\n"
        "41001  34.50   -72.50  2018 07 30 21 50 190  999.0  26.5\n"
        "ABCD1  30.00   -80.00  2018 12 01 00 06  MM     MM    MM\n",
        field="sst",
        value="WTMP",
        layer=0,
    )
    assert list(table["time"].values) == [
        np.datetime64("2018-07-30T21:50"),
        np.datetime64("2018-12-01T00:06"),
    ]
    np.testing.assert_array_equal(table["value"], [26.5, np.nan])
    assert list(table["STN"].values) == ["41001", "ABCD1"]
    assert (table["field"][0], table["units"][0], table["layer"][0]) == ("sst", "degC", 0)
    assert "depth" not in table


def test_a_column_of_fields_is_selected_from_or_renamed(read):
    text = "field,value,error_std,Layer,x\ntemp,1,0.1,0,2\nsalt,35,0.2,1,2\n"
    assert list(read(text, field=None, error_std=None)["error_std"]) == [0.1, 0.2]
    assert read(text, field="salt")["value"] == 35
    assert read(text, field="S", value="salt")["field"] == "S"
    assert list(read(text, field={"salt": "S", "temp": "T"})["field"]) == ["T", "S"]
    with pytest.raises(ValueError, match="'temp', 'salt', but none of 'sst'"):
        read(text, field="sst")
    state = xr.DataArray([[3.0], [4.0]], {"x": [2]}, ("Layer", "x"), "salt")
    assert state.da.innovations(read(text, field="salt"))["predicted"] == 4


@given(values=st.lists(st.floats(-90, 90), min_size=1, max_size=6), comma=st.booleans())
def test_numbers_come_back_bit_for_bit(tmp_path_factory, values, comma):
    path = tmp_path_factory.mktemp("obs") / "obs.csv"
    frame = pd.DataFrame({"lon": 0.25, "lat": values, "temp": values})
    frame.to_csv(path, sep=";" if comma else ",", decimal="," if comma else ".", index=False)
    table = xda.read_observations(path, error_std=1)
    assert table["value"].values.tolist() == table["lat"].values.tolist() == values


def test_a_data_frame_converts_with_its_index_and_time_zone():
    frame = EXPECTED.to_dataframe().drop(columns=["field", "error_std"]).convert_dtypes()
    frame["time"] = frame["time"].dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-2")
    frame = frame.rename(columns={"value": "temp", "lon": "Longitude"}).set_index("time")
    xr.testing.assert_equal(xda.read_observations(frame, error_std=0.5), EXPECTED)
    xr.testing.assert_equal(xda.read_observations(EXPECTED.to_dataframe()), EXPECTED)


def test_a_missing_file_or_error_is_named(read, tmp_path):
    with pytest.raises(ValueError, match="Give error_std="):
        read(CLEAN, error_std=None)
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'obs\.csv'"):
        xda.read_observations(tmp_path / "obs.cvs")


@pytest.mark.parametrize("text", [CLEAN, SEMICOLONS])
def test_a_file_with_no_header_takes_the_names_that_are_given(read, text):
    names, rows = CLEAN.partition("\n")[0], text.partition("\n")[2]
    xr.testing.assert_equal(read(rows, header=names.split(",")), EXPECTED)
    xr.testing.assert_equal(read(text, header=names), EXPECTED)


def test_a_file_with_no_header_is_told_so(read):
    with pytest.raises(ValueError, match=r"begins with data.*header=\["):
        read("3.1 61.5 14.2\n4.0 60.0 13.9\n")
    with pytest.raises(ValueError, match="header= has 2 names"):
        read("3.1 61.5 14.2\n", header=["lon", "temp"])
    with pytest.raises(ValueError, match="line 1: there are 4 cells"):
        read("1,2,3,4\n1,2,3\n", header=["lon", "lat", "temp"])


def test_units_are_not_worked_out_as_arithmetic(read):
    obs = read("x,temp,other [m**9**9**9]\n1,2,3\n")
    assert obs["other [m**9**9**9]"].item() == 3


ROW = "{0},{1}.25,61.5,{0},2020-04-13T06:30:00Z,14.{0}"
LATE = [
    ROW.format(7, 3),
    "007,3,61.5,0,2020-04-13T06:30:00Z,1",
    '"Ona, north",3,61.5,0,2020-04-13T06:30:00Z,1',
    '"Ona\nnorth",3,61.5,0,2020-04-13T06:30:00Z,1',
    "NA,3,61.5,0.5,,MM",
    "7,3W,61.5,-1,2020-04-13T06:30:00+02:00,0.30000000000000004",
    "7,3,61.5,0,2020-04-13T06:30:00,1",
    "7,3,61.5,0,2020-02-30T06:30:00Z,1",
    "7,3,61.5,0,2020-04-13T06:30:00Z",
    "7,3,61.5,0,2020-04-13T06:30:00Z,1,2",
    "7,3,61.5,0,2020-04-13T06:30:00Z,-999",
    "7,3,61.5,0,2020-04-13T06:30:00Z,True",
    "12345678901234567,3,61.5,0,2020-04-13T06:30:00Z,1",
    CLEAN.partition("\n")[0],
    "# a remark, 1,2,3,4,5",
    ",,,,,",
    "",
]


@pytest.mark.parametrize("late", LATE)
@pytest.mark.parametrize("station", ["", "0", "B"])
def test_a_long_file_reads_in_bulk_as_it_does_cell_by_cell(read, monkeypatch, station, late):
    rows = [station + ROW.format(number, number % 90) for number in range(1, 400)]
    contents = "\n".join([CLEAN.partition("\n")[0], *rows, late, rows[0]])
    results = []
    for sample in (300, 1000):
        monkeypatch.setattr("xda.observing.readers.text.SAMPLE", sample)
        try:
            results.append(read(contents))
        except ValueError as error:
            results.append(xr.Dataset(attrs={"line": re.findall(r"line \d+", str(error))}))
    xr.testing.assert_identical(*results)
