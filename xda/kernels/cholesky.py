"""I + G = L Lᵀ, one grid column to a lane. G is stored as in `gram`, and vectors four at a time."""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.gram import panel_start
from xda.kernels.lanes import load, load4, signed_root, store


@kernel
def decompose(gram: np.ndarray, inverse: np.ndarray) -> None:
    """Replace G by L below its diagonal, and set inverse[j] = 1 / L[j, j]."""
    for i in range(0, len(inverse), 4):
        panel = panel_start(i)
        for j in range(min(i + 4, len(inverse))):
            row, rows = panel_start(j - j % 4) + j % 4, load4(gram, panel + 4 * j)
            for k in range(j):
                rows -= load4(gram, panel + 4 * k) * load(gram, row + 4 * k)
            if j >= i:
                store(gram, panel + 4 * j, rows)
                store(inverse, j, 1.0 / signed_root(1.0 + load(gram, row + 4 * j), 1.0))
            store(gram, panel + 4 * j, rows * load(inverse, j))


@kernel
def solve(lower: np.ndarray, inverse: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """out = (L Lᵀ)⁻¹ vectors."""
    for i in range(len(inverse)):
        row, value = panel_start(i - i % 4) + i % 4, load4(vectors, 4 * i)
        for k in range(i):
            value -= load4(out, 4 * k) * load(lower, row + 4 * k)
        store(out, 4 * i, value * load(inverse, i))
    for i in range(len(inverse) - 1, -1, -1):
        row, value = panel_start(i - i % 4) + i % 4, load4(out, 4 * i) * load(inverse, i)
        store(out, 4 * i, value)
        for k in range(i):
            store(out, 4 * k, load4(out, 4 * k) - value * load(lower, row + 4 * k))
