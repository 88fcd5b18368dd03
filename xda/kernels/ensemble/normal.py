"""The standard normal distribution, for kernels."""

import math
from functools import cache

import numpy as np

from xda.kernels.compiling import kernel

#: Probabilities are kept within 10⁻¹² of 0 and 1, and so probits within this.
FARTHEST = 7.0345
_STEPS, _DEGREE = 16, 7


@kernel
def cdf(z: float) -> float:
    """Φ(z)."""
    return 0.5 * math.erfc(-z * 0.7071067811865476)


@kernel
def log_cdf(z: float) -> float:
    """ln Φ(z), also where Φ underflows."""
    return math.log(cdf(z)) if z > -30 else -z * z / 2 - math.log(-z) - 0.9189385332 - z**-2


@kernel
def quantile(p: float) -> float:
    """Φ⁻¹(p), by two of Halley's steps from formula 26.2.22 of Abramowitz and Stegun (1964)."""
    tail = max(min(p, 1 - p), 1e-300)
    t = math.sqrt(-2 * math.log(tail))
    z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2):
        step = (cdf(z) - tail) * 2.5066282746310002 * math.exp(z * z / 2)
        z -= step / (1 + z * step / 2)
    return z if p < 0.5 else -z


@cache
def taylor_table() -> np.ndarray:
    """The coefficients of Φ's series about points from −8 to 8, for `tabled_cdf`."""
    from scipy.special import eval_hermitenorm, factorial, ndtr

    z, order = np.arange(-8 * _STEPS, 8 * _STEPS + 1)[:, None] / _STEPS, np.arange(_DEGREE)
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return np.hstack([ndtr(z), eval_hermitenorm(order, -z) * density / factorial(order + 1)])


@kernel
def tabled_cdf(z: float, table: np.ndarray) -> float:
    """Φ(z) to round-off for |z| ≤ 8, several times as quickly as `cdf`."""
    at = np.uint64(z * _STEPS + (8 * _STEPS + 0.5))
    h = z - (np.int64(at) - 8 * _STEPS) / _STEPS
    total = table[at, _DEGREE]
    for k in range(_DEGREE - 1, -1, -1):
        total = total * h + table[at, k]
    return total
