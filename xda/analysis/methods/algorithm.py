"""The algorithms behind methods. Users subclass `Method`, so xda's own hooks live here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from xda import kernels
from xda.kernels.ensemble.rational import Rational
from xda.kernels.ensemble.transforms import SAFE_TRACE, Transform, Whitened, decompose
from xda.kernels.random import Streams

if TYPE_CHECKING:
    from xda.analysis.localization.footprints import Footprints
    from xda.kernels.ensemble.neighbours import Neighbours

#: Forming I + SᵀWS costs about trace · 10⁻¹⁶ in accuracy. Past this, columns are solved by SVD.
LARGEST_TRACE = 1e9
#: Single precision loses up to trace · 10⁻⁷ of the spread, so larger traces get double.
SINGLE_PRECISION_TRACE = 1e3
_FEW_MEMBERS = 48
_identity = cache(np.eye)


@dataclass(frozen=True)
class Traits:
    """What the rest of an analysis must know of a method.

    Attributes
    ----------
    is_user_defined
        Its weights are a user's.
    is_random
        It draws random numbers, besides any rotation.
    is_gaussian
        It assumes a Gaussian prior.
    uses_ranks
        It turns the members into probits itself.
    inflates
        Its weights include an inflation of the prior, which `Algorithm.inflation` tells.
    tapers_covariance
        A taper multiplies covariances, so that each observation must keep to its place.
    needs_only_covariance
        It sees the members only through their covariance, and so takes an `AugmentedEnsemble`.
    needs_only_sums
        Its global analysis sees the observations only through sums over them.
    is_serial
        `Algorithm.localize` needs all observations at once.
    """

    is_user_defined: bool = False
    is_random: bool = False
    is_gaussian: bool = True
    uses_ranks: bool = False
    inflates: bool = False
    tapers_covariance: bool = False
    needs_only_covariance: bool = True
    needs_only_sums: bool = False
    is_serial: bool = False


class Algorithm:
    """The analysis of `Whitened` observations by one method, whose options are `method`.

    A subclass needs only `transform`, and is then localized column by column. One that is a
    function of A = I + SᵀWS gets the compiled kernel by offering `function` too.
    """

    traits = Traits()

    def __init__(self, method: Any = None) -> None:
        self.method, self.rotate = method, method is not None and bool(method.rotate)

    def for_analysis(self, streams: Streams, members: int) -> Algorithm:
        """The algorithm for one analysis of so many members. A single state has only its mean."""
        return MeanOnly() if members == 1 and not self.traits.tapers_covariance else self

    def inflation(self, whitened: Whitened) -> float:
        """The factor on the prior anomalies that its transform includes."""
        return 1.0

    def prepare(
        self, whitened: Whitened, streams: Streams, numbers: np.ndarray | None = None
    ) -> Whitened:
        """Add what the method needs for each observation, such as noise.

        If they are only some of those that an analysis uses, `numbers` are their places among all.
        """
        return whitened

    def transform(self, whitened: Whitened) -> Transform:
        """The analysis of all of `whitened`, in ensemble space."""
        raise NotImplementedError

    def globally(self, whitened: Whitened, streams: Streams, repeated: bool) -> Transform:
        """The global analysis. If it is small and `repeated`, the compiled kernel beats LAPACK."""
        count, members = whitened.predicted.shape
        if repeated and members <= _FEW_MEMBERS and count <= 8 * members:
            trace = float(np.vdot(whitened.predicted, whitened.predicted))
            if trace < SAFE_TRACE and (function := self.function(1 + trace, 2e-15)) is not None:
                return Transform(
                    _identity(members),
                    kernels.ensemble.local.increment_matrix(whitened, function),
                )
        return self.transform(whitened)

    def function(self, largest: float, tolerance: float) -> Rational | None:
        """The function of A that multiplies the anomalies, for eigenvalues from 1 to `largest`."""
        return None

    def localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        """Any work in observation space that must precede the update of tiles."""
        return whitened

    def takes_lanes(self, neighbours: Neighbours, whitened: Whitened, trace: float) -> bool:
        """Whether `by_lanes` can do the update, and is the cheaper way."""
        able = trace < LARGEST_TRACE and self.function(2, 1e-6) is not None
        return able and _lanes_are_cheaper(whitened.predicted.shape[1], _nearby(neighbours))

    def precision(self, neighbours: Neighbours, whitened: Whitened, trace: float) -> type:
        """The lowest floating-point precision that a tile needs.

        The kernel sums batches of observations in double precision if need be. Their errors are
        independent, so the trace may then be larger by the root of their number.
        """
        limit = SINGLE_PRECISION_TRACE
        if trace >= limit and self.takes_lanes(neighbours, whitened, trace):
            limit *= (_nearby(neighbours) / 256) ** 0.5
        return np.float32 if trace < limit else np.float64

    def by_lanes(
        self,
        tile: np.ndarray,
        neighbours: Neighbours,
        whitened: Whitened,
        trace: float,
        shares: np.ndarray | None = None,
    ) -> None:
        """Update a tile with the compiled kernel. `shares` may scale each row's taper weights."""
        function = self.function(1 + trace, tolerance := 10 * float(np.finfo(tile.dtype).eps))
        assert function is not None
        mixed = tile.itemsize == 4 and trace >= SINGLE_PRECISION_TRACE
        # Lanczos's method can lose ten times as much to round-off.
        is_mild = tile.itemsize == 8 or 10 * trace < SINGLE_PRECISION_TRACE
        if len(tile) <= 2 and is_mild and shares is None and not whitened.increments.size:
            lanczos = kernels.ensemble.lanczos
            steps = lanczos.most_steps(trace, tolerance)
            if lanczos.is_cheaper(*tile.shape[:2], _nearby(neighbours), steps, function):
                lanczos.transform_rows(tile, neighbours, whitened, function, tolerance, steps)
                return
        exact = tile.astype(float) if mixed else tile
        kernels.ensemble.local.transform_tile(exact, neighbours, whitened, function, shares, mixed)
        if mixed:
            tile[:] = exact

    def update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        """Analyse the anomalies `tile` (rows, N, columns) in place. `trace` bounds tr SᵀWS."""
        if self.takes_lanes(neighbours, whitened, trace):
            self.by_lanes(tile, neighbours, whitened, trace)
            return
        for column in range(tile.shape[2]):
            obs, weight = neighbours.of_column(column)
            if len(obs):
                transform = self.transform(whitened.take(obs).weighted(weight))
                transform.apply(tile[:, :, column].T)


