"""Finding positions along one coordinate."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

#: A periodic coordinate covers only part of its period if one gap is this many times the others.
_HOLE = 1.9


class Bracket(NamedTuple):
    """Linear interpolation along an axis: (1 − fraction) · value[lower] + fraction · value[upper].

    `side` is −1 before the smallest value, +1 past the largest, and 0 within. Beyond the ends,
    and exactly on a value, `lower` and `upper` are the same.
    """

    lower: np.ndarray
    upper: np.ndarray
    fraction: np.ndarray
    side: np.ndarray

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The interpolation's indices and weights, (positions, 2) or, if all are exact, (…, 1)."""
        if not self.fraction.any():
            return self.lower[:, None], np.ones((len(self.lower), 1))
        weight = np.stack([1 - self.fraction, self.fraction], axis=1)
        return np.stack([self.lower, self.upper], axis=1), weight


class Axis:
    """A numeric coordinate in any order, perhaps periodic.

    Attributes
    ----------
    values
        The distinct values, rising. If periodic, they start after the widest gap.
    index
        The index of each distinct value in the coordinate.
    order
        Every index of the coordinate, repeated values too, from the lowest value up.
    closed
        Whether the values go all the way round their period.
    """

    def __init__(
        self, name: Hashable, coordinate: np.ndarray, period: float | None = None, slack: float = 0
    ) -> None:
        """A position within `slack` times the smallest step of a value counts as exactly on it."""
        values = coordinate.astype(float)
        if not len(values) or not np.isfinite(values).all():
            raise ValueError(
                f"The coordinate {name!r} is empty or has missing values, so nothing can be "
                "placed along it. Give it a finite value everywhere."
            )
        scale = max(float(abs(values).max()), period or 0.0)
        self._round_off = np.full(len(values), 8 * np.finfo(float).eps * scale)
        if coordinate.dtype.kind == "f":
            self._round_off += np.spacing(abs(coordinate)) / 2
        self.period, self.closed = period, False
        if period is not None:
            values = self._unwrap(values, period)
        self.order = np.argsort(values, kind="stable")
        distinct = np.diff(values[self.order], prepend=-np.inf) > 2 * self._round_off.max()
        self.index = self.order[distinct]
        self.values = values[self.index]
        if len(self.index) < len(values) and (period is None or len(self.index) == 1):
            raise ValueError(
                f"The coordinate {name!r} is degenerate: it repeats the value "
                f"{coordinate[self.order[~distinct][0]]}. Assign its true values, or drop the "
                f"repeats with .drop_duplicates({name!r})."
            )
        step = np.diff(self.values).min() if len(self.values) > 1 else np.inf
        self._round_off = self._round_off[self.index] + slack * min(step, max(scale, 1))
        self._margin = max(min(2e-7 * scale, 1e-3 * step), self._round_off.max())

    def _unwrap(self, values: np.ndarray, period: float) -> np.ndarray:
        ring = np.unique(values % period)
        gaps = np.diff(ring, append=ring[0] + period)
        widest = int(gaps.argmax())
        self.closed = len(ring) > 1 and gaps[widest] < _HOLE * np.delete(gaps, widest).max()
        first = values.min() if self.closed else ring[(widest + 1) % len(ring)]
        return values - period * np.floor((values - first + 2 * self._round_off.max()) / period)

    def bracket(self, positions: np.ndarray) -> Bracket:
        """Find the two values around each position. A NaN position counts as past the end."""
        values, index, round_off = self.values, self.index, self._round_off
        if self.period is not None:
            start = values[0] - (0 if self.closed else self._margin)
            positions = positions - self.period * np.floor((positions - start) / self.period)
            if self.closed:
                values = np.append(values, values[0] + self.period)
                index, round_off = np.append(index, index[0]), np.append(round_off, round_off[0])
        side = np.where(positions <= values[-1] + self._margin, 0, 1).astype(np.int8)
        side[positions < values[0] - self._margin] = -1
        positions = np.fmax(np.fmin(positions, values[-1]), values[0])
        lower = np.searchsorted(values, positions, side="right") - 1
        upper = np.minimum(lower + 1, len(values) - 1)
        lower = np.where(values[upper] - positions <= round_off[upper], upper, lower)
        offset = positions - values[lower]
        between = offset > round_off[lower]
        upper = np.where(between, upper, lower)
        fraction = np.divide(
            offset, values[upper] - values[lower], out=np.zeros(len(offset)), where=between
        )
        return Bracket(index[lower], index[upper], fraction, side)

    def within_cells(self, positions: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
        """Move the positions that lie in the outer half of an end cell to that cell's centre.

        The cells end at their `bounds` (coordinate, 2), or else half a step out.
        """
        values = self.values
        if self.closed:
            return positions
        moved = positions.copy()
        for end, inner, outward in ((0, 1, -1), (-1, -2, 1)):
            beyond = outward * (positions - values[end])
            reach = abs(values[end] - values[inner]) / 2 if len(values) > 1 else 0.0
            if bounds is not None and np.isfinite(own := bounds[self.index[end]]).all():
                edges = outward * (own - values[end])
                if self.period is not None:
                    edges -= self.period * np.rint(edges / self.period)
                reach = edges.max()
            if self.period is not None:
                beyond %= self.period
            moved[(beyond > 0) & (beyond <= reach + self._margin)] = values[end]
        return moved


def combine_terms(parts: list[tuple[np.ndarray, np.ndarray]], count: int) -> tuple[np.ndarray, ...]:
    """Combine each axis's (offsets, weights), each (count, terms), into multilinear weights."""
    offset, weight = np.zeros((count, 1), np.int64), np.ones((count, 1))
    for more_offset, more_weight in parts:
        shape = (count, offset.shape[1] * more_offset.shape[1])
        offset = (offset[:, :, None] + more_offset[:, None, :]).reshape(shape)
        weight = (weight[:, :, None] * more_weight[:, None, :]).reshape(shape)
    return offset, weight
