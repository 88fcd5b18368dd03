"""The standard normal distribution, for kernels."""

import math

import numpy as np

from xda.kernels.compiling import kernel

#: Probabilities are kept within 10⁻¹² of 0 and 1, and so probits within this.
FARTHEST = 7.0345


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


def series(reach: float) -> np.ndarray:
    """P, such that Φ(z) = ½ + z P(2 z² / `reach`² − 1) to round-off for |z| ≤ `reach`.

    Unlike `cdf`, that runs on whole vectors.
    """
    from scipy.special import erf

    def slope(t: np.ndarray) -> np.ndarray:
        z = reach * np.sqrt((t + 1) / 2)
        return erf(z / math.sqrt(2)) / (2 * z)

    chebyshev, count = np.polynomial.chebyshev, math.ceil(5 + 4 * reach)
    nodes = chebyshev.chebpts1(count)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, slope(nodes), count - 1))
