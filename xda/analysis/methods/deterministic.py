"""Filters that take all observations at once, and add no noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xda.analysis.methods.algorithm import Algorithm, Traits
from xda.analysis.methods.base import BuiltIn, carries_out
from xda.kernels.ensemble.rational import Rational, inverse_square_root
from xda.kernels.ensemble.transforms import Transform, Whitened, decompose
from xda.keywords import require_number


@dataclass(frozen=True)
class ETKF(BuiltIn):
    """The ensemble transform Kalman filter, with the symmetric square root (Hunt et al. 2007).

    It gives exactly the Kalman mean and covariance of the ensemble. Localized, it is the LETKF.

    Parameters
    ----------
    rotate : bool, optional
        Mix the analysed members by a random rotation that keeps their mean and covariance.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, method=xda.ETKF()).values.round(3)
    array([10.293, 11.   , 11.707])
    """


@carries_out(ETKF)
class SquareRootUpdate(Algorithm):
    """The ETKF's update, which multiplies the anomalies by A^(−½)."""

    traits = Traits(needs_only_sums=True)

    def transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(whitened)
        return spectrum.transform((1 + spectrum.values) ** -0.5)

    def function(self, largest: float, tolerance: float) -> Rational:
        return inverse_square_root(largest, tolerance)


@dataclass(frozen=True, kw_only=True)
class GETKF(ETKF):
    """The gain-form ETKF (Bishop et al. 2017), which tapers the covariance in the vertical.

    The localization's vertical radius then acts between the model's levels. An observation needs
    no vertical position, and so may be an integral over the column, such as a radiance.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.
    share : float, optional
        The taper is cut to the modes that hold this share of its trace. Each mode costs as much
        as another ensemble.
    depths : sequence of float, optional
        A typical depth for each level, where those differ from column to column.

    Raises
    ------
    ValueError
        If `share` is not above 0 and up to 1.
    TypeError
        If it, or a depth, is no number.

    Examples
    --------
    >>> import xda
    >>> xda.GETKF(share=0.95).share
    0.95
    """

    share: float = 0.99
    depths: Sequence[float] | None = None

    def __post_init__(self) -> None:
        require_number("The share of GETKF", self.share, lambda v: 0 < v <= 1, "above 0, up to 1")
        if self.depths is not None:
            object.__setattr__(self, "depths", tuple(np.ravel(self.depths).tolist()))
            for depth in self.depths:
                require_number("A depth of GETKF", depth, lambda v: True, "for each level")


@dataclass(frozen=True)
class DEnKF(BuiltIn):
    """The deterministic EnKF (Sakov and Oke 2008), which updates anomalies with half the gain.

    The mean is the Kalman mean. The spread is somewhat larger than Kalman's.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, method=xda.DEnKF()).values.round(3)
    array([10.25, 11.  , 11.75])
    """


@carries_out(DEnKF)
class HalfGainUpdate(Algorithm):
    """The DEnKF's update, which multiplies the anomalies by (I + A⁻¹) / 2."""

    traits = Traits(needs_only_sums=True)

    def transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(whitened)
        return spectrum.transform(0.5 + 0.5 / (1 + spectrum.values))

    def function(self, largest: float, tolerance: float) -> Rational:
        return Rational(0.5, np.array([0.5]), np.zeros(1))
