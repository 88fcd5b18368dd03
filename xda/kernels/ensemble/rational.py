"""Functions of a matrix as sums of shifted inverses, which need no eigenvectors."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np


class Rational(NamedTuple):
    """f(A) = constant · I + Σⱼ gains[j] (A + shifts[j] I)⁻¹."""

    constant: float
    gains: np.ndarray
    shifts: np.ndarray


def inverse_square_root(largest: float, tolerance: float) -> Rational:
    """A^(−½) to a relative `tolerance`, for eigenvalues between 1 and `largest`."""
    return _quadrature(2.0 ** max(1, math.ceil(math.log2(largest))), tolerance)


@cache
def _quadrature(condition: float, tolerance: float) -> Rational:
    """The midpoint rule for (2/π) ∫ (A + t²)⁻¹ dt with t = sn/cn (Hale et al. 2008)."""
    from scipy.special import ellipj, ellipkm1

    terms = math.ceil(math.log(4 / tolerance) * (math.log(condition) + 2.8) / (2 * math.pi**2))
    step = ellipkm1(1 / condition) / terms
    sn, cn, _, _ = ellipj((np.arange(terms) + 0.5) * step, 1 - 1 / condition)
    shifts = (sn / cn) ** 2
    # cn loses digits near its zero, so the upper shifts come from σ(K − u) = κ / σ(u).
    half = terms // 2
    shifts[terms - half :] = condition / shifts[:half][::-1]
    gains = 2 * step / math.pi * np.sqrt((1 + shifts) * (1 + shifts / condition))
    return Rational(0.0, gains, shifts)
