"""The local ensemble transform, for many grid columns at once.

With S (obs, N) the predicted anomalies and d the innovations, both over error_std · √(N − 1),
and w a column's taper weights:

    A = I + Sᵀ diag(w) S,    b = Sᵀ diag(w) d.

A row's anomalies x become xᵀA⁻¹b + f(A) x, where f belongs to the method.

With few observations, B = I + YYᵀ is smaller than A, for Y = diag(√w) S. Each inverse in f is then
(A + σ)⁻¹ = (I − Yᵀ(B + σ)⁻¹Y) / (1 + σ), and xᵀA⁻¹b = (Yx)ᵀB⁻¹(√w d). A cost rule picks the form.

Perturbations E of the observations, scaled like S, add EᵀY A⁻¹x, which is EᵀB⁻¹Yx.

With many rows, it is cheaper to update those of the identity, and multiply by the result.
"""

import operator
from functools import lru_cache

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.ensemble.neighbours import GROUP, Neighbours, Parts, pick_lanes
from xda.kernels.ensemble.rational import Rational
from xda.kernels.ensemble.transforms import Whitened
from xda.kernels.simd.gram import BATCH, among_members, among_observations, panel_start
from xda.kernels.simd.lanes import BYTES, load, load4, signed_root, store, workspaces, zero4
from xda.kernels.simd.products import accumulate, gather_rows, multiply, padded
from xda.kernels.simd.rows import read_block, read_identity, write_block, write_matrix
from xda.kernels.simd.system import System, apply, factor, path_for, room_for

#: The matrix of a vector's lanes must stay in the processor's second-level cache, or nearly.
_MOST_FOR_A_MATRIX = 128
_FEW_MEMBERS = 24


