"""Lorenz-96 with ten members: the automatic settings against a grid search."""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.experiments.results import Results, each
from xda.models import Lorenz96, ModelFailure


class Case(NamedTuple):
    """A Lorenz-96 case: every `step`-th site observed, and the model's `forcing` (truly 8)."""

    step: int
    forcing: float
    inflations: tuple[float, ...]


CASES = {
    "fully observed": Case(1, 8.0, (1.01, 1.02, 1.03, 1.04, 1.06)),
    "half observed": Case(2, 8.0, (1.01, 1.02, 1.03, 1.04, 1.06)),
    "wrong forcing": Case(1, 7.0, (1.1, 1.15, 1.2, 1.25, 1.3)),
}
RADII, AUTO = (6, 9, 13, 18, 25, 35), ("auto", "auto")
#: A run has lost track if its RMSE over any hundred cycles is above the observations' error.
_LOST = 1.0
#: The defaults of "auto" were set on the seeds below this.
_FIRST_SEED = 100


def twin(case: Case, seed: int, cycles: int, **keywords: object) -> tuple[xr.DataTree, xr.Dataset]:
    """Run one twin experiment, and return the run and its truth."""
    rng = np.random.default_rng(seed + _FIRST_SEED)
    truth = Lorenz96().run(Lorenz96().initial_state(rng), 0.05 * np.arange(cycles + 1))
    obs = truth["state"][1:, :: case.step].da.observe(error_std=1.0, rng=rng)
    ensemble = truth.isel(time=0).da.perturb(keywords.pop("members", 10), 1.0, rng=rng)
    model = Lorenz96(forcing=case.forcing)
    return ensemble.enkf.cycle(model, obs, keep="moments", progress=False, **keywords), truth


def score(
    case: Case, seed: int, cycles: int, radius: float | str, inflation: object
) -> tuple[float, float]:
    """The mean RMSE after a fifth of the run, and the worst over a hundred cycles."""
    try:
        run, truth = twin(case, seed, cycles, localization=radius, inflation=inflation)
    except ModelFailure:
        return np.inf, np.inf
    errors = run["analysis"].da.rmse(truth, dim="x")["state"][cycles // 5 :]
    return float(errors.mean()), float(errors.rolling(time=100).mean().max())


def run(results: Results, quick: bool) -> None:
    """Search a grid of settings on three seeds, and compare its best with "auto" on twenty."""
    cycles, seeds, searched = (250, 1, 1) if quick else (2000, 20, 3)
    axes = results.figure("lorenz96", 12, 6.5).subplots(2, len(CASES))
    for (title, case), (above, below) in zip(CASES.items(), axes.T, strict=True):
        pairs = list(itertools.product(RADII, case.inflations))
        trials: list[tuple[object, ...]] = [
            (case, seed, cycles, *pair) for pair in pairs for seed in range(searched)
        ]
        grid = np.reshape(each(score, trials, title), (len(pairs), searched, 2))[..., 0].mean(1)
        best = pairs[grid.argmin()]
        trials = [(case, seed, cycles, *pair) for pair in (best, AUTO) for seed in range(seeds)]
        fixed, auto = np.reshape(each(score, trials, title), (2, seeds, 2))

        row = f"Lorenz-96, {title}"
        results.add(f"{row}: best radius", None, best[0])
        results.add(f"{row}: best inflation", None, best[1])
        results.add(f"{row}: RMSE with those", None, np.median(fixed[:, 0]))
        results.add(f"{row}: RMSE with auto", None, np.median(auto[:, 0]))
        results.add(f"{row}: auto over best", None, np.median(auto[:, 0]) / np.median(fixed[:, 0]))
        for name, found in (("those", fixed), ("auto", auto)):
            results.add(f"{row}: seeds that lost track with {name}", None, sum(found[:, 1] > _LOST))

        example = twin(case, 0, cycles, localization="auto", inflation="auto")[0]
        example.da.plot.radius(ax=above).set_title(title.capitalize(), loc="left")
        example.da.plot.inflation(ax=below)
        for ax, value in zip((above, below), best, strict=True):
            ax.axhline(value, c="C3", ls="--", label="Best in the grid search")
    axes[0, 0].legend(frameon=False)
