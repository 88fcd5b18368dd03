"""The rank histogram F of an ensemble (Anderson 2022), and its probits z = Φ⁻¹(F(x)).

F puts the mass 1 / (N + 1) evenly between neighbouring members, and in each tail. A tail is normal
with the ensemble's standard deviation, and is cut at the bound. Tied members are a point mass, and
share the middle of its jump. A member's *place* is 2 (N + 1) F, which is a whole number.
"""

from functools import cache

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.normal import FARTHEST, cdf, quantile, series
from xda.kernels.ensemble.tiles import Stretches, read_row, write_row

#: The probit of each place, and the `series` of Φ between the outermost members' probits.
Tables = tuple[np.ndarray, np.ndarray]
#: A value that is beyond a bound by this share of its cell's values is there by round-off.
ROUND_OFF = 1e-6


@cache
def tables_for(members: int) -> Tables:
    """The tables of probits and of Φ for an ensemble of that size."""
    from scipy.special import ndtri

    probits = ndtri(np.arange(2 * members + 3) / (2 * members + 2))
    return probits, series(-probits[2])


@kernel
def _count_smaller(values: np.ndarray, own: np.ndarray, count: np.ndarray) -> None:
    """Count smaller members: quadratic in N, but it runs on whole vectors and beats sorting."""
    count[:] = 0
    whole = len(values) // 4 * 4
    for j in range(0, whole, 4):
        a, b, c, d = values[j], values[j + 1], values[j + 2], values[j + 3]
        for k in range(len(own)):
            x = own[k]
            first = np.int32(np.int32(a[k] < x) + np.int32(b[k] < x))
            count[k] += first + np.int32(np.int32(c[k] < x) + np.int32(d[k] < x))
    for j in range(whole, len(values)):
        a = values[j]
        for k in range(len(own)):
            count[k] += np.int32(a[k] < own[k])


@kernel
def fit(
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    places: np.ndarray,
    ordered: np.ndarray,
) -> None:
    """Fit the histogram of `values` (N, cells): fill in their `places`, and F as `ordered`.

    The values are within their bounds. `ordered` is (N + 1, cells): the members in order, and then
    their standard deviation.
    """
    members, cells = values.shape
    ties, mean, square = np.zeros((members, cells), np.int32), np.zeros(cells), np.zeros(cells)
    first = values[0]
    ordered[:] = -np.inf
    for i in range(members):
        own, below = values[i], places[i]
        _count_smaller(values, own, below)
        for c in range(cells):
            difference = np.float64(own[c]) - first[c]
            mean[c] += difference
            square[c] += difference * difference
        for c in range(np.uint64(cells)):
            rank = np.uint32(below[c])
            ordered[rank, c] = own[c]
            ties[rank, c] += 1
    for i in range(members):
        own, place = values[i], places[i]
        for c in range(np.uint64(cells)):
            place[c] += place[c] + ties[np.uint32(place[c]), c] + 1
        for c in range(cells):
            place[c] += np.int32(own[c] >= upper[c]) - np.int32(own[c] <= lower[c])
    for i in range(1, members):
        own, last = ordered[i], ordered[i - 1]
        for c in range(cells):
            own[c] = own[c] if own[c] > last[c] else last[c]
    for c in range(cells):
        ordered[members, c] = np.sqrt(max(square[c] - mean[c] ** 2 / members, 0) / (members - 1))


