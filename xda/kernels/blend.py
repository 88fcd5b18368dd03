"""Transforms that were computed at a few nodes, applied to the columns between them."""

import numpy as np

from xda.kernels.compiling import kernel


@kernel
def apply_blended(
    tile: np.ndarray, transforms: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> None:
    """Replace each column's anomalies x by x · Σₖ shares[c, k] transforms[nodes[c, k]].

    `tile` is (rows, N, columns) and `transforms` is (nodes, N, N).
    """
    rows, members, columns = tile.shape
    flat = transforms.reshape((len(transforms), -1))
    blended = np.empty(members * members, tile.dtype)
    before, after = np.empty((rows, members), tile.dtype), np.empty((rows, members), tile.dtype)
    for c in range(columns):
        blended[:] = 0
        for k in range(nodes.shape[1]):
            share, source = shares[c, k], flat[nodes[c, k]]
            for j in range(len(blended) if share else 0):
                blended[j] += share * source[j]
        for r in range(rows):
            for i in range(members):
                before[r, i] = tile[r, i, c]
        np.dot(before, blended.reshape((members, members)), after)
        for r in range(rows):
            for i in range(members):
                tile[r, i, c] = after[r, i]
