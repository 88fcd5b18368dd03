"""Checking that a state can be localized, and finding the observations' footprints on it."""

from collections.abc import Hashable

import numpy as np

from xda.analysis.localization.depths import DepthField, field_key
from xda.analysis.localization.distances import measure
from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.land import Land
from xda.analysis.localization.options import Localization, is_limited, permitted, radii_of
from xda.analysis.localization.tabulated import TabulatedFootprints
from xda.analysis.localization.taper import taper_of
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.fields import Mask, leader_of, parse_names, require_variables
from xda.grids.horizontal.grid import Grid
from xda.grids.horizontal.metric import Metric
from xda.grids.soundings import air_above
from xda.grids.state import State
from xda.grids.vertical.levels import Vertical
from xda.grids.vertical.varying import Varying
from xda.kernels.ensemble.tapers import EDGE
from xda.messages import keyword, listing, warn
from xda.observing.network import variable_of
from xda.observing.positions import position_units
from xda.observing.sites import Directions, find_sites
from xda.observing.status import Status, flag
from xda.observing.table import Table


def find_footprints(
    state: State,
    names: list[Hashable],
    table: Table,
    localization: Localization,
    *,
    status: np.ndarray,
    operated: list[np.ndarray],
    mask: Mask | None,
) -> tuple[Footprints, dict[Hashable, DepthField], Land | None]:
    """The footprints for an update of the variables `names`, and the depths and land they need.

    Rows that can have no effect are flagged in `status`: those with no position, and those that
    reach no column, as they may if they are `operated` on or if the radius is very short.
    """
    geometry = state.geometry
    observed, layouts = _observed(state, names, table)
    directions = _directions(layouts, geometry, localization)
    units = ""
    if (grid := directions.grid) is not None and grid.names:
        units = "km" if grid.metric.spherical else position_units(grid, geometry, min(grid.names))
    radius = radii_of(localization, table, units)
    anywhere = [field for field, rows in table.fields.items() if radius[rows].min() == np.inf]
    points, depth, time, probes = find_sites(table, geometry, observed, directions, anywhere)

    placed, radii, places = ~np.isnan(points).any(axis=1), radius[table.present], None
    if localization.distance is not None and is_limited(localization) and table.count:
        places, points = measure(localization, state, names, table, radius, status)
        placed = radius < np.inf
    flag(status, ~placed & (radius < np.inf), Status.MISSING)
    points[~placed], land = 0, None
    if (grid := directions.grid) is not None:
        _check_units(grid, radii.max(initial=0))
        if not localization.through_land:
            land = Land.plan(geometry, [layout.name for layout in layouts], grid, mask)
        grids = {geometry[name].grid for name in names}
        if radii.min(initial=np.inf) < grid.spacing:
            operated = [np.arange(table.count)]
        if operated and None not in grids:
            rows = np.concatenate(operated)
            nearest = np.min([one.nearest(points[rows])[1] for one in grids if one], axis=0)
            beyond = rows[nearest > grid.metric.chord(radius[rows]) * EDGE**2]
            status[beyond] = np.maximum(status[beyond], Status.OUTSIDE)

    fields = {field_key(layout): DepthField(layout, []) for layout in directions.varying}
    for layout, probe in probes:
        fields[field_key(layout)].probes.append(probe)
    clock, metric = geometry.clock, Metric(()) if grid is None else grid.metric
    span = None if clock is None or localization.time is None else clock.span(localization.time)
    taper, vertical = taper_of(localization.taper), localization.vertical
    footprints = Footprints(metric, taper, vertical, span, points, placed, radius, depth, time)
    if places is not None:
        footprints = TabulatedFootprints(**vars(footprints), places=places)
    if localization.updates is not None:
        footprints.field, footprints.permits = _permits(localization, table, observed, state)
    return footprints, fields, land


def _observed(
    state: State, names: list[Hashable], table: Table
) -> tuple[dict[str, Hashable | None], list[Layout]]:
    """The variable of each field, if it has one, and the layouts of those and of `names`."""
    geometry = state.geometry
    observed = {field: variable_of(field, geometry, state.anonymous) for field in table.fields}
    observed |= table.variables
    return observed, [geometry[name] for name in (*names, *observed.values()) if name is not None]


def find_points(state: State, names: list[Hashable], table: Table) -> tuple[Metric, np.ndarray]:
    """Where the observations are, with NaN for nowhere, as a radius would measure it."""
    observed, layouts = _observed(state, names, table)
    grid = _common_grid(layouts, state.geometry)
    directions = Directions(grid, [], [], False)
    return grid.metric, find_sites(table, state.geometry, observed, directions, [])[0]


