"""Cells of a model's file that repeat others, and must go on doing so."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.grids.horizontal.grid import Grid

#: Halos and a tripolar fold lie within this many cells of an edge, and so do their originals.
_BAND = 5
#: A corner of a folded grid is there four times. More at one place are a pole, or fill values.
_MOST_COPIES = 4


class HaloCopies(NamedTuple):
    """Columns that are at the same place as others, as flat indices along `dims`."""

    dims: tuple[Hashable, ...]
    copies: np.ndarray
    originals: np.ndarray


def find_halos(grid: Grid) -> HaloCopies | None:
    """The repeated columns at a grid's edges. Of each set, the innermost is the original."""
    if len(grid.dims) != 2 or min(grid.shape) < 2:
        return None
    j, i = (np.minimum(np.arange(size), np.arange(size)[::-1]) for size in grid.shape)
    columns = np.flatnonzero((j < _BAND)[:, None] | (i < _BAND))
    if grid.placed is not None:
        columns = columns[grid.placed.values.ravel()[columns]]
    rows, across = np.unravel_index(columns, grid.shape)
    inwards = np.minimum(j[rows], _BAND) + np.minimum(i[across], _BAND)
    columns = columns[np.argsort(-inwards, kind="stable")]
    points = grid.points(columns)
    columns, points = (a[np.isfinite(points).all(axis=1)] for a in (columns, points))
    if len(columns) <= _MOST_COPIES:
        return None
    chords, near = grid.metric.tree(points).query(points, k=_MOST_COPIES + 1)
    same = chords <= 0.01 * chords[:, -1:]
    first = np.where(same, near, len(columns)).min(axis=1)
    copy = (first != np.arange(len(columns))) & (chords[:, -1] > 0)
    return HaloCopies(grid.dims, columns[copy], columns[first[copy]]) if copy.any() else None


def with_halos(new: xr.Variable, old: xr.Variable, halos: HaloCopies) -> xr.Variable:
    """`new` with each copy set from its original, if it was a copy in `old`.

    Across a fold, a vector's components change sign.
    """
    new, old = (variable.transpose(..., *halos.dims) for variable in (new, old))
    after, before = (v.values.reshape(*v.shape[:-2], -1) for v in (new.copy(), old))
    was = before[..., halos.copies]
    source = before[..., halos.originals]
    now = after[..., halos.copies]
    wanted = after[..., halos.originals]
    opposite = (was == -source) & ((was != 0) | (now * wanted < 0))
    copied = np.where(opposite, -wanted, np.where(was == source, wanted, now))
    after[..., halos.copies] = copied
    return xr.Variable(new.dims, after.reshape(new.shape))


def with_overlap(new: xr.Variable, old: xr.Variable, dim: Hashable, count: int) -> xr.Variable:
    """`new` with its last `count` cells along `dim` the same as its first, if `old` is periodic so.

    A field that does not vary there is no sign of that.
    """
    new, old = (variable.transpose(dim, ...) for variable in (new, old))
    before, after, half = old.values, new.values.copy(), count // 2
    if len(before) < 2 * count + 1:
        return new
    repeats = np.array_equal(before[:count], before[-count:], equal_nan=True)
    if repeats and (abs(before[0] - before[1]) > 0).any() and (abs(before[:count]) > 0).any():
        after[:half] = after[len(after) - count :][:half]
        after[half - count :] = after[half:count]
    return xr.Variable(new.dims, after)