def probits_of(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probits of `values` (obs, N), and their F as `ordered`."""
    (count, members), tight = values.shape, np.ascontiguousarray
    probits, ordered = np.empty(values.shape), np.empty((members + 1, count))
    for first in range(0, count, 256):
        part = slice(first, first + 256)
        own = tight(values[part].T)
        places, found = np.empty(own.shape, np.int32), np.empty((members + 1, own.shape[1]))
        fit(own, tight(lower[part]), tight(upper[part]), places, found)
        probits[part], ordered[:, part] = tables_for(members)[0][places.T], found
    return probits, ordered


@kernel
def _tail(z: float, edge: float, spread: float, room: float) -> float:
    """How far beyond the lowest member, whose probit is `edge`, z is. The bound is `room` away."""
    if room <= 0 or spread <= 0:
        return 0.0
    cut = edge - room / spread
    if cut > -12:
        lost = cdf(cut)
        z = quantile(lost + cdf(z) * (1 - lost / cdf(edge)))
    return min(max(spread * (edge - z), 0.0), room)


@kernel
def invert(
    z: np.ndarray,
    ordered: np.ndarray,
    cells: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tables: Tables,
    out: np.ndarray,
) -> None:
    """F⁻¹(Φ(z)) for each of `z`, in its own of the unsigned `cells`, whose bounds those are.

    `out` (3, count) gets them in its first row. The others are room for work.
    """
    members, edge, terms = len(ordered) - 1, tables[0][2], tables[1]
    values, rank, t, scale = out[0], out[1], out[2], 2 / edge**2
    for k in range(len(z)):
        t[k], rank[k] = min(z[k] * z[k] * scale, 2.0) - 1, terms[-1]
    for power in range(len(terms) - 2, -1, -1):
        term = terms[power]
        for k in range(len(z)):
            rank[k] = rank[k] * t[k] + term
    for k in range(len(z)):
        rank[k] = min(max((0.5 + z[k] * rank[k]) * (members + 1), 1.0), members)
        t[k] = min(np.floor(rank[k]), members - 1)
    for k in range(np.uint64(len(z))):
        place = np.uint32(np.int32(t[k]))
        below, above = np.float64(ordered[place - np.uint32(1), cells[k]]), ordered[place, cells[k]]
        values[k] = min(below + (rank[k] - t[k]) * (above - below), above)
    for k in range(np.uint64(len(z))):
        if abs(z[k]) >= -edge:
            cell, far = cells[k], max(-abs(z[k]), -FARTHEST)
            spread, low, high = ordered[members, cell], lower[cell], upper[cell]
            if z[k] < 0:
                first = np.float64(ordered[0, cell])
                values[k] = max(first - _tail(far, edge, spread, first - low), low)
            else:
                last = np.float64(ordered[members - 1, cell])
                values[k] = min(last + _tail(far, edge, spread, high - last), high)


@kernel
def values_of(
    probits: np.ndarray, ordered: np.ndarray, lower: np.ndarray, upper: np.ndarray, tables: Tables
) -> np.ndarray:
    """The values (obs, N) that have these `probits`, which undoes `probits_of`."""
    values, out = np.empty(probits.shape), np.empty((3, probits.shape[1]))
    for o in range(len(values)):
        invert(probits[o], ordered, np.full(len(out[0]), o, np.uint32), lower, upper, tables, out)
        values[o] = out[0]
    return values


@kernel
def gather_probits(
    values: np.ndarray,
    real: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    known: Stretches,
    limits: np.ndarray,
    tables: Tables,
    tile: np.ndarray,
    ordered: np.ndarray,
    mean: np.ndarray,
    beyond: np.ndarray,
) -> None:
    """`gather_anomalies` for probits, within `limits` (2, rows, columns).

    For each of the tile's rows, `ordered` gets F and `mean` the probits' mean. `beyond` gets how
    far a member is outside its bounds, if by more than round-off.
    """
    members, cells = len(values), len(columns)
    own, places = np.empty((members, cells), values.dtype), np.empty((members, cells), np.int32)
    probits, zero = tables[0].astype(tile.dtype), values.dtype.type(0)
    for r in range(len(rows)):
        lower, upper, wet, centre = limits[0, r], limits[1, r], real[rows[r]][columns], mean[r]
        worst, size = np.zeros(cells, values.dtype), np.zeros(cells, values.dtype)
        for i in range(members):
            target = own[i]
            read_row(values, rows, r * members + i, columns, known, target)
            for c in range(cells):
                value = target[c] if wet[c] else zero
                within = value if value > lower[c] else lower[c]
                within = within if within < upper[c] else upper[c]
                cut, large = abs(value - within), abs(value)
                target[c], worst[c] = within, cut if cut > worst[c] else worst[c]
                size[c] = large if large > size[c] else size[c]
        fit(own, lower, upper, places, ordered[r])
        for c in range(cells):
            serious = worst[c] > ROUND_OFF * max(size[c], ROUND_OFF)
            beyond[r, c], centre[c] = worst[c] if wet[c] and serious else 0, 0
        for i in range(members):
            target, place = tile[r, i], places[i]
            for c in range(cells):
                target[c] = probits[np.uint32(place[c])]
            for c in range(cells):
                centre[c] += target[c]
        for c in range(cells):
            centre[c] = tile[r, 0, c] if ordered[r, members, c] == 0 else centre[c] / members
        for i in range(members):
            target = tile[r, i]
            for c in range(cells):
                target[c] -= centre[c]


@kernel
def scatter_probits(
    values: np.ndarray,
    chosen: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    known: Stretches,
    limits: np.ndarray,
    tables: Tables,
    tile: np.ndarray,
    ordered: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Write an analysed `tile` of probits back as values. See `scatter_increments` for the rest."""
    z, out = np.empty(len(columns)), np.empty((3, len(columns)))
    row = np.empty(len(columns), values.dtype)
    cells, found = np.arange(len(columns)).astype(np.uint32), out[0]
    for r in range(len(rows)):
        lower, upper, own, centre = limits[0, r], limits[1, r], ordered[r], mean[r]
        for i in range(len(values)):
            new = tile[r, i]
            read_row(values, rows, r * len(values) + i, columns, known, row)
            for c in range(len(columns)):
                z[c] = centre[c] + new[c]
            invert(z, own, cells, lower, upper, tables, out)
            for c in range(len(columns)):
                row[c] = found[c] if chosen[r, c] else row[c]
            write_row(row, columns, known, values[i, rows[r]])
