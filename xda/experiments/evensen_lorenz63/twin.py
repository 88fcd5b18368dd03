"""The twin experiments A and B, and each method's estimate at every step."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

import xda

DT, VARIANCE, SMOOTHING = 1 / 60, 2.0, 1e-5
MODEL = xda.models.Lorenz63(dt=DT)
START = (1.508870, -1.531271, 25.46091)
Q = np.array([[0.1491, 0.1505, 0.0007], [0.1505, 0.9048, 0.0014], [0.0007, 0.0014, 0.9180]])
#: The model's steps between observations.
EVERY = {"A": 15, "B": 30}
INVERSE = {
    "covariance": VARIANCE,
    "model_error": xda.ModelError(DT * Q, every_step=True),
    "residual": "centred",
    "smoothing": SMOOTHING,
}


class Twin(NamedTuple):
    """Experiment `name`, from time 0 to `end`, with the random draws of `seed`."""

    name: str
    seed: int
    end: int = 40


@lru_cache(maxsize=4)
def simulate(twin: Twin) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The truth, its observations, and the guess at the start."""
    start, every = MODEL.initial_state(rng=0), EVERY[twin.name]
    start["state"].values = np.array(START)
    truth = MODEL.run(start, DT * np.arange(60 * twin.end + 1))
    rng = np.random.default_rng(twin.seed)
    obs = truth.isel(time=slice(every, None, every)).da.observe(error_std=VARIANCE**0.5, rng=rng)
    return truth, obs, start.da.perturb(1, VARIANCE**0.5, rng=rng).isel(member=0)


def estimate(twin: Twin, method: str, option: int | dict[str, object] | None = None) -> xr.Dataset:
    """The estimate with its spread. `option` is the members, or else a method's keywords."""
    truth, obs, guess = simulate(twin)
    common = {"times": truth["time"].values, "rng": twin.seed, "progress": False}
    given = option if isinstance(option, dict) else {}
    if method == "inverse":
        keywords = INVERSE | given
        if keywords.get("first_guess") == "truth":
            keywords["first_guess"] = truth
        run = guess.variational.solve(MODEL, obs, rng=twin.seed, **keywords)
    elif method == "ekf":
        run = guess.kalman.cycle(MODEL, obs, covariance=VARIANCE, **common, **given)
    else:
        ensemble = guess.da.perturb(option, VARIANCE**0.5, rng=twin.seed)
        common |= {"method": "stochastic", "model_error": DT * Q, "keep": "moments"}
        if method == "enkf":
            run = ensemble.enkf.cycle(MODEL, obs, **common)
        else:
            lag = 60 if method == "enks" else None
            run = ensemble.enkf.smooth(MODEL, obs, smoother=method, lag=lag, **common)
    return run["smoothed" if "smoothed" in run.children else "analysis"].to_dataset()


def rmse(twin: Twin, found: xr.Dataset) -> float:
    """The RMSE of an estimate, over all variables and all steps."""
    return float(found.da.rmse(simulate(twin)[0])["state"])


def sampled_variance(twin: Twin, members: int) -> xr.DataArray:
    """The weak constraint's error variance, by hybrid Monte Carlo."""
    _, obs, guess = simulate(twin)
    draws = guess.variational.sample(MODEL, obs, members=members, rng=twin.seed, **INVERSE)
    return draws["state"].var("member", ddof=1)


def strong_constraint_misfit(twin: Twin) -> xr.DataArray:
    """The observations' cost up to each time, as the first x is moved by `shift`."""
    truth, obs, _ = simulate(twin)
    shifts = xr.DataArray(np.linspace(-1, 1, 2001), dims="member")
    starts = truth.isel(time=0) + shifts * (truth["x"] == 0)
    seen = MODEL.run(starts, np.append(0, np.unique(obs["time"]))).da.innovations(obs)
    squares = ((seen["predicted"] - seen["value"]) / seen["error_std"]) ** 2
    return squares.cumsum("obs").assign_coords(time=seen["time"], shift=shifts)
