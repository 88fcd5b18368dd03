"""The twin experiment on the slow-fast Lorenz-96 model."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

import xda
from xda.models import ModelFailure, SlowFastLorenz96

INTERVAL, MEMBERS, SPIN_UP = 0.05, 10, 200
#: Each filter's update, and the damping of its model. The truth is never damped.
FILTERS = {
    "EnKF": ("instantaneous", 0.0),
    "EnKF, damping 0.1": ("instantaneous", 0.1),
    "MEnKF": ("mollified", 0.0),
    "IAU": ("iau", 0.0),
    "IAU, damping 1": ("iau", 1.0),
}


class Twin(NamedTuple):
    """A truth, and which of its fields is observed at every second site."""

    coupling: float = 0.1
    observed: str = "slow"
    cycles: int = SPIN_UP + 4000
    seed: int = 0


class Score(NamedTuple):
    """The mean RMSE of each field after the spin-up, and the ensemble's imbalance in each cycle."""

    slow: float
    fast: float
    imbalance: np.ndarray


@lru_cache(maxsize=2)
def simulate(twin: Twin) -> tuple[SlowFastLorenz96, xr.Dataset, xr.Dataset, xr.Dataset]:
    """The model, the truth at every half cycle, its observations and the first ensemble."""
    model, rng = SlowFastLorenz96(coupling=twin.coupling), np.random.default_rng(twin.seed)
    start = model.initial_state(rng)
    start = model.balanced(start.assign({twin.observed: start["slow"]}))
    truth = model.run(start, INTERVAL / 2 * np.arange(2 * twin.cycles + 2))
    seen = truth[twin.observed].isel(time=slice(2, None, 2), x=slice(None, None, 2))
    ensemble = model.balanced(start.da.perturb(MEMBERS, 0.1, rng=rng))
    return model, truth, seen.da.observe(error_std=1.0, rng=rng), ensemble


def assimilate(twin: Twin, name: str, half_width: float, inflation: float) -> xr.DataTree:
    """The run of one of `FILTERS`. The paper's radius r₀ is `half_width`."""
    (model, _, obs, ensemble), (update, damping) = simulate(twin), FILTERS[name]
    return ensemble.enkf.cycle(
        replace(model, damping=damping),
        obs,
        update=update,
        method="continuous",
        localization=2 * half_width,
        inflation=xda.ForecastInflation(inflation, variables="slow"),
        variables=["slow", "fast", "velocity"],
        keep_steps=10 if update == "instantaneous" else False,
        progress=False,
    )


def score(twin: Twin, name: str, half_width: float, inflation: float) -> Score:
    """Score a filter half a cycle after the observations. A run that blew up gets NaN."""
    model, truth, *_ = simulate(twin)
    try:
        run = assimilate(twin, name, half_width, inflation)
    except (ModelFailure, ValueError):  # in the model, or in an analysis of its wreck
        return Score(np.nan, np.nan, np.full(twin.cycles - 1, np.nan))
    states = run.children["analysis"].isel(time=slice(-1))
    if "trajectory" in run:
        states = run.children["trajectory"].isel(time=slice(2, None, 2))
    errors = states.da.rmse(truth, dim="x").isel(time=slice(min(SPIN_UP, twin.cycles // 3), None))
    imbalance = (model.imbalance(states) ** 2).sum("member") ** 0.5
    return Score(float(errors["slow"].mean()), float(errors["fast"].mean()), imbalance.values)