@part
def _observation_space_is_cheaper(count: int, members: int, rows: int) -> bool:
    """Compare the multiplications to form and factor each matrix, and to apply it to the rows."""
    among_them = count * count * count + 2 * rows * count * (count + members)
    return count < members and among_them < members * members * (count // 2 + members + 2 * rows)


@part
def _matrix_is_cheaper(each: int, members: int, rows: int) -> bool:
    """Compare `each` multiplications for every row with as many for N rows, and then N² for all."""
    return members <= _MOST_FOR_A_MATRIX and each * (rows - members) > members * members * rows


@part
def _scale(vectors: np.ndarray, factors: np.ndarray) -> None:
    for k in range(len(vectors) // 4):
        store(vectors, 4 * k, load4(vectors, 4 * k) * load(factors, k))


@part
def _observe(
    block: np.ndarray, seen: np.ndarray, root: np.ndarray, count: int, out: np.ndarray
) -> None:
    """out = Y block, for the first `count` rows of `seen` and of `root`, which holds √w."""
    for k in range(padded(count)):
        store(out, 4 * k, zero4(out))
    accumulate(out[: 4 * padded(count)], block, seen, np.True_)
    _scale(out[: 4 * count], root)


def transform_tile(
    tile: np.ndarray,
    neighbours: Neighbours,
    whitened: Whitened,
    function: Rational,
    shares: np.ndarray | None = None,
    mixed: bool = False,
) -> None:
    """Update the anomalies `tile` (rows, N, columns) in place.

    Each row may have its own one of `shares`, which multiplies all the weights. If `mixed`,
    the tile is in double precision, but the products that make up A are in single.
    """
    (rows, members, _), (constant, gains, shifts) = tile.shape, function
    predicted, innovation, noise = whitened.astype(tile.dtype)
    most = max(map(operator.sub, (starts := neighbours.start.tolist())[1:], starts))
    wide, lanes = padded(members), BYTES // tile.itemsize
    small, length = _observation_space_is_cheaper(most, members, rows), -(-members // lanes)
    held = max(padded(most) if noise.size or small else wide, BATCH)
    matrix = wide**2 * (shares is None and rows > members and members <= _MOST_FOR_A_MATRIX)
    seen, noises, *room = workspaces(
        tile,
        held * length,
        held * length * bool(noise.size),
        *room_for(max(most, 1) if small else members, len(shifts)),
        *(most + 1, 4 * wide, 4 * wide, 4 * max(wide, BATCH), 4, matrix),
    )
    # Tuning needs A⁻¹ alone. For few members, the ETKF's kernel gives that about as quickly as a
    # kernel of its own would, which takes seconds to compile.
    reduces = shares is not None or (members <= _FEW_MEMBERS and not (constant or noise.size))
    if shares is not None:
        shares = np.repeat(np.resize(shares, padded(rows)).astype(tile.dtype)[:, None], lanes, 1)
    _transform(
        tile,
        tuple(neighbours),
        (predicted, innovation, seen.reshape(held, -1), np.empty(most + 1, np.int64)),
        (noise, noises.reshape(held, -1)) if noise.size else None,
        (constant, gains, gains / (-1 - shifts)),
        *path_for(shifts, reduces),
        shares,
        room_for_products(whitened, most) if mixed else None,
        tuple(room),
    )


@kernel
def _transform(
    tile: np.ndarray,
    neighbours: Parts,
    observations: Parts,
    noise: Parts | None,
    function: tuple[float, np.ndarray, np.ndarray],
    shifts: np.ndarray | None,
    plain: bool | None,
    shares: np.ndarray | None,
    single: Parts | None,
    room: Parts,
) -> None:
    (rows, members, columns), (constant, primal_gains, dual_gains) = tile.shape, function
    (predicted, innovation, seen, obs), system = observations, System(*room[:8])
    weight, block, result, observed, shift, matrix = room[8:]
    own, summed = block[: 4 * members], -1
    for column in range(0, columns, weight.shape[1]):
        count = pick_lanes(neighbours, column, obs, weight)
        if count == 0:
            continue
        # Form the matrix, among the members or, if `dual`, among the observations.
        near, dual = obs[:count], _observation_space_is_cheaper(count, members, rows)
        if single is not None:
            lane = column % (2 * weight.shape[1])
            if not dual and summed != column - lane:
                summed = column - lane
                sum_products(neighbours, summed, single)
            if not dual:
                copy_lanes(single[7], lane, system.gram)
                copy_lanes(single[7][len(system.gram) :], lane, system.projected)
        elif not dual:
            among_members(
                predicted, innovation, near, weight, system.gram, system.projected, seen, observed
            )
        if noise is not None:
            gather_rows(noise[0], near, noise[1])
        if dual or noise is not None:
            gather_rows(predicted, near, seen)
            for k in range(count):
                store(weight, k, signed_root(load(weight, k), 1.0))
        if dual:
            among_observations(seen, innovation, near, weight, system.gram, system.projected)
        size = count if dual else members
        factor(system, shifts, plain, result[: 4 * size])

        # Update four rows at a time. Reflections and sweeps run at half the rate of a product.
        each = (2 if shifts is None else 4) * size * size
        each += 2 * count * members if dual or noise is not None else 0
        by_matrix = len(matrix) > 0 and _matrix_is_cheaper(each, members, rows)
        for row in range(0, members if by_matrix else rows, 4):
            if by_matrix:
                read_identity(row, block)
            else:
                read_block(tile, row, column, block)
            if dual:
                _observe(own, seen, weight, count, observed)
            apply(
                system,
                0.0 if dual else constant,
                dual_gains if dual else primal_gains,
                shifts,
                plain,
                shares,
                row,
                observed[: 4 * count] if dual else own,
                result,
                shift,
            )
            if dual:
                if noise is not None:
                    for k in range(count):
                        store(observed, 4 * k, 0.0 - load4(result, 4 * k))
                    _add_noise(block, observed[: 4 * count], noise[1], shares, row)
                if shares is not None:
                    for k in range(count):
                        store(result, 4 * k, load4(result, 4 * k) * load4(shares, row))
                _scale(result[: 4 * count], weight)
                accumulate(block, result[: 4 * count], seen, np.False_)
            else:
                for i in range(members):
                    store(block, 4 * i, load4(result, 4 * i))
                if noise is not None:
                    for first in range(0, count, BATCH):
                        some = min(BATCH, count - first)
                        _observe(
                            result[: 4 * members], seen[first:], weight[first:], some, observed
                        )
                        _add_noise(block, observed[: 4 * some], noise[1][first:], shares, row)
            for i in range(members):
                store(block, 4 * i, load4(block, 4 * i) + load4(shift, 0))
            if by_matrix:
                write_matrix(matrix, row, block)
            else:
                write_block(tile, row, column, block)

        for row in range(0, rows if by_matrix else 0, 4):
            read_block(tile, row, column, block)
            for first in range(0, members, 4):
                multiply(own, matrix[first * (len(block) >> 2) :], result, first)
            write_block(tile, row, column, result)


@part
def _add_noise(
    block: np.ndarray, amounts: np.ndarray, noise: np.ndarray, shares: np.ndarray | None, row: int
) -> None:
    if shares is not None:
        for k in range(0, len(amounts), 4):
            store(amounts, k, load4(amounts, k) * signed_root(load4(shares, row), 1.0))
    accumulate(block, amounts, noise, np.False_)


def increment_matrix(whitened: Whitened, function: Rational) -> np.ndarray:
    """The matrix that takes any row's anomalies to its increments, when all weights are one.

    The update is linear, so this is that of the identity, whose rows are spread over the lanes.
    """
    count, members = whitened.predicted.shape
    identity, everywhere = _spread_identity(members, count)
    transform_tile(tile := identity.copy(), everywhere, whitened, function)
    return (tile - identity).transpose(1, 0, 2).reshape(members, -1)[:, :members].copy()


@lru_cache(maxsize=16)
def _spread_identity(members: int, count: int) -> tuple[np.ndarray, Neighbours]:
    lanes = BYTES // 8
    tile = np.eye(members, members + -members % lanes).reshape(members, -1, lanes)
    everywhere = Neighbours(np.array([0, count]), np.arange(count), np.ones((count, GROUP)))
    return tile.transpose(1, 0, 2).copy(), everywhere


def room_for_products(whitened: Whitened, most: int) -> Parts:
    """The work space of `sum_products`, for groups with up to `most` observations."""
    predicted, innovation, _ = whitened.astype(np.dtype(np.float32))
    wide = padded(predicted.shape[1])
    weight, scaled, sums = workspaces(predicted, most + 1, 4 * BATCH, panel_start(wide) + wide)
    batch, obs = np.zeros((BATCH, wide), np.float32), np.empty(most + 1, np.int64)
    return predicted, innovation, obs, weight, batch, scaled, sums, np.empty(sums.shape)


@part
def sum_products(neighbours: Parts, first: int, room: Parts) -> None:
    """Sum G and then b for a vector of single precision, in double, into the last of `room`.

    Products in single precision run twice as fast, and a vector of them holds the columns of two of
    double. Batches of observations have independent errors, so their sum is more accurate than
    each.
    """
    predicted, innovation, obs, weight, batch, scaled, sums, total = room
    count, split = pick_lanes(neighbours, first, obs, weight), panel_start(batch.shape[1])
    for start in range(0, count, 4 * BATCH):
        near, own = obs[start : min(start + 4 * BATCH, count)], weight[start:]
        among_members(predicted, innovation, near, own, sums[:split], sums[split:], batch, scaled)
        for i in range(len(sums)):
            for lane in range(sums.shape[1]):
                total[i, lane] = sums[i, lane] + (total[i, lane] if start else 0.0)


@part
def copy_lanes(source: np.ndarray, first: int, out: np.ndarray) -> None:
    """Copy the half of the sums `source` whose lanes start at `first`."""
    for i in range(len(out)):
        store(out, i, load(source, 2 * i + (first > 0)))
