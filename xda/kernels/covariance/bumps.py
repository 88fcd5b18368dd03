"""Smooth random fields, as sums of Gaussian bumps with random heights (Higdon 2002).

With bumps exp(−2r²/ℓ²) on a lattice that is fine enough, the sum has the covariance
exp(−r²/ℓ²) between any two points. The points need not be on a grid, and a bump's height depends
only on its place, so the field is the same wherever and however finely it is sampled.
"""

import math
from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.random import Streams

#: The lattice's step, and how far a bump counts, over ℓ. The covariance is then right to 10⁻³.
_STEP, _REACH = 0.5, 2.0
#: Heights are drawn about this many at a time.
_BATCH = 2**24


class Axes(NamedTuple):
    """For each of three axes: the step over ℓ, the bumps that reach a point, and a key's stride."""

    step: np.ndarray
    width: np.ndarray
    stride: np.ndarray


class Bumps:
    """The lattice around `points` (count, 3), for a length scale. `periods` may be infinite."""

    def __init__(self, points: np.ndarray, periods: tuple[float, ...], length: float) -> None:
        # An axis is flat if nothing can vary along it: all points are at zero, or ℓ far exceeds it.
        flat = ~points.any(axis=0) | (length >= 2 * np.array(periods))
        around = [
            math.ceil(period / (_STEP * length)) if period < np.inf and not level else 0
            for period, level in zip(periods, flat, strict=True)
        ]
        step = np.array(
            [p / (n * length) if n else _STEP for p, n in zip(periods, around, strict=True)]
        )
        width = np.where(flat, 1, 2 * np.ceil(_REACH / step)).astype(np.int64)
        scaled = np.where(flat, 0.0, points / length / step)
        first = np.floor(scaled).astype(np.int64) - (width - 1) // 2
        self._offsets = np.where(flat, 0.0, scaled - first)

        lowest = first.min(axis=0)
        shape = (first.max(axis=0) - lowest + width).tolist()
        self.axes = Axes(step, width, np.array([shape[1] * shape[2], shape[2], 1]))
        self._first = np.ravel_multi_index(tuple((first - lowest).T), shape)
        self._order = np.argsort(self._first, kind="stable")
        keys = self._first
        for count, stride in zip(width, self.axes.stride, strict=True):
            keys = (_distinct(keys)[:, None] + stride * np.arange(count)).ravel()
        self._keys = _distinct(keys)

        self._names = np.zeros(len(self._keys), np.int64)
        self._scale = 1.0
        for axis, index in enumerate(np.unravel_index(self._keys, shape)):
            index = index + lowest[axis]
            self._names = self._names * 0x1FFFF7 + (index % around[axis] if around[axis] else index)
            if not flat[axis]:
                images = np.arange(-16, 17) * periods[axis] / length if around[axis] else 0.0
                variance = math.sqrt(math.pi) / 2 / step[axis] * np.exp(-np.square(images)).sum()
                self._scale /= math.sqrt(variance)

    def draw(self, streams: Streams, purpose: str, members: range, fields: int) -> np.ndarray:
        """Independent fields of unit variance, as (members, fields, points)."""
        result = np.empty((len(members), fields, len(self._first)))
        across = min(fields, max(_BATCH // len(self._keys), 1))
        together = max(_BATCH // (across * len(self._keys)), 1)
        for m in range(0, len(members), together):
            for f in range(0, fields, across):
                part = result[m : m + together, f : f + across]
                numbers = range(f, f + part.shape[1])
                heights = self.heights(streams, purpose, members[m : m + together], numbers)
                part[:] = self.fields(heights.reshape(-1, len(self._keys))).reshape(part.shape)
        return result

    def heights(self, streams: Streams, purpose: str, members: range, fields: range) -> np.ndarray:
        """Standard normal heights for the fields of those numbers, as (members, fields, bumps)."""
        index = self._names + np.array(fields)[:, None] * 0x2545F4914F6CDD1D
        return streams.normal(purpose, members, index)

    def fields(self, heights: np.ndarray) -> np.ndarray:
        """The sums (fields, points) of bumps with the `heights` (fields, bumps)."""
        scaled = np.ascontiguousarray(heights.T) * self._scale
        return _add_bumps(self.axes, self._keys, scaled, self._order, self._first, self._offsets).T


def _distinct(keys: np.ndarray) -> np.ndarray:
    """The sorted distinct `keys`. `np.unique` hashes, which is several times slower on millions."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


@kernel
def _add_bumps(
    axes: Axes,
    keys: np.ndarray,
    heights: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """The sums (points, fields), for `heights` (bumps, fields) in the order of their `keys`.

    A point's bumps start at the key `first`, which is `offsets` steps from it along each axis.
    """
    step, width, stride = axes
    sums = np.zeros((len(first), heights.shape[1]))
    shape, rows = np.empty((3, width.max())), np.empty((width[0], width[1]), np.int64)
    cell = -1
    for point in order:
        if first[point] != cell:
            cell = first[point]
            for i in range(width[0]):
                for j in range(width[1]):
                    rows[i, j] = np.searchsorted(keys, cell + i * stride[0] + j * stride[1])
        for axis in range(3):
            for i in range(width[axis]):
                shape[axis, i] = np.exp(-2 * (step[axis] * (offsets[point, axis] - i)) ** 2)
        total = sums[point]
        for i in range(width[0]):
            for j in range(width[1]):
                for k in range(width[2]):
                    weight, height = (
                        shape[0, i] * shape[1, j] * shape[2, k],
                        heights[rows[i, j] + k],
                    )
                    for f in range(len(total)):
                        total[f] += weight * height[f]
    return sums
