"""Functions of A = I + G, applied to vectors with no eigenvectors formed, one column to a lane.

The function is a `Rational`. If its only inverse is A's own, Cholesky's factor gives it. Otherwise
A is reduced to tridiagonal form, where each of its shifted inverses costs one sweep.
"""

from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.simd.cholesky import decompose, solve
from xda.kernels.simd.gram import panel_start
from xda.kernels.simd.lanes import load, load4, store, workspace, zero4
from xda.kernels.simd.products import padded
from xda.kernels.simd.tridiagonal import add_solution, factorize, reflect, tridiagonalize


class System(NamedTuple):
    """Room for G and b, which the caller fills in, and for what `factor` makes of them."""

    gram: np.ndarray
    projected: np.ndarray
    shifts: np.ndarray
    reflectors: np.ndarray
    diagonal: np.ndarray
    beside: np.ndarray
    factors: np.ndarray
    solution: np.ndarray
    work: np.ndarray


@kernel
def make_system(size: int, shifts: np.ndarray, like: np.ndarray) -> System:
    """For matrices of up to `size` rows, in the precision of `like`."""
    size = padded(size)
    return System(
        workspace(panel_start(size), like),
        workspace(size, like),
        shifts,
        workspace(size * size // 2, like),
        workspace(size, like),
        workspace(size, like),
        workspace(2 * size * len(shifts), like).reshape((len(shifts), 2 * size, -1)),
        workspace(4 * size, like),
        workspace(4 * size, like),
    )


@kernel
def _is_plain(shifts: np.ndarray) -> bool:
    return len(shifts) == 1 and bool(shifts[0] == 0)


@kernel
def factor(s: System, spare: np.ndarray) -> None:
    """Prepare for `apply`, and solve A⁻¹b. The size is that of `spare`, which is overwritten."""
    size = len(spare) // 4
    for i in range(size):
        store(spare, 4 * i, zero4(spare) + load(s.projected, i))
        store(s.solution, 4 * i, zero4(spare))
    diagonal = s.diagonal[:size]
    if _is_plain(s.shifts):
        decompose(s.gram, s.diagonal[: size + size % 2])
        solve(s.gram, s.diagonal[: size + size % 2], spare, s.solution)
        return
    tridiagonalize(s.gram, s.reflectors, diagonal, s.beside, s.work[: 4 * padded(size)])
    reflect(s.reflectors, spare, np.False_)
    factorize(diagonal, s.beside, 1.0, s.factors[0])
    add_solution(s.factors[0], 1.0, spare, s.solution, s.work)
    for j in range(len(s.shifts)):
        factorize(diagonal, s.beside, 1.0 + s.shifts[j], s.factors[j])


@kernel
def apply(
    s: System,
    constant: float,
    gains: np.ndarray,
    vectors: np.ndarray,
    out: np.ndarray,
    overlap: np.ndarray,
) -> None:
    """out = f(A) vectors, and overlap = vectors · A⁻¹b, for four `vectors`, which are lost.

    Both, like `spare` above, begin work spaces that are padded with finite numbers.
    """
    size, plain = len(vectors) // 4, _is_plain(s.shifts)
    solved = plain and gains[0] != 0
    if solved:
        solve(s.gram, s.diagonal[: size + size % 2], vectors, out)
    elif not plain:
        reflect(s.reflectors, vectors, np.False_)
    shift = zero4(vectors)
    for i in range(size):
        value = load4(vectors, 4 * i)
        shift += value * load4(s.solution, 4 * i)
        value *= constant
        store(out, 4 * i, value + gains[0] * load4(out, 4 * i) if solved else value)
    if not plain:
        for j in range(len(gains)):
            add_solution(s.factors[j], gains[j], vectors, out, s.work)
        reflect(s.reflectors, out[: 4 * size], np.True_)
    store(overlap, 0, shift)
