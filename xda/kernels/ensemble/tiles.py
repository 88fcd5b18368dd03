"""Moving values between a variable (N, rows, columns) and a tile (rows, N, columns).

`real` (rows, columns) is false on land, which enters a tile as zero and is never written.
`columns` is unsigned, which spares numba a test for negative indices on every element.
"""

import numpy as np

from xda.kernels.compiling import kernel


@kernel
def gather_anomalies(
    values: np.ndarray, real: np.ndarray, rows: np.ndarray, columns: np.ndarray, tile: np.ndarray
) -> None:
    """Fill `tile` with the anomalies of the chosen rows and columns."""
    members = len(values)
    mean, first = np.empty(len(columns), tile.dtype), np.empty(len(columns), tile.dtype)
    keep = np.empty(len(columns), np.bool_)
    for r in range(len(rows)):
        for i in range(members):
            source, target = values[i, rows[r]], tile[r, i]
            for c in range(len(columns)):
                target[c] = source[columns[c]]
        for c in range(len(columns)):
            keep[c], first[c], mean[c] = real[rows[r], columns[c]], tile[r, 0, c], 0
        # Differences from one member are exact where members are close, as in 10⁵ ± 1.
        for i in range(members):
            target = tile[r, i]
            for c in range(len(columns)):
                difference = target[c] - first[c]
                target[c] = difference if keep[c] else tile.dtype.type(0)
                mean[c] += target[c]
        for c in range(len(columns)):
            mean[c] /= members
        for i in range(members):
            target = tile[r, i]
            for c in range(len(columns)):
                target[c] -= mean[c]


@kernel
def scatter_increments(
    values: np.ndarray,
    real: np.ndarray,
    reached: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    changed: np.ndarray,
) -> None:
    """Add after − before to the real `values` in the columns `reached`, and note it in `changed`.

    `reached` has one entry for each of `columns`, or one for all.
    """
    chosen, change = np.empty(len(columns), np.bool_), np.empty(len(columns), after.dtype)
    for r in range(len(rows)):
        for c in range(len(columns)):
            chosen[c] = real[rows[r], columns[c]] and reached[min(c, len(reached) - 1)]
            changed[rows[r], columns[c]] = chosen[c]
        everywhere = chosen.all()
        for i in range(len(values)):
            target, old, new = values[i, rows[r]], before[r, i], after[r, i]
            for c in range(len(columns)):
                change[c] = new[c] - old[c]
            for c in range(len(columns)):
                if everywhere or chosen[c]:
                    target[columns[c]] += change[c]


@kernel
def classify_cells(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `values` (N, rows, columns): where every member is finite, and where a cell is broken.

    It is broken if it is neither finite in all members nor NaN in all.
    """
    cells = values.reshape((len(values), -1))
    finite, absent = np.ones(cells.shape[1], np.bool_), np.ones(cells.shape[1], np.bool_)
    for i in range(len(cells)):
        member = cells[i]
        for c in range(len(member)):
            finite[c] &= abs(member[c]) < np.inf
            absent[c] &= member[c] != member[c]
    for c in range(len(finite)):
        absent[c] = not (finite[c] or absent[c])
    return finite.reshape(values.shape[1:]), absent.reshape(values.shape[1:])
