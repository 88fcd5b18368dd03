"""The finite-size filter, which finds its own inflation."""

import math
from dataclasses import dataclass

import numpy as np

from xda.analysis.methods.algorithm import Algorithm, Traits
from xda.analysis.methods.base import BuiltIn, carries_out
from xda.kernels.ensemble.transforms import Spectrum, Transform, Whitened, decompose

#: The logarithms of the variance factors among which the lowest cost is first sought.
_TRIALS = np.linspace(-1, 12, 131)


@dataclass(frozen=True)
class EnKFN(BuiltIn):
    """The ETKF with a prior that allows for the ensemble's sampling error (Bocquet 2011).

    That amounts to an inflation which each analysis works out from its own innovations or, if it
    is local, each column. It does not make up for a model's errors.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.

    Examples
    --------
    >>> import xda
    >>> xda.EnKFN(rotate=True)
    EnKFN(rotate=True)
    """


@carries_out(EnKFN)
class FiniteSizeUpdate(Algorithm):
    """The ETKF, after the inflation that best explains the innovations."""

    traits = Traits(inflates=True, needs_only_covariance=False, needs_only_sums=True)

    def inflation(self, whitened: Whitened) -> float:
        return math.sqrt(_variance_factor(decompose(whitened), whitened.predicted.shape[1]))

    def transform(self, whitened: Whitened) -> Transform:
        members, spectrum = whitened.predicted.shape[1], decompose(whitened)
        rho = _variance_factor(spectrum, members)
        factor, identity = rho**0.5, np.eye(members)
        wider = spectrum._replace(
            values=rho * spectrum.values, innovation=factor * spectrum.innovation
        )
        weights = wider.transform((1 + wider.values) ** -0.5).matrix()
        return Transform(identity, factor * weights - identity)


def _variance_factor(spectrum: Spectrum, members: int) -> float:
    """The ρ that minimises the dual cost dᵀ(I + ρSSᵀ)⁻¹d + a/ρ + c ln ρ.

    a = 1 + 1/N and c = N/(N − 1) alone would deflate. As in Bocquet et al. (2015), they are moved
    together as the observations weaken, so that ρ is 1 when they say nothing.
    """
    values, squares = np.maximum(spectrum.values, 0), spectrum.innovation**2
    unseen = 1 - (values / (1 + values)).sum() / members
    correction = (1 - members**-2) ** (unseen / 2)
    a, c = (1 + 1 / members) / correction, members / (members - 1) * correction

    rho = np.exp(_TRIALS)
    cost = a / rho + c * _TRIALS - (1 / (1 / rho[:, None] + values)) @ squares
    log = start = float(_TRIALS[cost.argmin()])
    for _ in range(4):
        inverse = np.exp(-log)
        pull = squares * inverse / (inverse + values) ** 2
        slope = c - a * inverse - pull.sum()
        curvature = a * inverse - pull @ ((inverse - values) / (inverse + values))
        if curvature > 0:
            log = min(max(log - slope / curvature, start - 0.1), start + 0.1)
    return float(np.exp(log))
