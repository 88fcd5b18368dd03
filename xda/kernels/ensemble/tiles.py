"""Moving values between a variable (N, rows, columns) and a tile (rows, N, columns).

`real` (rows, columns) is false on land, which enters a tile as zero and keeps its bits.
`columns` is unsigned, which spares numba a test for negative indices on every element.
"""

import math

import numpy as np

from xda.kernels.compiling import kernel, part
from xda.kernels.simd.lanes import prefetch

#: A tile is short stretches of memory that lie far apart, which the processor cannot foresee. So
#: each is asked for this many members before it is needed.
_AHEAD = 4


def cache_lines(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Enough of `columns` to touch all their lines of memory, or none if the values are few."""
    if values.nbytes < 2**20:
        return columns[:0]
    ordered, step = np.sort(columns), 64 // values.itemsize
    first = np.append(True, np.diff(ordered) > 1)
    return ordered[first | np.roll(first, -1) | (ordered % step == 0)]


@part
def ask_ahead(values: np.ndarray, rows: np.ndarray, r: int, i: int, lines: np.ndarray) -> None:
    """While member `i` of row `r` is at work."""
    coming = r * len(values) + i + _AHEAD
    if coming < len(rows) * len(values):
        first = (
            coming % len(values) * values.shape[1] + rows[coming // len(values)]
        ) * values.shape[2]
        for k in range(len(lines)):
            prefetch(values, first + np.int64(lines[k]))


@kernel
def gather_anomalies(
    values: np.ndarray,
    real: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lines: np.ndarray,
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
            ask_ahead(values, rows, r, i, lines)
            source, target = values[i, row], tile[r, i]
            for c in range(len(columns)):
                target[c] = source[columns[c]]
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
def scatter_increments(
    values: np.ndarray,
    chosen: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lines: np.ndarray,
    tile: np.ndarray,
    centres: np.ndarray,
    room: np.ndarray,
) -> None:
    """Add what the anomalies `tile` have gained to the `chosen` (rows, columns) of `values`."""
    for r in range(len(rows)):
        first, mean, wanted = centres[r, 0], centres[r, 1], chosen[r]
        for i in range(len(values)):
            ask_ahead(values, rows, r, i, lines)
            target, new = values[i, rows[r]], tile[r, i]
            for c in range(len(columns)):
                room[c] = target[columns[c]]
            for c in range(len(columns)):
                old = room[c]
                moved = old + (new[c] - (old - first[c] - mean[c]))
                room[c] = moved if wanted[c] else old
            for c in range(len(columns)):
                target[columns[c]] = room[c]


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
