"""The serial square-root filter, which takes observations one at a time.

For an observation with predicted anomalies s and innovation d, both over error_std · √(N − 1),
and with v = s · s, every row x of the ensemble gains w (x · s) δ, where

    δ = d / (1 + v) − s / (1 + v + √(1 + v)).

This is both Anderson's (2003) adjustment filter and Whitaker and Hamill's (2002) square-root
filter. A first pass updates the later observations' own s and d. After it, each part of the
state can be updated by itself (Anderson and Collins 2007).
"""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.neighbours import Parts, pick_lanes
from xda.kernels.simd.lanes import workspace
from xda.kernels.simd.rows import read_block, regress, write_block


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _coefficients(predicted: np.ndarray, innovation: float) -> tuple[float, float]:
    """δ = shift − shrink · s."""
    total = 1 + _dot(predicted, predicted)
    return innovation / total, 1 / (total + np.sqrt(total))


@kernel
def sweep_observations(
    predicted: np.ndarray,
    innovation: np.ndarray,
    increments: np.ndarray,
    first: int,
    start: np.ndarray,
    later: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Assimilate a run of observations into the later ones, and store each δ in `increments`.

    Observation ``first + k`` reaches ``later[start[k]:start[k + 1]]`` with the given weights.
    """
    for k in range(len(start) - 1):
        s = predicted[first + k]
        shift, shrink = _coefficients(s, innovation[first + k])
        for i in range(len(s)):
            increments[first + k, i] = shift - shrink * s[i]
        for pair in range(start[k], start[k + 1]):
            other = predicted[later[pair]]
            covariance = weight[pair] * _dot(other, s)
            innovation[later[pair]] -= covariance * shift
            for i in range(len(s)):
                other[i] -= covariance * shrink * s[i]


@kernel
def sweep_ensemble_space(
    predicted: np.ndarray, innovation: np.ndarray, transform: np.ndarray, mean: np.ndarray
) -> None:
    """With no localization, fold every step into x → x · mean + transform x.

    `transform` starts as the identity and `mean` as zero. The cost is linear in observations.
    """
    size = len(mean)
    s, response = np.empty(size), np.empty(size)
    for k in range(len(predicted)):
        response[:] = 0
        for i in range(size):
            s[i] = _dot(transform[i], predicted[k])
            for j in range(size):
                response[j] += s[i] * transform[i, j]
        shift, shrink = _coefficients(s, innovation[k] - _dot(mean, predicted[k]))
        for i in range(size):
            mean[i] += shift * response[i]
            for j in range(size):
                transform[i, j] -= shrink * s[i] * response[j]


@kernel
def regress_tile(
    tile: np.ndarray, neighbours: Parts, predicted: np.ndarray, increments: np.ndarray
) -> None:
    """Update the anomalies `tile` (rows, N, columns) in place, after the first pass."""
    rows, members, columns = tile.shape
    obs = np.empty(len(predicted) + 1, np.int64)
    weight, block = workspace(len(predicted) + 1, tile), workspace(4 * members, tile)
    for column in range(0, columns, weight.shape[1]):
        near = obs[: pick_lanes(neighbours, column, obs, weight)]
        for row in range(0, rows if len(near) else 0, 4):
            read_block(tile, row, column, block)
            regress(block, block, predicted, increments, near, weight)
            write_block(tile, row, column, block)
