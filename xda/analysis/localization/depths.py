"""The depths that a vertical radius is measured between, where they differ from column to column.

All members must be tapered alike, so these are the depths of the ensemble mean.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xda.grids.detect.layout import Layout
from xda.grids.soundings import by_pressure, level_depths
from xda.grids.vertical.varying import Varying
from xda.observing.sites import Probe


class LevelDepths(NamedTuple):
    """The levels' depths (times, levels, columns), at the sorted `columns` or, for None, at all."""

    values: np.ndarray
    columns: np.ndarray | None = None
    #: The pressures of the same levels, for observations that give only a pressure.
    pressures: np.ndarray | None = None

    def at(self, columns: np.ndarray) -> np.ndarray:
        """The values at some columns, as numbered in the whole grid."""
        held = columns if self.columns is None else np.searchsorted(self.columns, columns)
        return self.values[..., held]

    def only(self, columns: np.ndarray) -> Self:
        """A copy that holds only the depths at some columns."""
        distinct = np.unique(columns)
        return type(self)(self.at(distinct), distinct)


@dataclass(frozen=True, eq=False)
class DepthField:
    """The levels of all variables that have the grid and the vertical of `layout`."""

    layout: Layout
    probes: list[Probe]

    @property
    def terms(self) -> list[Hashable]:
        """The variables whose ensemble means `compute` takes."""
        verticals = (layout.vertical for layout in (self.layout, self._by_pressure) if layout)
        return [t.name for v in verticals if isinstance(v, Varying) for t in v.terms.values()]

    @property
    def _by_pressure(self) -> Layout | None:
        wanted = any(not np.isnan(probe.pressure).all() for probe in self.probes)
        return by_pressure(self.layout) if wanted else None

    def take(self, rows: slice) -> Self:
        """A copy with the probes of some rows of the table."""
        return type(self)(self.layout, [probe.take(rows) for probe in self.probes])

    def for_levels(self) -> Self:
        """A light copy for `compute`, which need only know if any row is placed by pressure."""
        placed = ((probe, probe.rows[~np.isnan(probe.pressure)]) for probe in self.probes)
        return type(self)(self.layout, [probe.take(rows[:1]) for probe, rows in placed])

    def compute(self, means: Mapping[Hashable, np.ndarray]) -> LevelDepths:
        """The depth of every level in every column."""
        pressures = level_depths(other, means) if (other := self._by_pressure) else None
        return LevelDepths(level_depths(self.layout, means), None, pressures)


def field_key(layout: Layout) -> Hashable:
    """A key that variables with the same `DepthField` share. It survives pickling."""
    assert isinstance(layout.vertical, Varying)
    grid = layout.grid and (*layout.grid.names.values(), *layout.grid.dims)
    return layout.vertical.dim, layout.vertical.kind, grid
