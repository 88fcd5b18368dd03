"""Files of increments, for a model that applies them itself."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import routes
from tests.model_files.layouts import checksum
from xda.cli import main

DIMS = ("time", "x")
PACKINGS = [
    {},
    {"dtype": "f4"},
    {"dtype": "i2", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -32768},
    {"dtype": "u2", "scale_factor": np.float32(0.01), "_FillValue": 65535},
]


def write(folder, packing=None):
    """Four members with two times, a cell without values, a static field and a setting."""
    for number in range(4):
        temp, salt = np.random.default_rng(number).normal(10, 1, (2, 2, 12))
        temp[:, 1] = salt[:, 1] = np.nan
        variables = {
            "temp": (DIMS, temp, {} if packing else {"valid_range": [2.0, 20.0]}),
            "salt": (DIMS, salt),
            "tracer": (DIMS, values := np.nan_to_num(salt), {"checksum": checksum(values)}),
            "bathymetry": ("x", np.full(12, 50.0)),
            "dt": 600.0,
        }
        data = xr.Dataset(variables, {"time": [0.0, 1.0], "x": np.arange(12.0)})
        encoding = dict.fromkeys(["temp", "salt"], packing or {})
        data.to_netcdf(folder / f"mem{number}.nc", encoding=encoding)
    return str(folder / "mem*.nc")


@pytest.mark.parametrize("way", ["whole", "bands"])
@pytest.mark.parametrize("packing", PACKINGS)
def test_the_state_is_the_increment_or_zero_and_the_rest_stays(tmp_path, monkeypatch, packing, way):
    routes.take(way, monkeypatch)
    with xda.open_ensemble(paths := write(tmp_path, packing)) as prior:
        # Smaller than a step of the packing.
        added = 0.003 * (prior["x"] < 6)
        posterior = prior[["temp"]].sel(time=1.0) + added
        copies = xda.write_members(posterior, paths, tmp_path / "new", increments=True)
    new, old = xr.load_dataset(copies[2]), xr.load_dataset(tmp_path / "mem2.nc")
    assert_allclose(new["temp"][1], added.where(added["x"] != 1), atol=2e-6)
    assert_array_equal(new["temp"][0], 0 * old["temp"][0])
    assert_array_equal(new["salt"], 0 * old["salt"])
    assert "valid_range" not in new["temp"].attrs
    assert int(new["tracer"].attrs["checksum"], 16) == 0
    assert "xda increments" in new.attrs["history"]
    xr.testing.assert_equal(new[["bathymetry", "dt"]], old[["bathymetry", "dt"]])


@pytest.mark.parametrize("way", ["whole", "chunks"])
def test_the_command_tells_the_same_fit_with_increments(tmp_path, monkeypatch, way):
    routes.take(way, monkeypatch)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "obs.csv").write_text("x,field,value,error_std\n4,temp,12,0.5\n")
    given = ["analyze", write(tmp_path), "--obs", "obs.csv", "--select", "time=1", "-o"]
    outputs = ["new"], ["added", "--increments"], ["added.nc", "--increments"]
    plain, added, refused = (CliRunner().invoke(main, [*given, *more]) for more in outputs)
    assert added.exit_code == 0, added.output
    assert added.output.partition("Wrote")[0] == plain.output.partition("Wrote")[0]
    old, new, change = (xr.load_dataset(f"{at}/mem0.nc")["temp"] for at in (".", "new", "added"))
    assert_allclose(change, new - old)
    assert "Give a folder" in refused.output
