"""The Kalman filter on a square root E of the covariance, P = EEᵀ.

P is never formed, so it stays symmetric and positive, and none is ever inverted. The state is
x + E ξ, where ξ is standard normal, and all the work is on ξ.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

#: Past this, forming SᵀS would lose more than 10⁻¹⁰, and S itself is factorized.
_SAFE_TRACE = 1e6


def condition(predicted: np.ndarray, innovation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w and W such that ξ becomes w + W ξ′, for S = R^−½ H E and d = R^−½ (y − H x)."""
    size = predicted.shape[1]
    if np.vdot(predicted, predicted) < _SAFE_TRACE:
        information = predicted.T @ predicted
        information.flat[:: size + 1] += 1
        upper, projected = lapack.dpotrf(information)[0], None
    else:
        stacked = np.block([[predicted, innovation[:, None]], [np.eye(size), np.zeros((size, 1))]])
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))
        upper, projected = factor[:size, :size], factor[:size, size]
    shrink = lapack.dtrtri(upper)[0]
    return shrink @ (innovation @ predicted @ shrink if projected is None else projected), shrink


def compress(root: np.ndarray, columns: int) -> np.ndarray:
    """Θ with orthonormal columns, such that `root` Θ keeps the leading eigenpairs of P.

    If P has no more than `columns` of them, nothing is lost.
    """
    if len(root) <= columns:
        basis = np.linalg.qr(root.T)[0]
    else:
        basis = np.linalg.svd(root, full_matrices=False)[2][:columns].T
    return (
        np.pad(basis, ((0, 0), (0, columns - basis.shape[1])))
        if basis.shape[1] < columns
        else basis
    )


class Link(NamedTuple):
    """One cycle's ξ in terms of the next one's: `offset` + `slope` ξ′, give or take `scatter`."""

    offset: np.ndarray
    slope: np.ndarray
    scatter: np.ndarray


def smooth_backwards(links: list[Link], size: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The Rauch-Tung-Striebel recursion: the moments of ξ before each link, and after all."""
    moments = [(np.zeros(size), np.eye(size))]
    for offset, slope, scatter in reversed(links):
        mean, covariance = moments[-1]
        moments.append((offset + slope @ mean, scatter + slope @ covariance @ slope.T))
    return moments[::-1]
