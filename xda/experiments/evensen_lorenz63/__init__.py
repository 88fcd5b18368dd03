"""The weak-constraint inverse, the ensemble smoother and the EnKF on Lorenz-63 (Evensen 1997)."""

import numpy as np

from xda.experiments.evensen_lorenz63 import figures
from xda.experiments.evensen_lorenz63.twin import (
    DT,
    Q,
    Twin,
    estimate,
    rmse,
    sampled_variance,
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
            figures.estimates(results, name, twin, {title: panels[title] for title in titles})
    curves = {
        f"{name}, {method}": {n: errors[name, f"{method}, N = {n}"] for n in SIZES[method]}
        for method in ("EnKF", "ES")
        for name in "AB"
    }
    figures.ensemble_size(results, curves)
    _strong_constraint(results)


def _strong_constraint(results: Results) -> None:
    misfit = strong_constraint_misfit(Twin("A", 0, 15))
    costs = {end: misfit.isel(obs=12 * end - 1) for end in (2, 8, 10, 15)}
    for end, cost in costs.items():
        minima = (np.diff(np.sign(np.diff(cost.values))) > 0).sum()
        results.add(f"Strong constraint, window of {end}: local minima", None, minima)
    figures.strong_constraint(results, costs)
