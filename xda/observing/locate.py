"""Finding the cells and weights that predict each observation. Only coordinates are read."""

import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.grids.axis import Bracket, combine_terms
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.detect.roles import looks_horizontal
from xda.grids.horizontal.grid import Corners, Grid
from xda.grids.soundings import by_pressure, strides_of
from xda.grids.units import conversion
from xda.grids.vertical.declared import Declared
from xda.grids.vertical.levels import (
    NEAR_SURFACE_M,
    Levels,
    air_pressure_from_depth,
    physical_levels,
)
from xda.grids.vertical.varying import Varying, units_of
from xda.messages import listing, warn
from xda.observing.positions import Positions
from xda.observing.profiles import ProfileStencil
from xda.observing.shores import ShoreWatch
from xda.observing.status import Status, flag
from xda.observing.stencil import Stencil, pick_cells
from xda.observing.table import add_column
from xda.observing.timing import locate_in_time

_SURFACE = re.compile(r"sst|sss|tos|sos|(sea_)?surface_(\w+_)?(temperature|salinity)")
_SEA_LEVEL = re.compile(r"sea_surface|ssh|zos|zeta|eta|sla")


def locate(
    positions: Positions, layout: Layout, real: xr.Variable | None
) -> tuple[list[Stencil], np.ndarray]:
    """The stencils that interpolate one variable to its observations, and the status of each."""
    count = len(positions.rows)
    status, strides = np.zeros(count, np.int8), strides_of(layout.sizes)
    corners = _corners(positions, layout, strides, status)

    timed = positions.geometry.time_dims if layout.time is not None else ()
    # A forecast's one reference time or step is no position, though it may be called "time".
    issue = [positions.geometry.variables[name] for name in positions.geometry.forecast.issue]
    settled = {*timed, *(dim for label in issue if label.size == 1 for dim in label.dims)}
    others = (dim for dim in layout.others if dim not in settled)
    brackets: dict[Hashable, Any] = {
        dim: _by_label(positions, dim, layout, status) for dim in others
    }
    if layout.time is not None and layout.sizes[layout.time] > 1:
        clock = positions.geometry.clock
        assert clock is not None
        when, outside = locate_in_time(positions, layout.name)
        if len(timed) > 1 and isinstance(when, Bracket):
            # Neighbours in time may belong to different forecasts, so both indices become one.
            steps = [strides.get(dim, 0) for dim in timed]
            offsets = np.tensordot(steps, np.indices(clock.shape), axes=1).ravel()
            when = when._replace(lower=offsets[when.lower], upper=offsets[when.upper])
            strides = strides | {layout.time: 1}
        brackets[layout.time] = when
        flag(status, outside, Status.OUTSIDE)
    top, depth = None, np.full(count, np.nan)
    if (vertical := layout.vertical) is not None:
        if isinstance(vertical, Levels):
            brackets[vertical.dim] = _on_levels(positions, vertical, status)
        elif isinstance(vertical, Varying):
            brackets[vertical.dim], depth = _by_label_or_depth(positions, vertical, status)
        elif vertical.problem and vertical.dim in ("depth", "height", "altitude", "pressure"):
            raise ValueError(
                f"Observations of {positions.field!r} cannot be placed along {vertical.dim!r}: "
                f"{vertical.problem}."
            )
        else:
            brackets[vertical.dim] = _by_label(positions, vertical.dim, layout, status)
        if not isinstance(vertical, Levels) or vertical.in_water:
            top = int(vertical.depths.argmin())
    elif layout.grid is not None:
        _check_single_level(positions, layout, status)

    def stencil(keep: np.ndarray, top: int | None, real: xr.Variable | None) -> Stencil:
        kept = {dim: type(b)(*(part[keep] for part in b)) for dim, b in brackets.items()}
        parts = {dim: bracket.terms() for dim, bracket in kept.items()}
        terms, term_weight = combine_terms(
            [(index * strides[dim], weight) for dim, (index, weight) in parts.items()], keep.sum()
        )
        if vertical is not None and top is not None and (kept[vertical.dim].lower != top).any():
            to_top = (top - kept[vertical.dim].lower) * strides[vertical.dim]
            terms = np.column_stack([terms, terms[:, 0] + to_top])
        cells = corners.columns[keep, :, None] + terms[:, None, :]
        real_cells = pick_cells(real, layout.sizes, cells)
        rows = positions.rows[keep]
        return Stencil(layout.name, rows, cells, corners.weight[keep], term_weight, real_cells)

    stencils = []
    if (keep := (status < Status.OUTSIDE) & np.isnan(depth)).any():
        stencils.append(_watched(stencil(keep, top, real), positions.geometry, real))
    routes = [(layout, ~np.isnan(depth))]
    if (other := by_pressure(layout)) is not None:
        given = ~np.isnan(positions.pressure_depths())
        routes = [(layout, routes[0][1] & ~given), (other, routes[0][1] & given)]
    for levels, rows in routes:
        if (keep := (status < Status.OUTSIDE) & rows).any():
            profiles = ProfileStencil.through(stencil(keep, None, None), depth[keep], levels, real)
            stencils.append(_watched(profiles, positions.geometry, real))
    return stencils, status


