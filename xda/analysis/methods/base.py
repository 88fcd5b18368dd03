"""What every method provides."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.kernels.ensemble.transforms import SAFE_TRACE, Transform, Whitened

if TYPE_CHECKING:
    from xda.analysis.localization.footprints import Footprints
    from xda.kernels.ensemble.neighbours import Neighbours
    from xda.kernels.ensemble.rational import Rational
    from xda.kernels.random import Streams

#: Forming I + SᵀWS costs about trace · 10⁻¹⁶ in accuracy. Past this, columns are solved by SVD.
LARGEST_TRACE = 1e9
_FEW_MEMBERS = 48
_identity = cache(np.eye)


@dataclass(frozen=True)
class Method:
    """A way to turn observations into increments.

    A method needs only `_transform`, and is then localized column by column. One that is a
    function of A = I + SᵀWS gets the compiled kernel by offering `_function` too.
    """

    rotate: bool = field(default=False, kw_only=True)

    @property
    def _random(self) -> bool:
        """Whether it draws random numbers."""
        return self.rotate

    def _prepare(self, whitened: Whitened, streams: Streams) -> Whitened:
        """Add what the method needs for each observation, such as noise."""
        return whitened

    def _transform(self, whitened: Whitened) -> Transform:
        """The analysis of all of `whitened`, in ensemble space."""
        raise NotImplementedError

    def _globally(self, whitened: Whitened, streams: Streams, repeated: bool) -> Transform:
        """The global analysis. If it is small and `repeated`, the compiled kernel beats LAPACK."""
        count, members = whitened.predicted.shape
        if repeated and members <= _FEW_MEMBERS and count <= 8 * members:
            trace = float(np.vdot(whitened.predicted, whitened.predicted))
            if trace < SAFE_TRACE and (function := self._function(1 + trace, 2e-15)) is not None:
                return Transform(
                    _identity(members),
                    kernels.ensemble.local.increment_matrix(*whitened, *function),
                )
        return self._transform(whitened)

    def _function(self, largest: float, tolerance: float) -> Rational | None:
        """What multiplies the anomalies, for eigenvalues of A from 1 to `largest`."""
        return None

    def _localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        """Any work in observation space that must precede the update of tiles."""
        return whitened

    def _update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        """Analyse the anomalies `tile` (rows, N, columns) in place. `trace` bounds tr SᵀWS."""
        _, members, columns = tile.shape
        nearby = len(neighbours.obs) / (len(neighbours.start) - 1)
        if trace < LARGEST_TRACE and _lanes_are_cheaper(members, nearby):
            function = self._function(1 + trace, 10 * float(np.finfo(tile.dtype).eps))
            if function is not None:
                predicted, innovation, noise = whitened.astype(tile.dtype)
                noise = noise if noise.size else noise[:0]
                kernels.ensemble.local.transform_tile(
                    tile, tuple(neighbours), predicted, innovation, noise, tuple(function)
                )
                return
        for column in range(columns):
            obs, weight = neighbours.of_column(column)
            if len(obs):
                transform = self._transform(whitened.take(obs).weighted(weight))
                transform.apply(tile[:, :, column].T)


def _lanes_are_cheaper(members: int, obs: float) -> bool:
    """LAPACK wins once the matrices of a vector's lanes no longer fit in the processor's caches."""
    return min(members, obs) <= 512
