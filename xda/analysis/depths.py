"""The depths that a vertical radius is measured between, where they differ from column to column.

All members must be tapered alike, so these are the depths of the ensemble mean.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xda.grids.horizontal import average_corners
from xda.grids.layout import Layout
from xda.grids.soundings import Soundings
from xda.grids.varying import Varying

_BATCH_CELLS = 2**20


class LevelDepths(NamedTuple):
    """`values` (times, levels, columns) at the grid's `columns`, in order, or at all if None."""

    values: np.ndarray
    columns: np.ndarray | None = None

    def at(self, columns: np.ndarray) -> np.ndarray:
        """The values at some columns, as numbered in the whole grid."""
        held = columns if self.columns is None else np.searchsorted(self.columns, columns)
        return self.values[..., held]

    def only(self, columns: np.ndarray) -> Self:
        """Just what some columns need."""
        distinct = np.unique(columns)
        return type(self)(self.at(distinct), distinct)


class Probe(NamedTuple):
    """Observations that are placed by a level's label, and so have no depth of their own."""

    rows: np.ndarray
    columns: np.ndarray
    column_weight: np.ndarray
    time: np.ndarray
    level: np.ndarray
    level_weight: np.ndarray

    def depths(self, field: LevelDepths) -> np.ndarray:
        """The depth of each."""
        found = field.values[self.time[:, None, None], self.level[:, None], self.columns[..., None]]
        found = np.einsum("okl,ol->ok", found, self.level_weight)
        return average_corners(found[None], self.column_weight)[0]


@dataclass(frozen=True, eq=False)
class DepthField:
    """The levels of all variables that have the grid and the vertical of `layout`."""

    layout: Layout
    probes: list[Probe]

    @property
    def terms(self) -> list[Hashable]:
        """The variables whose ensemble means `compute` takes."""
        assert isinstance(self.layout.vertical, Varying)
        return [term.name for term in self.layout.vertical.terms.values()]

    def compute(self, means: Mapping[Hashable, np.ndarray]) -> LevelDepths:
        """The depth of every level in every column."""
        layout, grid = self.layout, self.layout.grid
        assert layout.vertical is not None
        columns, levels = grid.size if grid else 1, layout.sizes[layout.vertical.dim]
        values = np.zeros((time_count(layout), levels, columns))
        placed = np.arange(columns)
        if grid is not None and grid.placed is not None:
            placed = np.flatnonzero(grid.placed.values)
        flat = {name: np.ravel(means[name]) for name in self.terms}
        for time in range(len(values)):
            for part in np.array_split(placed, -(-len(placed) * levels // _BATCH_CELLS)):
                index = dict.fromkeys(layout.sizes, np.zeros(len(part), int))
                index[layout.time] = np.full(len(part), time)
                if grid is not None:
                    index |= zip(grid.dims, np.unravel_index(part, grid.shape), strict=True)
                soundings = Soundings.plan(layout, index, len(part))
                gathered = [flat[name][None, cells] for name, cells in soundings.reads]
                values[time][:, part] = soundings.depths(gathered).centre[0].T
        return LevelDepths(values)


def field_key(layout: Layout) -> Hashable:
    """What variables with the same `DepthField` have in common. It survives pickling."""
    assert isinstance(layout.vertical, Varying)
    grid = layout.grid and (*layout.grid.names.values(), *layout.grid.dims)
    return layout.vertical.dim, layout.vertical.kind, grid


def time_count(layout: Layout) -> int:
    """The number of times at which the depths differ."""
    assert isinstance(layout.vertical, Varying)
    return max(term.sizes.get(layout.time, 1) for term in layout.vertical.terms.values())
