"""Cutting columns into compact tiles, whose columns see nearly the same observations."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

#: A tile's values should stay in the last-level cache between the steps of its update.
TILE_BYTES = 2**25


def tile_size(rows: int, members: int) -> int:
    """The number of columns in a tile."""
    fits = TILE_BYTES // (4 * max(rows, 4) * members)
    return min(max(fits // 16 * 16, 16), 768)


@lru_cache(maxsize=64)
def _by_patches(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells of a rectangle in patches of 4 × 4, row by row, with the whole patches first."""
    row, column = np.indices((height, width)).reshape(2, -1)
    order = np.lexsort((column // 4, row // 4, (row >= height & ~3) | (column >= width & ~3)))
    return row[order], column[order]


def compact_tiles(shape: tuple[int, ...], size: int, stride: int = 1) -> Iterator[np.ndarray]:
    """Cut a structured grid into tiles of about `size` columns, and yield their flat indices."""
    if len(shape) != 2:
        yield from runs(np.arange(math.prod(shape)), size)
        return
    # One group high, because memory is read fastest in long runs.
    height, unit = max(size // max(shape[1], 1) // 4 * 4, 4), 4
    if stride > 1 and (both := math.lcm(4, stride)) <= 2 * (side := max(math.isqrt(size) // 2, 4)):
        # Nodes on a tile's edge are solved for each side, so it is larger, and ends on them.
        height, size, unit = -(-side // both) * both, size * 2, both
    height = min(shape[0], height)
    pieces = max(-(-shape[1] * height // size), 1)
    width = max(-(-shape[1] // (pieces * unit)) * unit, unit)
    # Rows whose length is a power of two would compete for the same places in the cache.
    if height * width % 256 == 0 and width > 4 * unit:
        width = width // (1 + (pieces == 1)) // unit * unit + unit
    for top, left in itertools.product(range(0, shape[0], height), range(0, shape[1], width)):
        row, column = _by_patches(min(height, shape[0] - top), min(width, shape[1] - left))
        yield (top + row) * shape[1] + left + column


def clustered_tiles(points: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Cut scattered `points` into tiles of `size` indices, of which each 16 in a row are close."""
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


def without_land(tile: np.ndarray, real: np.ndarray) -> np.ndarray:
    """A tile's columns that are `real`. Patches that have no land stay whole, and go first."""
    wet = real[tile]
    whole = np.repeat(np.logical_and.reduceat(wet, np.arange(0, len(wet), 16)), 16)[: len(wet)]
    whole[len(wet) // 16 * 16 :] = False
    return np.concatenate([tile[whole], tile[wet & ~whole]])


def runs(columns: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Yield `columns` in consecutive pieces of `size`."""
    return (columns[first : first + size] for first in range(0, len(columns), size))
