"""The product of blocks of lanes with a matrix of plain numbers, which most of the time goes to."""

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.simd.lanes import BYTES, load, load4, store, zero4

#: Sixteen running sums fit in the registers only of processors with the widest vectors.
_ROOMY = BYTES == 64


@part
def padded(size: int) -> int:
    """The next multiple of four."""
    return (size + 3) // 4 * 4


@part
def gather_rows(matrix: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Copy the `chosen` rows of `matrix` into the corner of `out`."""
    for k in range(len(chosen)):
        row = np.uint64(chosen[k])
        for j in range(matrix.shape[1]):
            out[k, j] = matrix[row, j]


@part
def accumulate(
    target: np.ndarray, source: np.ndarray, matrix: np.ndarray, transposed: np.bool_
) -> None:
    """target[j] += Σₖ source[k] matrix[k, j], or matrix[j, k] if `transposed`.

    `target` and `source` are blocks of four rows, and `target` has a multiple of four of them.
    Each sum starts from zero, which keeps round-off from growing with the number of calls.
    """
    flat, one, width = matrix[0], np.uint64(1), np.uint64(matrix.shape[1])
    down, across = (one, width) if transposed else (width, one)
    for j in range(0, len(target) // 4, 4 if _ROOMY else 2):
        at = np.uint64(j) * across
        t0 = t1 = t2 = t3 = zero4(target)
        for k in range(len(source) // 4):
            rows = load4(source, 4 * k)
            t0 += rows * flat[at]
            t1 += rows * flat[at + across]
            if _ROOMY:
                t2 += rows * flat[at + across + across]
                t3 += rows * flat[at + across + across + across]
            at += down
        store(target, 4 * j, load4(target, 4 * j) + t0)
        store(target, 4 * j + 4, load4(target, 4 * j + 4) + t1)
        if _ROOMY:
            store(target, 4 * j + 8, load4(target, 4 * j + 8) + t2)
            store(target, 4 * j + 12, load4(target, 4 * j + 12) + t3)


@part
def multiply(source: np.ndarray, panel: np.ndarray, out: np.ndarray, first: int) -> None:
    """out[first + j] = Σₖ source[k] panel[4 k + j], for j below 4: a matrix that has lanes too."""
    for j in range(0, 4, 4 if _ROOMY else 2):
        t0 = t1 = t2 = t3 = zero4(out)
        for k in range(0, len(source), 4):
            rows = load4(source, k)
            t0 += rows * load(panel, k + j)
            t1 += rows * load(panel, k + j + 1)
            if _ROOMY:
                t2 += rows * load(panel, k + 2)
                t3 += rows * load(panel, k + 3)
        store(out, 4 * (first + j), t0)
        store(out, 4 * (first + j + 1), t1)
        if _ROOMY:
            store(out, 4 * (first + 2), t2)
            store(out, 4 * (first + 3), t3)
