"""`xda calibrate` recovers an aquifer's conductivity from heads, with the real MODFLOW 6."""

import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from xda.cli import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("mf6") or os.environ.get("XDA_REQUIRE_MODFLOW")), reason="needs mf6"
    ),
]

SIZE, CELL, ERROR = 20, 50.0, 0.05
CENTRES = CELL * (np.arange(SIZE) + 0.5)
#: The row and column of each observation well, counted from 1. Rows run from north to south.
WELLS = [(row, column) for row in range(2, SIZE + 1, 3) for column in range(2, SIZE, 3)]
FILE = """\
members = 24

[parameters.k]
distribution = "lognormal"
median = 5
log_std = 0.8
length_scale = 300
grid = { y = [975, 25, 20], x = [25, 975, 20] }

[model]
folder = "model"
command = "mf6"
fields = { "k.txt" = "k" }

[[observations]]
files = "wells.csv"  # well, x, y, head
value = "head"
error_std = 0.05
output = "heads.csv"

[analysis]
transform = { k = "log" }
localization = 1000
iterations = [64, 16, 4, 1.49]
rng = 1
"""


def blocks(**contents):
    return "".join(
        f"BEGIN {name.replace('_', ' ')}\n{lines}\nEND {name.split('_')[0]}\n"
        for name, lines in contents.items()
    )


def write_model(folder):
    """A confined aquifer in steady state, which recharge feeds and two rivers drain."""
    packages = "dis", "ic", "npf", "chd", "rch", "obs"
    rivers = (f"1 {r} {c} {h}" for r in range(1, SIZE + 1) for c, h in ((1, 12.0), (SIZE, 10.0)))
    wells = (f"W{number} HEAD 1 {row} {column}" for number, (row, column) in enumerate(WELLS))
    files = {
        "mfsim.nam": blocks(
            timing="TDIS6 a.tdis",
            models="GWF6 a.nam a",
            exchanges="",
            solutiongroup_1="IMS6 a.ims a",
        ),
        "a.tdis": blocks(dimensions="NPER 1", perioddata="1.0 1 1.0"),
        "a.ims": blocks(
            nonlinear="OUTER_DVCLOSE 1e-5\nOUTER_MAXIMUM 50",
            linear="INNER_MAXIMUM 200\nINNER_DVCLOSE 1e-6\nINNER_RCLOSE 1e-4\n"
            "LINEAR_ACCELERATION CG",
        ),
        "a.nam": blocks(packages="\n".join(f"{name.upper()}6 a.{name}" for name in packages)),
        "a.dis": blocks(
            dimensions=f"NLAY 1\nNROW {SIZE}\nNCOL {SIZE}",
            griddata=f"DELR\nCONSTANT {CELL}\nDELC\nCONSTANT {CELL}\n"
            "TOP\nCONSTANT 0\nBOTM\nCONSTANT -10",
        ),
        "a.ic": blocks(griddata="STRT\nCONSTANT 11"),
        "a.npf": blocks(griddata="ICELLTYPE\nCONSTANT 0\nK\nOPEN/CLOSE k.txt"),
        "a.chd": blocks(dimensions=f"MAXBOUND {2 * SIZE}", period_1="\n".join(rivers)),
        "a.rch": blocks(options="READASARRAYS", period_1="RECHARGE\nCONSTANT 0.001"),
        "a.obs": blocks(**{"continuous_FILEOUT_heads.csv": "\n".join(wells)}),
    }
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)


def lay_out(case, seed):
    """Write the model, and the heads that it gives for a true field. Returns that field's log."""
    write_model(case / "model")
    grid = xr.DataArray(np.zeros((SIZE, SIZE)), {"y": CENTRES[::-1], "x": CENTRES})
    truth = np.log(5) + 0.8 * xda.random_fields(grid, length_scale=300, rng=seed)
    np.savetxt(case / "model/k.txt", np.exp(truth))
    subprocess.run(["mf6"], cwd=case / "model", check=True, capture_output=True)
    heads = pd.read_csv(case / "model/heads.csv").iloc[0, 1:]
    rows, columns = np.transpose(WELLS) - 1
    noise = ERROR * np.random.default_rng(seed).normal(size=len(heads))
    wells = {"well": heads.index, "x": CENTRES[columns], "y": CENTRES[::-1][rows]}
    pd.DataFrame(wells | {"head": heads.values + noise}).to_csv(case / "wells.csv", index=False)
    (case / "run.toml").write_text(FILE)
    return truth


def errors_of_the_logarithm(case, truth):
    """The RMSE of the members' mean, in each iteration."""
    result = CliRunner().invoke(main, ["calibrate", str(case / "run.toml")])
    assert result.exit_code == 0, result.output
    logarithm = np.log(xda.open_run(case / "run.zarr")["parameters"]["k"])
    return logarithm.da.rmse(truth, dim=["y", "x"]).values


def test_the_error_of_the_conductivitys_logarithm_falls_by_a_third(tmp_path):
    errors = errors_of_the_logarithm(tmp_path, lay_out(tmp_path, seed=0))
    assert errors[-1] < 2 / 3 * errors[0]
