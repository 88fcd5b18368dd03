"""Readers that other packages add by the entry-point group xda.readers."""

import sys

import pandas as pd
import pytest
import xarray as xr

import xda
from xda import plugins

MODULE = """
import pandas as pd

class Frames:
    def can_read(self, path):
        return path.suffix == ".buoy"

    def read(self, path):
        return pd.DataFrame({"Longitude": [3.0, 4.0], "lat": 61.0, "temp (degC)": [14.0, 15.0]})

class Datasets(Frames):
    def read(self, path):
        return xda_table()

def xda_table():
    import xda
    return xda.observations("temp", [1.0, 2.0], error_std=0.5, lon=3.0, lat=61.0)

class Unsure(Frames):
    def can_read(self, path):
        raise RuntimeError("no idea")

class Failing(Frames):
    def read(self, path):
        raise KeyError("station")

class Lists(Frames):
    def read(self, path):
        return [1.0]
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(*classes):
        (tmp_path / "buoy_readers.py").write_text(MODULE)
        (info := tmp_path / "buoy_readers-1.0.dist-info").mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: buoy-readers\nVersion: 1.0\n")
        points = "".join(f"{name.lower()} = buoy_readers:{name}\n" for name in classes)
        (info / "entry_points.txt").write_text(f"[xda.readers]\n{points}")
        monkeypatch.syspath_prepend(tmp_path)
        plugins._entry_points.cache_clear()

    yield install
    plugins._entry_points.cache_clear()
    sys.modules.pop("buoy_readers", None)


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "a.buoy").write_text("lon,lat,temp\n1,2,3\n")
    return path


def test_a_plugin_is_asked_first_and_its_frame_is_read_like_any(install, path):
    install("Frames")
    obs = xda.read_observations(path, error_std=0.5)
    frame = pd.DataFrame({"Longitude": [3.0, 4.0], "lat": 61.0, "temp (degC)": [14.0, 15.0]})
    xr.testing.assert_identical(obs, xda.read_observations(frame, error_std=0.5))
    with pytest.raises(ValueError, match=r"a\.buoy does not state the errors"):
        xda.read_observations(path)
    other = path.rename(path.with_suffix(".csv"))
    assert xda.read_observations(other, error_std=1)["value"].item() == 3


def test_a_plugin_may_read_a_folder_as_a_dataset(install, tmp_path):
    install("Datasets")
    (folder := tmp_path / "cruise.buoy").mkdir()
    assert xda.read_observations(folder)["value"].values.tolist() == [1, 2]


def test_two_plugins_that_claim_a_file_are_both_named(install, path):
    install("Frames", "Datasets")
    with pytest.raises(ValueError, match=r"'datasets', 'frames' each claim to read .*a\.buoy"):
        xda.read_observations(path)


def test_a_plugin_that_cannot_tell_is_passed_over(install, path):
    install("Unsure")
    with pytest.warns(xda.XdaWarning, match=r"'unsure' .*a\.buoy \(RuntimeError: no idea\)"):
        assert xda.read_observations(path, error_std=1)["value"].item() == 3


@pytest.mark.parametrize(
    ("name", "error", "text"),
    [("Failing", ValueError, "failed to read"), ("Lists", TypeError, "returned a list for")],
)
def test_a_failed_read_names_the_plugin_and_the_file(install, path, name, error, text):
    install(name)
    with pytest.raises(error, match=rf"'{name.lower()}' {text} .*a\.buoy"):
        xda.read_observations(path)


def test_an_unknown_format_points_to_plugins(path):
    path.write_bytes(b"\x01\x02\0\0\x03" * 9)
    with pytest.raises(ValueError, match="can be added as a plug-in"):
        xda.read_observations(path)
