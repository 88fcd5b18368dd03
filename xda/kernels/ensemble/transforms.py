"""One analysis in ensemble space, by LAPACK. It serves global analyses and awkward columns."""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

#: Forming SᵀS loses about trace · 10⁻¹⁶. Above this trace, S itself is decomposed.
SAFE_TRACE = 1e5


@cache
def _shares(members: int) -> np.ndarray:
    return np.full(members, 1 / members)


@cache
def centring_matrix(members: int) -> np.ndarray:
    """The matrix that takes members to their anomalies."""
    return np.eye(members) - 1 / members


def rows_at(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """``array[rows]``, which `take` does several times as fast for integer indices."""
    numbered = isinstance(rows, np.ndarray) and rows.dtype.kind == "i"
    return array.take(np.asarray(rows), 0) if numbered else array[rows]


class Whitened(NamedTuple):
    """The observations as the mathematics sees them, all over error_std · √(N − 1).

    Attributes
    ----------
    predicted : (obs, N)
        S, the anomalies of the predicted observations.
    innovation : (obs,)
        d, the observed value less the mean prediction.
    increments : (obs, N) or (obs, 0)
        What the method adds per observation and member: noise, or serial increments.
    """

    predicted: np.ndarray
    innovation: np.ndarray
    increments: np.ndarray

    def take(self, obs: np.ndarray) -> Self:
        """The rows of some of the observations."""
        return type(self)(*(rows_at(array, obs) for array in self))

    def astype(self, dtype: np.dtype) -> Self:
        """The same observations in another precision."""
        predicted, innovation, increments = self
        tight = np.ascontiguousarray
        return type(self)(
            tight(predicted, dtype), tight(innovation, dtype), tight(increments, dtype)
        )

    def weighted(self, weight: np.ndarray) -> Self:
        """The observations with each inverse error variance multiplied by `weight`."""
        root = np.sqrt(weight)
        return type(self)(self.predicted * root[:, None], self.innovation * root, self.increments)


class Transform(NamedTuple):
    """The increments of a row with anomalies x are ``spread @ (basis.T @ x)``.

    Both are (N, rank). With few observations the rank is small, and no N × N matrix is formed.
    """

    basis: np.ndarray
    spread: np.ndarray

    def matrix(self) -> np.ndarray:
        """The weights (N, N) that take a row's anomalies to its members, less their old mean."""
        return np.eye(len(self.basis)) + self.spread @ self.basis.T

    def mean_weights(self) -> np.ndarray:
        """w, such that a row's mean moves by x · w."""
        return self.basis.dot(_shares(len(self.basis)).dot(self.spread))

    def apply(self, anomalies: np.ndarray) -> None:
        """Add the increments to `anomalies` (..., N, columns), in place."""
        basis, spread = self
        if anomalies.dtype != basis.dtype:
            basis, spread = basis.astype(anomalies.dtype), spread.astype(anomalies.dtype)
        if 2 * basis.shape[1] > len(basis) and anomalies.size > basis.size:
            anomalies += (spread @ basis.T) @ anomalies
        else:
            anomalies += spread @ (basis.T @ anomalies)


class Spectrum(NamedTuple):
    """SᵀS = basis · diag(values) · basisᵀ, with basisᵀSᵀd and basisᵀSᵀE for E the increments."""

    basis: np.ndarray
    values: np.ndarray
    innovation: np.ndarray
    increments: np.ndarray

    def transform(self, factors: np.ndarray) -> Transform:
        """The Kalman update of the mean, with the anomalies scaled by `factors` along `basis`."""
        gain = 1 / (1 + self.values)
        spread = self.basis * (factors - 1) + gain * self.innovation
        if self.increments.size:
            spread += self.increments.T * gain
        return Transform(self.basis, spread)


def decompose(whitened: Whitened) -> Spectrum:
    """The spectrum of SᵀS, without the directions that the observations do not see."""
    predicted, innovation, increments = whitened
    count, members = predicted.shape
    if count >= members and np.vdot(predicted, predicted) < SAFE_TRACE:
        values, basis = np.linalg.eigh(predicted.T @ predicted)
        return Spectrum(
            basis, values, innovation @ predicted @ basis, basis.T @ (predicted.T @ increments)
        )
    left, singular, right = np.linalg.svd(predicted, full_matrices=False)
    seen = singular > singular[0] * np.finfo(float).eps * members
    left = left[:, seen] * singular[seen]
    return Spectrum(right[seen].T, singular[seen] ** 2, innovation @ left, left.T @ increments)


def centre(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The anomalies and the mean. Identical members give exactly zero, whatever their size."""
    first = np.take(values, [0], axis=axis)
    anomalies = values - first
    offset = anomalies.mean(axis=axis, keepdims=True)
    anomalies -= offset
    return anomalies, (first + offset).squeeze(axis)
