"""Transforms that were computed at a few nodes, applied to the columns between them."""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.neighbours import GROUP


@kernel
def apply_blended(
    tile: np.ndarray, transforms: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> None:
    """Replace each column's anomalies x by x · Σₖ shares[c, k] transforms[nodes[c, k]].

    `tile` is (rows, N, columns) and `transforms` is (nodes, N, N).
    """
    rows, members, columns = tile.shape
    cells, flat = tile.reshape((-1, columns)), transforms.reshape((len(transforms), -1))
    blended, after = np.empty(members * members, tile.dtype), np.empty(len(cells), tile.dtype)
    # A group is transposed at once, so each cache line of the tile is visited once. The padding
    # keeps the group's columns from competing for the same place in the cache.
    group = np.empty((GROUP, len(cells) + GROUP), tile.dtype)
    for first in range(0, columns, GROUP):
        for cell in range(len(cells)):
            line = cells[cell, first:]
            for lane in range(GROUP):
                group[lane, cell] = line[lane]
        for lane in range(GROUP):
            blended[:] = 0
            for k in range(nodes.shape[1]):
                share, source = shares[first + lane, k], flat[nodes[first + lane, k]]
                for j in range(len(blended) if share else 0):
                    blended[j] += share * source[j]
            before = group[lane, : len(cells)]
            np.dot(
                before.reshape((rows, members)),
                blended.reshape((members, members)),
                after.reshape((rows, members)),
            )
            for cell in range(len(cells)):
                before[cell] = after[cell]
        for cell in range(len(cells)):
            line = cells[cell, first:]
            for lane in range(GROUP):
                line[lane] = group[lane, cell]