def _watched(stencil: Stencil, geometry: Geometry, real: xr.Variable | None) -> Stencil:
    """Have a stencil look out for land that is not masked, if its variable may have any."""
    stencil.watch = watch = ShoreWatch.plan(stencil.name, geometry, real)
    if watch is not None:
        sizes = geometry[stencil.name].sizes
        stencil.marked = pick_cells(watch.marks(geometry), sizes, stencil.watched_cells()[0])
    return stencil


def columns_around(positions: Positions, grid: Grid) -> Corners:
    """The columns that each observation is interpolated from. An id names its one column."""
    ids, position = positions.ids(grid), positions.horizontal(grid)
    if ids is None:
        return grid.locate(position)
    count = len(ids.place)
    alone = Corners(ids.place.clip(0)[:, None], np.ones((count, 1)), ids.place >= 0)
    if ids.given.all():
        return alone
    columns, weight, inside = grid.locate(position)
    first = np.arange(weight.shape[1]) == 0
    return Corners(
        np.where(ids.given[:, None], alone.columns, columns),
        np.where(ids.given[:, None], first, weight),
        np.where(ids.given, alone.inside, inside),
    )


def _corners(
    positions: Positions, layout: Layout, strides: dict[Hashable, int], status: np.ndarray
) -> Corners:
    """The grid columns around each observation, as offsets into a member, and their weights."""
    count, grid = len(status), layout.grid
    if grid is None:
        return Corners(np.zeros((count, 1), np.int64), np.ones((count, 1)), np.ones(count, bool))
    _doubt_single_coordinate(positions, layout, grid)
    position, ids = positions.horizontal(grid), positions.ids(grid)
    for values in position.values():
        flag(status, np.isnan(values) & (ids is None or ~ids.given), Status.MISSING)
    corners = columns_around(positions, grid)
    flag(status, ~corners.inside, Status.OUTSIDE)
    if ids is None and not corners.inside.any() and position.keys() == {"longitude", "latitude"}:
        _doubt_positions(positions.field, position, grid)
    steps = [strides[dim] for dim in grid.dims]
    if steps == [math.prod(grid.shape[i + 1 :]) for i in range(len(steps))]:
        return corners
    where = np.unravel_index(corners.columns, grid.shape)
    return corners._replace(columns=np.tensordot(steps, where, axes=1))


def _doubt_single_coordinate(positions: Positions, layout: Layout, grid: Grid) -> None:
    """Warn if the observations have a longitude and a latitude, and the state only one of them."""
    for role in {"longitude", "latitude"} - grid.names.keys() if grid.metric.spherical else ():
        given = positions.table.first_of([role[:3], role], positions.rows)
        if np.nan_to_num(given).any() and not layout.sizes.keys() & {role[:3], role}:
            warn(
                f"{layout.name!r} has no {role}, so that of its observations is not used. Give the "
                "state that coordinate, even as a scalar, or drop the column."
            )


def _doubt_positions(field: str, position: dict[str, np.ndarray], grid: Grid) -> None:
    """Say why all observations are outside a grid, if a simple mix-up would explain it."""
    lon, lat = position["longitude"], position["latitude"]
    mix_ups = {}
    if len(lon) > 2:
        mix_ups["longitude and latitude swapped. Check those columns"] = lat, lon
        mix_ups["the signs of their longitudes changed. Give degrees east"] = -lon, lat
    # Positions in radians are seldom round.
    if not any(
        c.attrs.get("units") or np.allclose(c.values, c.values.round(2))
        for c in grid.coordinates.values()
    ):
        names = listing(grid.names.values())
        mix_ups[f"{names} in radians. If they are, set their units"] = (
            np.radians(lon),
            np.radians(lat),
        )
    for cause, (x, y) in mix_ups.items():
        if (abs(y) <= 90).all() and grid.locate(
            {"longitude": x, "latitude": y}
        ).inside.mean() > 0.5:
            warn(
                f"All observations of {field!r} are outside the grid, and would be inside it with "
                f"{cause}."
            )
            return


def _by_label(positions: Positions, dim: Hashable, layout: Layout, status: np.ndarray) -> Bracket:
    bracket, given = positions.labelled(dim)
    flag(status, given & (bracket.side != 0), Status.OUTSIDE)
    if layout.sizes[dim] == 1:
        return bracket
    what, remedy = f"position along {dim!r}", f"{add_column(dim)}."
    if layout.vertical is not None and dim == layout.vertical.dim:
        what = "vertical position"
        remedy += " A depth can be used only where the state tells its levels' depths, and "
        remedy += f"{layout.vertical.problem or 'it has no depth coordinate or cell_thickness'}."
    elif looks_horizontal(dim):
        remedy += f" To use lon and lat, give {layout.name!r} those coordinates."
    if layout.vertical is not None or looks_horizontal(dim):
        remedy += " For a known model's data, xda.label may add what is lacking."
    positions.require(~given, what, remedy)
    flag(status, ~given, Status.MISSING)
    return bracket


