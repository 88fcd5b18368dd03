"""Working out the depths of chosen columns, from only the cells that this takes."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xda.grids.detect.layout import Geometry, Layout
from xda.grids.horizontal.grid import average_corners
from xda.grids.vertical.declared import Declared
from xda.grids.vertical.varying import Depths, Term, Varying

_BATCH_CELLS = 2**20


def strides_of(sizes: dict[Hashable, int]) -> dict[Hashable, int]:
    """The step in a flat index for each dimension, in C order."""
    shape = tuple(sizes.values())
    return {dim: math.prod(shape[i + 1 :]) for i, dim in enumerate(sizes)}


class TermStencil(NamedTuple):
    """The `cells` (columns or 1, levels or 1, corners) to read of a depth term, and weights."""

    cells: np.ndarray
    weight: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Soundings:
    """A plan for computing the depths of a variable's levels in some of its columns."""

    vertical: Varying
    taps: list[TermStencil]
    shape: tuple[int, int]

    @classmethod
    def plan(cls, layout: Layout, index: dict[Hashable, np.ndarray], count: int) -> Self:
        """Plan for `count` columns, which `index` locates along every dimension but the level."""
        vertical = layout.vertical
        assert isinstance(vertical, Varying)
        taps = [_term_stencil(term, layout, index) for term in vertical.terms.values()]
        return cls(vertical, taps, (count, layout.sizes[vertical.dim]))

    def take(self, columns: np.ndarray) -> Self:
        """The part of the plan for some of its columns."""
        taps = [
            TermStencil(*(a if a is None or len(a) == 1 else a[columns] for a in tap))  # type: ignore[arg-type]
            for tap in self.taps
        ]
        return type(self)(self.vertical, taps, (len(columns), self.shape[1]))

    @property
    def reads(self) -> list[tuple[Hashable, np.ndarray]]:
        """What to read: each term's name, and its cells as flat indices into one member."""
        pairs = zip(self.vertical.terms.values(), self.taps, strict=True)
        return [(term.name, tap.cells.ravel()) for term, tap in pairs]

    def depths(self, gathered: Sequence[np.ndarray]) -> Depths:
        """The depths, from the values (members, cells) that `reads` asked for."""
        terms = {}
        for (key, term), tap, values in zip(
            self.vertical.terms.items(), self.taps, gathered, strict=True
        ):
            values = values.reshape(-1, *tap.cells.shape) * np.float64(term.scale)
            if tap.weight is not None:
                weight = np.repeat(tap.weight, tap.cells.shape[1], axis=0)
                values = average_corners(values.reshape(len(values), *weight.shape), weight)
            values = values.reshape(-1, *tap.cells.shape[:2])
            terms[key] = np.broadcast_to(values, (len(values), self.shape[0], values.shape[2]))
        return self.vertical.resolve(terms)


def _term_stencil(term: Term, layout: Layout, index: dict[Hashable, np.ndarray]) -> TermStencil:
    assert layout.vertical is not None
    strides, level = strides_of(term.sizes), layout.vertical.dim
    cells, weight = np.zeros((1, 1, 1), np.int64), None
    if term.grid is not None and not set(term.grid.dims) <= layout.sizes.keys():
        # A staggered variable takes the term from the columns around it.
        assert layout.grid is not None
        layout.grid.check()
        own = np.ravel_multi_index([index[dim] for dim in layout.grid.dims], layout.grid.shape)
        columns, weight = term.grid.around(layout.grid.positions(own))
        where = np.unravel_index(columns, term.grid.shape)
        cells = np.tensordot([strides.pop(dim) for dim in term.grid.dims], where, axes=1)[:, None]
    for dim, stride in strides.items():
        if dim in (level, term.level):
            cells = cells + stride * np.arange(term.sizes[dim])[:, None]
        elif term.sizes[dim] > 1:
            cells = cells + stride * index[dim][:, None, None]
    return TermStencil(cells, weight)


def by_pressure(layout: Layout) -> Layout | None:
    """The layout with pressure as its vertical, or None unless it has that beside a height."""
    other = layout.vertical.by_pressure if isinstance(layout.vertical, Declared) else None
    return None if other is None else replace(layout, vertical=other)


def air_above(layout: Layout, geometry: Geometry) -> tuple[Layout, int] | None:
    """For a surface field, find a variable with heights on its grid, and its lowest level.

    Such heights count from sea level, so that level tells the height of the ground.
    """
    if layout.vertical is not None or layout.grid is None:
        return None
    for dim in geometry.data.indexes:
        if "xda_height" in geometry.variables[dim].attrs:
            for name in (n for n in geometry.fields if dim in geometry.variables[n].dims):
                above = geometry[name]
                if above.grid is layout.grid and isinstance(above.vertical, Declared):
                    return above, int(above.vertical.depths.argmax())
    return None


def time_count(layout: Layout) -> int:
    """The number of times at which the depths differ."""
    assert isinstance(layout.vertical, Varying)
    return max(term.sizes.get(layout.time, 1) for term in layout.vertical.terms.values())


def level_depths(layout: Layout, means: Mapping[Hashable, np.ndarray]) -> np.ndarray:
    """Compute a variable's depths (times, levels, columns) from one state's depth terms."""
    grid = layout.grid
    assert layout.vertical is not None
    columns, levels = grid.size if grid else 1, layout.sizes[layout.vertical.dim]
    values = np.zeros((time_count(layout), levels, columns))
    placed = np.arange(columns)
    if grid is not None and grid.placed is not None:
        placed = np.flatnonzero(grid.placed.values)
    flat = {name: np.ravel(means[name]) for name in means}
    for time in range(len(values)):
        for part in np.array_split(placed, -(-len(placed) * levels // _BATCH_CELLS)):
            index = dict.fromkeys(layout.sizes, np.zeros(len(part), int))
            index[layout.time] = np.full(len(part), time)
            if grid is not None:
                index |= zip(grid.dims, np.unravel_index(part, grid.shape), strict=True)
            soundings = Soundings.plan(layout, index, len(part))
            gathered = [flat[name][None, cells] for name, cells in soundings.reads]
            values[time][:, part] = soundings.depths(gathered).centre[0].T
    return values
