"""Filters that take observations one at a time, in the order of the table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.analysis.methods.algorithm import Algorithm, Traits
from xda.analysis.methods.base import BuiltIn, carries_out
from xda.kernels.ensemble.transforms import Transform, Whitened, decompose

if TYPE_CHECKING:
    from xda.analysis.localization.footprints import Footprints
    from xda.kernels.ensemble.neighbours import Neighbours
    from xda.kernels.random import Streams


@dataclass(frozen=True)
class Serial(BuiltIn):
    """The serial square-root filter, which the literature derives twice under two names."""


@carries_out(Serial)
class SerialUpdate(Algorithm):
    """The serial update: each observation updates the state, and the later ones' predictions."""

    traits = Traits(tapers_covariance=True, is_serial=True)

    def transform(self, whitened: Whitened) -> Transform:
        # Every step stays in the span of the predicted anomalies, which may be far below N.
        basis = decompose(whitened).basis
        rank = basis.shape[1]
        matrix, mean = np.eye(rank), np.zeros(rank)
        kernels.ensemble.serial.sweep_ensemble_space(
            whitened.predicted @ basis, whitened.innovation, matrix, mean
        )
        return Transform(basis, basis @ (matrix - np.eye(rank)) + mean)

    def localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        predicted, innovation = whitened.predicted.copy(), whitened.innovation.copy()
        increments = np.empty_like(predicted)
        for pairs in footprints.later_pairs():
            kernels.ensemble.serial.sweep_observations(predicted, innovation, increments, *pairs)
        return Whitened(predicted, innovation, increments)

    def update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        predicted, _, increments = whitened.astype(tile.dtype)
        kernels.ensemble.serial.regress_tile(tile, tuple(neighbours), predicted, increments)


@dataclass(frozen=True)
class EAKF(Serial):
    """The serial ensemble adjustment Kalman filter (Anderson 2003), as in DART.

    Localization multiplies each observation's covariance with the state, and with the later
    observations. Without it, the mean and covariance are exactly Kalman's.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, method=xda.EAKF()).values.round(3)
    array([10.293, 11.   , 11.707])
    """


@dataclass(frozen=True)
class EnSRF(Serial):
    """The serial ensemble square-root filter (Whitaker and Hamill 2002).

    Its update is algebraically that of `EAKF`, so the two give the same members.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.

    Examples
    --------
    >>> import xda
    >>> xda.EnSRF()
    EnSRF(rotate=False)
    """
