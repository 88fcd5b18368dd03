"""Reading where and when observations are, in terms of a state's coordinates."""

from collections.abc import Hashable
from typing import NoReturn

import numpy as np
import pandas as pd

from xda.grids.axis import Axis, Bracket
from xda.grids.detect.forecasts import VALID
from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import role_of, role_of_name, rotated_role
from xda.grids.horizontal.grid import Grid, Rectilinear, Unmapped, average_corners
from xda.grids.horizontal.mapping import HOW_TO_MAP
from xda.grids.units import conversion
from xda.grids.vertical.levels import Levels, Vertical, depth_from_air_pressure
from xda.grids.vertical.varying import Varying, units_of
from xda.messages import listing, warn
from xda.observing.ids import Matched, index_of, match_ids
from xda.observing.table import Table, add_column

_ALIASES = {"longitude": ("lon", "longitude"), "latitude": ("lat", "latitude")}
_ON_A_MAP = {"x": "easting", "y": "northing"}
#: The names of columns that measure a position, and would seldom number one.
_MEASURED = ("lon", "lat", "longitude", "latitude", "depth", "height", "altitude", "pressure")
_LIMITS = {"longitude": 720.0, "latitude": 90.001}


def position_units(grid: Grid, geometry: Geometry, role: str) -> str:
    """The units in which positions are given along one of a grid's coordinates, if any."""
    if role in _ALIASES:
        return "degree"
    coordinate = geometry.variables.get(grid.names[role])
    return "" if coordinate is None else str(coordinate.attrs.get("units", ""))


