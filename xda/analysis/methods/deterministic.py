"""Filters that take all observations at once, and add no noise."""

from dataclasses import dataclass

import numpy as np

from xda.analysis.methods.base import BuiltIn
from xda.kernels.ensemble.rational import Rational, inverse_square_root
from xda.kernels.ensemble.transforms import Transform, Whitened, decompose


@dataclass(frozen=True)
class ETKF(BuiltIn):
    """The ensemble transform Kalman filter, with the symmetric square root (Hunt et al. 2007).

    It gives exactly the Kalman mean and covariance of the ensemble. Localized, it is the LETKF.

    Parameters
    ----------
    rotate
        Mix the analysed members by a random rotation that keeps their mean and covariance.

    Examples
    --------
    >>> import xda
    >>> xda.ETKF(rotate=True)
    ETKF(rotate=True)
    """

    def _transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(whitened)
        return spectrum.transform((1 + spectrum.values) ** -0.5)

    def _function(self, largest: float, tolerance: float) -> Rational:
        return inverse_square_root(largest, tolerance)


@dataclass(frozen=True)
class DEnKF(BuiltIn):
    """The deterministic EnKF (Sakov and Oke 2008), which updates anomalies with half the gain.

    The mean is the Kalman mean. The spread is somewhat larger than Kalman's.

    Parameters
    ----------
    rotate
        As for `ETKF`.

    Examples
    --------
    >>> import xda
    >>> xda.DEnKF()
    DEnKF(rotate=False)
    """

    def _transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(whitened)
        return spectrum.transform(0.5 + 0.5 / (1 + spectrum.values))

    def _function(self, largest: float, tolerance: float) -> Rational:
        return Rational(0.5, np.array([0.5]), np.zeros(1))
