"""The angle from east to a grid's x axis, by which vectors along the grid are turned."""

import re
from collections.abc import Hashable
from typing import Protocol

import numpy as np
import xarray as xr

from xda.grids.horizontal.grid import Grid, Rectilinear, Unmapped, average_corners
from xda.grids.units import conversion

ANGLE = "angle_of_rotation_from_east_to_x"
_ALONG_X = re.compile(r"n?[ix]|n?[ix]_?[a-z]{1,3}|xi_\w+|west_east\w*|\w*lon\w*|dim1")
#: A grid that is turned by less than this, in radians, lies east to west.
_SLIGHT = 0.01


class DetectedGrids(Protocol):
    """The parts of `Geometry` that a grid's angle is found from."""

    variables: dict[Hashable, xr.Variable]

    def grid_of(self, name: Hashable) -> Grid | None: ...


def angles_of(geometry: DetectedGrids, name: Hashable, columns: np.ndarray) -> np.ndarray:
    """The angle from east to the grid's x axis at some columns, in radians anticlockwise."""
    grid = geometry.grid_of(name)
    assert grid is not None
    stated = {
        key: own
        for key, variable in geometry.variables.items()
        if variable.attrs.get("standard_name") == ANGLE and (own := geometry.grid_of(key))
    }
    if stated:
        dims = grid.dims
        key = max(stated, key=lambda key: stated[key].dims == dims)
        return _interpolated(key, geometry.variables[key], stated[key], grid.positions(columns))
    if grid.on_globe is not None:
        grid = grid.on_globe
    if isinstance(grid, Unmapped):
        grid.check()
    if isinstance(grid, Rectilinear) or not grid.metric.spherical:
        return np.zeros(len(columns))
    if not grid.structured or (dim := _x_dim(grid, geometry)) is None:
        raise ValueError(
            f"{name!r} lies along the grid, but which way that points cannot be told from the "
            f"positions. Add a variable with the standard_name {ANGLE!r}, and units."
        )
    labels = geometry.variables.get(dim)
    backwards = labels is not None and labels.dtype.kind in "fiu" and _falls(labels.values)
    return np.angle(_steps(grid, dim, columns) * (-1 if backwards else 1))


def is_turned(geometry: DetectedGrids, name: Hashable) -> bool:
    """Whether a variable's grid has an x axis that does not point east."""
    grid = geometry.grid_of(name)
    try:
        if grid is not None:
            some = np.arange(0, grid.size, 1 + grid.size // 1000)
            return bool((abs(angles_of(geometry, name, some)) > _SLIGHT).any())
    except ValueError:
        pass
    return False


def _falls(values: np.ndarray) -> bool:
    return bool(np.median(np.diff(values.astype(float))) < 0)


def _interpolated(
    name: Hashable, angle: xr.Variable, grid: Grid, position: dict[str, np.ndarray]
) -> np.ndarray:
    if (rule := conversion(str(angle.attrs.get("units") or "none"), "radian")) is None:
        raise ValueError(f"The angle {name!r} needs its units. Set them to 'radian' or 'degree'.")
    angle = angle.isel({dim: 0 for dim in angle.dims if dim not in grid.dims})
    columns, weight = grid.around(position)
    values = rule[0] * angle.transpose(*grid.dims).values.ravel()[columns].astype(float)
    return np.arctan2(*average_corners(np.stack([np.sin(values), np.cos(values)]), weight))


def _x_dim(grid: Grid, geometry: DetectedGrids) -> Hashable | None:
    """A grid's x dimension: the one marked or named so, or else the last if y is to its left."""
    marked = [
        d
        for d in grid.dims
        if d in geometry.variables and geometry.variables[d].attrs.get("axis") == "X"
    ]
    named = marked or [dim for dim in grid.dims if _ALONG_X.fullmatch(str(dim).lower())]
    if len(named) == 1:
        return named[0]
    some = np.arange(0, grid.size, 1 + grid.size // 1000)
    y, x = (_steps(grid, dim, some) for dim in grid.dims)
    return grid.dims[1] if np.nanmedian((y * x.conj()).imag) > 0 else None


def _steps(grid: Grid, dim: Hashable, columns: np.ndarray) -> np.ndarray:
    """The vector between a column's two neighbours along a dimension, as east + i north."""
    axis, where = grid.dims.index(dim), list(np.unravel_index(columns, grid.shape))
    index, here, ends = where[axis], grid.points(columns), []
    for step in (1, -1):
        where[axis] = (index + step).clip(0, grid.shape[axis] - 1)
        beside = np.ravel_multi_index(where, grid.shape)
        if grid.placed is not None:
            beside = np.where(grid.placed.values.ravel()[beside], beside, columns)
        ends.append(grid.points(beside))
    lon = np.radians(grid.positions(columns)["longitude"])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon], axis=1)
    north = np.cross(here / np.linalg.norm(here, axis=1, keepdims=True), east)
    return np.vecdot(ends[0] - ends[1], east) + 1j * np.vecdot(ends[0] - ends[1], north)
