"""Superobbing and thinning, where observations are denser than the grid can resolve."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.settings import Settings
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import role_of
from xda.grids.fields import Mask
from xda.grids.soundings import strides_of
from xda.grids.state import Labelled, State, is_planar
from xda.grids.times import Clock, Duration, is_dated
from xda.keywords import is_number
from xda.observing.network import place
from xda.observing.positions import Positions
from xda.observing.quantities.bearings import bearing_columns, radial_rows, sectors_of
from xda.observing.table import RESULTS, Table


@dataclass(frozen=True, eq=False)
class _Grouped:
    """The usable observations, grouped by `sheet` (one field, level and time) and by `cell`."""

    table: Table
    geometry: Geometry
    sheet: np.ndarray
    cell: np.ndarray
    variables: list[tuple[Hashable, str]]
    circular: np.ndarray


def _group(
    data: Labelled,
    obs: xr.Dataset,
    window: Duration | None,
    vertical: float | None,
    mask: Mask | None,
) -> _Grouped:
    if vertical is not None and not (is_number(vertical) and vertical > 0):
        raise ValueError(f"vertical={vertical!r} is not a thickness. Give metres, above zero.")
    if (member := State(data).geometry.member) is not None:
        data = data.isel({member: 0}, drop=True)
    state = State(data, is_planar(obs))
    from xda.obs_tools.innovations import innovations

    seen = innovations(data, obs, Settings.parse(mask=mask, rng=0)).compute()
    seen = seen.isel(obs=seen["status"].values == "used")
    table = Table(seen.drop_vars(RESULTS, errors="ignore"))
    network = place(table, state.geometry, mask, state.anonymous)
    # The stencil, the cell less its column, the bin of depth, the bin of time, and the cell.
    keys = np.zeros((5, table.count))
    keys[3] = _time_bins(table, state.geometry, window)
    variables = []
    for number, stencil in enumerate(network.stencils):
        layout, cells, rows = state.geometry[stencil.name], stencil.nearest_cells(), stencil.rows
        keys[0, rows], keys[1, rows], keys[4, rows] = number, cells, cells
        for dim, stride in strides_of(layout.sizes).items():
            if layout.grid is not None and dim in layout.grid.dims:
                keys[1, rows] -= cells // stride % layout.sizes[dim] * stride
        depth = np.nan_to_num(stencil.depths())
        keys[2, rows] = depth if vertical is None else depth // vertical
        if window is None and layout.sizes.get(layout.time, 1) > 1:
            keys[3, rows] = 0
        variables.append((stencil.name, next(f for f, r in table.fields.items() if rows[0] in r)))
    # Radials that cross are of different components of the current.
    frame = pd.DataFrame(np.vstack([sectors_of(table), keys]).T)
    sheet, cell = (
        frame.groupby(list(range(count)), sort=False, dropna=False).ngroup().to_numpy()
        for count in (5, 6)
    )
    circular = (
        np.zeros(table.count, bool) if network.bearings is None else ~np.isnan(network.bearings)
    )
    return _Grouped(table, state.geometry, sheet, cell, list(dict.fromkeys(variables)), circular)


def _time_bins(table: Table, geometry: Geometry, window: Duration | None) -> np.ndarray | float:
    name = table.find("time") or (geometry.clock and table.find(geometry.clock.name))
    if name is None or not (given := pd.notna(times := table.column(name))).any():
        return 0.0
    first = times[given][:1]
    if window is None:
        return Clock(name, first).measure(times)
    # Bins start at zero or at midnight, so that they do not depend on which rows there are.
    if first.dtype.kind == "O":
        origin = np.array(
            [first[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)]
        )
    else:
        origin = np.zeros(1, first.dtype)
    clock = Clock(name, origin)
    if not (span := clock.span(window, "window")) > 0:
        raise ValueError(f"window={window!r} is no length of time. Give one above zero.")
    return np.floor(clock.measure(times) / span + 1e-9)


def superob(
    data: Labelled,
    obs: xr.Dataset,
    window: Duration | None,
    vertical: float | None,
    correlation: float,
    mask: Mask | None,
) -> xr.Dataset:
    """Merge the observations that are nearest to the same cell. See `.da.superob`."""
    if not (is_number(correlation) and 0 <= correlation <= 1):
        raise ValueError(f"correlation={correlation!r} is out of range. Give one from 0 to 1.")
    found = _group(data, obs, window, vertical, mask)
    table, cell = found.table, found.cell
    first = np.unique(cell, return_index=True)[1]
    weight = table.error_std**-2.0
    weight /= np.bincount(cell, weight)[cell]

    def shift(offsets: np.ndarray) -> np.ndarray:
        return np.bincount(cell, weight * np.nan_to_num(offsets), len(first))

    merged = table.dataset.isel(obs=first)
    beams = bearing_columns(table) if radial_rows(table).any() else {}
    for name, column in table.columns.items():
        values = table.column(name)
        role = role_of(name, column.attrs) or found.geometry.roles.get(name)
        if not len(first) or (role is None and name not in ("value", *data.dims, *beams)):
            continue
        if role == "time" and (is_dated(values) or values.dtype.kind == "m"):
            mean = _mean_times(name, values, first, cell, shift)
        elif values.dtype.kind in "fiu":
            offsets = values.astype(float) - values[first][cell]
            own = found.geometry.variables.get(name, column)
            is_angle = role == "longitude" or name in beams
            if period := 360.0 if is_angle else float(own.attrs.get("modulo", 0)):
                offsets -= period * np.rint(offsets / period)
            if name == "value":
                offsets -= 360 * found.circular * np.rint(offsets / 360)
            mean = values[first] + shift(offsets) if offsets.any() else values[first]
        else:
            continue
        merged[name] = ("obs", mean, column.attrs)
    independent, shared = shift(weight * table.error_std**2), shift(table.error_std) ** 2
    merged["error_std"] = ("obs", np.sqrt((1 - correlation) * independent + correlation * shared))
    counts = table.numbers("count") if "count" in table.columns else None
    counts = counts if counts is None else np.nan_to_num(counts, nan=1)
    merged["count"] = "obs", np.bincount(cell, counts).astype(int)
    return merged


def _mean_times(
    name: Hashable,
    times: np.ndarray,
    first: np.ndarray,
    cell: np.ndarray,
    shift: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each cell's mean date or duration: that of its `first` row, plus the mean `shift` from it."""
    known = times[pd.notna(times)]
    elapsed = Clock(name, known[:1]).measure(times) if len(known) else np.zeros(len(times))
    step = pd.to_timedelta(np.rint(1e6 * shift(elapsed - elapsed[first][cell])), "us")
    return times[first] + (step.to_pytimedelta() if times.dtype.kind == "O" else step.values)


