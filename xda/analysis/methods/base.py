"""The class that users subclass, and the way from any method to its `Algorithm`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from xda.analysis.methods.algorithm import Algorithm, UserDefined
from xda.kernels.ensemble.transforms import Whitened
from xda.kernels.random import Streams

A = TypeVar("A", bound=type[Algorithm])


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


@dataclass(frozen=True)
class BuiltIn(Method):
    """The options of a method that comes with xda."""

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
        algorithm = _ALGORITHMS[_built_in_class(self)](self)
        return algorithm.globally(algorithm.prepare(whitened, streams), streams, False).matrix()


_ALGORITHMS: dict[type[Method], type[Algorithm]] = {Method: Algorithm}


def carries_out(kind: type[Method]) -> Callable[[A], A]:
    """Register the algorithm of a class of methods, and of its subclasses."""

    def register(algorithm: A) -> A:
        _ALGORITHMS[kind] = algorithm
        return algorithm

    return register


def _built_in_class(method: Method) -> type[Method]:
    return next(kind for kind in type(method).__mro__ if kind in _ALGORITHMS)


def algorithm_of(method: Method) -> Algorithm:
    """The algorithm of a method: its own `weights` if a user wrote those, or else xda's code."""
    ours = _ALGORITHMS[kind := _built_in_class(method)](method)
    return ours if type(method).weights is kind.weights else UserDefined(method, ours.traits)
