"""The weak-constraint inverse, the ensemble smoother and the EnKF on Lorenz-63 (Evensen 1997)."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda.experiments.evensen_lorenz63.twin import (
    DT,
    Q,
    Twin,
    estimate,
    rmse,
    sampled_variance,
    simulate,
    strong_constraint_misfit,
)
from xda.experiments.results import Results, each

INVERSE, RESCUED = "weak constraint", "weak constraint from an EnKS"
EKF, PERFECT_EKF = "EKF", "EKF with no model error"
SIZES = {"EnKF": (5, 10, 30, 100, 1000), "ES": (500, 1000), "EnKS": (1000,)}
#: Each title, with the arguments of `estimate`.
METHODS: dict[str, tuple[str, int | dict[str, object] | None]] = {
    **{f"{name}, N = {n}": (name.lower(), n) for name, sizes in SIZES.items() for n in sizes},
    EKF: ("ekf", {"model_error": DT * Q}),
    PERFECT_EKF: ("ekf", {}),
    INVERSE: ("inverse", None),
    RESCUED: ("inverse", {"first_guess": "enks"}),
    "weak constraint from the truth": ("inverse", {"first_guess": "truth"}),
    "weak constraint by L-BFGS": ("inverse", {"method": "lbfgs"}),
    "weak constraint by gradient descent": ("inverse", {"method": "gradient", "iterations": 3000}),
    "weak constraint with the printed smoothing": ("inverse", {"smoothing": 1e-3}),
}
#: An estimate with an RMSE below this has missed no transition.
ON_TRACK = 0.7


def run(results: Results, quick: bool) -> None:
    """Report medians of 7 seeds (20 for the rescue). `quick` has one, and a fifth of the window."""
    end, seeds = (8, 1) if quick else (40, 7)
    cases = [
        (Twin(name, seed, end), title)
        for name in "AB"
        for title in METHODS
        for seed in range(20 if title == RESCUED and name == "B" and not quick else seeds)
    ]
    found = each(estimate, [(twin, *METHODS[title]) for twin, title in cases], "Estimates")
    by_case = dict(zip(cases, found, strict=True))
    errors: dict[tuple[str, str], list[float]] = {}
    spreads: dict[tuple[str, str], list[float]] = {}
    for (twin, title), one in by_case.items():
        errors.setdefault((twin.name, title), []).append(rmse(twin, one))
        spreads.setdefault((twin.name, title), []).append(float(one.da.spread()["state"]))
    for name, title in errors:
        results.add(f"{name}, {title}: RMSE", None, np.median(errors[name, title]))
        results.add(f"{name}, {title}: spread", None, np.median(spreads[name, title]))
    for title in (INVERSE, RESCUED):
        share = np.mean(np.less(errors["B", title], ON_TRACK))
        results.add(f"B, {title}: share of draws with RMSE below {ON_TRACK}", None, share)

    twins = [Twin(name, 0, end) for name in "AB"]
    sampled = each(sampled_variance, [(twin, 100 if quick else 600) for twin in twins], "Chains")
    for twin, variance in zip(twins, sampled, strict=True):
        panels = {t: (by_case[twin, t], by_case[twin, t]["state_spread"] ** 2) for t in METHODS}
        ratio = variance.mean() / panels[INVERSE][1].mean()
        results.add(f"{twin.name}, hybrid Monte Carlo: variance over the Hessian's", None, ratio)
        panels[INVERSE] = by_case[twin, INVERSE], variance
        shown: dict[str, tuple[str, ...]] = {twin.name: (INVERSE, "ES, N = 1000", "EnKF, N = 1000")}
        shown |= {"ekf": (PERFECT_EKF, EKF)} if twin.name == "A" else {"rescue": (INVERSE, RESCUED)}
        for name, titles in shown.items():
            _draw_estimates(results, name, twin, {title: panels[title] for title in titles})
    curves = {
        f"{name}, {method}": {n: errors[name, f"{method}, N = {n}"] for n in SIZES[method]}
        for method in ("EnKF", "ES")
        for name in "AB"
    }
    _draw_ensemble_size(results, curves)
    _strong_constraint(results)


def _strong_constraint(results: Results) -> None:
    misfit = strong_constraint_misfit(Twin("A", 0, 15))
    costs = {end: misfit.isel(obs=12 * end - 1) for end in (2, 8, 10, 15)}
    for end, cost in costs.items():
        minima = (np.diff(np.sign(np.diff(cost.values))) > 0).sum()
        results.add(f"Strong constraint, window of {end}: local minima", None, minima)
    _draw_strong_constraint(results, costs)


def _draw_estimates(
    results: Results, name: str, twin: Twin, panels: Mapping[str, tuple[xr.Dataset, xr.DataArray]]
) -> None:
    """Plot each estimate of x with the truth and the observations, and its error variance below."""
    truth, obs, _ = simulate(twin)
    seen, time = obs.isel(obs=obs["x"] == 0), truth["time"]
    figure = results.figure(name, 11, 3.3 * len(panels))
    axes = figure.subplots(2 * len(panels), sharex=True, height_ratios=[2, 1] * len(panels))
    for above, below, (title, (found, variance)) in zip(
        axes[::2], axes[1::2], panels.items(), strict=True
    ):
        above.plot(time, truth["state"].sel(x=0), "--", c="0.3", lw=0.9, label="Truth")
        above.plot(time, found["state"].sel(x=0), c="C0", lw=1.3, label="Estimate")
        above.plot(seen["time"], seen["value"], "D", c="C3", ms=2.5, label="Observations")
        above.set(ylabel="x", ylim=(-25, 25), xlim=(0, twin.end))
        above.set_title(f"Experiment {twin.name}: {title}", loc="left")
        below.plot(time, variance.sel(x=0), c="C0", lw=0.9)
        below.set(ylabel="Error variance", ylim=(0, None))
    axes[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97))
    axes[-1].set_xlabel("Time")


def _draw_ensemble_size(results: Results, curves: Mapping[str, Mapping[int, list[float]]]) -> None:
    """Plot each method's RMSE by its number of members, with the range of the seeds."""
    ax = results.figure("ensemble-size", 6.5, 4).subplots()
    for title, curve in curves.items():
        low, middle, high = np.quantile(list(curve.values()), [0, 0.5, 1], axis=1)
        ax.errorbar(list(curve), middle, [middle - low, high - middle], marker="o", label=title)
    ax.set(xscale="log", xlabel="Members", ylabel="RMSE: median and range", ylim=(0, None))
    ax.legend(frameon=False)


def _draw_strong_constraint(results: Results, costs: Mapping[int, xr.DataArray]) -> None:
    """Plot the strong constraint's cost along one direction, for each length of window."""
    axes = results.figure("strong-constraint", 11, 3).subplots(1, len(costs))
    for ax, (end, cost) in zip(axes, costs.items(), strict=True):
        ax.plot(cost["shift"], cost, lw=0.7)
        ax.set(xlabel="Error in the first x")
        ax.set_title(f"Window of {end}", loc="left")
    axes[0].set_ylabel("The observations' cost")