def _permits(
    localization: Localization, table: Table, observed: dict[str, Hashable | None], state: State
) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's field number, and which fields update which. See `Footprints`."""
    updates = localization.updates or {}
    for field, names in updates.items():
        require_variables(parse_names(names) or (), state.dataset, f"updates, for {field!r},")
    if lacking := [
        f for f, rows in table.fields.items() if f not in updates and table.present[rows].any()
    ]:
        raise ValueError(
            f"updates tells what {listing(updates)} may update, but not what {listing(lacking)} "
            "may. Add each, with None for all variables."
        )
    number, permits = np.zeros(table.count, np.intp), np.ones((len(updates),) * 2, bool)
    for index, field in enumerate(updates):
        number[table.fields.get(field, [])] = index
        if (name := observed.get(field)) is not None:
            permits[:, index] = permitted(localization, leader_of(name, state.geometry)) or True
    # Observations of one field always tell each other what they have already said.
    return number, permits | np.eye(len(updates), dtype=bool)


def can_localize(state: State, names: list[Hashable], localization: Localization | None) -> bool:
    """Whether some variables have the coordinates that a localization needs."""
    try:
        if localization is not None:
            _directions([state.geometry[name] for name in names], state.geometry, localization)
    except ValueError:
        return False
    return True


def _directions(
    layouts: list[Layout], geometry: Geometry, localization: Localization
) -> Directions:
    on_the_map = is_limited(localization) and localization.distance is None
    grid = _common_grid(layouts, geometry) if on_the_map else None
    verticals = require_verticals(layouts) if localization.vertical is not None else []
    varying = [layout for layout in layouts if verticals and isinstance(layout.vertical, Varying)]
    varying += [air[0] for layout in layouts if verticals and (air := air_above(layout, geometry))]
    if localization.time is not None and geometry.clock is None:
        raise ValueError(
            "The localization has a time radius, but the state has no time coordinate to "
            f"measure it on; it has {listing(geometry.data.coords)}. Add one, or drop "
            f"{keyword('time')}."
        )
    return Directions(grid, verticals, varying, localization.time is not None)


def _common_grid(layouts: list[Layout], geometry: Geometry) -> Grid:
    """One of the grids, once it is known that all measure distance alike."""
    for layout in layouts:
        if layout.unplaced:
            raise ValueError(
                f"A localization radius needs positions, but {layout.name!r} has no coordinates "
                f"for {listing(layout.unplaced)}. Assign longitude and latitude, or x and y, "
                f"with .assign_coords; or leave it out with {keyword('variables')}; or use "
                f"{keyword('localization', None)}."
            )
    grids = {layout.grid: layout.name for layout in layouts if layout.grid is not None}
    if not grids:
        raise ValueError(
            "A localization radius needs positions, but there is no longitude and latitude, nor "
            f"x and y, among the coordinates ({listing(geometry.data.coords)}) for the dimensions "
            f"{listing(geometry.data.dims)}. Rename or assign them, or use "
            f"{keyword('localization', None)}."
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
                f"attribute if any, or leave one out with {keyword('variables')}."
            )
    return first


def require_verticals(layouts: list[Layout], measured: bool = True) -> list[Vertical]:
    """The verticals of some variables. To be `measured`, they must have depths of one kind."""
    found = list({layout.vertical: None for layout in layouts if layout.vertical is not None})
    if not found:
        raise ValueError(
            "The localization has a vertical radius, but no variable has a vertical dimension to "
            "measure it on. Name that dimension 'depth', 'level' or 'layer', or give its "
            f"coordinate the attribute axis='Z'; or drop {keyword('vertical')}."
        )
    if not measured:
        return found
    for vertical in found:
        if vertical.problem:
            raise ValueError(
                f"A vertical radius needs the depths along {vertical.dim!r}, but "
                f"{vertical.problem}. Keep those variables in the Dataset, or drop "
                f"{keyword('vertical')}."
            )
    if len({vertical.kind == "labels" for vertical in found}) > 1:
        raise ValueError(
            f"A vertical radius cannot be measured both in metres and in labels, and the state "
            f"has {listing(found)}. Give every vertical dimension a depth coordinate."
        )
    return found


def _check_units(grid: Grid, radius: float) -> None:
    """Warn if the radius seems to be in other units than those that it is measured in."""
    if grid.mapping is not None and not grid.mapping.angular and 5000 <= radius < 1e30:
        warn(
            f"The localization radius is {radius:g} km, since the observations are placed by "
            "longitude and latitude. If it is in metres, divide by 1000."
        )
    if grid.on_globe is not None and 0 < radius < grid.spacing / 10:
        warn(
            f"The localization radius is {radius:g}, in the units of x and y, since the "
            f"observations are placed by those. The grid's step is {grid.spacing:g}. For a radius "
            "in km, place them by longitude and latitude alone."
        )
    if not grid.metric.spherical or not 0 < radius < 90 or radius >= (step := grid.spacing):
        return
    warn(
        f"The localization radius is {radius:g} km, less than the grid step of about {step:.3g} "
        "km, so most observations reach no grid point. If it is in degrees, multiply it by 111."
    )
