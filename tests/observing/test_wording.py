"""Messages spell their keywords for the front end, and leave the user's text as it is."""

import gzip
import re

import pytest

import xda
from xda.messages import spelled_by
from xda.observing.table import add_column, drop_column


def as_flag(name, value):
    if isinstance(value, dict):
        value = " ".join(f"{key}={item}" for key, item in value.items())
    return f"--{name.replace('_', '-')}" + ("" if value is ... else f" {value}")


@pytest.mark.parametrize(
    ("text", "given", "python", "command"),
    [
        ("lon,lat,t\n1,2,3", {"error_std": None}, "Give error_std=:", "Give --error-std:"),
        ("lon,lat,t\n1,2,-999", {}, "give missing=[].", "give --missing none."),
        ("lon,lat,t\n1,2,3", {"depth": "z"}, "depth='z' is not", "--column depth=z is not"),
        ("1,2,3\n4,5,6", {}, "header=['lon', 'lat', 'temp']", "--header lon,lat,temp"),
    ],
)
def test_a_reader_names_the_keyword_or_the_flag(tmp_path, text, given, python, command):
    (path := tmp_path / "value=a.csv").write_text(text)
    with pytest.raises(ValueError, match=re.escape(python)):
        xda.read_observations(path, **{"error_std": 1} | given)
    with spelled_by(as_flag), pytest.raises(ValueError, match=re.escape(command)) as caught:
        xda.read_observations(path, **{"error_std": 1} | given)
    assert str(path) in str(caught.value)


def test_advice_on_columns_follows_the_front_end():
    assert add_column("height", "pressure", "k") == "Add the column height=, pressure= or k="
    assert drop_column("standard_name") == "drop the column: obs.drop_vars('standard_name')"
    with spelled_by(as_flag):
        assert add_column("lon") == "Add the column, or give --column lon=VALUE"
        assert drop_column("standard_name") == "drop the column: --column standard_name="


def test_a_damaged_netcdf_file_in_an_archive_goes_by_the_archives_name(tmp_path):
    (path := tmp_path / "a.nc.gz").write_bytes(gzip.compress(b"\x89HDF\r\n\x1a\n" + bytes(99)))
    with pytest.raises(ValueError, match=r"a\.nc\.gz cannot be read"):
        xda.read_observations(path)
