"""The Lorenz systems, stepped by the classical Runge-Kutta scheme.

States are (variables, members), so that the innermost loops run over members.
"""

import numpy as np

from xda.kernels.compiling import kernel

LORENZ_63, LORENZ_96 = 63, 96


@kernel
def tendency(system: int, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    """Fill `rate`. The `parameters` are σ, ρ and β, or the forcing at each site."""
    size, members = state.shape
    if system == LORENZ_63:
        for m in range(members):
            x, y, z = state[0, m], state[1, m], state[2, m]
            rate[0, m] = parameters[0, m] * (y - x)
            rate[1, m] = (parameters[1, m] - z) * x - y
            rate[2, m] = x * y - parameters[2, m] * z
        return
    for i in range(size):
        ahead, behind, before = state[(i + 1) % size], state[i - 1], state[i - 2]
        for m in range(members):
            rate[i, m] = (ahead[m] - before[m]) * behind[m] - state[i, m] + parameters[i, m]


@kernel
def runge_kutta(
    system: int, state: np.ndarray, parameters: np.ndarray, dt: float, steps: int
) -> None:
    """Advance `state` in place."""
    rate, stage, total = np.empty_like(state), np.empty_like(state), np.empty_like(state)
    x, k, trial, slope = state.ravel(), rate.ravel(), stage.ravel(), total.ravel()
    for _ in range(steps):
        for i in range(len(x)):
            trial[i], slope[i] = x[i], 0.0
        for weight, advance in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            tendency(system, stage, parameters, rate)
            for i in range(len(x)):
                slope[i] += weight * k[i]
                trial[i] = x[i] + advance * dt * k[i]
        for i in range(len(x)):
            x[i] += dt / 6 * slope[i]
