"""Finding the observations that may reach a long, thin tile, which no ball fits."""

import numpy as np

from xda.grids.horizontal.metric import Metric

#: Each box holds this many observations, or smaller boxes.
_FAN = 32


class Boxes:
    """Nested boxes around what each of some `points` reaches, along the Morton curve."""

    def __init__(self, metric: Metric, points: np.ndarray, cutoff: np.ndarray) -> None:
        self._metric, self._order = metric, np.argsort(morton_codes(points))
        points, reach = points[self._order], cutoff[self._order, None]
        #: Centres and half sides, from the largest boxes to those of single points.
        self._tiers = [(points, reach)]
        low, high = points - reach, points + reach
        while len(low) > _FAN**2:
            firsts = np.arange(0, len(low), _FAN)
            low, high = np.minimum.reduceat(low, firsts), np.maximum.reduceat(high, firsts)
            self._tiers.insert(0, _around(low, high))

    def reaching(self, points: np.ndarray) -> np.ndarray:
        """The sorted indices of the observations that reach the box around `points`."""
        offsets = self._metric.offset(points, points[0])
        centre, half = _around(points[0] + offsets.min(axis=0), points[0] + offsets.max(axis=0))
        found = None
        for centres, halves in self._tiers:
            if found is None:
                found = np.arange(len(centres))
            else:
                found = (found[:, None] * _FAN + np.arange(_FAN)).ravel()
                found = found[found < len(centres)]
            apart = abs(self._metric.offset(centres.take(found, 0), centre))
            near = apart <= halves.take(found, 0) + half
            found = found[near[:, 0] & near[:, 1] & near[:, 2]]
        return np.sort(self._order[found])


def _around(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box's centre and half sides, with room for round-off. It may be infinite."""
    low, high = np.maximum(low, -1e300), np.minimum(high, 1e300)
    return (low + high) / 2, (high - low) / 2 + 1e-12 * (abs(low) + abs(high))


def morton_codes(points: np.ndarray) -> np.ndarray:
    """Each point's place on the Morton curve, along which neighbours mostly stay together."""
    steps, size = np.arange(1024), max(np.ptp(points, axis=0).max(), 1e-300)
    spread = sum((steps >> bit & 1) << 3 * bit for bit in range(10))
    cells = ((points - points.min(axis=0)) / size * 1023).astype(np.int64)
    return np.take(spread, cells) @ np.array([1, 2, 4])
