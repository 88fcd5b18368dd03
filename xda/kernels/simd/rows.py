"""Steps on the state's rows that the local kernels share.

A tile is an array (rows, N, columns). Four of its rows, for one lane-width of columns, make a
block: member i of row r is at 4 i + r.
"""

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.simd.lanes import load, load4, prefetch, store, zero, zero4


@part
def read_block(tile: np.ndarray, row: int, column: int, block: np.ndarray) -> None:
    """Copy four rows into `block`, with zeros past the tile's last row."""
    rows, members, columns = tile.shape
    step, offset = columns // block.shape[1], column // block.shape[1]
    # The next block has the next rows, or the first rows of the next columns.
    ahead = 4 * members * step if row + 4 < rows else 1 - row * members * step
    for r in range(4):
        for i in range(members):
            at = ((row + r) * members + i) * step + offset
            prefetch(tile, (at + ahead) * block.shape[1])
            store(block, 4 * i + r, load(tile, at) if row + r < rows else zero(tile))


@part
def write_block(tile: np.ndarray, row: int, column: int, block: np.ndarray) -> None:
    """Copy a `block` back into four rows of the tile."""
    rows, members, columns = tile.shape
    step, offset = columns // block.shape[1], column // block.shape[1]
    for r in range(min(4, rows - row)):
        for i in range(members):
            store(tile, ((row + r) * members + i) * step + offset, load(block, 4 * i + r))


@part
def read_identity(row: int, block: np.ndarray) -> None:
    """Fill `block` with four rows of the identity matrix, as `read_block` would."""
    for i in range(len(block)):
        store(block, i, zero(block) + (1.0 if i >> 2 == row + (i & 3) else 0.0))


@part
def write_matrix(matrix: np.ndarray, row: int, block: np.ndarray) -> None:
    """Write a `block` into a matrix that is stored as the panels that `multiply` takes."""
    for i in range(len(block) >> 2):
        for r in range(4):
            store(matrix, (i >> 2) * len(block) + 4 * (row + r) + (i & 3), load(block, 4 * i + r))


@part
def regress(
    source: np.ndarray,
    target: np.ndarray,
    predicted: np.ndarray,
    increments: np.ndarray,
    obs: np.ndarray,
    weight: np.ndarray,
) -> None:
    """target += wₖ (source · predicted[k]) increments[k], for each k of `obs` in turn.

    If `target` is `source`, each observation sees what the ones before it did.
    """
    for k in range(len(obs)):
        at = obs[k]
        covariance = zero4(source)
        for i in range(predicted.shape[1]):
            covariance += load4(source, 4 * i) * predicted[at, i]
        covariance *= load(weight, k)
        for i in range(predicted.shape[1]):
            store(target, 4 * i, load4(target, 4 * i) + covariance * increments[at, i])
