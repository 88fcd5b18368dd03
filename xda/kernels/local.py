"""The local ensemble transform, for many grid columns at once.

With S (obs, N) the predicted anomalies and d the innovations, both over error_std · √(N − 1),
and w a column's taper weights:

    A = I + Sᵀ diag(w) S,    b = Sᵀ diag(w) d.

A row's anomalies x become xᵀA⁻¹b + f(A) x, where f belongs to the method. A is reduced to
tridiagonal form, where f costs a few solves, so neither eigenvectors nor f(A) are formed.
"""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.gram import BATCH, panel_start, weighted_products
from xda.kernels.lanes import load, load4, signed_root, store, workspace, zero4
from xda.kernels.neighbours import GROUP, Parts, pick_lanes
from xda.kernels.rows import read_block, regress, write_block
from xda.kernels.tridiagonal import add_solution, factorize, reflect, tridiagonalize

# As NumPy scalars, so that numba does not compile `reflect` once for each literal.
_FORTH, _BACK = np.False_, np.True_


@kernel
def transform_tile(
    tile: np.ndarray,
    neighbours: Parts,
    predicted: np.ndarray,
    innovation: np.ndarray,
    perturbations: np.ndarray,
    function: tuple[float, np.ndarray, np.ndarray],
) -> None:
    """Update the anomalies `tile` (rows, N, columns) in place.

    `perturbations` E is empty, or is scaled and shaped like S. Then z = f(A) x also gains
    Eᵀ diag(√w) S z, the analysis of the noise that was added to the observations.
    """
    rows, members, columns = tile.shape
    constant, gains, shifts = function
    padded, terms = (members + 3) // 4 * 4, len(shifts)
    obs = np.empty(len(predicted) + 1, np.int64)
    weight = workspace(len(predicted) + 1, tile)
    gram, projected = workspace(panel_start(padded), tile), workspace(padded, tile)
    batch, scaled = np.zeros((BATCH, padded), tile.dtype), workspace(4 * BATCH, tile)
    reflectors, work = workspace(members * members // 2, tile), workspace(4 * padded, tile)
    diagonal, beside = workspace(members, tile), workspace(members, tile)
    factors = workspace(2 * members * terms, tile).reshape((terms, 2 * members, -1))
    block, result = workspace(4 * members, tile), workspace(4 * members, tile)
    mean_weights = workspace(4 * members, tile)

    for column in range(0, columns, weight.shape[1]):
        near = obs[: pick_lanes(neighbours, column, obs, weight)]
        if len(near) == 0:
            continue
        weighted_products(predicted, innovation, near, weight, gram, projected, batch, scaled)
        tridiagonalize(gram, reflectors, diagonal, beside, work)

        for i in range(members):
            store(block, 4 * i, zero4(block) + load(projected, i))
            store(mean_weights, 4 * i, zero4(block))
        reflect(reflectors, block, _FORTH)
        factorize(diagonal, beside, 1.0, factors[0])
        add_solution(factors[0], 1.0, block, mean_weights, work)

        for j in range(terms):
            factorize(diagonal, beside, 1.0 + shifts[j], factors[j])
        for k in range(len(near) if len(perturbations) else 0):
            store(weight, k, signed_root(load(weight, k), 1.0))

        for row in range(0, rows, 4):
            read_block(tile, row, column, block)
            reflect(reflectors, block, _FORTH)
            shift = zero4(block)
            for i in range(members):
                shift += load4(block, 4 * i) * load4(mean_weights, 4 * i)
                store(result, 4 * i, constant * load4(block, 4 * i))
            for j in range(terms):
                add_solution(factors[j], gains[j], block, result, work)
            reflect(reflectors, result, _BACK)
            for i in range(members):
                store(block, 4 * i, load4(result, 4 * i) + shift)
            if len(perturbations):
                regress(result, block, predicted, perturbations, near, weight)
            write_block(tile, row, column, block)


@kernel
def increment_matrix(
    predicted: np.ndarray,
    innovation: np.ndarray,
    perturbations: np.ndarray,
    constant: float,
    gains: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """The matrix that takes any row's anomalies to its increments, when all weights are one.

    The update is linear, so this is that of the identity, whose rows are spread over the lanes.
    """
    count, members = predicted.shape
    lanes = workspace(1, predicted).shape[1]
    tile, matrix = np.zeros((-(-members // lanes), members, lanes)), np.empty((members, members))
    for j in range(members):
        tile[j // lanes, j, j % lanes] = 1
    everywhere = (np.array([0, count]), np.arange(count), np.ones((count, GROUP)))
    noise = perturbations if perturbations.size else perturbations[:0]
    transform_tile(tile, everywhere, predicted, innovation, noise, (constant, gains, shifts))
    for i in range(members):
        for j in range(members):
            matrix[i, j] = tile[j // lanes, i, j % lanes] - (i == j)
    return matrix
