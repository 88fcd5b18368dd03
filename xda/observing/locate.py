"""Finding the cells and weights that predict each observation. Only coordinates are read."""

import math
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.grids.axis import Bracket, combine_terms
from xda.grids.detect.layout import Layout
from xda.grids.detect.roles import looks_horizontal
from xda.grids.horizontal.grid import Corners
from xda.grids.soundings import by_pressure, strides_of
from xda.grids.vertical.declared import Declared
from xda.grids.vertical.levels import NEAR_SURFACE_M, Levels
from xda.grids.vertical.varying import Varying, units_of
from xda.messages import warn
from xda.observing.positions import Positions
from xda.observing.profiles import ProfileStencil
from xda.observing.status import Status, flag
from xda.observing.stencil import Stencil, pick_cells
from xda.observing.table import add_column

_SURFACE = re.compile(r"sst|sss|tos|sos|(sea_)?surface_(\w+_)?(temperature|salinity)")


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
    brackets = {dim: _by_label(positions, dim, layout, status) for dim in others}
    if layout.time is not None and layout.sizes[layout.time] > 1:
        clock = positions.geometry.clock
        assert clock is not None
        when = clock.axis.bracket(positions.times())
        if len(timed) > 1:
            # Neighbours in time may belong to different forecasts, so both indices become one.
            steps = [strides.get(dim, 0) for dim in timed]
            offsets = np.tensordot(steps, np.indices(clock.shape), axes=1).ravel()
            when = when._replace(lower=offsets[when.lower], upper=offsets[when.upper])
            strides = strides | {layout.time: 1}
        brackets[layout.time] = when
        flag(status, when.side != 0, Status.OUTSIDE)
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
        kept = {dim: Bracket(*(part[keep] for part in b)) for dim, b in brackets.items()}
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
        stencils.append(stencil(keep, top, real))
    routes = [(layout, ~np.isnan(depth))]
    if (other := by_pressure(layout)) is not None:
        given = ~np.isnan(positions.pressure_depths())
        routes = [(layout, routes[0][1] & ~given), (other, routes[0][1] & given)]
    for levels, rows in routes:
        if (keep := (status < Status.OUTSIDE) & rows).any():
            stencils.append(
                ProfileStencil.through(stencil(keep, None, None), depth[keep], levels, real)
            )
    return stencils, status


def _corners(
    positions: Positions, layout: Layout, strides: dict[Hashable, int], status: np.ndarray
) -> Corners:
    """The grid columns around each observation, as offsets into a member, and their weights."""
    count, grid = len(status), layout.grid
    if grid is None:
        return Corners(np.zeros((count, 1), np.int64), np.ones((count, 1)), np.ones(count, bool))
    position = positions.horizontal(grid)
    for values in position.values():
        flag(status, np.isnan(values), Status.MISSING)
    corners = grid.locate(position)
    flag(status, ~corners.inside, Status.OUTSIDE)
    if count > 2 and not corners.inside.any() and position.keys() == {"longitude", "latitude"}:
        swapped = {"longitude": position["latitude"], "latitude": position["longitude"]}
        if (abs(swapped["latitude"]) <= 90).all() and grid.locate(swapped).inside.mean() > 0.5:
            warn(
                f"All observations of {positions.field!r} are outside the grid, and would be "
                "inside it with longitude and latitude swapped. Check those columns."
            )
    steps = [strides[dim] for dim in grid.dims]
    if steps == [math.prod(grid.shape[i + 1 :]) for i in range(len(steps))]:
        return corners
    where = np.unravel_index(corners.columns, grid.shape)
    return corners._replace(columns=np.tensordot(steps, where, axes=1))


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
    positions.require(~given, what, remedy)
    flag(status, ~given, Status.MISSING)
    return bracket


def _check_single_level(positions: Positions, layout: Layout, status: np.ndarray) -> None:
    """For a variable with no levels, reject or warn of observations that are at other depths."""
    if positions.table.find("depth") is None:
        return
    depth, attrs = positions.depths(), positions.geometry.variables[layout.name].attrs
    if any(
        _SURFACE.fullmatch(str(word).lower()) for word in (layout.name, attrs.get("standard_name"))
    ):
        flag(status, depth > NEAR_SURFACE_M, Status.OUTSIDE)
    elif (
        len(given := depth[positions.present & ~np.isnan(depth)]) and np.ptp(given) > NEAR_SURFACE_M
    ):
        warn(
            f"Observations of {positions.field!r} are from {given.min():g} to {given.max():g} m "
            "deep, but it has no levels, so all are compared with its one. Keep only those that "
            "belong there, or drop their depth if it is no position."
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
    positions.require(absent, "vertical position", f"{add_column(*usual, vertical.dim)}.")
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
