"""The EnKF with perturbed observations."""

from dataclasses import dataclass

import numpy as np

from xda.analysis.methods.base import Method
from xda.kernels.random import Streams
from xda.kernels.rational import Rational
from xda.kernels.transforms import Evidence, Transform, decompose


@dataclass(frozen=True, kw_only=True)
class StochasticEnKF(Method):
    """The EnKF in which each member sees the observations plus its own noise (Burgers et al. 1998).

    The noise is centred, and is shared by all columns of a local analysis. Where a taper weight
    w raises an error variance to R / w, the noise grows to match.

    Parameters
    ----------
    sampled_errors
        Put the noise's own sample covariance Rₑ in the gain, in place of R. This needs more
        members than there are observations in reach of any point.
    rotate
        As for `ETKF`.

    Examples
    --------
    >>> import xda
    >>> xda.StochasticEnKF(sampled_errors=True).sampled_errors
    True
    """

    sampled_errors: bool = False

    @property
    def _random(self) -> bool:
        return True

    def _prepare(self, evidence: Evidence, streams: Streams) -> Evidence:
        count, members = evidence.predicted.shape
        return evidence._replace(
            increments=observation_noise(count, members, streams, "observation noise")
        )

    def _transform(self, evidence: Evidence) -> Transform:
        spectrum = decompose(_whiten_by_noise(evidence) if self.sampled_errors else evidence)
        return spectrum.transform(1 / (1 + spectrum.values))

    def _function(self, largest: float, tolerance: float) -> Rational | None:
        return None if self.sampled_errors else Rational(0.0, np.ones(1), np.zeros(1))


def observation_noise(count: int, members: int, streams: Streams, purpose: str) -> np.ndarray:
    """Centred perturbations (count, members), scaled as in `Evidence`."""
    noise = np.empty((count, members))
    for first in range(0, count, 4096):
        index = np.arange(first, min(first + 4096, count))
        noise[index] = streams.normal(purpose, range(members), index).T
    noise -= noise.mean(axis=1, keepdims=True)
    noise /= np.sqrt(members - 1)
    return noise


def _whiten_by_noise(evidence: Evidence) -> Evidence:
    """Change variables so that Rₑ = EEᵀ becomes the identity."""
    count, members = evidence.predicted.shape
    if count >= members:
        raise ValueError(
            f"With {count} observations at once and {members} members, the sampled error "
            "covariance is singular and would collapse the ensemble. Use sampled_errors=False, "
            "a smaller localization radius, or more members."
        )
    root = np.linalg.qr(evidence.increments.T).R.T
    return Evidence(*(np.linalg.solve(root, array) for array in evidence))
