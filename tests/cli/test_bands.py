"""Member files that are too large to load, and that go by bands of rows."""

import pickle
from pathlib import Path

import dask
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner
from dask.callbacks import Callback
from dask.utils import key_split

import xda
from tests import routes
from xda.cli import main

RNG, MEMBERS = np.random.default_rng(0), 6
LAND = RNG.random((43, 520)) < 0.1
PRIOR = xr.Dataset(
    {
        "temp": (
            ("member", "time", "layer", "y", "x"),
            np.where(LAND, np.nan, RNG.normal(size=(MEMBERS, 1, 3, 43, 520))).astype("f4"),
        ),
        "ssh": (("member", "time", "y", "x"), RNG.normal(size=(MEMBERS, 1, 43, 520))),
        "v": (("member", "x", "yv"), RNG.normal(size=(MEMBERS, 520, 44)).astype("f4")),
        "drag": ("member", RNG.normal(size=MEMBERS)),
    },
    {
        "time": [0.0],
        "y": np.arange(43.0),
        "x": np.arange(520.0),
        "yv": ("yv", np.arange(44) - 0.5, {"axis": "Y"}),
    },
)
OBS = xda.observations(
    "ssh", RNG.normal(size=60), error_std=0.5, x=RNG.uniform(0, 519, 60), y=RNG.uniform(0, 42, 60)
)


@pytest.fixture(autouse=True)
def small_tiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    routes.take("bands", monkeypatch)
    OBS.to_dataframe().to_csv("obs.csv", index=False)
    with dask.config.set({"array.chunk-size": "1MiB"}):
        yield


def write(**options):
    for number in range(MEMBERS):
        PRIOR.isel(member=number).to_netcdf(f"mem{number}.nc", unlimited_dims="time", **options)


def analyze():
    """The result of the command, and the kinds of task that it ran."""
    given = "analyze mem*.nc --obs obs.csv --localization 9 --inflation 1.1 -o post"
    ran = []
    with Callback(pretask=lambda key, *_: ran.append(key_split(key))):
        result = CliRunner().invoke(main, given.split(), catch_exceptions=False)
    return result, ran


def assert_analysed(atol=1e-5):
    expected = PRIOR.enkf.analyze(OBS, localization=9, inflation=1.1)
    with xda.open_ensemble("post/*.nc") as found:
        xr.testing.assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_plain_files_are_read_and_written_with_no_spill(kind):
    write(format=kind, encoding={"temp": {"_FillValue": 1e20}})
    ran = analyze()[1]
    assert ran.count("xda-write") > 10
    assert "xda-spill" not in ran
    assert_analysed()
    with netCDF4.Dataset("post/mem5.nc") as file:
        file.set_auto_mask(False)
        assert (file["temp"][0][:, LAND] == np.float32(1e20)).all()
        assert file.history.count("enkf.analyze") == 1


@pytest.mark.parametrize(
    "encoding", [{"zlib": True}, {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32767}]
)
@pytest.mark.slow
def test_compressed_and_packed_files_go_through_a_spill(encoding):
    write(encoding={"temp": encoding})
    ran = analyze()[1]
    assert "xda-spill" in ran
    assert "xda-patch" not in ran
    assert_analysed(atol=5e-3)


def test_a_gap_in_a_late_band_leaves_no_output_and_no_open_file():
    write()
    with netCDF4.Dataset("mem3.nc", "r+") as file:
        file["temp"][0, 2, 41] = np.nan
    result, _ = analyze()
    assert result.exit_code == 1
    assert "'temp'" in result.output
    assert not [*Path().glob("post*"), *Path().glob(".*")]
    assert not [file for file in psutil.Process().open_files() if "unfinished" in file.path]


def test_open_members_cache_no_chunks_also_on_a_worker(monkeypatch):
    write()
    usual, opened, original = netCDF4.get_chunk_cache(), [], netCDF4.Dataset
    with xda.open_ensemble("mem*.nc") as prior:
        sent = pickle.dumps(prior)

    def watched(*arguments):
        file = original(*arguments)
        opened.append(file["temp"].get_var_chunk_cache()[0])
        return file

    monkeypatch.setattr("netCDF4.Dataset", watched)
    xr.testing.assert_equal(pickle.loads(sent)["temp"].compute(), PRIOR["temp"])
    assert opened == [0] * MEMBERS
    assert netCDF4.get_chunk_cache() == usual
