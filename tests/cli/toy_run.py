"""A run of `toy_model` by `xda cycle`, and the same run in Python."""

import shutil
import sys

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import xda
from tests.cli import toy_model
from xda.cli import main

RNG = np.random.default_rng(0)
START, DAYS = np.datetime64("2020-01-01", "us"), pd.date_range("2020-01-02", periods=3)
TEMP, MEMORY = RNG.normal(5, 1, (2, 4, toy_model.SIZE)) * [[[1]], [[0.01]]]
OBS = pd.DataFrame(
    {
        "time": START + np.array([0, 2, 9, 12, 24, 29, 43, 48, 55, 71], "m8[h]"),
        "x": RNG.uniform(0, 12, 10).round(2),
        "temp": RNG.normal(5, 1, 10).round(2),
    }
)
FILE = f"""\
start = 2020-01-01
stop = 2020-01-04
every = "1D"

[model]
members = "members/*"
command = [{sys.executable!r}, "{{here}}/toy model.py"]
restarts = {{ "in/*.nc" = "out/*.nc" }}
carried = {{ "in/steps.txt" = "out/steps.txt" }}
templates = {{ "input.nml" = "input.nml.in" }}
history = "history_*.nc"
history_names = {{ temp = "theta" }}

[[observations]]
files = "obs/{{date:%Y%m%d}}.csv"
value = "temp"
error_std = 0.5

[analysis]
variables = ["temp"]
localization = 4
inflation = 1.1
rng = 1
"""


class Toy:
    dt = "6h"

    def __call__(self, state, start, stop):
        temp, memory = state["temp"].values, state["memory"].values
        for _ in range((stop - start) // np.timedelta64(6, "h")):
            temp, memory = toy_model.step(temp, memory)
        return state.copy(data={"temp": temp, "memory": memory})


def in_python(verb="cycle", model=None, **keywords):
    dims, x = ("member", "x"), ("x", np.arange(12.0), {"modulo": 12})
    ensemble = xr.Dataset({"temp": (dims, TEMP), "memory": (dims, MEMORY)}, {"x": x, "time": START})
    ensemble["memory"].attrs["xda_carried"] = int(
        "smoother" not in keywords or keywords["smoother"] == "enks"
    )
    obs = xda.observations("temp", OBS["temp"], error_std=0.5, x=OBS["x"], time=OBS["time"])
    usual = {"variables": "temp", "localization": 4, "inflation": 1.1, "rng": 1, "times": DAYS}
    return getattr(ensemble.enkf, verb)(model or Toy(), obs, **usual | keywords)


def lay_out(folder):
    for number, fields in enumerate(zip(TEMP, MEMORY, strict=True)):
        toy_model.write_restart(folder / f"members/m{number}/in", 0, *fields, 0)
    (folder / "obs").mkdir()
    for day, rows in OBS.groupby(OBS["time"].dt.strftime("%Y%m%d")):
        rows.to_csv(folder / f"obs/{day}.csv", index=False)
    shutil.copy(toy_model.__file__, folder / "toy model.py")
    text = "start = {start:%Y-%m-%d %H:%M:%S}\nhours = {hours}\nto = out\nother = ${HOME} {a}\n"
    (folder / "input.nml.in").write_text(text)
    (folder / "run.toml").write_text(FILE)
    return folder


def edit(case, old, new, name="run.toml"):
    text = (case / name).read_text()
    assert old in text
    (case / name).write_text(text.replace(old, new) if old else f"{text}{new}\n")


def cycle(case, *flags, fails=False):
    result = CliRunner().invoke(
        main, ["cycle", str(case / "run.toml"), *flags], catch_exceptions=False
    )
    assert result.exit_code == fails, result.output
    return result.output


def members_of(case, group="analysis", store="run.zarr"):
    return xda.open_run(case / store)[group]["temp"].values


def everything_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
