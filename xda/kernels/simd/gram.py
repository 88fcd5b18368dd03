"""The matrix G and the vector b of each grid column, one column to a lane.

G is symmetric, and is stored by panels of four rows. The panel of rows i to i + 3 holds their
columns 0 to i + 3, so its diagonal block is complete. Sizes are padded to a multiple of four.
"""

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.simd.lanes import load, load4, store, sum_lanes, zero, zero4
from xda.kernels.simd.products import accumulate, gather_rows, padded

#: Observations are taken this many at a time, which keeps them in the first-level cache.
BATCH = 64


@part
def panel_start(row: int) -> int:
    """Where the panel that starts at `row` is stored. G[row + r, j] is 4 j + r further on."""
    return row * (row + 4) // 2


@part
def among_members(
    predicted: np.ndarray,
    innovation: np.ndarray,
    obs: np.ndarray,
    weight: np.ndarray,
    gram: np.ndarray,
    projected: np.ndarray,
    batch: np.ndarray,
    scaled: np.ndarray,
) -> None:
    """Fill `gram` with Sᵀ diag(w) S and `projected` with Sᵀ diag(w) d.

    `predicted` is S (all observations, N) and `innovation` is d. `obs` lists the ones in reach,
    and `weight` holds their w. `batch` (BATCH, padded N) and `scaled` (4 BATCH) are work space.
    """
    for i in range(len(gram)):
        store(gram, i, zero(gram))
    for i in range(len(projected)):
        store(projected, i, zero(gram))
    for first in range(0, len(obs), BATCH):
        chosen = obs[first : first + BATCH]
        gather_rows(predicted, chosen, batch)
        for i in range(0, len(projected), 4):
            total = zero4(projected)
            for k in range(len(chosen)):
                for r in range(4):
                    store(
                        scaled,
                        4 * k + r,
                        load(weight, first + k) * batch[np.uint64(k), np.uint64(i + r)],
                    )
            for k in range(len(chosen)):
                total += load4(scaled, 4 * k) * innovation[chosen[k]]
            store(projected, i, load4(projected, i) + total)
            panel = gram[panel_start(i) : panel_start(i + 4)]
            accumulate(panel, scaled[: 4 * len(chosen)], batch, np.False_)


@part
def among_observations(
    seen: np.ndarray,
    innovation: np.ndarray,
    obs: np.ndarray,
    root: np.ndarray,
    gram: np.ndarray,
    projected: np.ndarray,
) -> None:
    """Fill `gram` with diag(√w) SSᵀ diag(√w) and `projected` with √w d.

    `seen` starts with the rows of S for `obs`, padded to whole vectors, and `root` holds their √w.
    """
    count, length = len(obs), seen.shape[1] // gram.shape[1]
    for i in range(padded(count)):
        row = panel_start(i & ~3) + (i & 3)
        for j in range(padded(i + 1)):
            value = zero(gram)
            if i < count and j < count:
                for m in range(length):
                    value += load(seen, i * length + m) * load(seen, j * length + m)
                value = load(root, i) * load(root, j) * sum_lanes(value)
            store(gram, row + 4 * j, value)
    for i in range(count):
        store(projected, i, load(root, i) * innovation[obs[i]])
