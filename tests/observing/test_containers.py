"""Workbooks, Parquet, archives, and many files at once."""

import bz2
import gzip
import importlib
import io
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import xarray as xr

import xda
from tests.observing.samples import CTD, ascii_obs_seq

unpack = importlib.import_module("xda.observing.readers.unpack")
FRAME = pd.DataFrame(
    {
        "lon": [175.125, -175.0, 10.0, 185.0],
        "lat": [0.0, 5.0, 0.0, 40.0],
        "time": pd.date_range("2020-01-01T06:30", periods=4, freq="D"),
        "temp": [1.125, 2.0, 3.0, 0.1 + 0.2],
    }
)
CSV = FRAME.to_csv(index=False).encode()
EXPECTED = xda.observations(
    "temp", FRAME["temp"], error_std=1.0, **{n: FRAME[n].to_numpy() for n in ("lon", "lat", "time")}
)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def parquet(table):
    return saved(lambda buffer: pyarrow.parquet.write_table(pyarrow.table(table), buffer))


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, raw in files.items():
            archive.writestr(name, raw)
    return buffer.getvalue()


def tarred(**files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, raw in files.items():
            (member := tarfile.TarInfo(name)).size = len(raw)
            archive.addfile(member, io.BytesIO(raw))
    return buffer.getvalue()


ROWS = [list(FRAME), *map(list, FRAME.itertuples(index=False))]
FORMATS = {
    "csv": lambda: CSV,
    "xlsx": lambda: workbook(notes=[["Measured in 2020"]], data=[["A title"], [], *ROWS]),
    "parquet": lambda: saved(FRAME.set_index("time").tz_localize("UTC").to_parquet),
    "netcdf": lambda: bytes(xr.Dataset({n: ("n", FRAME[n]) for n in FRAME}).to_netcdf()),
}
PACKINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda raw: zipped(**{"a/obs": raw, "__MACOSX/a/._obs": b"\0"}),
    "tar": lambda raw: gzip.compress(tarred(obs=gzip.compress(raw))),
}


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_in_every_packing_gives_the_same_table(read, kind, packing):
    xr.testing.assert_allclose(read(PACKINGS[packing](FORMATS[kind]())), EXPECTED, rtol=1e-15)


@pytest.mark.parametrize(
    "raw",
    [*(pack(CSV) for pack in list(PACKINGS.values())[1:]), FORMATS["xlsx"](), FORMATS["parquet"]()],
    ids=[*list(PACKINGS)[1:], "xlsx", "parquet"],
)
def test_a_container_that_is_cut_short_is_refused(read, raw):
    with pytest.raises(ValueError, match="damaged"):
        read(raw[:-20])


def test_a_tar_that_ends_between_two_files_is_refused(read):
    with pytest.raises(ValueError, match="damaged"):
        read(tarred(a=CSV, b=CSV)[:1024])


def test_an_error_names_the_file_within_its_archive_and_notes_are_passed_over(read):
    with pytest.raises(ValueError, match=r"value='salt' is not in \S*obs.csv:a.nc"):
        read(zipped(**{"a.nc": FORMATS["netcdf"]()}), value="salt")
    with pytest.warns(xda.XdaWarning, match="'README' in .* passed over"):
        assert read(zipped(README=b"Hello", a=CSV, b=CSV)).sizes["obs"] == 8


def test_a_workbook_of_several_tables_needs_the_sheet(read):
    book = workbook(north=ROWS[:2], south=ROWS)
    with pytest.raises(ValueError, match="sheet=, from 'north', 'south'"):
        read(book)
    assert [read(book, sheet=sheet).sizes["obs"] for sheet in ("north", 2)] == [1, 4]
    with pytest.raises(ValueError, match="Did you mean 'south'"):
        read(book, sheet="suoth")


def test_parquet_gives_its_structs_and_its_units(read):
    field = pyarrow.field("t", pyarrow.float64(), metadata={"units": "K"})
    table = pyarrow.table({"at": [{"x": 1.0}, {"x": 2.0}]}).append_column(field, [[280.0, None]])
    obs = read(parquet(table), value="t", x="at.x")
    np.testing.assert_array_equal(obs[["x", "value"]].to_dataframe(), [[1, 280], [2, np.nan]])
    assert obs["units"][0] == "K"


@pytest.mark.parametrize(("kind", "library"), [("xlsx", "openpyxl"), ("parquet", "pyarrow")])
def test_without_its_library_a_format_names_the_extra(read, monkeypatch, kind, library):
    raw = FORMATS[kind]()
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"extra '{kind}'"):
        read(raw)


@pytest.fixture
def folder(tmp_path):
    for number, (kind, make) in zip((10, 2, 3, 4), FORMATS.items(), strict=True):
        (tmp_path / f"obs{number}.{kind}").write_bytes(make())
    return tmp_path


@pytest.mark.parametrize(
    ("keywords", "rows"),
    [
        ({}, [0, 1, 2, 3]),
        ({"region": (170, -170, -10, 10)}, [0, 1]),
        ({"region": (-180, 180, 5, 40)}, [1, 3]),
        ({"region": (-175, 10, -90, 90)}, [1, 2, 3]),
        ({"time_window": ("2020-01-02T06:30", "2020-01-03T07:30+01:00")}, [1, 2]),
        ({"time_window": (None, np.datetime64("2020-01-02"))}, [0]),
        ({"time_window": slice("2020-01-02", None), "region": [180, 190, 0, 10]}, [1]),
    ],
)
def test_a_pattern_reads_every_format_within_the_window_and_the_region(folder, keywords, rows):
    obs = xda.read_observations(folder / "obs*", error_std=1.0, **keywords)
    xr.testing.assert_allclose(obs, EXPECTED.isel(obs=rows * len(FORMATS)))


