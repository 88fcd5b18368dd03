"""The EnKF with perturbed observations."""

from dataclasses import dataclass

import numpy as np

from xda.analysis.methods.algorithm import Algorithm, Traits
from xda.analysis.methods.base import BuiltIn, carries_out
from xda.kernels.ensemble.rational import Rational
from xda.kernels.ensemble.transforms import Transform, Whitened, decompose
from xda.kernels.random import Streams


@dataclass(frozen=True, kw_only=True)
class StochasticEnKF(BuiltIn):
    """The EnKF in which each member sees the observations plus its own noise (Burgers et al. 1998).

    The noise is centred, and is shared by all columns of a local analysis. Where a taper weight
    w raises an error variance to R / w, the noise grows to match.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.
    sampled_errors : bool, optional
        Put the noise's own sample covariance Rₑ in the gain, in place of R. This needs more
        members than there are observations in reach of any point.

    Examples
    --------
    >>> import xda
    >>> xda.StochasticEnKF(sampled_errors=True).sampled_errors
    True
    """

    sampled_errors: bool = False


@carries_out(StochasticEnKF)
class PerturbedUpdate(Algorithm):
    """The stochastic update: each member gets the gain times its own perturbed innovation."""

    def __init__(self, method: StochasticEnKF) -> None:
        super().__init__(method)
        exact = not method.sampled_errors
        self.traits = Traits(is_random=True, needs_only_covariance=exact, needs_only_sums=exact)

    def prepare(
        self, whitened: Whitened, streams: Streams, numbers: np.ndarray | None = None
    ) -> Whitened:
        count, members = whitened.predicted.shape
        numbers = np.arange(count) if numbers is None else numbers
        return whitened._replace(
            increments=observation_noise(numbers, members, streams, "observation noise")
        )

    def transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(_whiten_by_noise(whitened) if self.method.sampled_errors else whitened)
        return spectrum.transform(1 / (1 + spectrum.values))

    def function(self, largest: float, tolerance: float) -> Rational | None:
        return None if self.method.sampled_errors else Rational(0.0, np.ones(1), np.zeros(1))


def observation_noise(
    numbers: np.ndarray, members: int, streams: Streams, purpose: str
) -> np.ndarray:
    """Centred perturbations (obs, members) of the observations `numbers`, as in `Whitened`."""
    noise = np.empty((len(numbers), members))
    for first in range(0, len(numbers), 4096):
        part = slice(first, first + 4096)
        noise[part] = streams.normal(purpose, range(members), numbers[part]).T
    noise -= noise.mean(axis=1, keepdims=True)
    noise /= np.sqrt(members - 1)
    return noise


def _whiten_by_noise(whitened: Whitened) -> Whitened:
    """Change variables so that Rₑ = EEᵀ becomes the identity."""
    count, members = whitened.predicted.shape
    if count >= members:
        raise ValueError(
            f"With {count} observations at once and {members} members, the sampled error "
            "covariance is singular and would collapse the ensemble. Use sampled_errors=False, "
            "a smaller localization radius, or more members."
        )
    root = np.linalg.qr(whitened.increments.T).R.T
    return Whitened(*(np.linalg.solve(root, array) for array in whitened))
