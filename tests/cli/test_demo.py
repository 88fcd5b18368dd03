import subprocess
import sys

import pytest
import xarray as xr
from click.testing import CliRunner

from xda.cli import main
from xda.cli.demo import sst
from xda.experiments.ostia import load_ostia


def test_the_demo_on_real_temperatures_can_be_run_twice(tmp_path):
    for _ in range(2):
        result = CliRunner().invoke(main, ["demo", "sst", "-o", str(tmp_path)])
        assert result.exit_code == 0, result.output
    assert "simulated" in result.output
    assert "Warning" not in result.output
    means = next(line for line in result.output.splitlines() if line.startswith("mean"))
    # From an independent implementation, with other random observations.
    assert [float(word) for word in means.split()[1:]] == pytest.approx(
        [1.36, 0.24, 0.35, 0.38], rel=0.1
    )
    assert xr.open_zarr(tmp_path / "analysis.zarr")["sst"].da.rmse(load_ostia(48)[1][-1]) < 0.3
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")


def test_on_withheld_stations_the_demo_beats_the_prior_and_kriging(tmp_path):
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path)])
    assert result.exit_code == 0, result.output
    prior, kriging, plain, auto = (
        float(next(line[14:24] for line in result.output.splitlines() if line.startswith(name)))
        for name in ("prior", "kriging", "xda, global", 'xda, "auto"')
    )
    # From an independent implementation, with other stations drawn.
    assert (prior, plain) == pytest.approx((2.37, 1.11), abs=0.03)
    assert auto < min(plain, kriging)
    assert kriging < 1.21
    written = {"colorado.zarr", "colorado.png", "analysis.zarr", "maps.png"}
    assert {path.name for path in tmp_path.iterdir()} == written
    assert xr.open_zarr(tmp_path / "colorado.zarr").sizes["time"] == 204


def test_the_demo_spares_files_that_are_not_its_own(tmp_path):
    (tmp_path / "maps.png").write_text("mine")
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path)])
    assert result.exit_code == 1
    assert "another folder" in result.output
    assert (tmp_path / "maps.png").read_text() == "mine"


def test_the_demo_spares_a_picture_that_has_taken_the_place_of_its_own(tmp_path):
    xr.Dataset(attrs={"title": sst.TITLE}).to_zarr(tmp_path / sst.STORE)
    (tmp_path / sst.PICTURE).write_text("mine")
    assert CliRunner().invoke(main, ["demo", "sst", "-o", str(tmp_path)]).exit_code == 1
    assert (tmp_path / sst.PICTURE).read_text() == "mine"


def test_importing_xda_loads_nothing_heavy():
    script = "import sys, xda; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"numba", "matplotlib", "distributed", "pint", "scipy"}
