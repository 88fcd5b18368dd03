"""G = Q T Qᵀ with T tridiagonal, and solves with T + σI, one grid column to a lane.

Q is a product of Householder reflections I − uuᵀ with |u|² = 2. Reflection k acts on the first
k elements, and is stored with its neighbour: see `pair_start`. Vectors are handled four at a
time: element i of vector r is at 4 i + r.
"""

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.simd.gram import panel_start
from xda.kernels.simd.lanes import (
    load,
    load4,
    signed_root,
    store,
    sum4,
    where_positive,
    zero,
    zero4,
)


@part
def pair_start(pair: int) -> int:
    """Where the u of reflections 2 `pair` and 2 `pair` + 1 are: in turns, and then their product.

    Both are padded with zeros to 2 `pair` + 2 elements.
    """
    return pair * (2 * pair + 3)


@part
def tridiagonalize(
    gram: np.ndarray,
    reflectors: np.ndarray,
    diagonal: np.ndarray,
    beside: np.ndarray,
    work: np.ndarray,
) -> None:
    """Reduce `gram`, which is destroyed, to T[k, k] = diagonal[k] and T[k, k − 1] = beside[k].

    Each reflection changes G by −vwᵀ − wvᵀ. That change is put off until the next reflection
    needs G u, so the matrix is read once a step. `work` has 4 × (padded N) rows.
    """
    size = len(work) // 4
    u, p, v, w = work[:size], work[size : 2 * size], work[2 * size : 3 * size], work[3 * size :]
    for i in range(len(work)):
        store(work, i, zero(work))
    for k in range(len(diagonal) - 1, -1, -1):
        row = panel_start(k & ~3) + (k & 3)
        v_last, w_last = load(v, k), load(w, k)
        for j in range(k + 1):
            store(u, j, load(gram, row + 4 * j) - v_last * load(w, j) - w_last * load(v, j))
        store(diagonal, k, load(u, k))
        start, length = pair_start(k >> 1), (k | 1) + 1
        for j in range(k, length):
            store(reflectors, start + 2 * j + (k & 1), zero(u))
        for j in range(length if k + 1 == len(diagonal) and not k & 1 else 0):
            store(reflectors, start + 2 * j + 1, zero(u))
        store(reflectors, start + 2 * length, zero(u))
        if k == 0:
            break
        # From k on, u, v and w are zero, so the loops below may go on to a multiple of four.
        for cleared in (0, 2 * size, 3 * size):
            store(work, cleared + k, zero(u))
        _make_reflector(u, k, beside)
        _update_and_multiply(gram, k, v, w, u, p)
        overlaps = products = zero4(u)
        for j in range(0, k, 4):
            overlaps += load4(u, j) * load4(p, j)
            products += load4(u, j) * load4(v, j)
        store(reflectors, start + 2 * length, sum4(products))
        half = 0.5 * sum4(overlaps)
        for j in range(k):
            element = load(u, j)
            store(w, j, load(p, j) - half * element)
            store(v, j, element)
            store(reflectors, start + 2 * j + (k & 1), element)


@part
def _make_reflector(u: np.ndarray, k: int, beside: np.ndarray) -> None:
    """Replace x = u[:k] by the vector whose reflection maps x onto its last axis."""
    squares = zero4(u)
    for j in range(0, k, 4):
        squares += load4(u, j) * load4(u, j)
    square, last = sum4(squares), load(u, k - 1)
    length = signed_root(square, last)
    # G often has low rank, and x is then round-off whose square may underflow. Beside the
    # identity in I + G it is nothing, so a lane below ε³ is not reflected.
    matters = square - (2.0**-69 if u.itemsize == 4 else 2.0**-156)
    scale = where_positive(matters, 1.0 / signed_root(square + length * last, 1.0))
    store(beside, k, where_positive(matters, 0.0 - length))
    store(u, k - 1, last + length)
    for j in range(0, k, 4):
        store(u, j, load4(u, j) * scale)


