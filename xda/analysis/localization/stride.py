"""The nodes at which a strided analysis is solved, and their shares in the columns between."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xda.analysis.localization.options import Localization
from xda.analysis.localization.sea import Sea
from xda.analysis.localization.taper import taper_of
from xda.grids.axis import combine_terms
from xda.grids.horizontal.grid import Grid
from xda.keywords import is_auto, is_number
from xda.messages import warn

#: With less, an observation would do little but let the inflation in.
_LEAST_WEIGHT = 0.05


class Nodes(NamedTuple):
    """Nodes to interpolate from: column c takes `shares[c, k]` of ``columns[which[c, k]]``."""

    columns: np.ndarray
    which: np.ndarray
    shares: np.ndarray


class Lattice:
    """Every `stride`-th column along each dimension, and the last.

    They are counted from the lowest coordinate over the whole grid, so neither the direction of
    an axis nor the tiling changes them.
    """

    def __init__(self, grid: Grid, stride: int) -> None:
        self._grid, self.stride, self._terms = grid, stride, []
        for axis, dim in enumerate(grid.dims):
            order = grid.order_along(dim)
            rank = np.argsort(order)
            lower = rank // stride * stride
            upper = np.where(rank == lower, lower, np.minimum(lower + stride, len(rank) - 1))
            fraction = (rank - lower) / np.maximum(upper - lower, 1)
            offsets = order[np.stack([lower, upper], axis=1)] * math.prod(grid.shape[axis + 1 :])
            self._terms.append((offsets, np.stack([1 - fraction, fraction], axis=1)))

    @cached_property
    def diagonal(self) -> float:
        """The diagonal of the largest cell: twice the farthest that a place is from a node."""
        grid, lines = self._grid, []
        for dim in grid.dims:
            order = grid.order_along(dim)
            lines.append(np.append(order[:: self.stride], order[-1]))
        nodes = np.ravel_multi_index(np.ix_(*lines), grid.shape)
        points = grid.points(np.ravel(nodes)).reshape(*np.shape(nodes), 3)
        if grid.placed is not None:
            points[~grid.placed.values.ravel()[nodes]] = np.nan
        sides = []
        for axis in range(len(lines)):
            along = np.moveaxis(points, axis, 0)
            chords = np.linalg.norm(grid.metric.offset(along[1:], along[:-1]), axis=-1)
            sides.append(float(grid.metric.distance(np.nan_to_num(chords).max())))
        return math.hypot(*sides)

    def around(self, columns: np.ndarray, sea: Sea | None = None) -> Nodes:
        """The nodes that `columns` are interpolated from."""
        where = np.unravel_index(columns, self._grid.shape)
        parts = [(o[i], w[i]) for (o, w), i in zip(self._terms, where, strict=True)]
        nodes, shares = combine_terms(parts, len(columns))
        if (placed := self._grid.placed) is not None:
            # A column stands in for a node that has no position.
            nodes = np.where(placed.values.ravel()[nodes], nodes, columns[:, None])
        if sea is not None:
            # Near a shore, a node may be on land or in another sea.
            offshore = sea.is_open(self._grid.points(columns), self.diagonal)
            nodes = np.where(offshore[:, None], nodes, columns[:, None])
        distinct, index = np.unique(nodes, return_inverse=True)
        # Sixteen nodes share one list of observations, so they should lie close together.
        cell = np.stack(np.unravel_index(distinct, self._grid.shape))
        patch = np.stack([np.unique(along, return_inverse=True)[1] // 4 for along in cell])
        order = np.lexsort(patch[::-1])
        return Nodes(distinct[order], np.argsort(order)[index].reshape(nodes.shape), shares)


def fitting_lattice(
    grid: Grid | None, localization: Localization | None, shortest: float
) -> Lattice | None:
    """The lattice of the stride or, if an observation could fall between its nodes, a finer one.

    `shortest` is the least radius in the table, which counts where they come from a column.
    """
    if grid is None or localization is None or localization.stride == 1 or not grid.dims:
        return None
    lattice, given = Lattice(grid, localization.stride), localization.radius
    if is_auto(given):
        return lattice
    radii = given.values() if isinstance(given, Mapping) else [given]
    radius = min((one if is_number(one) else shortest for one in radii), default=np.inf)
    # This is the weight at its nearest node of an observation in the middle of a cell.
    taper_of(localization.taper)(weight := np.array([lattice.diagonal / 2 / (radius or 1e-300)]))
    if weight[0] >= _LEAST_WEIGHT:
        return lattice
    widest = lattice.diagonal
    while lattice.stride > 1 and lattice.diagonal > radius:
        lattice = Lattice(grid, min(lattice.stride, max(grid.shape)) - 1 or 1)
    warn(
        f"With stride={localization.stride}, the nodes are up to {widest:.3g} apart, and "
        f"observations between them would be lost to a radius of {radius:g}. The stride "
        f"{lattice.stride} was used. Give that, or a longer radius."
    )
    return lattice if lattice.stride > 1 else None