def test_a_list_keeps_its_order_and_a_pattern_that_of_its_numbers(tmp_path):
    for number in (10, 2):
        (tmp_path / f"{number}.csv").write_text(f"x,temp\n0,{number}\n")
    (tmp_path / "obs_seq").write_text(ascii_obs_seq())
    inputs = [tmp_path / "obs_seq", str(tmp_path / "*.csv"), FRAME[:1], EXPECTED.isel(obs=[1])]
    obs = xda.read_observations(inputs, error_std=1.0)
    assert obs["value"].values.tolist() == [12.5, 250, 2, 10, 1.125, 2]
    assert obs["time"].isnull().values.tolist() == [False, False, True, True, False, False]


def test_files_in_other_units_each_keep_their_own():
    frames = [
        pd.DataFrame({"x": 0, "t (K)": [280.0], "range (km)": 1.0, "id": 7}),
        pd.DataFrame({"x": 0, "t (degC)": [7.0], "range (m)": 500.0, "id": "B"}),
    ]
    obs = xda.read_observations(frames, value="t", error_std=1.0)
    found = obs[["value", "units", "range", "id"]].to_dataframe().to_numpy().tolist()
    assert found == [[280, "K", 1, "7"], [7, "degC", 0.5, "B"]]


def test_a_file_that_lacks_the_value_is_named_and_the_rest_are_read(folder):
    (folder / "obs5.csv").write_text("lon,lat,salt\n1,2,35\n")
    with pytest.warns(xda.XdaWarning, match="obs5.csv' gave no observations"):
        assert xda.read_observations(folder / "obs*", value="temp", error_std=1).sizes["obs"] == 16


def test_a_selection_that_cannot_be_meant_is_refused(folder):
    path = folder / "obs10.csv"
    for given, keywords, message in [
        ([path, folder / "*.csv"], {}, "given twice"),
        ([], {}, "empty"),
        (path, {"region": (0, 10, 20, 10)}, "not on the globe"),
        (path, {"time_window": ("2021-01-01", "2020-01-01")}, "before it starts"),
        (path, {"time_window": ("03/04/2020", None)}, "is no time"),
        (path, {"time_window": (0, 10)}, "both as dates"),
        (FRAME.drop(columns="time"), {"time_window": ("2020-01-01", None)}, "no time to select"),
        ([FRAME, FRAME.assign(time=1.5)], {}, "others plain numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            xda.read_observations(given, error_std=1.0, **keywords)
    with pytest.warns(xda.XdaWarning, match="No observation is within"):
        xda.read_observations(path, error_std=1.0, region=(0, 1, 0, 1))
    assert xda.read_observations(path, error_std=1.0, region="Pacific")["region"][0] == "Pacific"


@pytest.mark.parametrize("packing", list(PACKINGS)[1:])
def test_a_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch, packing):
    monkeypatch.setattr(unpack, "ANY_RATIO_UP_TO", 2**20)
    assert read(PACKINGS[packing](CSV + b"\n" * 2**10)).sizes["obs"] == 4
    with pytest.raises(ValueError, match="more than 1 MiB when unpacked"):
        read(PACKINGS[packing](CSV + b"\n" * 2**21))


def test_a_workbook_or_parquet_file_of_too_many_cells_is_refused(read, monkeypatch):
    monkeypatch.setattr(unpack, "ANY_RATIO_UP_TO", 2**20)
    for raw in (workbook(wide=[{16_000: 1}] * 20), parquet({"t": np.zeros(10**6)})):
        with pytest.raises(ValueError, match="when unpacked"):
            read(raw)


def test_nesting_and_members_past_the_limits_are_refused(read, monkeypatch):
    raw = CSV
    for _ in range(4):
        raw = gzip.compress(raw)
    assert read(raw).sizes["obs"] == 4
    with pytest.raises(ValueError, match="nested more than 4 deep"):
        read(zipped(a=raw))
    cell = 1.0
    for _ in range(17):
        cell = {"a": cell}
    with pytest.raises(ValueError, match="nested more than 16 deep"):
        read(parquet({"t": [cell]}))
    monkeypatch.setattr(unpack, "MOST_MEMBERS", 2)
    for pack in (zipped, tarred):
        with pytest.raises(ValueError, match="over 2 files"):
            read(pack(a=CSV, b=CSV, c=CSV))


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_columns_past_the_limit_are_refused(read, delimiter):
    names = ["x", "t", *(f"c{number}" for number in range(19_999))]
    with pytest.raises(ValueError, match="20,001 columns, and the limit is 20,000"):
        read(delimiter.join(names) + "\n" + delimiter.join("1" * len(names)), value="t")


def test_a_standard_name_finds_the_value_in_files_that_call_it_otherwise(tmp_path):
    name = "sea_water_temperature"
    (tmp_path / "cast.csv").write_text(CTD.replace("4.0,3", "4.0,2"))
    data = xr.Dataset(
        {"x": ("n", [1.0]), "a": ("n", [2.0]), "b": ("n", [3.0], {"standard_name": name})}
    )
    obs = xda.read_observations([tmp_path / "cast.csv", data], value=name, error_std=1.0)
    np.testing.assert_allclose(obs["value"], [10, 10 / 1.00024, 3])
    assert obs["field"].values.tolist() == [name] * 3
