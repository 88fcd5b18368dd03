"""The Lorenz systems, stepped by the classical Runge-Kutta scheme.

States are (variables, members), so that the innermost loops run over members.
"""

import numpy as np

from xda.kernels.compiling import kernel, part

#: The code of Lorenz-63 as a `system`. Any other code is Lorenz-96.
LORENZ_63 = 63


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


@part
def _tangent(system: int, state: np.ndarray, parameters: np.ndarray, rate: np.ndarray) -> None:
    """Fill `rate` with the first member's tendency, and its linearisation for the others."""
    size, members = state.shape
    if system == LORENZ_63:
        x, y, z = state[0, 0], state[1, 0], state[2, 0]
        sigma, rho, beta = parameters[0, 0], parameters[1, 0], parameters[2, 0]
        rate[0, 0], rate[1, 0], rate[2, 0] = sigma * (y - x), (rho - z) * x - y, x * y - beta * z
        for m in range(1, members):
            dx, dy, dz = state[0, m], state[1, m], state[2, m]
            rate[0, m] = sigma * (dy - dx) + parameters[0, m] * (y - x)
            rate[1, m] = (rho - z) * dx + (parameters[1, m] - dz) * x - dy
            rate[2, m] = dx * y + x * dy - beta * dz - parameters[2, m] * z
        return
    for i in range(size):
        ahead, behind, before = state[(i + 1) % size], state[i - 1], state[i - 2]
        gap, carrier = ahead[0] - before[0], behind[0]
        for m in range(members):
            advection = (ahead[m] - before[m]) * carrier + gap * behind[m]
            rate[i, m] = advection - state[i, m] + parameters[i, m]
        rate[i, 0] -= gap * carrier


@kernel
def runge_kutta(
    system: int, state: np.ndarray, parameters: np.ndarray, dt: float, steps: int, linear: bool
) -> None:
    """Advance `state` in place. If `linear`, members past the first are perturbations of it."""
    rate, stage, total = np.empty_like(state), np.empty_like(state), np.empty_like(state)
    x, k, trial, slope = state.ravel(), rate.ravel(), stage.ravel(), total.ravel()
    for _ in range(steps):
        for i in range(len(x)):
            trial[i], slope[i] = x[i], 0.0
        for weight, advance in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            if linear:
                _tangent(system, stage, parameters, rate)
            else:
                tendency(system, stage, parameters, rate)
            for i in range(len(x)):
                slope[i] += weight * k[i]
                trial[i] = x[i] + advance * dt * k[i]
        for i in range(len(x)):
            x[i] += dt / 6 * slope[i]


@kernel
def _transposed(
    system: int, state: np.ndarray, parameters: np.ndarray, weight: np.ndarray, out: np.ndarray
) -> None:
    """out = (∂ tendency / ∂ state)ᵀ weight, each member at its own state."""
    size, members = state.shape
    if system == LORENZ_63:
        for m in range(members):
            a, b, c = weight[0, m], weight[1, m], weight[2, m]
            sigma, x = parameters[0, m], state[0, m]
            out[0, m] = (parameters[1, m] - state[2, m]) * b + state[1, m] * c - sigma * a
            out[1, m] = sigma * a - b + x * c
            out[2, m] = -x * b - parameters[2, m] * c
        return
    for i in range(size):
        ahead, further = (i + 1) % size, (i + 2) % size
        for m in range(members):
            out[i, m] = (
                weight[i - 1, m] * state[i - 2, m]
                - weight[further, m] * state[ahead, m]
                + weight[ahead, m] * (state[further, m] - state[i - 1, m])
                - weight[i, m]
            )


@kernel
def adjoint(
    system: int,
    state: np.ndarray,
    parameters: np.ndarray,
    dt: float,
    steps: int,
    sensitivity: np.ndarray,
) -> None:
    """Take `sensitivity` back, in place, through the steps of `runge_kutta` from `state`."""
    size, members = state.shape
    path, stages = np.empty((steps, size, members)), np.empty((4, size, members))
    now, rate, pulled = state.copy(), np.empty_like(state), np.empty_like(state)
    for step in range(steps):
        path[step] = now
        runge_kutta(system, now, parameters, dt, 1, False)
    weights, advances = (1.0, 2.0, 2.0, 1.0), (0.5, 0.5, 1.0, 0.0)
    for step in range(steps - 1, -1, -1):
        stages[0] = path[step]
        for j in range(3):
            tendency(system, stages[j], parameters, rate)
            stages[j + 1] = path[step] + advances[j] * dt * rate
        after = sensitivity.copy()
        pulled[:] = 0
        for j in range(3, -1, -1):
            weight = dt / 6 * weights[j] * after + advances[j] * dt * pulled
            _transposed(system, stages[j], parameters, weight, pulled)
            sensitivity += pulled
