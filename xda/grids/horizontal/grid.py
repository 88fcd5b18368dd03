"""The horizontal positions of a variable's columns."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import xarray as xr

from xda.grids.axis import Axis, combine_terms
from xda.grids.horizontal.mapping import GridMapping
from xda.grids.horizontal.metric import EARTH_RADIUS_KM, Metric
from xda.messages import listing


class Corners(NamedTuple):
    """Interpolation from columns to positions.

    Attributes
    ----------
    columns, weight : (positions, corners)
        Flat indices into the grid's dimensions, and their weights.
    inside : (positions,)
    """

    columns: np.ndarray
    weight: np.ndarray
    inside: np.ndarray


def average_corners(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Interpolate `values` (members, obs, corners) from the corners that are not NaN."""
    wet = ~np.isnan(values)
    if wet.all():
        total, share = np.einsum("mok,ok->mo", values, weight), weight.sum(axis=1)
    else:
        total = np.einsum("mok,ok->mo", np.where(wet, values, 0), weight)
        share = np.einsum("mok,ok->mo", wet, weight)
    return np.divide(total, share, out=np.full(total.shape, np.nan), where=share > 1e-9)


def quadrilaterals(sheet: np.ndarray) -> np.ndarray:
    """The corners (cells, 4) of the cells between the entries of a two-dimensional array."""
    corners = sheet[:-1, :-1], sheet[:-1, 1:], sheet[1:, 1:], sheet[1:, :-1]
    return np.stack(corners, axis=-1).reshape(-1, 4)


class Grid:
    """A horizontal grid: columns that have a longitude and latitude, or an x and y.

    Nothing is checked or built until it is needed, since a global analysis needs no positions.

    Attributes
    ----------
    names, coordinates
        The name and the values of the coordinate for each role.
    dims, shape
        The horizontal dimensions, in the variable's order. Columns are numbered in C order.
    bounds
        The CF bounds of those coordinates that have any, perhaps not yet read.
    """

    kind = "grid"
    #: Whether columns that are neighbours in the arrays are so on the ground.
    structured = True
    #: This grid in its x and y, if it has those besides longitude and latitude.
    projection: "Grid | None" = None
    #: The grid mapping that gave longitude and latitude, if the data has none of its own.
    mapping: GridMapping | None = None
    #: This grid in longitude and latitude by its mapping, if it was kept in its x and y.
    on_globe: "Grid | None" = None
    #: The grid mapping that the variables name, if the data lacks it.
    lost_mapping: str | None = None

    def __init__(
        self,
        names: dict[str, Hashable],
        coordinates: dict[str, xr.Variable],
        sizes: dict[Hashable, int],
        bounds: dict[str, xr.Variable] | None = None,
    ) -> None:
        self.names, self.coordinates, self.bounds = names, coordinates, bounds or {}
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())
        self.size = math.prod(self.shape)

    @cached_property
    def metric(self) -> Metric:
        """How distance is measured."""
        roles = tuple(self.names)
        if Metric(roles).spherical:
            return Metric(roles, circle=self._period("longitude") or 360.0)
        periods = [self._period(role) or np.inf for role in roles]
        return Metric(roles, (*periods, *[np.inf] * (3 - len(roles))))

    def _period(self, role: str) -> float | None:
        if role == "latitude" or role not in self.coordinates:
            return None
        modulo = self.coordinates[role].attrs.get("modulo")
        # Ferret marks the whole circle with a blank.
        if role == "longitude" and str(modulo).strip().lower() in ("none", "", "true"):
            return 360.0
        try:
            if role == "longitude" and abs(float(modulo) - 360) < 1e-3:  # type: ignore[arg-type]
                return 360.0
            if modulo is None or 0 < float(modulo) < (360 if role == "longitude" else np.inf):
                return modulo and float(modulo)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"The coordinate {self.names[role]!r} has modulo={modulo!r}. Set that attribute to "
            "the length of one period, or remove it."
        )

    def positions(self, columns: np.ndarray) -> dict[str, np.ndarray]:
        """The coordinates of some columns, by role."""
        where = np.unravel_index(columns, self.shape) if self.dims else ()
        index = dict(zip(self.dims, where, strict=True))
        return {
            role: np.broadcast_to(
                coordinate.values[tuple(index[dim] for dim in coordinate.dims)], columns.shape
            ).astype(float)
            for role, coordinate in self.coordinates.items()
        }

    def points(self, columns: np.ndarray) -> np.ndarray:
        """The positions of some columns, as the metric's points in three dimensions."""
        return self.metric.embed(self.positions(columns), len(columns))

    @property
    def placed(self) -> xr.Variable | None:
        """A mask that is false where a column has no position, or None if all have one."""
        return None

    @property
    def spacing(self) -> float:
        """The typical distance between neighbouring columns."""
        raise NotImplementedError

    def order_along(self, dim: Hashable) -> np.ndarray:
        """The indices of a dimension, from its lowest coordinate up."""
        raise NotImplementedError

    def check(self) -> None:
        """Refuse coordinates on which no distance can be measured."""
        raise NotImplementedError

    def locate(self, position: dict[str, np.ndarray]) -> Corners:
        """The interpolation weights for positions given by role."""
        raise NotImplementedError

    def polygons(self) -> np.ndarray:
        """The corner columns (cells, corners) of each cell between the columns' centres."""
        raise NotImplementedError

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column nearest to each point, and the chord to it."""
        placed = np.arange(self.size) if self.placed is None else np.flatnonzero(self.placed.values)
        chord, found = self.metric.tree(self.points(placed)).query(points)
        return placed[found], chord

    def around(self, position: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Interpolation columns and weights. A position outside takes the nearest column."""
        columns, weight, inside = self.locate(position)
        points = self.metric.embed(position, len(inside))
        if (rows := np.flatnonzero(~inside & ~np.isnan(points).any(axis=1))).size:
            columns[rows], weight[rows] = self.nearest(points[rows])[0][:, None], 1.0
        return columns, weight

    def _require_numbers(self, role: str) -> None:
        if (dtype := self.coordinates[role].dtype).kind not in "fiu":
            raise TypeError(
                f"The coordinate {self.names[role]!r} holds {dtype} values, so no distance can be "
                "measured on it. Give it numbers, or another name."
            )

    def _require_latitudes(self, values: np.ndarray) -> None:
        if abs(values).max() > 90.001:
            raise ValueError(
                f"The latitude {self.names['latitude']!r} runs from {values.min():g} to "
                f"{values.max():g}, beyond the poles. Check that it is not swapped with longitude, "
                "or rename it 'y' if it is not in degrees."
            )

    def __str__(self) -> str:
        return f"{self.kind} on {listing(self.names.values())}"


