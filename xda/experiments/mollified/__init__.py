"""Instantaneous, mollified and incremental updates on a model with fast waves.

After Bergemann and Reich (2010), whose six figures it draws.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import xarray as xr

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
_STYLES = {
    "EnKF": "C3o-",
    "EnKF, damping 0.1": "C1o--",
    "MEnKF": "C0s-",
    "IAU": "C2^-",
    "IAU, damping 1": "C4v--",
}
#: Larger errors than this are runs that lost track.
_TOP = 1.0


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
        _draw_sweep(results, name, title, errors)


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
    _draw_free_imbalance(results, curves)
    _draw_snapshot(results, start)


def _imbalance(results: Results, cycles: int, seeds: int) -> None:
    names = ("EnKF", "MEnKF", "IAU")
    cases = [(Twin(cycles=cycles, seed=s), name, 2, 1.02) for name in names for s in range(seeds)]
    found = np.reshape([one.imbalance for one in each(score, cases, "Imbalance")], (3, seeds, -1))
    late = np.median(found[..., -100:].mean(axis=2), axis=1)
    for name, value in zip(names, late, strict=True):
        results.add(f"δ = 0.1, {name}, r₀ = 2: imbalance in the last 100 cycles", None, value)
    _draw_imbalance(results, dict(zip(names, found[:, 0], strict=True)))


def _draw_free_imbalance(results: Results, curves: Mapping[float, xr.DataArray]) -> None:
    """Draw Figure 1: the imbalance of free runs, for each ε."""
    ax = results.figure("1-free-imbalance", 7, 3.8).subplots()
    for epsilon, curve in curves.items():
        ax.semilogy(curve["time"][1:], curve[1:], lw=0.7, label=f"ε = {epsilon}")
    ax.set(xlabel="Time", ylabel="Imbalance ‖x − Lh‖")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))


def _draw_snapshot(results: Results, state: xr.Dataset) -> None:
    """Draw Figure 2: the slow and the fast field of a balanced state."""
    ax = results.figure("2-balanced-state", 7, 3.5).subplots()
    ax.plot(state["x"], state["slow"], "o-", ms=3, label="Slow field x")
    ax.plot(state["x"], state["fast"], "s--", ms=3, label="Balanced field h")
    ax.set(xlabel="Site")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))


def _draw_imbalance(results: Results, curves: Mapping[str, np.ndarray]) -> None:
    """Draw Figure 4: each filter's imbalance from cycle to cycle."""
    ax = results.figure("4-imbalance", 7, 3.8).subplots()
    for name, curve in curves.items():
        ax.plot(np.arange(1, len(curve) + 1), curve, _STYLES[name][:2], lw=0.9, label=name)
    ax.set(xlabel="Cycle", ylabel="Imbalance of the whole ensemble", ylim=(0, None))
    ax.legend(frameon=False)


def _draw_sweep(results: Results, name: str, title: str, errors: xr.DataArray) -> None:
    """Draw Figure 3, 5 or 6: the RMSE by radius, from `errors` (filter, half_width, field)."""
    figure, widths = results.figure(name, 10, 4), errors["half_width"].values
    for ax, field in zip(figure.subplots(1, 2, sharey=True), "xh", strict=True):
        for method, style in _STYLES.items():
            shown = errors.sel(filter=method, field=field).fillna(_TOP).clip(max=_TOP)
            ax.plot(widths, shown, style, ms=5, mfc="none", label=method, clip_on=False)
        ax.set(xlabel="Half-width r₀", ylabel=f"RMSE of {field}", ylim=(0, _TOP), xticks=widths)
    figure.suptitle(f"{title}. Errors above {_TOP:g}, and runs that blew up, are drawn at the top.")
    figure.axes[0].legend(frameon=False, loc="lower left", ncols=2)
