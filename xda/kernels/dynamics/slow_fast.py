"""The slow-fast Lorenz-96 model, by a time-symmetric splitting. Arrays are (members, sites)."""

from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel


class Constants(NamedTuple):
    """The model's parameters, which `xda.models.SlowFastLorenz96` explains."""

    forcing: float
    drag: float
    coupling: float
    epsilon: float
    alpha: float
    damping: float
    dt: float


@kernel
def _wrap(ring: np.ndarray) -> None:
    """Site l is at l + 2. Copy the two last sites before the first, and the first after them."""
    ring[0], ring[1], ring[-1] = ring[-3], ring[-2], ring[2]


@kernel
def _kick(c: Constants, x: np.ndarray, h: np.ndarray, v: np.ndarray) -> None:
    """Half a step of ε² v̇ = x − Lh, between two quarter steps of damping."""
    kept, rate = np.exp(-c.damping * c.dt / 4), c.dt / 2 / c.epsilon**2
    for i in range(len(v)):
        curvature = h[i + 3] - 2 * h[i + 2] + h[i + 1]
        v[i] = kept * (kept * v[i] + rate * (x[i + 2] - h[i + 2] + c.alpha**2 * curvature))


@kernel
def _drift(c: Constants, h: np.ndarray, v: np.ndarray) -> None:
    """Half a step of ḣ = v."""
    for i in range(len(v)):
        h[i + 2] += c.dt / 2 * v[i]
    _wrap(h)


@kernel
def _midpoint(
    c: Constants, x: np.ndarray, h: np.ndarray, middle: np.ndarray, rate: np.ndarray
) -> None:
    """A step of x with h frozen, by the implicit midpoint rule: Euler's guess and three sweeps."""
    for i in range(len(x)):
        middle[i] = x[i]
    for _ in range(4):
        for i in range(len(rate)):
            own = (middle[i + 3] - middle[i]) * middle[i + 1]
            mixed = middle[i + 1] * h[i + 3] - middle[i] * h[i + 1]
            advection = (1 - c.coupling) * own + c.coupling * mixed
            rate[i] = advection - c.drag * middle[i + 2] + c.forcing
        for i in range(len(rate)):
            middle[i + 2] = x[i + 2] + c.dt / 2 * rate[i]
        _wrap(middle)
    for i in range(len(rate)):
        x[i + 2] += c.dt * rate[i]
    _wrap(x)


@kernel
def advance(
    constants: tuple[float, ...], slow: np.ndarray, fast: np.ndarray, speed: np.ndarray, steps: int
) -> np.ndarray:
    """The three fields after some steps, as (3, members, sites)."""
    c, (members, size) = Constants(*constants), slow.shape
    result = np.empty((3, members, size))
    x, h, middle, rate = np.empty(size + 3), np.empty(size + 3), np.empty(size + 3), np.empty(size)
    for m in range(members):
        v = result[2, m]
        for i in range(size):
            x[i + 2], h[i + 2], v[i] = slow[m, i], fast[m, i], speed[m, i]
        _wrap(x)
        _wrap(h)
        for _ in range(steps):
            _kick(c, x, h, v)
            _drift(c, h, v)
            _midpoint(c, x, h, middle, rate)
            _drift(c, h, v)
            _kick(c, x, h, v)
        for i in range(size):
            result[0, m, i], result[1, m, i] = x[i + 2], h[i + 2]
    return result