def single_level(geometry: Geometry, name: Hashable, *quantities: str) -> Levels | None:
    """The scalar coordinate that tells the depth, height or pressure of a field with no levels."""
    for key, role in geometry.roles.items() if geometry[name].vertical is None else ():
        if role == "vertical" and not (scalar := geometry.variables[key]).ndim:
            levels = physical_levels(key, scalar.to_base_variable().set_dims([key]))
            if levels is not None and levels.quantity in quantities:
                return levels
    return None


def _check_single_level(positions: Positions, layout: Layout, status: np.ndarray) -> None:
    """For a variable with no levels, reject or warn of observations that are at other levels."""
    geometry, table, name = positions.geometry, positions.table, layout.name
    called = [
        str(word).lower() for word in (name, geometry.variables[name].attrs.get("standard_name"))
    ]
    if table.find("pressure") is not None:
        _check_single_pressure(positions, name)
    if table.find("depth") is None:
        return
    depth = positions.depths()
    if any(map(_SURFACE.fullmatch, called)):
        flag(status, depth > NEAR_SURFACE_M, Status.OUTSIDE)
        return
    if not len(given := depth[positions.present & ~np.isnan(depth)]):
        return
    level = (
        None
        if any(map(_SEA_LEVEL.match, called))
        else single_level(geometry, name, "depth", "height")
    )
    own = 0.0 if level is None else level.depths[0]
    # A sea level's one depth is that of its pressure gauge.
    away = 0 if any(map(_SEA_LEVEL.match, called)) else abs(given - own).max() - 0.1 * abs(own)
    if max(np.ptp(given), away) > NEAR_SURFACE_M:
        where = "it has no levels" if level is None else f"its {level.name!r} is {abs(own):g} m"
        warn(
            f"Observations of {positions.field!r} are from {given.min():g} to {given.max():g} m "
            f"deep, but {where}, so all are compared with its one. Keep only those that belong "
            "there, or drop their depth if it is no position."
        )


def _check_single_pressure(positions: Positions, name: Hashable) -> None:
    column = positions.table.columns[positions.table.find("pressure")]
    units = str(column.attrs.get("units") or "")
    if column.dtype.kind not in "fiu" or conversion(units or "Pa", "Pa") is None:
        return
    pascal = positions.pressures()[positions.present]
    if not len(pascal := pascal[pascal > 0]):
        return
    if (level := single_level(positions.geometry, name, "air pressure")) is not None:
        own = float(air_pressure_from_depth(level.depths[0]))
        # Without units, the column may be in those of the level, as it is for several levels.
        alike = [own] if units else [own, float(level.labels.values[0])]
        if all(abs(pascal / one - 1).max() > 0.02 for one in alike):
            warn(
                f"{name!r} is at {own / 100:g} hPa, by its {level.name!r}, but its observations "
                f"have pressures from {pascal.min():g} to {pascal.max():g} Pa. All are compared "
                "with that one level, so keep only those that belong there."
            )
    elif pascal.min() < 0.45 * pascal.max() and positions.table.find("depth") is None:
        warn(
            f"Observations of {positions.field!r} have pressures from {pascal.min():g} to "
            f"{pascal.max():g} Pa, but it has no levels, so all are compared with its one. Keep "
            "only those that belong there, or drop their pressure if it is no position."
        )


def _by_label_or_depth(
    positions: Positions, vertical: Varying, status: np.ndarray
) -> tuple[Bracket, np.ndarray]:
    """The level of each observation that names one, and the depth of the others, at level 0."""
    bracket, labelled, depth = positions.on_varying(vertical)
    flag(status, labelled & (bracket.side != 0), Status.OUTSIDE)
    absent = ~labelled & np.isnan(depth) & (vertical.labels.size > 1)
    usual = ["pressure" if units_of(vertical.rule) == "Pa" else "depth"]
    if isinstance(vertical, Declared) and vertical.rule == "height":
        usual = ["height", "pressure"] if vertical.by_pressure else ["height"]
    lacking = (
        f" As it is, {vertical.lacking}."
        if isinstance(vertical, Declared) and vertical.lacking
        else ""
    )
    positions.require(absent, "vertical position", f"{add_column(*usual, vertical.dim)}.{lacking}")
    flag(status, absent, Status.MISSING)
    return Bracket(*(np.where(labelled, part, 0) for part in bracket)), depth


def _on_levels(positions: Positions, levels: Levels, status: np.ndarray) -> Bracket:
    values = positions.on_levels(levels)
    if levels.labels.size == 1:
        values[np.isnan(values)] = levels.labels.values[0]
    names = dict.fromkeys([levels.name, "depth" if levels.in_water else levels.name])
    positions.require(np.isnan(values), "vertical position", f"{add_column(*names)}.")
    flag(status, np.isnan(values), Status.MISSING)
    bracket, too_deep = levels.bracket(values)
    flag(status, too_deep, Status.BELOW_BOTTOM)
    flag(status, (bracket.side != 0) & ~too_deep, Status.OUTSIDE)
    return bracket
