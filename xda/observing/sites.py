"""Where and when each observation is, for the distances that localization needs."""

from collections.abc import Container, Hashable, Mapping
from typing import NamedTuple, Self

import numpy as np

from xda.grids.axis import Bracket
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.horizontal.grid import Grid, average_corners
from xda.grids.soundings import air_above, by_pressure, time_count
from xda.grids.vertical.levels import Vertical
from xda.grids.vertical.varying import Varying
from xda.observing.positions import Positions
from xda.observing.stencil import Rows, among
from xda.observing.table import Table


class Probe(NamedTuple):
    """Observations whose depth depends on the state, as they give only a level or a pressure.

    `pressure` is minus the log-pressure height, and NaN for those that give a level.
    """

    rows: np.ndarray
    columns: np.ndarray
    column_weight: np.ndarray
    time: np.ndarray
    level: np.ndarray
    level_weight: np.ndarray
    pressure: np.ndarray

    def take(self, rows: Rows) -> Self:
        """The probe for a table of only some observations."""
        part, places = among(self.rows, rows)
        return type(self)(places, *(array[part] for array in self[1:]))

    def depths(self, levels: np.ndarray, pressures: np.ndarray | None) -> np.ndarray:
        """Each observation's depth, from the depths of the `levels` (times, levels, columns)."""
        found = levels[self.time[:, None, None], self.level[:, None], self.columns[..., None]]
        found = np.einsum("okl,ol->ok", found, self.level_weight)
        if pressures is not None and (rows := np.flatnonzero(~np.isnan(self.pressure))).size:
            where = self.time[rows, None], slice(None), self.columns[rows]
            found[rows] = _at_pressure(self.pressure[rows], pressures[where], levels[where])
        return average_corners(found[None], self.column_weight)[0]


def _at_pressure(wanted: np.ndarray, pressures: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The depths (obs, corners) at some pressures, in columns (obs, corners, levels)."""
    order = np.argsort(pressures, axis=-1)
    upper = (pressures < wanted[:, None, None]).sum(axis=-1).clip(1, order.shape[-1] - 1)
    pair = np.take_along_axis(order, np.stack([upper - 1, upper], axis=-1), -1)
    (p0, p1), (z0, z1) = (np.take_along_axis(a, pair, -1).T for a in (pressures, depths))
    return (z0 + (z1 - z0) * (wanted - p0) / np.where(p1 > p0, p1 - p0, np.inf)).T


class Directions(NamedTuple):
    """The directions in which localization measures distance: horizontal, vertical and time."""

    #: A grid whose metric all variables share, or None if no horizontal distance is needed.
    grid: Grid | None
    #: The state's vertical coordinates, or none if no vertical distance is needed.
    verticals: list[Vertical]
    #: The variables whose levels' depths vary, if a vertical distance is needed.
    varying: list[Layout]
    time: bool


class Sites(NamedTuple):
    """The observations' `points` (obs, 3), `depth` and `time`, NaN if unknown, and any `probes`."""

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
    """Find each observation's position, depth and time, as far as `directions` needs them.

    `observed` gives each field's variable, if any. The fields in `anywhere` may lack positions.
    """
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
            if layout is not None and (air := air_above(layout, geometry)):
                probes += [(air[0], probe) for probe in _probe(positions, *air)]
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


def _probe(positions: Positions, layout: Layout, ground: int | None = None) -> list[Probe]:
    """Probe the observations that give no depth. Surface ones are put on the level `ground`."""
    assert isinstance(layout.vertical, Varying)
    bracket, labelled, _ = positions.on_varying(layout.vertical)
    pressure = np.full(len(labelled), np.nan)
    if ground is not None:
        labelled, lowest = np.isnan(positions.depths()), np.full(len(labelled), ground)
        bracket = Bracket(lowest, lowest, np.zeros(len(lowest)), np.zeros(len(lowest), np.int8))
    elif by_pressure(layout) is not None:
        pressure = np.where(labelled, np.nan, positions.pressure_depths())
    if not (labelled := (labelled & (bracket.side == 0)) | ~np.isnan(pressure)).any():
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
    rows, pressure = positions.rows[labelled], pressure[labelled]
    return [Probe(rows, columns, weight, time, level, level_weight, pressure)]
