"""What every method provides."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING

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


class Method:
    """The base of analysis methods. For one of your own, subclass it and define `weights`.

    It then works with every keyword: globally or locally, on dask, and in any run. A subclass of
    a built-in method that defines `weights` is run by those too.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> class MeanOnly(xda.Method):
    ...     def weights(self, anomalies, innovation, rng):
    ...         identity = np.eye(len(anomalies))
    ...         precision = (len(anomalies) - 1) * identity + anomalies @ anomalies.T
    ...         return identity + np.linalg.solve(precision, anomalies @ innovation)
    >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
    >>> obs = xda.observations("temp", 12.0, error_std=1.0)
    >>> prior.enkf.analyze(obs, method=MeanOnly()).values.round(6)
    array([10., 11., 12.])
    """

    rotate: bool = False
    #: Whether its weights hold an inflation of the prior, which `_inflation` tells.
    _inflates = False
    #: Whether it assumes a Gaussian prior, and whether it works on probits of its own.
    _gaussian, _ranks = True, False
    #: Whether a taper multiplies covariances, so that each observation must keep to its place.
    _tapers_covariance = False

    def __init__(self, *, rotate: bool = False) -> None:
        self.rotate = rotate or self.rotate

    def weights(
        self, anomalies: np.ndarray, innovation: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The matrix w (member, member), such that posterior = prior mean + w @ prior anomalies.

        A local analysis calls it for each column with the observations in reach, perhaps from
        several threads or processes, so it must keep nothing between calls.

        Parameters
        ----------
        anomalies : numpy.ndarray (member, obs)
            The inflated members' predictions less their mean, times √taper / error_std.
        innovation : numpy.ndarray (obs,)
            The observed values less that mean, scaled alike.
        rng : numpy.random.Generator
            For any random draws. All columns of one analysis get the same stream.

        Returns
        -------
        numpy.ndarray (member, member)
            w, which must be finite. The identity leaves the members as they are.

        Raises
        ------
        NotImplementedError
            Unless a subclass defines it.

        Examples
        --------
        >>> import numpy as np, xda
        >>> class Unchanged(xda.Method):
        ...     def weights(self, anomalies, innovation, rng):
        ...         return np.eye(len(anomalies))
        >>> Unchanged().weights(np.zeros((2, 1)), np.ones(1), np.random.default_rng(0)).shape
        (2, 2)
        """
        raise NotImplementedError

    @property
    def _own(self) -> bool:
        """Whether its weights are a user's."""
        return type(self).weights is not BuiltIn.weights

    @property
    def _random(self) -> bool:
        """Whether it is known to draw random numbers."""
        return self.rotate

    @property
    def _stacks(self) -> bool:
        """Whether it sees the members only through their covariance. See `AugmentedEnsemble`."""
        return self._gaussian and not self._inflates

    @property
    def _sweeps(self) -> bool:
        """Whether `_localize` needs all observations at once."""
        return self._tapers_covariance

    @property
    def _condenses(self) -> bool:
        """Whether its global analysis sees the observations only through sums over them."""
        return False

    def _bound(self, streams: Streams) -> Method:
        """What carries out one analysis by this method."""
        return _ByWeights(self, streams, rotate=self.rotate) if self._own else self

    def _inflation(self, whitened: Whitened) -> float:
        """The factor on the prior anomalies that its transform includes."""
        return 1.0

    def _prepare(
        self, whitened: Whitened, streams: Streams, numbers: np.ndarray | None = None
    ) -> Whitened:
        """Add what the method needs for each observation, such as noise.

        If they are only some of those that an analysis uses, `numbers` are their places among all.
        """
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
                    kernels.ensemble.local.increment_matrix(whitened, function),
                )
        return self._transform(whitened)

    def _function(self, largest: float, tolerance: float) -> Rational | None:
        """What multiplies the anomalies, for eigenvalues of A from 1 to `largest`."""
        return None

    def _localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        """Any work in observation space that must precede the update of tiles."""
        return whitened

    def _takes_lanes(self, neighbours: Neighbours, whitened: Whitened, trace: float) -> bool:
        """Whether `_by_lanes` can do the update, and is the cheaper way."""
        able = trace < LARGEST_TRACE and self._function(2, 1e-6) is not None
        return able and _lanes_are_cheaper(whitened.predicted.shape[1], _nearby(neighbours))

    def _precision(self, neighbours: Neighbours, whitened: Whitened, trace: float) -> type:
        """The least that a tile needs.

        The kernel sums batches of observations in double precision if need be. Their errors are
        independent, so the trace may then be larger by the root of their number.
        """
        limit = SINGLE_PRECISION_TRACE
        if trace >= limit and self._takes_lanes(neighbours, whitened, trace):
            limit *= (_nearby(neighbours) / 256) ** 0.5
        return np.float32 if trace < limit else np.float64

    def _by_lanes(
        self,
        tile: np.ndarray,
        neighbours: Neighbours,
        whitened: Whitened,
        trace: float,
        shares: np.ndarray | None = None,
    ) -> None:
        """`_update` by the compiled kernel. Each row's weights may have a factor, in `shares`."""
        function = self._function(1 + trace, 10 * float(np.finfo(tile.dtype).eps))
        assert function is not None
        mixed = tile.itemsize == 4 and trace >= SINGLE_PRECISION_TRACE
        exact = tile.astype(float) if mixed else tile
        kernels.ensemble.local.transform_tile(exact, neighbours, whitened, function, shares, mixed)
        if mixed:
            tile[:] = exact

    def _update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        """Analyse the anomalies `tile` (rows, N, columns) in place. `trace` bounds tr SᵀWS."""
        if self._takes_lanes(neighbours, whitened, trace):
            self._by_lanes(tile, neighbours, whitened, trace)
            return
        for column in range(tile.shape[2]):
            obs, weight = neighbours.of_column(column)
            if len(obs):
                transform = self._transform(whitened.take(obs).weighted(weight))
                transform.apply(tile[:, :, column].T)


