"""Checking that a state can be localized, and finding the observations' footprints on it."""

from collections.abc import Hashable

import numpy as np

from xda.analysis.localization.depths import DepthField, Probe, field_key
from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.options import Localization, radius_of
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.horizontal.grid import Grid
from xda.grids.horizontal.metric import Metric
from xda.grids.soundings import time_count
from xda.grids.state import State
from xda.grids.vertical.levels import Vertical
from xda.grids.vertical.varying import Varying
from xda.messages import listing, warn
from xda.observing.network import variable_of
from xda.observing.positions import Positions
from xda.observing.status import Status, flag
from xda.observing.table import Table


def find_footprints(
    state: State,
    names: list[Hashable],
    table: Table,
    localization: Localization,
    status: np.ndarray,
) -> tuple[Footprints, dict[Hashable, DepthField]]:
    """The footprints for an update of the variables `names`, and the depths that they need.

    Rows with no position are flagged in `status`.
    """
    geometry = state.geometry
    radii = {field: radius_of(localization, field) for field in table.fields}
    observed = {field: variable_of(field, geometry, state.anonymous) for field in table.fields}
    layouts = [geometry[name] for name in (*names, *observed.values()) if name is not None]
    limited = localization.radius not in (None, np.inf)
    grid = _common_grid(layouts, geometry) if limited else None
    metric = grid.metric if grid is not None else Metric(())
    verticals = _verticals(layouts) if localization.vertical is not None else []
    varying = [layout for layout in layouts if verticals and isinstance(layout.vertical, Varying)]
    fields = {field_key(layout): DepthField(layout, []) for layout in varying}
    time_radius = None
    if localization.time is not None:
        if geometry.clock is None:
            raise ValueError(
                "The localization has a time radius, but the state has no time coordinate to "
                f"measure it on; it has {listing(geometry.data.coords)}. Add one, or drop time=."
            )
        time_radius = geometry.clock.span(localization.time)

    points, radius = np.zeros((table.count, 3)), np.full(table.count, np.inf)
    depth, time = np.full(table.count, np.nan), np.full(table.count, np.nan)
    for field, rows in table.fields.items():
        positions, name = Positions(table, field, geometry), observed[field]
        layout = geometry[name] if name is not None else None
        if grid is not None and radii[field] < np.inf:
            own = layout.grid if layout is not None and layout.grid is not None else grid
            radius[rows] = radii[field]
            points[rows] = metric.embed(positions.horizontal(own), len(rows))
        if verticals:
            depth[rows] = _depths(positions, layout, verticals)
            for other in varying if layout is None else [layout] * (layout in varying):
                fields[field_key(other)].probes.extend(_probe(positions, other))
        if time_radius is not None:
            time[rows] = positions.times()
    flag(status, np.isnan(points).any(axis=1), Status.MISSING)
    if grid is not None:
        _warn_if_degrees(grid, radii)
    taper, vertical = localization.taper, localization.vertical
    return Footprints(metric, taper, points, radius, depth, time, vertical, time_radius), fields


def _common_grid(layouts: list[Layout], geometry: Geometry) -> Grid:
    """One of the grids, once it is known that all measure distance alike."""
    for layout in layouts:
        if layout.unplaced:
            raise ValueError(
                f"A localization radius needs positions, but {layout.name!r} has no coordinates "
                f"for {listing(layout.unplaced)}. Assign longitude and latitude, or x and y, "
                "with .assign_coords; or leave it out with variables=; or use localization=None."
            )
    grids = {layout.grid: layout.name for layout in layouts if layout.grid is not None}
    if not grids:
        raise ValueError(
            "A localization radius needs positions, but there is no longitude and latitude, nor "
            f"x and y, among the coordinates ({listing(geometry.data.coords)}) for the dimensions "
            f"{listing(geometry.data.dims)}. Rename or assign them, or use localization=None."
        )
    first = next(iter(grids))
    for grid, name in grids.items():
        try:
            grid.check()
        except ValueError as error:
            users = dict.fromkeys(layout.name for layout in layouts if layout.grid is grid)
            raise ValueError(f"{error} They belong to {listing(users)}.") from None
        if grid.metric != first.metric:
            raise ValueError(
                f"{grids[first]!r} is {first} and {name!r} is {grid}, which do not measure "
                "distance alike. Give both the same kind of coordinates, with the same modulo "
                "attribute if any, or leave one out with variables=."
            )
    return first


def _verticals(layouts: list[Layout]) -> list[Vertical]:
    found = list({layout.vertical: None for layout in layouts if layout.vertical is not None})
    if not found:
        raise ValueError(
            "The localization has a vertical radius, but no variable has a vertical dimension to "
            "measure it on. Name that dimension 'depth', 'level' or 'layer', or give its "
            "coordinate the attribute axis='Z'; or drop vertical=."
        )
    for vertical in found:
        if vertical.problem:
            raise ValueError(
                f"A vertical radius needs the depths along {vertical.dim!r}, but "
                f"{vertical.problem}. Keep those variables in the Dataset, or drop vertical=."
            )
    if len({vertical.kind == "labels" for vertical in found}) > 1:
        raise ValueError(
            f"A vertical radius cannot be measured both in metres and in labels, and the state "
            f"has {listing(found)}. Give every vertical dimension a depth coordinate."
        )
    return found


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
        when = clock.axis.bracket(positions.times()[labelled])
        time = np.where(when.fraction > 0.5, when.upper, when.lower)
    level, level_weight = (part[labelled] for part in bracket.terms())
    return [Probe(positions.rows[labelled], columns, weight, time, level, level_weight)]


def _warn_if_degrees(grid: Grid, radii: dict[str, float]) -> None:
    radius = max(radii.values(), default=0)
    if not grid.metric.spherical or not 0 < radius < 90 or radius >= (step := grid.spacing):
        return
    warn(
        f"The localization radius is {radius:g} km, less than the grid step of about {step:.3g} "
        "km, so most observations reach no grid point. If it is in degrees, multiply it by 111."
    )
