"""Instantaneous, mollified and incremental updates on a model with fast waves.

After Bergemann and Reich (2010), whose six figures it draws.
"""

import itertools

import numpy as np
import xarray as xr

from xda.experiments.mollified import figures
from xda.experiments.mollified.twin import FILTERS, Score, Twin, score
from xda.experiments.results import Results, each
from xda.models import SlowFastLorenz96

#: The mean and the standard deviation of x that the paper gives for each coupling.
CLIMATE = {0.1: (2.32, 3.68), 0.5: (1.80, 3.67), 1.0: (1.48, 3.69)}
SETTINGS = {
    "δ = 0.1": ("3-weak-coupling", Twin()),
    "δ = 0.5": ("5-strong-coupling", Twin(coupling=0.5)),
    "(x + h) / 2 observed": ("6-mixed-observations", Twin(observed="blend")),
}
HALF_WIDTHS, INFLATIONS = (1, 2, 4, 8, 12), (1.01, 1.02, 1.03, 1.05)


def run(results: Results, quick: bool) -> None:
    """Run the experiment. `quick` has 60 cycles for the paper's 4,200, and tunes no inflation."""
    _free_runs(results, 100 if quick else 1000)
    _imbalance(results, 200 if quick else 500, 1 if quick else 3)
    for title, (name, twin) in SETTINGS.items():
        cases = list(itertools.product(FILTERS, HALF_WIDTHS))
        best = [1.02] * len(cases) if quick else _tune(twin._replace(cycles=600, seed=1), cases)
        twin = twin._replace(cycles=60) if quick else twin
        arguments = [(twin, *case, factor) for case, factor in zip(cases, best, strict=True)]
        scores: list[Score] = each(score, arguments, title)
        for (_, method, radius, factor), found in zip(arguments, scores, strict=True):
            row = f"{title}, {method}, r₀ = {radius}"
            results.add(f"{row}: inflation", None, factor)
            results.add(f"{row}: RMSE of x", None, found.slow)
            results.add(f"{row}: RMSE of h", None, found.fast)
        errors = xr.DataArray(
            np.reshape([found[:2] for found in scores], (len(FILTERS), -1, 2)),
            {"filter": list(FILTERS), "half_width": list(HALF_WIDTHS), "field": ["x", "h"]},
        )
        figures.sweep(results, name, title, errors)


def _tune(twin: Twin, cases: list[tuple[str, int]]) -> list[float]:
    """The inflation with the least error in x, on a shorter run of another truth."""
    trials = [(twin, *case, factor) for case in cases for factor in INFLATIONS]
    errors = np.reshape([found.slow for found in each(score, trials, "Tuning")], (len(cases), -1))
    return [INFLATIONS[best] for best in np.nan_to_num(errors, nan=np.inf).argmin(axis=1)]


def _free_runs(results: Results, length: int) -> None:
    for coupling, published in CLIMATE.items():
        model = SlowFastLorenz96(coupling=coupling)
        x = model.run(model.initial_state(rng=0), 0.25 * np.arange(4 * length + 1))["slow"]
        results.add(f"δ = {coupling:g}: mean of x", published[0], x.mean())
        results.add(f"δ = {coupling:g}: standard deviation of x", published[1], x.std())

    start, unforced = SlowFastLorenz96().initial_state(rng=0), SlowFastLorenz96(forcing=0, drag=0)
    energy = unforced.energy(unforced.run(start, [0, 1]))
    results.add("Relative drift of energy in one time unit", None, abs(energy[1] / energy[0] - 1))

    curves = {}
    for epsilon in (0.01, 0.005, 0.0025, 0.00125):
        model = SlowFastLorenz96(epsilon=epsilon, dt=min(epsilon, 0.0025))
        curves[epsilon] = model.imbalance(model.run(start, 0.01 * np.arange(1001)))
        results.add(f"Free run, ε = {epsilon}: imbalance", None, curves[epsilon].mean())
    figures.free_imbalance(results, curves)
    figures.snapshot(results, start)


def _imbalance(results: Results, cycles: int, seeds: int) -> None:
    names = ("EnKF", "MEnKF", "IAU")
    cases = [(Twin(cycles=cycles, seed=s), name, 2, 1.02) for name in names for s in range(seeds)]
    found = np.reshape([one.imbalance for one in each(score, cases, "Imbalance")], (3, seeds, -1))
    late = np.median(found[..., -100:].mean(axis=2), axis=1)
    for name, value in zip(names, late, strict=True):
        results.add(f"δ = 0.1, {name}, r₀ = 2: imbalance in the last 100 cycles", None, value)
    figures.imbalance(results, dict(zip(names, found[:, 0], strict=True)))
