"""The nodes at which a strided analysis is solved, and their shares in the columns between."""

import math
from typing import NamedTuple

import numpy as np

from xda.grids.axis import combine_terms
from xda.grids.horizontal.grid import Grid


class Nodes(NamedTuple):
    """Column c takes `shares[c, k]` of the weights at ``columns[which[c, k]]``."""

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

    def around(self, columns: np.ndarray) -> Nodes:
        """The nodes that `columns` are interpolated from."""
        where = np.unravel_index(columns, self._grid.shape)
        parts = [(o[i], w[i]) for (o, w), i in zip(self._terms, where, strict=True)]
        nodes, shares = combine_terms(parts, len(columns))
        if (placed := self._grid.placed) is not None:
            # A column stands in for a node that has no position.
            nodes = np.where(placed.values.ravel()[nodes], nodes, columns[:, None])
        distinct, index = np.unique(nodes, return_inverse=True)
        # Sixteen nodes share one list of observations, so they should lie close together.
        cell = np.stack(np.unravel_index(distinct, self._grid.shape))
        patch = np.stack([np.unique(along, return_inverse=True)[1] // 4 for along in cell])
        order = np.lexsort(patch[::-1])
        return Nodes(distinct[order], np.argsort(order)[index].reshape(nodes.shape), shares)
