"""What each dimension of each variable means."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda.grids.detect.forecasts import Forecast, find_forecast
from xda.grids.detect.placing import Placing
from xda.grids.detect.roles import (
    HORIZONTAL,
    Role,
    find_member_dim,
    looks_horizontal,
    role_of,
    role_of_name,
)
from xda.grids.detect.spreads import SPREAD_OF
from xda.grids.detect.stacking import Stacking
from xda.grids.horizontal.grid import Grid
from xda.grids.horizontal.mapping import is_mapping
from xda.grids.periods import Periods, find_periods, method_in_time
from xda.grids.times import Clock, is_dated
from xda.grids.vertical.levels import Vertical
from xda.run_names import CARRIED


@dataclass(frozen=True, eq=False)
class Layout:
    """The dimensions of one variable, other than the ensemble's.

    Attributes
    ----------
    sizes
        The length of each dimension, in the variable's order.
    grid, vertical, time
        The horizontal grid, the levels and the time dimension. Each may be None.
    others
        The remaining dimensions, which have only labels.
    """

    name: Hashable
    sizes: dict[Hashable, int]
    grid: Grid | None
    vertical: Vertical | None
    time: Hashable | None
    others: tuple[Hashable, ...]

    @property
    def unplaced(self) -> list[Hashable]:
        """The dimensions that seem to be horizontal, but have no usable coordinate."""
        long = [dim for dim in self.others if self.sizes[dim] > 1]
        if self.grid is None and len(long) > 1:
            return long
        if self.grid is not None and len(self.grid.dims) > 1:
            return []
        return [dim for dim in long if looks_horizontal(dim)]


class Geometry:
    """The layouts of a dataset's variables, each worked out when first asked for.

    With `planar`, a projected grid without longitude and latitude is measured in its x and y.
    """

    def __init__(self, data: xr.Dataset, planar: bool = False) -> None:
        self.data, self.planar = data, planar
        self.member = find_member_dim(data)
        self.variables = dict(data.variables)
        self._layouts: dict[Hashable, Layout] = {}

    def __getitem__(self, name: Hashable) -> Layout:
        if name not in self._layouts:
            self._layouts[name] = self._detect(name)
        return self._layouts[name]

    @property
    def member_labels(self) -> np.ndarray:
        """What the members are called in messages."""
        return self.labels(self.member).values if self.member is not None else np.zeros(1, int)

    def labels(self, dim: Hashable) -> xr.Variable:
        """A dimension's coordinate, or its indices if it has none."""
        if dim in self.variables:
            return self.variables[dim]
        return xr.Variable([dim], np.arange(self.data.sizes[dim]))

    @cached_property
    def fields(self) -> list[Hashable]:
        """The names of the floating-point variables, apart from positions, bounds and spreads."""
        variables = self.variables
        floats = [name for name in self.data.data_vars if variables[name].dtype.kind == "f"]
        floats = [name for name in floats if SPREAD_OF not in variables[name].attrs] or floats
        bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in variables.values()}
        floats = [n for n in floats if not is_mapping(variables[n])] or floats
        return [name for name in floats if name not in bounds and name not in self.roles] or floats

    @cached_property
    def roles(self) -> dict[Hashable, Role]:
        """The role of every variable that tells a position or a time."""
        roles = {}
        coordinates = set(self.data.coords)
        for name, variable in self.variables.items():
            role = role_of(name, variable.attrs)
            # A mask such as lon > 0 has the attributes of what was compared.
            if name == self.member or role is None or variable.dtype.kind == "b":
                continue
            # Many models store longitude and latitude as plain variables.
            if name in coordinates or role in ("longitude", "latitude"):
                roles[name] = role
        return roles

    @cached_property
    def forecast(self) -> Forecast:
        """The valid time, if the data is labelled as a forecast."""
        fields = self._evolving or [set(self.data.dims)]
        own = {name: v for name, v in self.variables.items() if self._evolves_along(*v.dims)}
        return find_forecast(own, self.data.coords, self.member, set.intersection(*fields))

    @cached_property
    def _evolving(self) -> list[set[Hashable]]:
        """The dimensions of each variable of the state proper, which a forcing is no part of."""
        return [
            set(v.dims)
            for v in self.data.data_vars.variables.values()
            if (self.member is None or self.member in v.dims) and not v.attrs.get(CARRIED)
        ]

    def _evolves_along(self, *dims: Hashable) -> bool:
        return not self._evolving or any(set(dims) <= own for own in self._evolving)

    @cached_property
    def times(self) -> xr.Variable | None:
        """The times at which the data is valid. A forecast's may be computed, not stored."""
        if self.forecast.valid is not None or self.time_name is None:
            return self.forecast.valid
        return self.variables[self.time_name]

    def at_valid_time(self) -> "Geometry":
        """The geometry with a plain time coordinate in place of a reference time and period."""
        name, valid, issue = self.forecast
        if valid is None or not (issue or name not in self.data.coords):
            return self
        data = self.data.drop_vars([*issue, name], errors="ignore")
        taken = "time" in data.variables or ("time" in data.dims and valid.dims != ("time",))
        label = valid.dims, valid.values, valid.attrs | {"standard_name": "time"}
        return Geometry(data.assign_coords({name if taken else "time": label}), self.planar)

    @cached_property
    def time_name(self) -> Hashable | None:
        """The name of the time coordinate, which may be a scalar."""
        if self.forecast.name is not None:
            return self.forecast.name
        coordinates = self.data.coords.variables
        found = [name for name, role in self.roles.items() if role == "time"]
        found += [
            dim
            for dim in self.data.dims
            if dim in coordinates and dim not in found and is_dated(coordinates[dim].values)
        ]
        found = [
            name
            for name in found
            if coordinates[name].ndim <= 1 and self.member not in coordinates[name].dims
        ]

        def preference(name: Hashable) -> tuple[bool, ...]:
            time = coordinates[name]
            # A forcing may have times of its own.
            evolves = self._evolves_along(*time.dims)
            return evolves, time.size > 1, name == "time", is_dated(time.values)

        return max(found, key=preference, default=None)

    @cached_property
    def time_dim(self) -> Hashable | None:
        """The dimension that time runs along."""
        if self.times is not None and self.times.ndim:
            return self.times.dims[-1]
        dims = (dim for dim in self.data.dims if dim != self.member)
        dims = (dim for dim in dims if self.times is None or self._evolves_along(dim))
        return next((dim for dim in dims if role_of_name(dim) == "time"), None)

    @property
    def time_dims(self) -> tuple[Hashable, ...]:
        """The dimensions of time: two if there are several forecasts, each with its steps."""
        if self.times is not None and self.times.ndim:
            return self.times.dims
        return () if self.time_dim is None else (self.time_dim,)

    @cached_property
    def clock(self) -> Clock | None:
        """The state's times as a `Clock`, or None if it has no time."""
        if self.time_dim is not None and (self.times is None or not self.times.ndim):
            return Clock(self.time_dim, self.labels(self.time_dim).values)
        return None if self.times is None else Clock(self.time_name, self.times.values)

    @cached_property
    def periods(self) -> Periods | None:
        """The period that each time stands for, if the time coordinate has bounds."""
        if self.time_name not in self.variables or self.clock is None:
            return None
        if self.variables[self.time_name].shape != self.clock.shape:
            return None
        return find_periods(self.time_name, self.variables, self.member, self.clock)

    def method_in_time(self, name: Hashable) -> str:
        """What a variable is over each of its periods, such as "mean" or "sum", if it says."""
        return method_in_time(self.variables[name], {self.time_name, self.time_dim})

    def periods_of(self, name: Hashable) -> Periods | None:
        """The periods that a variable's values stand for, or None if they are of instants."""
        if self.periods is None or (method := self.method_in_time(name)) == "point":
            return None
        # Where some variables say that they are means, those that say nothing are instants.
        return self.periods if method or not any(map(self.method_in_time, self.fields)) else None

    def moments_of(self, name: Hashable) -> np.ndarray:
        """A variable's times on the clock. A mean counts as of the middle of its period."""
        assert self.clock is not None
        periods = self.periods_of(name)
        return self.clock.values if periods is None else (periods.start + periods.end) / 2

    def grid_along(self, dim: Hashable) -> bool:
        """Whether the entries along a dimension have horizontal positions."""
        placed = (name for name, role in self.roles.items() if role in HORIZONTAL)
        return any(dim in self.variables[name].dims for name in placed)

    def sizes_of(self, name: Hashable) -> dict[Hashable, int]:
        """The sizes of one member of a variable."""
        return {d: size for d, size in self.variables[name].sizes.items() if d != self.member}

    @cached_property
    def _stacking(self) -> Stacking:
        return Stacking(self)

    def _detect(self, name: Hashable) -> Layout:
        sizes, grid = self.sizes_of(name), self.grid_of(name)
        time = self.time_dim if self.time_dim in sizes else None
        rest = [dim for dim in sizes if dim != time and (grid is None or dim not in grid.dims)]
        vertical = next(filter(None, (self._stacking.find(d, sizes, grid) for d in rest)), None)
        others = tuple(dim for dim in rest if vertical is None or dim != vertical.dim)
        return Layout(name, sizes, grid, vertical, time, others)

    def grid_of(self, name: Hashable) -> Grid | None:
        """A variable's horizontal positions. Variables with the same ones get the same object."""
        return self._placing.find(name, self._ground_of(name))

    def mapped_positions(self, name: Hashable) -> dict[str, xr.Variable]:
        """A variable's longitude and latitude, if they follow from a grid mapping alone."""
        if not any(map(is_mapping, self.variables.values())):
            return {}
        grid = self.grid_of(name)
        return grid.coordinates if grid is not None and grid.mapping is not None else {}

    def _ground_of(self, name: Hashable) -> dict[Hashable, int]:
        return {dim: size for dim, size in self.sizes_of(name).items() if dim != self.time_dim}

    @cached_property
    def _placing(self) -> Placing:
        return Placing(self.variables, self.roles, {self.member, self.time_dim}, self.planar)
