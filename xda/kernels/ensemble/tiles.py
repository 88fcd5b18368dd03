"""Moving values between a variable (N, rows, columns) and a tile (rows, N, columns).

`real` (rows, columns) is false on land, which enters a tile as zero and keeps its bits.
`columns` is unsigned, which spares numba a test for negative indices on every element.
"""

import math

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.simd.lanes import copy_four, prefetch

#: A tile is short stretches of memory that lie far apart, which the processor cannot foresee. So
#: each is asked for this many members before it is needed.
_AHEAD = 4


#: Enough of a tile's columns to touch all their lines of memory, and the first of each four
#: columns, for as long as those are adjacent.
Stretches = tuple[np.ndarray, np.ndarray]


def stretches(columns: np.ndarray, values: np.ndarray) -> Stretches:
    """Plan the prefetching of a tile's columns. It is empty if the values are too few to pay."""
    if values.nbytes < 2**20:
        return columns[:0], columns[:0]
    ordered, fours = np.sort(columns), columns[: len(columns) & ~3].reshape(-1, 4)
    ends = ordered % (64 // values.itemsize) == 0
    gaps = ordered[1:] - ordered[:-1] > 1
    ends[1:] |= gaps
    ends[:-1] |= gaps
    ends[0] = True
    apart = np.flatnonzero(fours != fours[:, :1] + np.arange(4, dtype=fours.dtype))
    return ordered[ends], fours[: apart[0] // 4 if len(apart) else None, 0].copy()


@part
def read_row(
    values: np.ndarray,
    rows: np.ndarray,
    place: int,
    columns: np.ndarray,
    known: Stretches,
    out: np.ndarray,
) -> None:
    """A tile's values for the row `place` // N, and the member `place` % N."""
    (members, count, length), (lines, fours), coming = values.shape, known, place + _AHEAD
    if coming < len(rows) * members:
        first = (coming % members * count + rows[coming // members]) * length
        for k in range(len(lines)):
            prefetch(values, first + np.int64(lines[k]))
    source = values[place % members, rows[place // members]]
    for k in range(len(fours)):
        copy_four(out, 4 * k, source, np.int64(fours[k]))
    for c in range(4 * len(fours), len(columns)):
        out[c] = source[columns[c]]


@part
def write_row(row: np.ndarray, columns: np.ndarray, known: Stretches, target: np.ndarray) -> None:
    """``target[columns] = row``."""
    fours = known[1]
    for k in range(len(fours)):
        copy_four(target, np.int64(fours[k]), row, 4 * k)
    for c in range(4 * len(fours), len(columns)):
        target[columns[c]] = row[c]


@kernel
def gather_anomalies(
    values: np.ndarray,
    real: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    known: Stretches,
    tile: np.ndarray,
    centres: np.ndarray,
    keep: np.ndarray,
) -> None:
    """Fill `tile` with the anomalies of the chosen rows and columns. `keep` is room for a row.

    `centres` (rows, 2, columns) gets the first member, and the mean difference from it.
    """
    nothing = tile.dtype.type(0)
    for r in range(len(rows)):
        first, mean, row = centres[r, 0], centres[r, 1], rows[r]
        for c in range(len(columns)):
            keep[c], first[c], mean[c] = real[row, columns[c]], values[0, row, columns[c]], 0
        for i in range(len(values)):
            target = tile[r, i]
            read_row(values, rows, r * len(values) + i, columns, known, target)
            # Differences from one member are exact where members are close, as in 10⁵ ± 1.
            for c in range(len(columns)):
                difference = target[c] - first[c]
                difference = difference if keep[c] else nothing
                target[c] = difference
                mean[c] += difference
        for c in range(len(columns)):
            mean[c] /= len(values)
        for i in range(len(values)):
            target = tile[r, i]
            for c in range(len(columns)):
                target[c] -= mean[c]


@kernel
def choose_cells(
    real: np.ndarray,
    reached: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    chosen: np.ndarray,
    changed: np.ndarray,
) -> None:
    """Mark a tile's real cells in the columns `reached`, which may have one entry for all."""
    for r in range(len(rows)):
        for c in range(len(columns)):
            chosen[r, c] = real[rows[r], columns[c]] & reached[c if len(reached) > 1 else 0]
            changed[rows[r], columns[c]] = chosen[r, c]


@kernel
def scatter_increments(
    values: np.ndarray,
    chosen: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    known: Stretches,
    tile: np.ndarray,
    centres: np.ndarray,
    room: np.ndarray,
) -> None:
    """Add what the anomalies `tile` have gained to the `chosen` (rows, columns) of `values`.

    The tile is lost.
    """
    for r in range(len(rows)):
        first, mean, wanted = centres[r, 0], centres[r, 1], chosen[r]
        for i in range(len(values)):
            target, new = values[i, rows[r]], tile[r, i]
            read_row(values, rows, r * len(values) + i, columns, known, room)
            for c in range(len(columns)):
                old = room[c]
                moved = old + (new[c] - (old - first[c] - mean[c]))
                # Not into `room`, which would compile to a masked store. Those are slow.
                new[c] = moved if wanted[c] else old
            write_row(new, columns, known, target)


def classify_cells(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `values` (N, rows, columns): where every member is finite, and where a cell is broken.

    It is broken if it is neither finite in all members nor NaN in all.
    """
    finite, absent = np.ones((2, math.prod(values.shape[1:])), bool)
    _classify(values.reshape(len(values), -1), finite, absent)
    return finite.reshape(values.shape[1:]), ~(finite | absent).reshape(values.shape[1:])


@kernel
def _classify(cells: np.ndarray, finite: np.ndarray, absent: np.ndarray) -> None:
    for i in range(len(cells)):
        member = cells[i]
        for c in range(len(member)):
            finite[c] &= abs(member[c]) < np.inf
            absent[c] &= member[c] != member[c]
