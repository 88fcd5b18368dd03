"""The rank histogram F of an ensemble (Anderson 2022), and its probits z = Φ⁻¹(F(x)).

F puts the mass 1 / (N + 1) evenly between neighbouring members, and in each tail. A tail is normal
with the ensemble's standard deviation, and is cut at the bound. Tied members are a point mass, and
share the middle of its jump. A member's *place* is 2 (N + 1) F, which is a whole number.
"""

from functools import cache

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.normal import FARTHEST, cdf, quantile, tabled_cdf, taylor_table

#: The probit of each place, and `taylor_table`.
Tables = tuple[np.ndarray, np.ndarray]
#: A value that is beyond a bound by this share of its cell's values is there by round-off.
ROUND_OFF = 1e-6


@cache
def tables_for(members: int) -> Tables:
    """Those of an ensemble of that size."""
    from scipy.special import ndtri

    return ndtri(np.arange(2 * members + 3) / (2 * members + 2)), taylor_table()


@kernel
def fit(
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    places: np.ndarray,
    ordered: np.ndarray,
) -> None:
    """For `values` (N, cells) within their bounds: their `places`, and F as `ordered`.

    That is (N + 1, cells): the members in order, and then their standard deviation.
    """
    members, cells = values.shape
    ties, mean, square = np.zeros((members, cells), np.int32), np.zeros(cells), np.zeros(cells)
    # Counting the smaller members is quadratic, but runs on whole vectors, and beats sorting.
    for i in range(members):
        own, below = values[i], places[i]
        for c in range(cells):
            below[c], ordered[i, c] = 0, -np.inf
            mean[c] += own[c] - values[0, c]
            square[c] += np.float64(own[c] - values[0, c]) ** 2
        for j in range(members):
            other = values[j]
            for c in range(cells):
                below[c] += np.int32(other[c] < own[c])
    for i in range(members):
        for c in range(cells):
            rank = np.uint32(places[i, c])
            ordered[rank, c] = values[i, c]
            ties[rank, c] += 1
    for i in range(members):
        for c in range(cells):
            less = places[i, c]
            tied = ties[np.uint32(less), c]
            place = 2 * less + tied + 1
            places[i, c] = place - (values[i, c] <= lower[c]) + (values[i, c] >= upper[c])
    for i in range(1, members):
        for c in range(cells):
            ordered[i, c] = max(ordered[i, c], ordered[i - 1, c])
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
def value_at(
    z: float, ordered: np.ndarray, cell: int, lower: float, upper: float, tables: Tables
) -> float:
    """F⁻¹(Φ(z)) in one cell."""
    members, edge = len(ordered) - 1, tables[0][2]
    if abs(z) < -edge:
        rank = tabled_cdf(z, tables[1]) * (members + 1)
        k = np.uint64(min(max(rank, 1.0), members - 1.0))
        below, above = ordered[k - np.uint64(1), cell], ordered[k, cell]
        return min(max(below + (rank - k) * (np.float64(above) - below), below), above)
    spread, far = ordered[members, cell], max(-abs(z), -FARTHEST)
    if z < 0:
        first = np.float64(ordered[0, cell])
        return max(first - _tail(far, edge, spread, first - lower), lower)
    last = np.float64(ordered[members - 1, cell])
    return min(last + _tail(far, edge, spread, upper - last), upper)


@kernel
def values_of(
    probits: np.ndarray, ordered: np.ndarray, lower: np.ndarray, upper: np.ndarray, tables: Tables
) -> np.ndarray:
    """The reverse of `probits_of`."""
    values = np.empty(probits.shape)
    for o in range(len(values)):
        for i in range(probits.shape[1]):
            values[o, i] = value_at(probits[o, i], ordered, o, lower[o], upper[o], tables)
    return values


@kernel
def gather_probits(
    values: np.ndarray,
    real: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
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
    for r in range(len(rows)):
        lower, upper, wet = limits[0, r], limits[1, r], real[rows[r]][columns]
        worst, size = np.zeros(cells, values.dtype), np.zeros(cells, values.dtype)
        for i in range(members):
            source, target = values[i, rows[r]], own[i]
            for c in range(cells):
                target[c] = source[columns[c]]
            for c in range(cells):
                value = target[c] if wet[c] else values.dtype.type(0)
                target[c] = min(max(value, lower[c]), upper[c])
                worst[c], size[c] = max(worst[c], abs(value - target[c])), max(size[c], abs(value))
        fit(own, lower, upper, places, ordered[r])
        for c in range(cells):
            mean[r, c] = 0
            serious = worst[c] > ROUND_OFF * max(size[c], ROUND_OFF)
            beyond[r, c] = worst[c] if wet[c] and serious else 0
        for i in range(members):
            for c in range(cells):
                tile[r, i, c] = tables[0][np.uint32(places[i, c])]
                mean[r, c] += tile[r, i, c]
        for c in range(cells):
            mean[r, c] = tile[r, 0, c] if ordered[r, members, c] == 0 else mean[r, c] / members
        for i in range(members):
            for c in range(cells):
                tile[r, i, c] -= mean[r, c]


@kernel
def scatter_probits(
    values: np.ndarray,
    real: np.ndarray,
    reached: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    limits: np.ndarray,
    tables: Tables,
    tile: np.ndarray,
    ordered: np.ndarray,
    mean: np.ndarray,
    changed: np.ndarray,
) -> None:
    """The reverse, for the analysed `tile`. See `scatter_increments` for the other arguments."""
    chosen = np.empty(len(columns), np.bool_)
    for r in range(len(rows)):
        lower, upper, own, centre = limits[0, r], limits[1, r], ordered[r], mean[r]
        for c in range(len(columns)):
            chosen[c] = real[rows[r], columns[c]] and reached[min(c, len(reached) - 1)]
            changed[rows[r], columns[c]] = chosen[c]
        for i in range(len(values)):
            target, new = values[i, rows[r]], tile[r, i]
            for c in range(len(columns)):
                if chosen[c]:
                    z = centre[c] + new[c]
                    target[columns[c]] = value_at(z, own, c, lower[c], upper[c], tables)
