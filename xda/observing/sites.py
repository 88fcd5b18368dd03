"""Where and when each observation is, for measuring distances from it."""

from collections.abc import Container, Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np

from xda.grids.detect.layout import Geometry, Layout
from xda.grids.horizontal.grid import Grid, average_corners
from xda.grids.soundings import time_count
from xda.grids.vertical.levels import Vertical
from xda.grids.vertical.varying import Varying
from xda.observing.positions import Positions
from xda.observing.table import Table


class Probe(NamedTuple):
    """Observations that are placed by a level's label, and so have no depth of their own."""

    rows: np.ndarray
    columns: np.ndarray
    column_weight: np.ndarray
    time: np.ndarray
    level: np.ndarray
    level_weight: np.ndarray

    def take(self, rows: slice) -> Self:
        """Those among some rows of the table, numbered from the first of them."""
        part = slice(*np.searchsorted(self.rows, [rows.start, rows.stop]))
        return type(self)(self.rows[part] - rows.start, *(array[part] for array in self[1:]))

    def depths(self, levels: np.ndarray) -> np.ndarray:
        """The depth of each, from those of the `levels` (times, levels, columns)."""
        found = levels[self.time[:, None, None], self.level[:, None], self.columns[..., None]]
        found = np.einsum("okl,ol->ok", found, self.level_weight)
        return average_corners(found[None], self.column_weight)[0]


class Directions(NamedTuple):
    """What distances are measured on.

    Attributes
    ----------
    grid
        One whose metric all share, or None if no horizontal distance is needed.
    verticals, varying
        Empty if no depth is needed. The second has the variables whose levels' depths vary.
    """

    grid: Grid | None
    verticals: list[Vertical]
    varying: list[Layout]
    time: bool


class Sites(NamedTuple):
    """`points` (obs, 3), `depth` and `time`, with NaN for none, and the `probes` of variables."""

    points: np.ndarray
    depth: np.ndarray
    time: np.ndarray
    probes: list[tuple[Layout, Probe]]


def find_sites(
    table: Table,
    geometry: Geometry,
    observed: Mapping[str, Hashable | None],
    directions: Directions,
    anywhere: Container[str],
) -> Sites:
    """`observed` has each field's variable, if any. The fields `anywhere` may lack positions."""
    grid, verticals, varying, timed = directions
    points, probes = np.zeros((table.count, 3)), []
    depth, time = np.full((2, table.count), np.nan)
    for field, rows in table.fields.items():
        positions, name = Positions(table, field, geometry), observed[field]
        layout = geometry[name] if name is not None else None
        if grid is not None:
            own = layout.grid if layout is not None and layout.grid is not None else grid
            position = positions.horizontal(own, needed=field not in anywhere)
            points[rows] = grid.metric.embed(position, len(rows))
        if verticals:
            depth[rows] = _depths(positions, layout, verticals)
            for other in varying if layout is None else [layout] * (layout in varying):
                probes += [(other, probe) for probe in _probe(positions, other)]
        if timed:
            time[rows] = positions.times()
    return Sites(points, depth, time, probes)


def _depths(positions: Positions, layout: Layout | None, verticals: list[Vertical]) -> np.ndarray:
    metres = verticals[0].kind != "labels"
    if layout is None:
        return positions.below_surface(verticals, metres)
    if layout.vertical is not None:
        return positions.below_surface([layout.vertical], metres)
    return np.nan_to_num(positions.below_surface([], metres), nan=0.0 if layout.grid else np.nan)


def _probe(positions: Positions, layout: Layout) -> list[Probe]:
    assert isinstance(layout.vertical, Varying)
    bracket, labelled, _ = positions.on_varying(layout.vertical)
    if not (labelled := labelled & (bracket.side == 0)).any():
        return []
    count, clock = labelled.sum(), positions.geometry.clock
    columns, weight = np.zeros((count, 1), int), np.ones((count, 1))
    if layout.grid is not None:
        position = positions.horizontal(layout.grid)
        columns, weight = layout.grid.around({r: v[labelled] for r, v in position.items()})
    time = np.zeros(count, int)
    if clock is not None and time_count(layout) > 1:
        clock.require_line("vertical radius")
        when = clock.axis.bracket(positions.times()[labelled])
        time = np.where(when.fraction > 0.5, when.upper, when.lower)
    level, level_weight = (part[labelled] for part in bracket.terms())
    return [Probe(positions.rows[labelled], columns, weight, time, level, level_weight)]