def thin(
    data: Labelled,
    obs: xr.Dataset,
    distance: float | None,
    window: Duration | None,
    vertical: float | None,
    mask: Mask | None,
) -> xr.Dataset:
    """Keep the most accurate observation in each cell, or within `distance`. See `.da.thin`."""
    if distance is not None and not (is_number(distance) and distance > 0):
        raise ValueError(f"distance={distance!r} is not a length. Give a number above zero.")
    found = _group(data, obs, window, vertical, mask)
    table = found.table
    order = np.argsort(table.error_std, kind="stable")
    if distance is None:
        kept = order[np.unique(found.cell[order], return_index=True)[1]]
        return table.dataset.isel(obs=np.sort(kept))
    keep = np.ones(table.count, bool)
    for name, field in found.variables:
        grid, rows = found.geometry[name].grid, table.fields[field]
        if grid is None:
            raise ValueError(f"{name!r} has no positions to measure a distance on. Leave it out.")
        points = np.zeros((table.count, 3))
        position = Positions(table, field, found.geometry).horizontal(grid)
        points[rows] = grid.metric.embed(position, len(rows))
        reach = float(grid.metric.chord(np.array(distance))) * (1 - 1e-9)
        ranked = order[np.isin(order, rows)]
        for _, sheet in pd.Series(ranked).groupby(found.sheet[ranked]):
            tree, rivals = grid.metric.tree(points[sheet]), sheet.to_numpy()
            for row in rivals:
                if keep[row]:
                    keep[rivals[tree.query_ball_point(points[row], reach)]] = False
                    keep[row] = True
    return table.dataset.isel(obs=keep)
