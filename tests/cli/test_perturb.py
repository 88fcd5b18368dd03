import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import xda
from xda.cli import main


def run(line):
    return CliRunner().invoke(main, ["perturb", *line.split()])


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dims, values = ("depth", "y", "x"), np.full((3, 4, 5), 10.0)
    values[:, 0, 0] = np.nan
    state = xr.Dataset(
        {"temp": (dims, values), "salt": (dims, values + 25), "step": 72, "dt": 600.0},
        {"depth": [0.0, 10, 50], "y": np.arange(4.0), "x": np.arange(5.0)},
    )
    state["before"] = (state["temp"] - 1).assign_attrs(xda_follows="temp")
    state.to_netcdf("rst.nc")
    return state


def test_each_member_is_a_copy_with_the_noise_of_the_python_call(state):
    flags = "--length-scale 2 --vertical-scale 20 --seed 4 --strict"
    result = run(f"rst.nc --members 3 --std temp=0.5 {flags} -o members")
    assert result.exit_code == 0, result.output
    expected = state.da.perturb(3, {"temp": 0.5}, length_scale=2, vertical_scale=20, rng=4)
    for number in range(3):
        copy = xr.load_dataset(f"members/mem00{number + 1}/rst.nc")
        xr.testing.assert_equal(copy, expected.isel(member=number))
        assert "perturb(std={'temp': 0.5}" in copy.attrs["history"]
    xr.testing.assert_identical(xr.load_dataset("rst.nc"), state)


def test_a_member_may_be_several_files_and_the_seed_is_told(state):
    for name in ("temp", "salt"):
        state[[name, "dt"]].to_netcdf(f"{name}.nc")
    seed = run("temp.nc salt.nc --members 2 --std 0.1 -o a").output.split("seed ")[1].split()[0]
    run(f"temp.nc salt.nc --members 2 --std 0.1 --seed {seed} -o b")
    with xda.open_ensemble("a/*/*.nc") as one, xda.open_ensemble("b/*/*.nc") as other:
        assert_array_equal(one["salt"], other["salt"])
        assert one["dt"] == 600
        assert all(0.05 < one[name].da.spread() < 0.2 for name in ("temp", "salt"))


def test_only_what_was_asked_for_is_replaced(state, tmp_path):
    line = "rst.nc --members 2 --std temp=0.5 -o members"
    assert run(line).exit_code == 0
    assert "give --overwrite" in run(line).output
    assert run(f"{line} --overwrite").exit_code == 0
    (tmp_path / "members/mem001/notes.txt").touch()
    assert "would lose" in run(f"{line} --overwrite").output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rst.nc --std tmp=1 -o out", "Did you mean 'temp'"),
        ("rst.nc --std temp=warm -o out", "--std has 'warm'"),
        ("rst.nc --std temp=-1 -o out", "negative"),
        ("rst.nc --std step=1 -o out", "floating-point"),
        ("rst.nc --std temp=1 -o out.nc", "folder of members"),
        ("rst.nc --std temp=1 -o .", "would replace or change the input"),
        ("many.nc --std temp=1 -o out", "already has 2 members"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(state, tmp_path, line, message):
    state.expand_dims(member=2).to_netcdf("many.nc")
    result = run(f"{line} --members 2")
    assert (result.exit_code, message in result.output) == (1, True), result.output
    assert {path.name for path in tmp_path.iterdir()} == {"rst.nc", "many.nc"}


def test_ice_does_not_overfill_a_cell(state):
    attrs = {"standard_name": "sea_ice_area_fraction"}
    state.assign(ice=(("ncat", "y", "x"), np.full((2, 4, 5), 0.5), attrs)).to_netcdf("ice.nc")
    assert run("ice.nc --members 1 --std ice=0.1 --seed 0 -o out").exit_code == 0
    total = xr.load_dataset("out/mem001/ice.nc")["ice"].sum("ncat")
    assert total.min() < total.max() == pytest.approx(1)


def test_a_length_scale_in_the_wrong_units_is_a_doubt(state, tmp_path):
    result = run("rst.nc --members 1 --std temp=1 --length-scale 0.01 --strict -o out")
    assert "--length-scale is 0.01, and the grid step about 1" in result.output
    assert not (tmp_path / "out").exists()