@dataclass(frozen=True)
class BuiltIn(Method):
    """A method that works on `Whitened` observations.

    It needs only `_transform`, and is then localized column by column. One that is a function of
    A = I + SᵀWS gets the compiled kernel by offering `_function` too.
    """

    rotate: bool = field(default=False, kw_only=True)

    def weights(
        self, anomalies: np.ndarray, innovation: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The method's weights for these observations, as `Method.weights` defines them.

        Parameters
        ----------
        anomalies : numpy.ndarray (member, obs)
            The predictions less their mean, over error_std.
        innovation : numpy.ndarray (obs,)
            The observed values less that mean, scaled alike.
        rng : numpy.random.Generator
            For any random draws.

        Returns
        -------
        numpy.ndarray (member, member)
            w, such that posterior = prior mean + w @ prior anomalies.

        Raises
        ------
        ValueError
            If the method's options do not suit these observations, as too few Euler steps do.

        Examples
        --------
        >>> import numpy as np, xda
        >>> anomalies = np.array([[-1.0], [0.0], [1.0]])
        >>> w = xda.DEnKF().weights(anomalies, np.array([2.0]), np.random.default_rng(0))
        >>> (w @ anomalies).ravel().round(6)
        array([0.25, 1.  , 1.75])
        """
        streams, scale = Streams.from_rng(rng), (len(anomalies) - 1) ** -0.5
        predicted = np.ascontiguousarray(np.transpose(anomalies), float) * scale
        whitened = Whitened(predicted, np.multiply(innovation, scale), predicted[:, :0])
        return self._globally(self._prepare(whitened, streams), streams, False).matrix()


@dataclass(frozen=True)
class _ByWeights(BuiltIn):
    """A user's method, in one analysis."""

    method: Method
    streams: Streams

    def _transform(self, whitened: Whitened) -> Transform:
        members = whitened.predicted.shape[1]
        scale, rng = (members - 1) ** 0.5, self.streams.generator("weights")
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


@dataclass(frozen=True)
class Deflated(BuiltIn):
    """A method less the inflation that it includes."""

    method: Method

    def _transform(self, whitened: Whitened) -> Transform:
        weights = self.method._transform(whitened).matrix() / self.method._inflation(whitened)
        return Transform(_identity(len(weights)), weights - _identity(len(weights)))


@dataclass(frozen=True)
class Idle(BuiltIn):
    """No increments, so that only inflation and bounds act where the observations reach."""

    def _transform(self, whitened: Whitened) -> Transform:
        nothing = np.zeros((whitened.predicted.shape[1], 1))
        return Transform(nothing, nothing)

    def _update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        pass


@dataclass(frozen=True)
class MeanOnly(BuiltIn):
    """The Kalman update of the mean, which leaves the anomalies as they are."""

    @property
    def _condenses(self) -> bool:
        return True

    def _transform(self, whitened: Whitened) -> Transform:
        spectrum = decompose(whitened)
        return spectrum.transform(np.ones(len(spectrum.values)))

    def _function(self, largest: float, tolerance: float) -> Rational:
        return Rational(1.0, np.zeros(1), np.zeros(1))


def _nearby(neighbours: Neighbours) -> float:
    """The mean number of observations that a group of columns sees."""
    return len(neighbours.obs) / (len(neighbours.start) - 1)


def _lanes_are_cheaper(members: int, obs: float) -> bool:
    """LAPACK wins once the matrices of a vector's lanes no longer fit in the processor's caches."""
    return min(members, obs) <= 512
