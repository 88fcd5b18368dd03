"""Analyses in which the arithmetic is the smaller part."""

import itertools
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from analysis_parts.methods import in_turns
from analysis_parts.table import at_most
from reference import fastest, smooth_fields

import xda

README = Path(__file__).parents[3] / "README.md"


def global_analysis(table):
    """A global ETKF of 10⁷ variables, 64 members and 10⁵ observations, in float32"""
    rng, axis = np.random.default_rng(0), np.arange(1000.0)
    values = rng.standard_normal((64, 10, 1000, 1000), np.float32)
    prior = xr.DataArray(values, {"y": axis, "x": axis}, ("member", "layer", "y", "x"), "temp")
    x, y = rng.uniform(0, 999, (2, 10**5))
    obs = xda.observations("temp", 0.0, error_std=1.0, x=x, y=y, layer=0)
    matrix = rng.standard_normal((64, 64), np.float32)
    product = fastest(lambda: (matrix @ values.reshape(64, -1)).shape)[1]
    seconds = fastest(lambda: prior.enkf.analyze(obs).shape)[1]
    table.row("One matrix product", product)
    table.row("ETKF", seconds, "", at_most(seconds / product, 3, "{:.2f} products"))


def small_analysis(table):
    """40 variables, all observed, and 20 members"""
    truth = xda.models.Lorenz96().initial_state(rng=0)
    prior, obs = truth.da.perturb(20, 1.0, rng=1), truth.da.observe(error_std=1.0, rng=2)
    plain = fastest(lambda: prior - prior.mean("member"), 500)[1]
    table.row('ds - ds.mean("member")', plain)
    for name, radius in (("Global ETKF", None), ("Local ETKF", 10)):
        seconds = fastest(lambda r=radius: prior.enkf.analyze(obs, localization=r), 500)[1]
        table.row(name, seconds, "", at_most(seconds / plain, 5, "{:.1f}× as long"))


def labelled_model(table):
    """A cycle of Lorenz-96 with 24 members: built in, and as a function of labelled data"""
    model, cycles = xda.models.Lorenz96(), 500
    truth = model.run(model.initial_state(rng=0), 0.05 * np.arange(cycles + 1))
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
    prior = truth.isel(time=0).da.perturb(24, 0.03, rng=2)

    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    def function(state, start, stop):
        x, step = state["state"].values, stop - start
        slopes = [tendency(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(tendency(x + share * step * slopes[-1]))
        return state.copy(data={"state": x + step * np.average(slopes, 0, [1, 2, 2, 1])})

    cycle = partial(prior.enkf.cycle, obs=obs, inflation=1.02, progress=False)
    seconds = in_turns({one: partial(cycle, one) for one in (model, function)})
    table.row("Built in", seconds[model] / cycles)
    extra = 1e3 * (seconds[function] - seconds[model]) / cycles
    table.row("A function", seconds[function] / cycles, f"{extra:.2f} ms more")


def first_run(table):
    """The README's twin experiment in a new process, while its kernels compile and afterwards"""
    blocks = re.findall(r"```python\n(.*?)```", README.read_text(), re.DOTALL)
    command = [sys.executable, "-c", next(block for block in blocks if "Lorenz96" in block)]
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        variables.pop("PYTHONDONTWRITEBYTECODE", None)
        run = partial(subprocess.run, command, env=variables, check=True, capture_output=True)
        first, later = fastest(run, 1)[1], fastest(run)[1]
    table.row("A later run", later)
    table.row("The first run", first, "", at_most(first / later, 2.5, "{:.1f}× as long"))


def stored_run(table):
    """300 cycles of 37 × 49 cells, 100 members and 137 observations, in memory and with store="""
    rng, cycles = np.random.default_rng(0), 300
    grid = {"lat": np.linspace(15, 60, 37), "lon": np.linspace(225, 315, 49)}
    noise = xr.DataArray(smooth_fields(rng, (100, 37, 49)).astype(float), grid, ("member", *grid))
    prior = noise.to_dataset(name="temp").assign_coords(time=0.0)
    places = {dim: np.tile(rng.uniform(*axis[[1, -2]], 137), cycles) for dim, axis in grid.items()}
    times = np.repeat(1.0 + np.arange(cycles), 137)
    obs = xda.observations("temp", rng.normal(size=len(times)), error_std=1.0, time=times, **places)
    cycle = partial(prior.enkf.cycle, lambda state, *_: (state + noise) / 2, obs, progress=False)
    for keep in ("moments", "members"):
        with tempfile.TemporaryDirectory() as folder:
            stores = (f"{folder}/{number}.zarr" for number in itertools.count())
            calls = {"memory": partial(cycle, keep=keep)}
            calls["store"] = lambda: cycle(keep=keep, store=next(stores))  # noqa: B023
            seconds = in_turns(calls, 3)
        ratio = at_most(seconds["store"] / seconds["memory"], 1.5, "{:.2f}× as long")
        table.row(f"A cycle in memory, {keep}", seconds["memory"] / cycles)
        table.row(f"A stored cycle, {keep}", seconds["store"] / cycles, "", ratio)
