"""Analyses in which the arithmetic is the smaller part."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import xarray as xr
from analysis_parts.methods import in_turns
from analysis_parts.table import at_most
from reference import fastest

import xda

IMPORTS = "import dask.array, numpy as np, xarray as xr"
FIRST = """
import xda
values = np.random.default_rng(0).normal(size=(20, 30, 30))
prior = xr.DataArray(values, {"y": range(30), "x": range(30)}, ("member", "y", "x"), "temp")
obs = xda.observations("temp", 1.0, error_std=1.0, x=np.arange(30), y=np.arange(30))
prior.enkf.analyze(obs, localization=8)
"""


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


def first_analysis(table):
    """The first local analysis in a new process, beyond importing xarray and dask"""
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}

        def timed(code, repeats):
            command = [sys.executable, "-c", code]
            return fastest(lambda: subprocess.run(command, env=variables, check=True), repeats)[1]

        imports = timed(IMPORTS, 3)
        for name, repeats, limit in (("Cold cache", 1, 30), ("Warm cache", 3, 2)):
            seconds = timed(IMPORTS + FIRST, repeats) - imports
            table.row(name, seconds, "", at_most(seconds, limit, "{:.1f} s"))
