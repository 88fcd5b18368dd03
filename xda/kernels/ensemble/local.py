"""The local ensemble transform, for many grid columns at once.

With S (obs, N) the predicted anomalies and d the innovations, both over error_std · √(N − 1),
and w a column's taper weights:

    A = I + Sᵀ diag(w) S,    b = Sᵀ diag(w) d.

A row's anomalies x become xᵀA⁻¹b + f(A) x, where f belongs to the method.

With few observations, B = I + YYᵀ is smaller than A, for Y = diag(√w) S. Each inverse in f is then
(A + σ)⁻¹ = (I − Yᵀ(B + σ)⁻¹Y) / (1 + σ), and xᵀA⁻¹b = (Yx)ᵀB⁻¹(√w d). A cost rule picks the form.

Perturbations E of the observations, scaled like S, add EᵀY A⁻¹x, which is EᵀB⁻¹Yx.
"""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.neighbours import GROUP, Parts, pick_lanes
from xda.kernels.simd.gram import BATCH, among_members, among_observations
from xda.kernels.simd.lanes import load, load4, signed_root, store, workspace, zero4
from xda.kernels.simd.products import accumulate, gather_rows, padded
from xda.kernels.simd.rows import read_block, write_block
from xda.kernels.simd.system import apply, factor, make_system


@kernel
def _observation_space_is_cheaper(count: int, members: int, rows: int) -> bool:
    """Compare the multiplications to form and factor each matrix, and to apply it to the rows."""
    among_them = count**3 + 2 * rows * count * (count + members)
    return count < members and among_them < members**2 * (count // 2 + members + 2 * rows)


@kernel
def _scale(vectors: np.ndarray, factors: np.ndarray) -> None:
    for k in range(len(vectors) // 4):
        store(vectors, 4 * k, load4(vectors, 4 * k) * load(factors, k))


@kernel
def _observe(
    block: np.ndarray, seen: np.ndarray, root: np.ndarray, count: int, out: np.ndarray
) -> None:
    """out = Y block, for the first `count` rows of `seen` and of `root`, which holds √w."""
    for k in range(padded(count)):
        store(out, 4 * k, zero4(out))
    accumulate(out[: 4 * padded(count)], block, seen, np.True_)
    _scale(out[: 4 * count], root)


@kernel
def transform_tile(
    tile: np.ndarray,
    neighbours: Parts,
    predicted: np.ndarray,
    innovation: np.ndarray,
    perturbations: np.ndarray,
    function: tuple[float, np.ndarray, np.ndarray],
) -> None:
    """Update the anomalies `tile` (rows, N, columns) in place. `perturbations` may be empty."""
    (rows, members, columns), (constant, gains, shifts) = tile.shape, function
    most, wide, noisy = 0, padded(members), len(perturbations) > 0
    for group in range(len(neighbours[0]) - 1):
        most = max(most, neighbours[0][group + 1] - neighbours[0][group])
    small = _observation_space_is_cheaper(most, members, rows)
    system = make_system(max(most, 1) if small else members, shifts, tile)
    held = max(padded(most) if noisy or small else wide, BATCH)
    seen = np.zeros((held, wide), tile.dtype)
    noise = np.zeros((held if noisy else 0, wide), tile.dtype)
    obs, weight = np.empty(most + 1, np.int64), workspace(most + 1, tile)
    block, result = workspace(4 * wide, tile), workspace(4 * wide, tile)
    observed, dual_gains = workspace(4 * max(wide, BATCH), tile), gains.copy()
    for j in range(len(gains)):
        dual_gains[j] /= -1 - shifts[j]
    own, shift = block[: 4 * members], workspace(4, tile)

    for column in range(0, columns, weight.shape[1]):
        count = pick_lanes(neighbours, column, obs, weight)
        if count == 0:
            continue
        near, dual = obs[:count], _observation_space_is_cheaper(count, members, rows)
        if not dual:
            among_members(
                predicted, innovation, near, weight, system.gram, system.projected, seen, observed
            )
        if dual or noisy:
            gather_rows(predicted, near, seen)
            gather_rows(perturbations, near[: count * noisy], noise)
            for k in range(count):
                store(weight, k, signed_root(load(weight, k), 1.0))
        if dual:
            among_observations(seen, innovation, near, weight, system.gram, system.projected)
        factor(system, result[: 4 * (count if dual else members)])

        for row in range(0, rows, 4):
            read_block(tile, row, column, block)
            if dual:
                _observe(own, seen, weight, count, observed)
                apply(system, 0.0, dual_gains, observed[: 4 * count], result, shift)
                if noisy:
                    for k in range(count):
                        store(observed, 4 * k, 0.0 - load4(result, 4 * k))
                    accumulate(block, observed[: 4 * count], noise, np.False_)
                _scale(result[: 4 * count], weight)
                accumulate(block, result[: 4 * count], seen, np.False_)
            else:
                apply(system, constant, gains, own, result, shift)
                for i in range(members):
                    store(block, 4 * i, load4(result, 4 * i))
                for first in range(0, count * noisy, BATCH):
                    some = min(BATCH, count - first)
                    _observe(result[: 4 * members], seen[first:], weight[first:], some, observed)
                    accumulate(block, observed[: 4 * some], noise[first:], np.False_)
            for i in range(members):
                store(block, 4 * i, load4(block, 4 * i) + load4(shift, 0))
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
