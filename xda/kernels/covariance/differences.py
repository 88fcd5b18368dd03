"""Finite differences along a trajectory, and in the state."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse


def derivative_matrix(times: np.ndarray, order: int) -> sparse.csr_array:
    """The first or second derivative at each of `times`: centred, and one-sided at the ends.

    On even steps the ends are (−3, 4, −1) / 2Δt and (2, −5, 4, −1) / Δt², both of second order.
    """
    count, ends = len(times), np.arange(order + 2)
    parts = []
    for rows, columns in (
        (np.arange(1, count - 1), np.arange(count - 2)[:, None] + np.arange(3)),
        (np.array([0, count - 1]), np.array([ends, count - 1 - ends])),
    ):
        offsets = times[columns] - times[rows, None]
        unit = abs(offsets).max(axis=1, keepdims=True)
        powers = (offsets / unit)[:, None, :] ** np.arange(columns.shape[1])[:, None]
        weights = np.linalg.inv(powers)[:, :, order] * math.factorial(order) / unit**order
        where = np.repeat(rows, columns.shape[1]), columns.ravel()
        parts.append(sparse.csr_array((weights.ravel(), where), (count, count)))
    return parts[0] + parts[1]


def jacobians(
    function: Callable[[np.ndarray], np.ndarray], states: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Central differences (K, outputs, n) about `states` (K, n), by `steps` (K, n).

    `function` takes (K, 2n, n) to (K, 2n, outputs).
    """
    size = states.shape[1]
    moves = steps[:, :, None] * np.eye(size)
    results = function(states[:, None] + np.concatenate([moves, -moves], axis=1))
    return ((results[:, :size] - results[:, size:]) / (2 * steps[:, :, None])).transpose(0, 2, 1)


def block_diagonal(blocks: np.ndarray, columns: int) -> sparse.csr_array:
    """`blocks` (K, n, n) as a sparse matrix, with room for `columns` of them across."""
    count, size = blocks.shape[:2]
    parts = np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1)
    matrix = sparse.bsr_array(parts, shape=(count * size, columns * size)).tocsr()
    matrix.eliminate_zeros()
    return matrix
