"""The product of blocks of lanes with a matrix of plain numbers, which most of the time goes to."""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.simd.lanes import BYTES, load4, store

#: Sixteen running sums fit in the registers only of processors with the widest vectors.
_ROOMY = BYTES == 64


@kernel
def padded(size: int) -> int:
    """The next multiple of four."""
    return (size + 3) // 4 * 4


@kernel
def gather_rows(matrix: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Copy the `chosen` rows of `matrix` into the corner of `out`."""
    for k in range(len(chosen)):
        row = np.uint64(chosen[k])
        for j in range(matrix.shape[1]):
            out[k, j] = matrix[row, j]


@kernel
def accumulate(
    target: np.ndarray, source: np.ndarray, matrix: np.ndarray, transposed: np.bool_
) -> None:
    """target[j] += Σₖ source[k] matrix[k, j], or matrix[j, k] if `transposed`.

    `target` and `source` are blocks of four rows, and `target` has a multiple of four of them.
    """
    flat, one, width = matrix.reshape(-1), np.uint64(1), np.uint64(matrix.shape[1])
    down, across = (one, width) if transposed else (width, one)
    for j in range(0, len(target) // 4, 4 if _ROOMY else 2):
        at = np.uint64(j) * across
        t0, t1 = load4(target, 4 * j), load4(target, 4 * j + 4)
        t2, t3 = (load4(target, 4 * j + 8), load4(target, 4 * j + 12)) if _ROOMY else (t0, t1)
        for k in range(len(source) // 4):
            rows = load4(source, 4 * k)
            t0 += rows * flat[at]
            t1 += rows * flat[at + across]
            if _ROOMY:
                t2 += rows * flat[at + across + across]
                t3 += rows * flat[at + across + across + across]
            at += down
        store(target, 4 * j, t0)
        store(target, 4 * j + 4, t1)
        if _ROOMY:
            store(target, 4 * j + 8, t2)
            store(target, 4 * j + 12, t3)
