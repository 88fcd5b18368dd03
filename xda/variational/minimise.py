"""Minimisers of a cost. Each reports every control that it reaches, the last included."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xda.variational.chains import hybrid_step
from xda.variational.costs import Cost

#: Methods that use only gradients are tested for convergence once in this many iterations.
_TEST_EVERY = 100
#: Annealing starts where J's barriers of this height are no obstacle, and takes so many steps at
#: each temperature.
_HOTTEST, _STEPS = 100.0, 4


class Search(NamedTuple):
    """The inputs of a minimiser. `tolerance` is in standard deviations, as `distance` gives."""

    cost: Cost
    iterations: int
    tolerance: float
    report: Callable[[np.ndarray], None]
    rng: np.random.Generator


def distance(cost: Cost, control: np.ndarray) -> float:
    """How far the minimum seems to be, in standard deviations of the estimate's error."""
    gradient = cost.gradient(control)
    return math.sqrt(max(gradient @ cost.curvature(control).solve(gradient), 0))


def _backtrack(cost: Cost, control: np.ndarray, step: np.ndarray, slope: float) -> float:
    """A backtracking line search: the largest share 2⁻ᵏ of `step` that lowers J enough, or zero."""
    before = cost(control)
    shares = (0.5**k for k in range(40))
    return next((s for s in shares if cost(control + s * step) < before - 0.2 * s * slope), 0.0)


def gauss_newton(search: Search, control: np.ndarray) -> np.ndarray:
    """Newton's method, with the model and the operator linearised in the Hessian."""
    cost = search.cost
    for _ in range(search.iterations):
        gradient = cost.gradient(control)
        step = -cost.curvature(control).solve(gradient)
        slope = -float(gradient @ step)
        if slope < search.tolerance**2 or not (share := _backtrack(cost, control, step, slope)):
            break
        search.report(control := control + share * step)
    return control


def gradient_descent(search: Search, control: np.ndarray) -> np.ndarray:
    """Steepest descent, with a step that grows for as long as it is accepted."""
    cost, rate = search.cost, 1.0
    for number in range(1, search.iterations + 1):
        gradient = cost.gradient(control)
        step = -rate * cost.scale**2 * gradient
        if not (share := _backtrack(cost, control, step, -float(gradient @ step))):
            break
        rate *= 1.25 * share
        search.report(control := control + share * step)
        if number % _TEST_EVERY == 0 and distance(cost, control) < search.tolerance:
            break
    return control


def lbfgs(search: Search, control: np.ndarray) -> np.ndarray:
    """The limited-memory quasi-Newton method, from SciPy."""
    cost, start, count = search.cost, control, 0
    # SciPy's line search cannot step back from infinity.
    too_high = 1e6 * (1 + cost(start))

    def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        trial = start + cost.scale * scaled
        if (value := cost(trial)) > too_high:
            return too_high, np.zeros(len(trial))
        return value, 2 * cost.scale * cost.gradient(trial)

    def note(scaled: np.ndarray) -> None:
        nonlocal control, count
        control, count = start + cost.scale * scaled, count + 1
        search.report(control)
        if count % _TEST_EVERY == 0 and distance(cost, control) < search.tolerance:
            raise StopIteration

    options = {"maxiter": search.iterations, "maxfun": 2**30, "ftol": 1e-15, "gtol": 0}
    if search.iterations:
        origin = np.zeros(len(start))
        minimize(evaluate, origin, jac=True, method="L-BFGS-B", callback=note, options=options)
    return control


def annealing(search: Search, control: np.ndarray) -> np.ndarray:
    """Metropolis steps on exp(−J/2θ) while θ falls to 1, and then Gauss-Newton.

    If Gauss-Newton alone ends lower, its result is taken.
    """
    cost, step = search.cost, 0.1
    polish = search._replace(iterations=METHODS["gauss-newton"][1])
    direct = gauss_newton(polish._replace(report=lambda control: None), control)
    hottest = max(_HOTTEST, cost(direct) / len(control))
    for temperature in np.geomspace(hottest, 1, search.iterations):
        mass = cost.curvature(control)
        for _ in range(_STEPS):
            control, accepted = hybrid_step(cost, control, mass, step, search.rng, temperature)
            step = min(step * (1.1 if accepted else 0.6), 0.3)
        search.report(control)
    control = gauss_newton(polish, control)
    if cost(direct) < cost(control):
        search.report(control := direct)
    return control


#: Each method, and the iterations that it may take by default.
METHODS: dict[str, tuple[Callable[[Search, np.ndarray], np.ndarray], int]] = {
    "gauss-newton": (gauss_newton, 200),
    "lbfgs": (lbfgs, 10_000),
    "gradient": (gradient_descent, 10_000),
    "annealing": (annealing, 50),
}
