"""The weighted products G = Sᵀ diag(w) S and b = Sᵀ diag(w) d, one grid column to a lane.

G is symmetric, and is stored by panels of four rows. The panel of rows i to i + 3 holds their
columns 0 to i + 3, so its diagonal block is complete. Sizes are padded to a multiple of four.
"""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.lanes import load, load4, store, zero

#: Observations are taken this many at a time, which keeps them in the first-level cache.
BATCH = 64


@kernel
def panel_start(row: int) -> int:
    """Where the panel that starts at `row` is stored. G[row + r, j] is 4 j + r further on."""
    return row * (row + 4) // 2


@kernel
def weighted_products(
    predicted: np.ndarray,
    innovation: np.ndarray,
    obs: np.ndarray,
    weight: np.ndarray,
    gram: np.ndarray,
    projected: np.ndarray,
    batch: np.ndarray,
    scaled: np.ndarray,
) -> None:
    """Fill `gram` with G and `projected` with b.

    `predicted` is S (all observations, N) and `innovation` is d. `obs` lists the ones in reach,
    and `weight` holds their w. `batch` (BATCH, padded N) and `scaled` (4 BATCH) are work space.
    """
    for i in range(len(gram)):
        store(gram, i, zero(gram))
    for i in range(len(projected)):
        store(projected, i, zero(gram))
    for first in range(0, len(obs), BATCH):
        count = min(BATCH, len(obs) - first)
        for k in range(count):
            source = obs[first + k]
            for j in range(predicted.shape[1]):
                batch[k, j] = predicted[source, j]
        for i in range(0, batch.shape[1], 4):
            for k in range(count):
                for r in range(4):
                    store(scaled, 4 * k + r, load(weight, first + k) * batch[k, i + r])
            total = load4(projected, i)
            for k in range(count):
                total += load4(scaled, 4 * k) * innovation[obs[first + k]]
            store(projected, i, total)
            _add_to_panel(gram, i, scaled, batch, count)


@kernel
def _add_to_panel(
    gram: np.ndarray, row: int, scaled: np.ndarray, batch: np.ndarray, count: int
) -> None:
    """G[row:row + 4, j] += Σₖ (wₖ S[k, row:row + 4]) S[k, j], for four j at a time."""
    for block in range(row // 4 + 1):
        j = 4 * block
        at = panel_start(row) + 4 * j
        g0, g1 = load4(gram, at), load4(gram, at + 4)
        g2, g3 = load4(gram, at + 8), load4(gram, at + 12)
        for k in range(count):
            rows = load4(scaled, 4 * k)
            g0 += rows * batch[k, j]
            g1 += rows * batch[k, j + 1]
            g2 += rows * batch[k, j + 2]
            g3 += rows * batch[k, j + 3]
        store(gram, at, g0)
        store(gram, at + 4, g1)
        store(gram, at + 8, g2)
        store(gram, at + 12, g3)
