"""The twin experiments, and their score."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

import xda

MODEL = xda.models.Lorenz96(size=40, forcing=8.0, dt=0.01)
#: Model time in six hours, and the climate's mean and variance, from which the filters start.
SIX_HOURS, MEAN, VARIANCE = 0.05, 2.34, 13.0


class Twin(NamedTuple):
    """A twin experiment: `sites` observed every `hours` for `days`, scored after `spin_up` cycles.

    In every six hours the truth gains `constant`, and `amplitude` with a `period` in days.
    """

    sites: int = 40
    hours: int = 6
    days: int = 365
    spin_up: int = 120
    constant: float = 0.0
    amplitude: float = 0.0
    period: float = np.inf


@lru_cache(maxsize=8)
def simulate(twin: Twin, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The truth and its observations."""
    model: xda.models.Lorenz96 | xda.models.Biased = MODEL
    if twin.constant or twin.amplitude:
        period = 4 * SIX_HOURS * twin.period
        model = xda.models.Biased(
            MODEL, SIX_HOURS, constant=twin.constant, amplitude=twin.amplitude, period=period
        )
    rng, cycles = np.random.default_rng(seed), twin.days * 24 // twin.hours
    truth = model.run(MODEL.initial_state(rng), SIX_HOURS * twin.hours / 6 * np.arange(cycles + 1))
    seen = truth.isel(time=slice(1, None), x=slice(None, None, MODEL.size // twin.sites))
    return truth, seen.da.observe(error_std=1.0, rng=rng)


def assimilate(twin: Twin, seed: int, delta: float = 0.0, **keywords: object) -> xr.DataTree:
    """One run, in which the analysis's covariance grows by the share `delta`.

    With `members` it is an ensemble's, with `lag` a smoother's, and with `near` it starts within
    the observations' error of the truth.
    """
    truth, obs = simulate(twin, seed)
    start = xr.full_like(truth.isel(time=0), MEAN)
    keywords |= {"inflation": xda.PosteriorInflation((1 + delta) ** 0.5), "progress": False}
    if members := keywords.pop("members", None):
        ensemble = start.da.perturb(members, VARIANCE**0.5, rng=seed)
        return ensemble.enkf.cycle(MODEL, obs, keep="moments", rng=seed, **keywords)
    if keywords.pop("near", False):
        start = truth.isel(time=0).da.perturb(1, 0.1, rng=seed).isel(member=0)
        keywords["covariance"] = 1.0
    verb = start.kalman.smooth if "lag" in keywords else start.kalman.cycle
    return verb(MODEL, obs, **{"covariance": VARIANCE} | keywords)


@dataclass(frozen=True)
class Twins:
    """Repeats each experiment for `seeds`, with a `share` of its scored length."""

    seeds: range
    share: float

    def shortened(self, twin: Twin) -> Twin:
        """The twin experiment, cut to `share` of its scored length."""
        unscored = twin.spin_up * twin.hours // 24
        return twin._replace(days=unscored + round(self.share * (twin.days - unscored)))

    def score(self, twin: Twin, delta: float = 0.0, **keywords: object) -> float:
        """The median of the time-mean RMSE, or NaN if that run blew up."""
        twin, scores = self.shortened(twin), []
        for seed in self.seeds:
            try:
                run = assimilate(twin, seed, delta, **keywords)
            except xda.models.ModelFailure:
                scores.append(np.inf)
                continue
            estimate = run["smoothed" if "lag" in keywords else "analysis"]
            errors = estimate.da.rmse(simulate(twin, seed)[0], dim="x")["state"]
            scores.append(float(errors[twin.spin_up :].mean()))
        return median(scores)


def median(scores: list[float]) -> float:
    """The median of scores in which infinity is a run that blew up, or NaN if most runs did."""
    middle = float(np.median(scores))
    return middle if np.isfinite(middle) else np.nan
