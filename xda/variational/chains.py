"""Hybrid Monte Carlo (Duane et al. 1987), with the Gauss-Newton Hessian as the mass matrix.

With that mass, a Gaussian posterior makes every direction an oscillator of period 2π. A path of
about a quarter of that gives a draw that is nearly independent of the last.
"""

import math

import numpy as np

from xda.forecasting.failures import ModelFailure
from xda.kernels.covariance.banded import Banded
from xda.variational.costs import Cost

_LEAPS, _STEP, _BURN_IN = 16, 0.1, 20
#: Where the step must shrink, paths get more leaps, up to this many.
_MOST_LEAPS = 128


def hybrid_step(
    cost: Cost,
    control: np.ndarray,
    mass: Banded,
    step: float,
    rng: np.random.Generator,
    temperature: float = 1.0,
) -> tuple[np.ndarray, bool]:
    """One Metropolis step on exp(−J / 2 `temperature`), and whether it moved."""
    leaps = min(max(_LEAPS, round(_LEAPS * _STEP / step)), _MOST_LEAPS)
    step *= rng.uniform(0.7, 1.1)
    momentum = math.sqrt(temperature) * mass.correlate(rng.standard_normal(len(control)))
    threshold = cost(control) + momentum @ mass.solve(momentum)
    threshold += 2 * temperature * rng.exponential()
    trial = control
    try:
        with np.errstate(all="ignore"):
            momentum = momentum - step / 2 * cost.gradient(trial)
            for leap in range(leaps, 0, -1):
                trial = trial + step * mass.solve(momentum)
                if not np.isfinite(trial).all():
                    return control, False
                momentum = momentum - (step if leap > 1 else step / 2) * cost.gradient(trial)
            accepted = bool(cost(trial) + momentum @ mass.solve(momentum) < threshold)
    except ModelFailure:
        accepted = False
    return trial if accepted else control, accepted


def chain(
    cost: Cost, control: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw `count` trajectories by a chain from a minimum. Also returns the acceptance rate."""
    mass, step = cost.curvature(control), _STEP
    for _ in range(_BURN_IN):
        control, accepted = hybrid_step(cost, control, mass, step, rng)
        step = min(step * (1.05 if accepted else 0.7), _STEP)
    paths, moves = [], 0
    for _ in range(count):
        control, accepted = hybrid_step(cost, control, mass, step, rng)
        paths.append(cost.path(control))
        moves += accepted
    return np.array(paths), moves / count
