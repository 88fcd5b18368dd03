"""Functions of A = I + G, applied to vectors with no eigenvectors formed, one column to a lane.

The function is a `Rational`. If its only inverse is A's own, Cholesky's factor gives it. Otherwise
A is reduced to tridiagonal form, where each of its shifted inverses costs one sweep.

An argument that is None leaves its branch out of the compiled code.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.simd.cholesky import decompose, solve
from xda.kernels.simd.gram import panel_start
from xda.kernels.simd.lanes import load, load4, store, zero4
from xda.kernels.simd.products import padded
from xda.kernels.simd.tridiagonal import (
    add_scaled_solution,
    add_solution,
    factorize,
    pair_start,
    reflect,
    tridiagonalize,
)


class System(NamedTuple):
    """Room for G and b, which the caller fills in, and for what `factor` makes of them."""

    gram: np.ndarray
    projected: np.ndarray
    reflectors: np.ndarray
    diagonal: np.ndarray
    beside: np.ndarray
    factors: np.ndarray
    solution: np.ndarray
    work: np.ndarray


@cache
def room_for(size: int, terms: int) -> tuple[int, ...]:
    """The rows of each part of a `System`, for matrices of up to `size` and so many shifts."""
    size = padded(size)
    return (
        panel_start(size),
        size,
        pair_start(size // 2),
        size,
        size,
        2 * size * (terms + 1),
        4 * size,
        8 * size,
    )


def path_for(shifts: np.ndarray, reduces: bool = False) -> tuple[np.ndarray | None, bool | None]:
    """`shifts` and `plain` as `factor` and `apply` take them: one of the two is None.

    A is reduced if the function needs that, or the caller `reduces` it in any case.
    """
    return (None, True) if len(shifts) == 1 and shifts[0] == 0 and not reduces else (shifts, None)


@part
def factor(s: System, shifts: np.ndarray | None, plain: bool | None, spare: np.ndarray) -> None:
    """Prepare for `apply`, and solve A⁻¹b. `spare` gives the size, and gets b in T's basis."""
    size = len(spare) // 4
    for i in range(size):
        store(spare, 4 * i, zero4(spare) + load(s.projected, i))
        store(s.solution, 4 * i, zero4(spare))
    if plain is not None:
        decompose(s.gram, s.diagonal[: size + (size & 1)])
        solve(s.gram, s.diagonal[: size + (size & 1)], spare, s.solution)
    if shifts is not None:
        diagonal = s.diagonal[:size]
        tridiagonalize(s.gram, s.reflectors, diagonal, s.beside, s.work[: 4 * padded(size)])
        reflect(s.reflectors, spare, np.False_)
        factorize(diagonal, s.beside, shifts, s.factors)
        add_solution(s.factors, 1.0, spare, s.solution, s.work)
        for i in range(size):
            store(s.projected, i, load(spare, 4 * i))


@part
def apply(
    s: System,
    constant: float,
    gains: np.ndarray,
    shifts: np.ndarray | None,
    plain: bool | None,
    shares: np.ndarray | None,
    row: int,
    vectors: np.ndarray,
    out: np.ndarray,
    overlap: np.ndarray,
) -> None:
    """out = f(A) vectors, and overlap = vectors · A⁻¹b, for four `vectors`, which are lost.

    Each vector may have its own α, from `shares[row]` on, for which A = I + αG and b becomes αb.
    `vectors` and `out`, like `spare` above, begin work spaces that are padded with finite numbers.
    """
    size, shift = len(vectors) // 4, zero4(vectors)
    if shifts is not None:
        reflect(s.reflectors, vectors, np.False_)
    if shares is not None:
        for i in range(size):
            store(out, 4 * i, load4(shares, row) * load(s.projected, i))
            store(s.solution, 4 * i, zero4(out))
        given = out[: 4 * size]
        add_scaled_solution(s.diagonal, s.beside, shares[row:], 1.0, 1.0, given, s.solution, s.work)
    solved = False
    if plain is not None:
        solved = gains[0] != 0
        if solved:
            solve(s.gram, s.diagonal[: size + (size & 1)], vectors, out)
    for i in range(size):
        value = load4(vectors, 4 * i)
        shift += value * load4(s.solution, 4 * i)
        value *= constant
        store(out, 4 * i, value + gains[0] * load4(out, 4 * i) if solved else value)
    if shifts is not None:
        for j in range(len(gains)):
            if shares is None:
                add_solution(s.factors[2 * size * (j + 1) :], gains[j], vectors, out, s.work)
            else:
                terms = 1.0 + shifts[j], gains[j]
                add_scaled_solution(
                    s.diagonal, s.beside, shares[row:], *terms, vectors, out, s.work
                )
        reflect(s.reflectors, out[: 4 * size], np.True_)
    store(overlap, 0, shift)
