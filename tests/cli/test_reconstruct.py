import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests import cases
from xda.cli import main


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = {"lat": [50.0, 55], "lon": [0.0, 5, 10]}
    cases.ensemble(8, **grid).to_netcdf("prior.nc")
    months = pd.date_range("1990", periods=120, freq="MS")
    cases.ensemble(120, **grid).rename(member="time").assign_coords(time=months).to_netcdf(
        "record.nc"
    )
    for name, dates in (("a", ["2001-01-05", "2001-01-31"]), ("b", ["2001-03-02", "2001-03-09"])):
        columns = {"time": dates, "lon": [2.0, 8], "lat": 52.0, "temp": [11.0, 9]}
        pd.DataFrame(columns).to_csv(f"cast-{name}.csv", index=False)


def run(line):
    flags = "--obs cast-*.csv --field temp --error-std 0.5 --freq MS"
    return CliRunner().invoke(main, f"reconstruct {line} {flags}".split())


@pytest.mark.parametrize(("prior", "output"), [("prior.nc", "out.zarr"), ("record.nc", "out.nc")])
def test_the_command_writes_what_the_call_gives(files, prior, output):
    result = run(f"{prior} --localization 900 -o {output}")
    assert "3 times, from 2001-01-01" in result.output
    assert "1 have only the prior" in result.output
    assert "%" not in result.output
    obs = xda.read_observations("cast-*.csv", field="temp", error_std=0.5)
    expected = xr.load_dataset(prior).enkf.reconstruct(obs, freq="MS", localization=900)
    with xr.open_dataset(output) as found:
        for name in ("temp", "temp_spread"):
            np.testing.assert_allclose(found[name], expected[name])


def test_draws_and_members_have_flags(files):
    run("prior.nc --draws 2 --fraction 0.5 --keep members --rng 0 -o out.zarr")
    assert xr.open_zarr("out.zarr")["temp"].shape == (2, 3, 8, 2, 3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("prior.nc -o prior.nc --overwrite", "would replace or change the input"),
        ("prior.nc -o folder", "give NAME.zarr or NAME.nc"),
        ("prior.nc -o out.nc --fraction 0.5", "Give --draws too"),
    ],
)
def test_a_mistake_gets_a_message(files, line, message):
    result = run(line)
    assert (result.exit_code, message in result.output) == (1, True)
