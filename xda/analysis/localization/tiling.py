"""Cutting columns into compact tiles, whose columns see nearly the same observations."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

#: A tile's values should stay in the processor's cache between the steps of its update.
TILE_BYTES = 2**24


def tile_size(rows: int, members: int) -> int:
    """The number of columns in a tile."""
    fits = TILE_BYTES // (4 * max(rows, 4) * members)
    return min(max(fits // 16 * 16, 16), 1024)


@lru_cache(maxsize=64)
def _z_order(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells of a rectangle along the Morton curve, on which each 16 in a row are 4 × 4."""
    row, column = np.indices((height, width)).reshape(2, -1)
    bits = range(max(height, width).bit_length())
    code = sum((row >> b & 1) << 2 * b + 1 | (column >> b & 1) << 2 * b for b in bits)
    order = np.argsort(code)
    return row[order], column[order]


def compact_tiles(shape: tuple[int, ...], size: int, stride: int = 1) -> Iterator[np.ndarray]:
    """Flat indices into a structured grid, about `size` at a time."""
    if len(shape) != 2:
        yield from runs(np.arange(math.prod(shape)), size)
        return
    # One group high, because memory is read fastest in long runs.
    height, unit = max(size // max(shape[1], 1) // 4 * 4, 4), 4
    if stride > 1 and (both := math.lcm(4, stride)) <= 2 * (side := max(math.isqrt(size) // 2, 4)):
        # Nodes on a tile's edge are solved for each side, so it is larger, and ends on them.
        height, size, unit = -(-side // both) * both, size * 3 // 2, both
    height = min(shape[0], height)
    width = max(size // height // unit * unit, unit)
    # Rows whose length is a power of two would compete for the same places in the cache.
    width -= unit * (height * width % 256 == 0 and width > 2 * unit)
    for top, left in itertools.product(range(0, shape[0], height), range(0, shape[1], width)):
        row, column = _z_order(min(height, shape[0] - top), min(width, shape[1] - left))
        yield (top + row) * shape[1] + left + column


def clustered_tiles(points: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Indices into scattered `points`, `size` at a time, of which each 16 in a row are close."""
    from scipy.spatial import KDTree

    pending = [np.arange(len(points))]
    while pending:
        part = pending.pop()
        if len(part) <= size:
            yield part[KDTree(points[part], leafsize=16).indices]
            continue
        half = -(-len(part) // (2 * size)) * size
        order = np.argpartition(points[part, np.ptp(points[part], axis=0).argmax()], half)
        pending += [part[order[half:]], part[order[:half]]]


def runs(columns: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """`columns`, `size` at a time."""
    return (columns[first : first + size] for first in range(0, len(columns), size))