class UserDefined(Algorithm):
    """A method whose `weights` a user wrote. It has the traits of the method that it is `like`."""

    def __init__(self, method: Any, like: Traits, streams: Streams | None = None) -> None:
        super().__init__(method)
        self.traits = replace(like, is_user_defined=True, needs_only_sums=False)
        self._streams = streams

    def for_analysis(self, streams: Streams, members: int) -> Algorithm:
        # Whatever its class would do, the weights are then found column by column.
        return UserDefined(self.method, Traits(), streams)

    def transform(self, whitened: Whitened) -> Transform:
        assert self._streams is not None
        members = whitened.predicted.shape[1]
        scale, rng = (members - 1) ** 0.5, self._streams.generator("weights")
        found = self.method.weights(scale * whitened.predicted.T, scale * whitened.innovation, rng)
        weights, name = np.asarray(found), type(self.method).__name__
        if weights.shape != (members, members) or weights.dtype.kind not in "fiub":
            raise ValueError(
                f"{name}.weights returned {weights.dtype} values of the shape {weights.shape}. It "
                f"must return real numbers as (member, member), here {(members, members)}."
            )
        if not np.isfinite(weights).all():
            raise ValueError(
                f"{name}.weights returned NaN or infinity, for {len(whitened.innovation)} "
                "observations. It must be finite, also where they are few or have no spread."
            )
        return Transform(_identity(members), weights - _identity(members))


class Deflated(Algorithm):
    """Wraps an algorithm that inflates, and takes that inflation out of its transform."""

    def __init__(self, inflating: Algorithm) -> None:
        super().__init__()
        self._inflating = inflating

    def transform(self, whitened: Whitened) -> Transform:
        weights = self._inflating.transform(whitened).matrix() / self._inflating.inflation(whitened)
        return Transform(_identity(len(weights)), weights - _identity(len(weights)))


class Idle(Algorithm):
    """An update with no increments: only inflation and bounds act where the observations reach."""

    def transform(self, whitened: Whitened) -> Transform:
        nothing = np.zeros((whitened.predicted.shape[1], 1))
        return Transform(nothing, nothing)

    def update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        pass


class MeanOnly(Algorithm):
    """The Kalman update of the mean, which leaves the anomalies as they are."""

    traits = Traits(needs_only_sums=True)

    def transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(whitened)
        return spectrum.transform(np.ones(len(spectrum.values)))

    def function(self, largest: float, tolerance: float) -> Rational:
        return Rational(1.0, np.zeros(1), np.zeros(1))


def _nearby(neighbours: Neighbours) -> float:
    """The mean number of observations that a group of columns sees."""
    return len(neighbours.obs) / (len(neighbours.start) - 1)


def _lanes_are_cheaper(members: int, obs: float) -> bool:
    """Whether the kernel beats LAPACK, as it does while its matrices fit the processor's caches."""
    return min(members, obs) <= 512
