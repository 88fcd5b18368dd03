"""``--strict`` makes any doubt an error, and `xda inspect` prints the whole account."""

import click
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from tests.cli.toy_run import cycle, edit
from xda.cli import main

CLEAN = "lon,lat,sst,sst_qc,battery\n1,1,10.5,1,12\n2,1,40,4,12\n50,1,10,1,12\n"
DOUBTFUL = "# scale factor: 0.1\n" + CLEAN


def run(folder, command, table, *flags):
    values = 10 + np.array([-1.0, 1])[:, None, None] * np.ones((2, 2))
    state = xr.Dataset(
        {"sst": (("member", "lat", "lon"), values)}, {"lat": [0, 3.0], "lon": [0, 3.0]}
    )
    state.assign(landmask=(("lat", "lon"), np.zeros((2, 2), "i1"))).to_netcdf(folder / "prior.nc")
    (folder / "obs.csv").write_text(table)
    words = [command, folder / "prior.nc", "--obs", folder / "obs.csv", "--value", "sst"]
    words += ["--error-std", "1", *flags, *(["-o", folder / "out.nc"] * (command == "analyze"))]
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("command", ["analyze", "inspect"])
def test_a_doubt_is_an_error_only_in_strict_mode(tmp_path, command):
    strict = run(tmp_path, command, DOUBTFUL, "--strict")
    assert (strict.exit_code, "scale factor" in strict.output) == (1, True)
    assert {path.name for path in tmp_path.iterdir()} == {"prior.nc", "obs.csv"}
    plain = run(tmp_path, command, DOUBTFUL)
    assert (plain.exit_code, "scale factor" in plain.output) == (0, True)


def test_observations_that_are_left_out_are_no_doubt(tmp_path):
    result = run(tmp_path, "analyze", CLEAN, "--strict")
    assert (result.exit_code, "outside" in result.output) == (0, True)


def test_every_command_is_strict_on_request():
    context = click.Context(main)
    for name in main.list_commands(context):
        assert "--strict" in CliRunner().invoke(main, [name, "--help"]).output, name


def test_the_account_has_every_column_and_each_label_of_the_state(tmp_path):
    lines = [" ".join(line.split()) for line in run(tmp_path, "inspect", CLEAN).output.splitlines()]
    for name, use in [
        ("sst_qc", "flags, which dropped 1"),
        ("battery", "rides along"),
        ("lon", "read as lon"),
        ("landmask", "not used, though it looks like a mask"),
    ]:
        assert any(name in line and use in line for line in lines), name


def test_a_strict_run_stops_before_its_model_starts(case):
    (case / "obs" / "20200102.csv").unlink()
    edit(case, 'every = "1D"', 'every = "1D"\nstrict = true')
    assert "In strict mode" in cycle(case, fails=True)
    assert not list(case.glob("members/*/out"))
