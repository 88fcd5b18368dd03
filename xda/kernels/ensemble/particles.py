"""Likelihood weights of the members, and the transform that gives their moments."""

import numpy as np

from xda.kernels.ensemble.rational import inverse_square_root
from xda.kernels.ensemble.transforms import Whitened


def log_likelihoods(whitened: Whitened) -> np.ndarray:
    """Each observation's log likelihood for each member, less what all members share."""
    predicted, innovation, _ = whitened
    return (predicted.shape[1] - 1) * predicted * (innovation[:, None] - predicted / 2)


def normalised(log: np.ndarray) -> np.ndarray:
    """Weights (columns, N) that sum to 1. None is so small as to slow the processor."""
    weights = np.exp(np.maximum(log - log.max(axis=1, keepdims=True), -log.itemsize * 7.5))
    return weights / weights.sum(axis=1, keepdims=True)


def effective_size(log: np.ndarray) -> np.ndarray:
    """N_eff = 1 / Σw² for each column."""
    weights = normalised(log)
    return 1 / np.vecdot(weights, weights)


def netf_root(weights: np.ndarray) -> np.ndarray:
    """√N C^½ for C = diag w − wwᵀ, as (columns, N, N).

    C^½ is a sum of terms C (C + σ)⁻¹. By the Sherman-Morrison formula each is diag u − uuᵀ / Σu,
    for u = w / (w + σ). So no eigenvectors are needed, and every row sums to zero.
    """
    (_, members), dtype = weights.shape, weights.dtype
    floor = 2.0**-36 if dtype.itemsize == 4 else 2.0**-52
    _, gains, shifts = inverse_square_root(1 / floor, 10 * float(np.finfo(dtype).eps))
    gains, shifts = (gains * (floor * members) ** 0.5).astype(dtype), (shifts * floor).astype(dtype)
    u = weights[:, None] / (weights[:, None] + shifts[:, None])
    root = (u * (-gains / u.sum(axis=2))[..., None]).transpose(0, 2, 1) @ u
    # The diagonal from the other entries, since one large weight would cancel in it.
    diagonal = np.einsum("cii->ci", root)
    diagonal[:] = 0
    diagonal[:] = -(root @ np.ones(members, dtype))
    return root
