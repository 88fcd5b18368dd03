from pathlib import Path

import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from tests.cases import ocean
from xda.cli import main

OCEAN = ocean(4).drop_vars("area")
ROWS = (
    "platform,lon,lat,value\nA,-3.1,57.5,0.4\nA,-3.1,57.5,0.4\nB,6.5,52,0.3\nC,5,52,77\nD,90,0,1\n"
)
FLAGS = "mem*.nc --obs obs.csv --field ssh --error-std 0.3"
CHECKS = "--drop-duplicates --range ssh=-5:5 --exclude @bad.txt"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(4):
        OCEAN.isel(member=number).to_netcdf(f"mem{number}.nc")
    Path("obs.csv").write_text(ROWS)
    Path("bad.txt").write_text("B\n")


def run(arguments, succeeds=True):
    result = CliRunner().invoke(main, arguments.split(), catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return result.output


def test_it_tells_the_statuses_and_the_innovations_and_draws_them():
    output = run(f"inspect {FLAGS} {CHECKS} --map map.png")
    kept = xda.observations("ssh", 0.4, error_std=0.3, lon=-3.1, lat=57.5)
    row = next(line for line in output.splitlines() if "duplicate" in line)
    assert row.split()[:3] == ["ssh", "1", "4"]
    assert float(row.split()[3]) == pytest.approx(-OCEAN.da.bias(kept)["ssh"].item(), rel=1e-3)
    assert all(f"1 {why}" in row for why in ("outside", "excluded", "out_of_range"))
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in run(f"inspect {FLAGS} --map map.png", False)


def test_what_was_understood_is_told_even_if_the_observations_are_refused():
    output = run(f"inspect {FLAGS.replace('ssh', 'shh')}", False)
    assert "longitude, by" in output
    assert "Did you mean 'ssh'" in output


@pytest.mark.parametrize(
    "saved",
    [b"B", b"\xef\xbb\xbfB\r\n", '# drifting\n "b" , X\n'.encode("utf-16"), b"X;B # bad\r"],
)
def test_analyze_applies_the_same_checks_with_a_list_as_people_save_it(saved):
    Path("bad.txt").write_bytes(saved)
    run(f"analyze {FLAGS} {CHECKS} -o out.nc")
    kept = xda.observations("ssh", 0.4, error_std=0.3, lon=-3.1, lat=57.5)
    xr.testing.assert_allclose(
        xr.load_dataset("out.nc")["ssh"].variable,
        OCEAN.enkf.analyze(kept)["ssh"].transpose("member", ...).variable,
    )


@pytest.mark.parametrize("more", ["", "--localization 600 --vertical 50 --buddy 500"])
@pytest.mark.parametrize(("value", "flag"), [("310", "--exclude field=GPSRO"), ("", "")])
def test_a_field_with_no_row_to_use_need_not_be_predictable(value, flag, more):
    Path("two.csv").write_text(f"field,lon,lat,value\nssh,-3.1,57.5,0.4\nGPSRO,5,52,{value}\n")
    Path("one.csv").write_text("field,lon,lat,value\nssh,-3.1,57.5,0.4\n")
    given = "mem*.nc --error-std 0.3 --obs"
    assert "GPSRO" in run(f"inspect {given} two.csv {flag} --map map.png")
    run(f"analyze {given} two.csv {flag} {more} -o two.nc")
    run(f"analyze {given} one.csv {more} -o one.nc")
    xr.testing.assert_allclose(xr.load_dataset("two.nc"), xr.load_dataset("one.nc"))


def test_a_field_that_cannot_be_predicted_is_told_how_to_be_left_out():
    Path("two.csv").write_text("field,lon,lat,value\nssh,-3.1,57.5,0.4\nGPSRO,5,52,310\n")
    assert "--exclude field=GPSRO" in run("inspect mem*.nc --error-std 0.3 --obs two.csv", False)
