"""Symmetric positive definite matrices with a narrow band. All costs are linear in their size."""

import numpy as np
from scipy import linalg, sparse

from xda.kernels.compiling import kernel


class Banded:
    """A = LLᵀ, for a sparse or dense `matrix`. `factor[k, j]` is L[j + k, j]."""

    def __init__(self, matrix: np.ndarray | sparse.sparray) -> None:
        lower = sparse.tril(sparse.csr_array(matrix), format="coo")
        band = np.zeros(((lower.row - lower.col).max() + 1, matrix.shape[0]), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        self.factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """A⁻¹ vectors."""
        return linalg.cho_solve_banded((self.factor, True), vectors, check_finite=False)

    def correlate(self, white: np.ndarray) -> np.ndarray:
        """L white, which has the covariance A."""
        return linalg.blas.dtbmv(len(self.factor) - 1, self.factor, white, lower=1)

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of A⁻¹."""
        return _inverse_diagonal(np.ascontiguousarray(self.factor.T))


@kernel
def _inverse_diagonal(columns: np.ndarray) -> np.ndarray:
    """The diagonal of Z = A⁻¹, by the recursion of Takahashi et al. (1973).

    Z satisfies LᵀZ = L⁻¹, which closes within the band. The part of Z that is still needed is kept
    in a square, with its indices wrapped.
    """
    size, width = columns.shape
    window, row, diagonal = np.zeros((width, width)), np.empty(width), np.empty(size)
    for j in range(size - 1, -1, -1):
        row[:] = 0
        below, here = min(width, size - j), j % width
        for k in range(1, below):
            share, other = columns[j, k] / columns[j, 0], window[(j + k) % width]
            for i in range(width):
                row[i] -= share * other[i]
        row[here] = 1 / columns[j, 0] ** 2
        for k in range(1, below):
            row[here] -= columns[j, k] / columns[j, 0] * row[(j + k) % width]
        for i in range(width):
            window[here, i] = window[i, here] = row[i]
        diagonal[j] = row[here]
    return diagonal