class Unmapped(Grid):
    """Columns whose own coordinates cannot be put on the globe. Any use of them is refused."""

    kind = "unmapped"
    problem = ""

    def check(self) -> NoReturn:
        raise ValueError(self.problem)

    def locate(self, position: dict[str, np.ndarray]) -> Corners:
        self.check()


class Rectilinear(Grid):
    """A grid with one coordinate to a dimension. A scalar coordinate is a single line of it."""

    kind = "rectilinear"

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """Each coordinate as an axis, by role."""
        axes = {}
        for role, coordinate in self.coordinates.items():
            self._require_numbers(role)
            axes[role] = Axis(self.names[role], coordinate.values.ravel(), self._period(role))
        if "latitude" in axes:
            self._require_latitudes(axes["latitude"].values)
        return axes

    def check(self) -> None:
        _ = self.axes, self.metric

    def locate(self, position: dict[str, np.ndarray]) -> Corners:
        count = len(next(iter(position.values())))
        parts, inside = [], np.ones(count, bool)
        for role, axis in self.axes.items():
            bracket = axis.bracket(position[role])
            if bracket.side.any():
                bounds = np.atleast_2d(self.bounds[role].values) if role in self.bounds else None
                bracket = axis.bracket(axis.within_cells(position[role], bounds))
            within = bracket.side == 0
            if role == "latitude":
                within |= self._in_polar_cap(position[role])
            inside &= within
            index, weight = bracket.terms()
            for dim in self.coordinates[role].dims:
                parts.append((index * math.prod(self.shape[self.dims.index(dim) + 1 :]), weight))
        columns, weight = combine_terms(parts, count)
        return Corners(columns, weight, inside)

    def polygons(self) -> np.ndarray:
        axes = map(self._axis_along, self.dims)
        lines = [np.append(a.order, a.order[0]) if a.closed else a.order for a in axes]
        sheet = np.atleast_2d(np.ravel_multi_index(np.ix_(*lines), self.shape))
        # The cells of a single line of columns have no width.
        return quadrilaterals(np.pad(sheet, [(0, int(n == 1)) for n in sheet.shape], "edge"))

    def _in_polar_cap(self, latitude: np.ndarray) -> np.ndarray:
        """Where a position lies between a pole and a full circle of points one step from it.

        Such a position takes the circle's value at its longitude. Interpolating across the pole
        would be wrong for winds and currents, whose components change sign there.
        """
        rows = self.axes["latitude"].values
        if len(rows) < 2 or "longitude" not in self.axes or not self.axes["longitude"].closed:
            return np.zeros(len(latitude), bool)
        south = -90 if rows[0] + 90 <= 1.01 * (rows[1] - rows[0]) else rows[0]
        north = 90 if 90 - rows[-1] <= 1.01 * (rows[-1] - rows[-2]) else rows[-1]
        return (south <= latitude) & (latitude <= north)

    @property
    def spacing(self) -> float:
        steps = [np.median(np.diff(a.values)) for a in self.axes.values() if len(a.values) > 1]
        per_unit = np.radians(EARTH_RADIUS_KM) if self.metric.spherical else 1.0
        return float(min(steps, default=0.0) * per_unit)

    def order_along(self, dim: Hashable) -> np.ndarray:
        return self._axis_along(dim).order

    def _axis_along(self, dim: Hashable) -> Axis:
        return next(self.axes[role] for role, line in self.coordinates.items() if dim in line.dims)