class Positions:
    """The positions of some observations, all of one field. NaN stands for not given."""

    def __init__(
        self, table: Table, field: str, geometry: Geometry, rows: np.ndarray | None = None
    ) -> None:
        self.table, self.field, self.geometry = table, field, geometry
        self.rows = table.fields[field] if rows is None else rows
        self.present = table.present[self.rows]
        self._ids: dict[Hashable, Matched | None] = {}

    def refuse(self, lacking: np.ndarray, what: str, remedy: str) -> NoReturn:
        """Raise the error for observations that are `lacking` a part of their position."""
        raise ValueError(
            f"{lacking.sum()} of the {len(self.rows)} observations of {self.field!r} have no "
            f"{what}; the first is observation {self.table.ids[self.rows[lacking][0]]}. The "
            f"table's columns are {listing(self.table.columns)}. {remedy}"
        )

    def require(self, absent: np.ndarray, what: str, remedy: str) -> None:
        """Refuse if a part of the position is `absent` for an observation that has a value."""
        if (absent & self.present).any():
            self.refuse(absent & self.present, what, remedy)

    def ids(self, grid: Grid) -> Matched | None:
        """The column of a list of places that each observation names, if any do so by an id."""
        if len(grid.dims) != 1 or isinstance(grid, Rectilinear):
            return None
        if (dim := grid.dims[0]) not in self._ids:
            self._ids[dim] = match_ids(self.table, self.rows, self.geometry, dim)
            if (
                self._ids[dim] is None
                and dim not in self.geometry.variables
                and (name := self.table.find(dim)) is not None
                and self.table.columns[name].dtype.kind not in "iu"
            ):
                warn(
                    f"The observations name their {dim}, but the state has no coordinate {dim!r}, "
                    "so they were placed by their positions. Give the state its ids, or drop the "
                    "column."
                )
        return self._ids[dim]

    def horizontal(self, grid: Grid, needed: bool = True) -> dict[str, np.ndarray]:
        """The horizontal coordinates by role. If `needed`, one that all lack is an error."""
        if self.table.places.keys() >= grid.names.keys():
            return {role: self.table.places[role][self.rows] for role in grid.names}
        if isinstance(grid, Unmapped):
            grid.check()
        position = self._given(grid)
        if grid.projection is not None and any(np.isnan(v).any() for v in position.values()):
            _unproject(grid, self._given(grid.projection), position)
        if (ids := self.ids(grid)) is not None:
            named, needed = grid.positions(ids.place.clip(0)), False
            position = {r: np.where(ids.place < 0, v, named[r]) for r, v in position.items()}
        for role, name in grid.names.items():
            values = position[role]
            coordinate = grid.coordinates[role]
            if coordinate.size == 1:
                values[np.isnan(values)] = coordinate.values.item()
            if needed and self.present.any() and np.isnan(values[self.present]).all():
                remedy = f"{add_column(_ALIASES.get(role, (name,))[0])}."
                if role not in _ALIASES and self.table.find("lon") is not None:
                    remedy += f" To use lon and lat, the state needs them too, or {HOW_TO_MAP}"
                self.refuse(self.present, f"{role} position", remedy)
            wild = abs(values) > _LIMITS.get(role, np.inf)
            if (bad := np.flatnonzero(wild & self.present)).size:
                raise ValueError(
                    f"Observation {self.table.ids[self.rows[bad[0]]]} of {self.field!r} has the "
                    f"{role} {values[bad[0]]:g} ({len(bad)} such in all). Check that longitude and "
                    "latitude are in degrees and not swapped, and use NaN for a missing one."
                )
            position[role] = np.where(wild, np.nan, values)
        return position

    def _given(self, grid: Grid) -> dict[str, np.ndarray]:
        return {
            role: self.table.first_of(
                self._spellings(role, name), self.rows, position_units(grid, self.geometry, role)
            )
            for role, name in grid.names.items()
        }

    def _spellings(self, role: str, own: Hashable) -> list[Hashable]:
        aliases = _ALIASES.get(role) or (role, _ON_A_MAP[role])
        found = [own] + [
            name
            for name, column in self.table.columns.items()
            if str(name).lower() in aliases
            or (role in _ALIASES and role_of("", column.attrs) == role)
            or (role in _ALIASES and self.geometry.roles.get(name) == role)
        ]
        if role not in _ALIASES:
            return found
        columns = self.table.columns
        return [n for n in found if n not in columns or not rotated_role("", columns[n].attrs)]

    def times(self) -> np.ndarray:
        """The observations' times on the state's clock, which must exist. Each needs a time."""
        clock = self.geometry.clock
        assert clock is not None
        found = np.full(len(self.rows), np.nan)
        marked = [
            name
            for name, column in self.table.columns.items()
            if column.attrs.get("standard_name") == "time"
        ]
        for name in dict.fromkeys([VALID, clock.name, "time", *marked]):
            if name in self.table.columns and np.isnan(found).any():
                column = self.table.column(name)[self.rows]
                if pd.notna(column).any():
                    found = np.where(np.isnan(found), clock.measure(column), found)
        lead = self.geometry.time_dim
        if len(clock.shape) == 1 and lead != "time" and lead in self.geometry.forecast.issue:
            # Within a single forecast, the lead tells the time too.
            bracket, given = self.labelled(lead)
            index, weight = bracket.terms()
            by_lead = (clock.values[index] * weight).sum(axis=1)
            found = np.where(np.isnan(found) & given & (bracket.side == 0), by_lead, found)
        self.require(
            np.isnan(found),
            f"time to compare with the state's {clock.name!r}",
            f"{add_column('time')}, or select one time of the state and use no time radius.",
        )
        return found + self.table.delay

    def labelled(self, dim: Hashable) -> tuple[Bracket, np.ndarray]:
        """The observations located among a dimension's labels, and which of them give a label."""
        labels, count = self.geometry.labels(dim).values, len(self.rows)
        index, given = np.full(count, -1), np.zeros(count, bool)
        if (ids := match_ids(self.table, self.rows, self.geometry, dim)) is not None:
            index, given = ids.place, ids.given.copy()
        elif (name := self.table.find(dim)) is not None:
            column = self.table.column(name)[self.rows]
            given = pd.notna(column)
            if (
                dim not in self.geometry.variables
                and column.dtype.kind == "f"
                and given.any()
                and str(dim).lower() in _MEASURED
            ):
                warn(
                    f"The state has no coordinate {dim!r}, so the observations' {dim} was taken as "
                    "an index along that dimension. Give the state that coordinate."
                )
            if labels.dtype.kind == "f":
                return self._between_labels(dim, labels, name), given
            index = index_of(dim, column, labels)
        if len(labels) == 1:
            index[~given] = 0
        found = np.maximum(index, 0)
        return Bracket(found, found, np.zeros(count), (index < 0).astype(np.int8)), given

    def _between_labels(self, dim: Hashable, labels: np.ndarray, column: Hashable) -> Bracket:
        units = str(self.geometry.labels(dim).attrs.get("units") or "")
        wanted = self.table.first_of([column], self.rows, units)
        bracket = Axis(dim, labels).bracket(wanted)
        between = self.present & (bracket.fraction > 0) & (wanted % 1 == 0)
        measured = units or role_of_name(dim) or dim in self.geometry.roles or (labels % 1).any()
        if between.any() and not measured:
            warn(
                f"The {dim} {wanted[between][0]:g} is not among the state's, and was interpolated "
                f"between two others. If these are ids, make {dim!r} integers, so that they are "
                "matched. If they measure something, give it units."
            )
        return bracket

    def in_units(self, name: Hashable, units: str, usual: str) -> np.ndarray:
        """A column in `units`. Without a units attribute, it is taken to be in `usual`."""
        values = self.table.first_of([name], self.rows)
        if (name := self.table.find(name)) is None:
            return values
        stated = str(self.table.columns[name].attrs.get("units") or usual)
        if (rule := conversion(stated, units)) is None:
            raise ValueError(
                f"The observations' column {name!r} is in {stated!r}, which cannot be converted "
                f"to {units!r}. Correct its units attribute."
            )
        return values * rule[0]

    def depths(self) -> np.ndarray:
        """The ``depth`` in metres, or else minus the ``height`` or ``altitude``."""
        found = self.in_units("depth", "m", "m")
        for name in ("height", "altitude"):
            if np.isnan(found).any():
                found = np.where(np.isnan(found), -self.in_units(name, "m", "m"), found)
        return found

    def pressures(self) -> np.ndarray:
        """The ``pressure`` of the air, in Pa."""
        return self.in_units("pressure", "Pa", "Pa")

    def pressure_depths(self) -> np.ndarray:
        """The air ``pressure`` as a depth: minus its log-pressure height."""
        return depth_from_air_pressure(self.pressures())

    def on_levels(self, levels: Levels) -> np.ndarray:
        """The vertical position as values of the levels' coordinate."""
        values = np.full(len(self.rows), np.nan)
        if levels.name != "depth":
            values = self.in_units(levels.name, levels.units, levels.units)
        if levels.dim != levels.name and levels.dim != "depth":
            bracket, given = self.labelled(levels.dim)
            index, weight = bracket.terms()
            labelled = (levels.labels.values[index] * weight).sum(axis=1)
            # A label that the state lacks lies beyond every level.
            labelled[bracket.side != 0] = np.finfo(np.float32).max
            values = np.where(np.isnan(values) & given, labelled, values)
        if levels.quantity == "air pressure" and levels.name != "pressure":
            values = np.where(
                np.isnan(values), self.in_units("pressure", levels.units, "Pa"), values
            )
        if np.isnan(values).any():
            values = np.where(np.isnan(values), levels.from_depth(self.depths()), values)
        return values

    def on_varying(self, vertical: Varying) -> tuple[Bracket, np.ndarray, np.ndarray]:
        """For levels whose depths vary: the result of `labelled`, and the depth if no label."""
        bracket, given = self.labelled(vertical.dim)
        given &= vertical.dim != "depth"
        depth = self.depths()
        if units_of(vertical.rule) == "Pa" or getattr(vertical, "by_pressure", None):
            by_pressure = self.pressure_depths()
            depth = np.where(np.isnan(by_pressure), depth, by_pressure)
        return bracket, given, np.where(given, np.nan, depth)

    def below_surface(self, verticals: list[Vertical], metres: bool) -> np.ndarray:
        """The depth for vertical localization, by the first of `verticals` that can give it."""
        found = np.full(len(self.rows), np.nan)
        for vertical in verticals:
            if isinstance(vertical, Levels):
                depth = vertical.to_depth(self.on_levels(vertical))
            elif isinstance(vertical, Varying):
                depth = self.on_varying(vertical)[2]
            else:
                bracket, given = self.labelled(vertical.dim)
                index, weight = bracket.terms()
                depth = (vertical.depths[index] * weight).sum(axis=1)
                depth[~given | (bracket.side != 0)] = np.nan
            found = np.where(np.isnan(found), depth, found)
        if metres:
            found = np.where(np.isnan(found), self.depths(), found)
        return found


def _unproject(grid: Grid, plane: dict[str, np.ndarray], position: dict[str, np.ndarray]) -> None:
    """Fill in the longitude and latitude of observations that give only x and y."""
    assert grid.projection is not None
    lacking = np.isnan(position["longitude"] + position.get("latitude", 0))
    if (rows := np.flatnonzero(lacking & ~np.isnan(plane["x"] + plane["y"]))).size:
        if grid.mapping is not None:
            found = grid.mapping.to_globe(plane["x"][rows], plane["y"][rows])
            position["longitude"][rows], position["latitude"][rows] = found
            return
        columns, weight, inside = grid.projection.locate({r: v[rows] for r, v in plane.items()})
        corners = grid.points(columns.ravel()).reshape(*columns.shape, 3).transpose(2, 0, 1)
        points = average_corners(corners, weight).T
        # The far side of the globe stands in for a place beyond the grid, where none is known.
        points[~inside] = -np.nanmean(grid.points(np.arange(0, grid.size, 1 + grid.size // 999)), 0)
        position["longitude"][rows], position["latitude"][rows] = grid.metric.coordinates(points)