@part
def _update_and_multiply(
    gram: np.ndarray, k: int, v: np.ndarray, w: np.ndarray, u: np.ndarray, p: np.ndarray
) -> None:
    """G −= vwᵀ + wvᵀ and then p = G u, on the leading k × k block."""
    for i in range(0, k, 4):
        panel = panel_start(i)
        v_rows, w_rows, u_rows = load4(v, i), load4(w, i), load4(u, i)
        product = zero4(p)
        for j in range(i + 4):
            g = load4(gram, panel + 4 * j) - v_rows * load(w, j) - w_rows * load(v, j)
            store(gram, panel + 4 * j, g)
            product += g * load(u, j)
            store(p, j, load(p, j) + sum4(g * u_rows))
        # This overwrites what the diagonal block added above, which `product` has already.
        store(p, i, product)


@part
def reflect(reflectors: np.ndarray, vectors: np.ndarray, back: np.bool_) -> None:
    """Multiply four vectors by Qᵀ, or by Q if `back`."""
    pairs = (len(vectors) // 4 + 1) >> 1
    # Each pair is applied in the same sweep that finds the next one's overlaps.
    at, length, even, odd = 0, 0, zero4(vectors), zero4(vectors)
    for step in range(pairs + 1):
        pair = step if back else pairs - 1 - step
        ahead, coming = (pair_start(pair), 2 * pair + 2) if step < pairs else (0, 0)
        first = second = zero4(vectors)
        for j in range(max(length, coming)):
            value = load4(vectors, 4 * j)
            if j < length:
                value -= even * load(reflectors, at + 2 * j)
                value -= odd * load(reflectors, at + 2 * j + 1)
                store(vectors, 4 * j, value)
            if j < coming:
                first += value * load(reflectors, ahead + 2 * j)
                second += value * load(reflectors, ahead + 2 * j + 1)
        product = load(reflectors, ahead + 2 * coming)
        even, odd = (
            (first, second - first * product) if back else (first - second * product, second)
        )
        at, length = ahead, coming


@part
def factorize(
    diagonal: np.ndarray, beside: np.ndarray, shifts: np.ndarray, factors: np.ndarray
) -> None:
    """T + (1 + σ)I = L D Lᵀ for σ = 0 and each of `shifts`, side by side to hide the divisions.

    Each has 2 N rows of `factors`: L[k, k − 1] at 2 k, and 1 / D[k] at 2 k + 1.
    """
    size = len(diagonal)
    for k in range(size):
        across = load(beside, k)
        for j in range(len(shifts) + 1):
            at, shift = 2 * (size * j + k), 1.0 + shifts[j - 1] if j else 1.0
            lower = across * load(factors, at - 1) if k else zero(factors)
            store(factors, at, lower)
            store(factors, at + 1, 1.0 / (load(diagonal, k) + shift - lower * across))


@part
def add_solution(
    factors: np.ndarray, gain: float, vectors: np.ndarray, total: np.ndarray, work: np.ndarray
) -> None:
    """total += gain · (L D Lᵀ)⁻¹ vectors."""
    size = len(vectors) // 4
    value = zero4(vectors)
    for k in range(size):
        value = load4(vectors, 4 * k) - load(factors, 2 * k) * value
        store(work, 4 * k, value * (gain * load(factors, 2 * k + 1)))
    lower = zero(vectors)
    for k in range(size - 1, -1, -1):
        value = load4(work, 4 * k) - lower * value
        lower = load(factors, 2 * k)
        store(total, 4 * k, load4(total, 4 * k) + value)


@part
def add_scaled_solution(
    diagonal: np.ndarray,
    beside: np.ndarray,
    shares: np.ndarray,
    shift: float,
    gain: float,
    vectors: np.ndarray,
    total: np.ndarray,
    work: np.ndarray,
) -> None:
    """total += gain · (α T + shift·I)⁻¹ vectors, where each vector has its α in `shares`.

    `work` has twice the rows of `vectors`.
    """
    size, share = len(vectors) // 4, load4(shares, 0)
    value = inverse = zero4(vectors)
    for k in range(size):
        across = share * load(beside, k)
        lower = across * inverse
        inverse = 1.0 / (share * load(diagonal, k) + shift - lower * across)
        value = load4(vectors, 4 * k) - lower * value
        store(work, 8 * k, value * inverse)
        store(work, 8 * k + 4, lower)
    lower = zero4(vectors)
    for k in range(size - 1, -1, -1):
        value = load4(work, 8 * k) - lower * value
        lower = load4(work, 8 * k + 4)
        store(total, 4 * k, load4(total, 4 * k) + gain * value)
