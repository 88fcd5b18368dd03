"""The local ensemble transform of one or two rows, as on each level under a vertical radius.

The symbols are those of `local`. Forming and reducing A serves any number of rows, and for so few
it is cheaper to multiply by A again and again. Lanczos's recurrence gives an orthonormal basis V
that starts with x / |x|, and the tridiagonal T = Vᵀ(A − I)V. Then

    f(A) x = |x| V f(I + T) e₁,    xᵀA⁻¹b = |x| (Vᵀb)ᵀ (I + T)⁻¹ e₁.

A column stops when its residual of A⁻¹x, which bounds both errors, is down to round-off.
"""

import math

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.ensemble.neighbours import Neighbours, Parts, pick_lanes
from xda.kernels.ensemble.rational import Rational
from xda.kernels.ensemble.transforms import Whitened
from xda.kernels.simd.lanes import (
    load,
    signed_root,
    store,
    sum_lanes,
    where_positive,
    with_sign,
    workspaces,
    zero,
    zero4,
)
from xda.kernels.simd.products import gather_rows
from xda.kernels.simd.tridiagonal import add_solution, factorize

#: An ensemble's spectrum falls steeply, so columns take about this share of the most steps.
_USUAL_SHARE = 0.3


def most_steps(trace: float, tolerance: float) -> int:
    """The steps that bring any residual to `tolerance`, for eigenvalues from 1 to 1 + `trace`."""
    root = math.sqrt(1 + trace)
    return math.ceil(root / 2 * math.log(2 * root / tolerance))


def is_cheaper(rows: int, members: int, count: float, steps: int, function: Rational) -> bool:
    """Compare the multiplications of the steps with those to form and factor a matrix."""
    size, factoring = min(count, members), 1.2 if len(function.shifts) > 1 else 0.3
    by_matrix = size * size * (max(count, members) / 2 + factoring * size)
    return rows * _USUAL_SHARE * steps * 2 * (count + 8) * (members + 8) < by_matrix


def transform_rows(
    tile: np.ndarray,
    neighbours: Neighbours,
    whitened: Whitened,
    function: Rational,
    tolerance: float,
    steps: int,
) -> None:
    """Update the anomalies `tile` (rows, N, columns) in place, in at most so many `steps`."""
    predicted, innovation, _ = whitened.astype(tile.dtype)
    most, wide = _in_eights(int(np.diff(neighbours.start).max()) + 1), _in_eights(tile.shape[1])
    sizes = most, most, (steps + 1) * wide, *[steps + 1] * 3, *[4 * steps] * 4
    room = workspaces(tile, *sizes, 2 * steps * (len(function.shifts) + 1))
    seen = predicted, innovation, np.zeros((most, wide), tile.dtype), np.empty(most, np.int64)
    _transform(tile, tuple(neighbours), seen, function[:], tolerance, room)


@part
def _in_eights(size: int) -> int:
    return (size + 7) // 8 * 8


@part
def _times(source: np.ndarray, flat: np.ndarray, down: int, across: int, out: np.ndarray) -> None:
    """out[j] = Σₖ source[k] flat[k · down + j · across], for a multiple of eight j."""
    a, step = np.uint64(across), np.uint64(down)
    for j in range(0, len(out), 8):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = zero(out)
        low, high = np.uint64(j) * a, np.uint64(j + 4) * a
        for k in range(len(source)):
            value = load(source, k)
            t0 += value * flat[low]
            t1 += value * flat[low + a]
            t2 += value * flat[low + a + a]
            t3 += value * flat[low + a + a + a]
            t4 += value * flat[high]
            t5 += value * flat[high + a]
            t6 += value * flat[high + a + a]
            t7 += value * flat[high + a + a + a]
            low, high = low + step, high + step
        store(out, j, t0)
        store(out, j + 1, t1)
        store(out, j + 2, t2)
        store(out, j + 3, t3)
        store(out, j + 4, t4)
        store(out, j + 5, t5)
        store(out, j + 6, t6)
        store(out, j + 7, t7)


@kernel
def _transform(
    tile: np.ndarray,
    neighbours: Parts,
    observations: Parts,
    function: tuple[float, np.ndarray, np.ndarray],
    tolerance: float,
    room: Parts,
) -> None:
    (rows, members, columns), (constant, gains, shifts) = tile.shape, function
    predicted, innovation, seen, obs = observations
    weight, observed, basis, diagonal, beside, projected, unit, mean, gain, work, factors = room
    lanes, wide = weight.shape[1], seen.shape[1]
    for column in range(0, columns, lanes):
        count = pick_lanes(neighbours, column, obs, weight)
        gather_rows(predicted, obs[:count], seen)
        for row in range(rows if count else 0):
            first, stride = (row * members * columns + column) // lanes, columns // lanes
            # In two steps, since the squares of anomalies may be too small or too large to hold.
            size = square = zero(basis)
            for i in range(members):
                size += with_sign(load(tile, first + i * stride), 1.0)
            scale = where_positive(size - (1e-37 if tile.itemsize == 4 else 1e-307), 1.0 / size)
            for i in range(members):
                store(basis, i, load(tile, first + i * stride) * scale)
                square += load(basis, i) * load(basis, i)
            length = signed_root(square, 1.0)
            residual, pivot, steps = where_positive(scale, 1.0), zero(basis) + 1.0, 0
            size, link = size * length, zero(basis)

            while steps < len(unit) // 4:
                now, coming = basis[steps * wide :][:members], basis[(steps + 1) * wide :][:wide]
                scale = where_positive(residual, 1.0 / length)
                for i in range(members):
                    store(now, i, load(now, i) * scale)
                _times(now, seen[0], 1, wide, observed[: _in_eights(count)])
                own = overlap = zero(basis)
                for k in range(count):
                    weighted = load(observed, k) * load(weight, k)
                    own += weighted * load(observed, k)
                    overlap += weighted * innovation[obs[k]]
                    store(observed, k, weighted)
                _times(observed[:count], seen[0], wide, 1, coming)
                before, square = basis[max(steps - 1, 0) * wide :], zero(basis)
                for i in range(members):
                    value = load(coming, i) - own * load(now, i) - link * load(before, i)
                    store(coming, i, value)
                    square += value * value
                store(diagonal, steps, own)
                store(beside, steps, link)
                store(projected, steps, overlap)
                length, pivot = signed_root(square, 1.0), 1.0 + own - link * link / pivot
                residual *= length / pivot
                residual = where_positive(residual - tolerance, residual)
                link, steps = where_positive(residual, length), steps + 1
                if sum_lanes(residual) == 0:
                    break

            factorize(diagonal[:steps], beside, shifts, factors)
            for k in range(steps):
                store(unit, 4 * k, zero4(unit) + size * (0.0 if k else 1.0))
                store(mean, 4 * k, zero4(unit))
                store(gain, 4 * k, zero4(unit) + size * (0.0 if k else constant - 1))
            for j in range(len(gains) + 1):
                share, total = (gains[j - 1], gain) if j else (1.0, mean)
                add_solution(factors[2 * steps * j :], share, unit[: 4 * steps], total, work)
            shift = zero(basis)
            for k in range(steps):
                shift += load(mean, 4 * k) * load(projected, k)
            for i in range(members):
                increment = shift
                for k in range(steps):
                    increment += load(gain, 4 * k) * load(basis, k * wide + i)
                store(tile, first + i * stride, load(tile, first + i * stride) + increment)
