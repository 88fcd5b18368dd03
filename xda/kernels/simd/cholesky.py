"""I + G = L Lᵀ, one grid column to a lane. G is stored as in `gram`, and vectors four at a time.

Sizes are even, since two running sums at once keep the processor busy. Padding is zero in G.
"""

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.simd.gram import panel_start
from xda.kernels.simd.lanes import load, load4, signed_root, store


@part
def _row(i: int) -> int:
    """Where row i of L starts: L[i, k] is 4 k further on."""
    return panel_start(i & ~3) + (i & 3)


@part
def decompose(gram: np.ndarray, inverse: np.ndarray) -> None:
    """Replace G by L below its diagonal, and set inverse[j] = 1 / L[j, j]."""
    for i in range(0, len(inverse), 4):
        panel = panel_start(i)
        for j in range(0, min(i + 4, len(inverse)), 2):
            row = _row(j)
            first, second = load4(gram, panel + 4 * j), load4(gram, panel + 4 * j + 4)
            for k in range(j):
                known = load4(gram, panel + 4 * k)
                first -= known * load(gram, row + 4 * k)
                second -= known * load(gram, row + 4 * k + 1)
            for n in range(2):
                at, value = panel + 4 * (j + n), second if n else first
                if j >= i:
                    store(gram, at, value)
                    pivot = load(gram, row + n + 4 * (j + n))
                    store(inverse, j + n, 1.0 / signed_root(1.0 + pivot, 1.0))
                store(gram, at, value * load(inverse, j + n))
                second -= load4(gram, at) * load(gram, row + 4 * j + 1)


@part
def solve(lower: np.ndarray, inverse: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """out = (L Lᵀ)⁻¹ vectors."""
    for i in range(0, len(inverse), 2):
        row, first, second = _row(i), load4(vectors, 4 * i), load4(vectors, 4 * i + 4)
        for k in range(i):
            known = load4(out, 4 * k)
            first -= known * load(lower, row + 4 * k)
            second -= known * load(lower, row + 4 * k + 1)
        first *= load(inverse, i)
        store(out, 4 * i, first)
        store(
            out, 4 * i + 4, (second - first * load(lower, row + 4 * i + 1)) * load(inverse, i + 1)
        )
    for i in range(len(inverse) - 2, -1, -2):
        row, second = _row(i), load4(out, 4 * i + 4) * load(inverse, i + 1)
        first = (load4(out, 4 * i) - second * load(lower, row + 4 * i + 1)) * load(inverse, i)
        store(out, 4 * i, first)
        store(out, 4 * i + 4, second)
        for k in range(i):
            left = load4(out, 4 * k) - first * load(lower, row + 4 * k)
            store(out, 4 * k, left - second * load(lower, row + 4 * k + 1))
