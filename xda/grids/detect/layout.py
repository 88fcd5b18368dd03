"""What each dimension of each variable means."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda.grids.detect.roles import (
    Role,
    find_member_dim,
    in_radians,
    looks_horizontal,
    role_of,
    role_of_name,
)
from xda.grids.detect.spreads import SPREAD_OF
from xda.grids.detect.stacking import Stacking
from xda.grids.horizontal.curvilinear import Curvilinear
from xda.grids.horizontal.grid import Grid, Rectilinear
from xda.grids.horizontal.mesh import Mesh
from xda.grids.times import Clock, is_dated
from xda.grids.vertical.levels import Vertical
from xda.messages import listing


@dataclass(frozen=True, eq=False)
class Layout:
    """The dimensions of one variable, other than the ensemble's.

    Attributes
    ----------
    sizes
        All of them, in the variable's order.
    grid, vertical, time
        Those that have a meaning, or None.
    others
        The rest, which have only labels.
    """

    name: Hashable
    sizes: dict[Hashable, int]
    grid: Grid | None
    vertical: Vertical | None
    time: Hashable | None
    others: tuple[Hashable, ...]

    @property
    def unplaced(self) -> list[Hashable]:
        """Dimensions that seem to run over the ground, but have no usable coordinate."""
        long = [dim for dim in self.others if self.sizes[dim] > 1]
        if self.grid is None and len(long) > 1:
            return long
        if self.grid is not None and len(self.grid.dims) > 1:
            return []
        return [dim for dim in long if looks_horizontal(dim)]


class Geometry:
    """The layouts of a dataset's variables, each worked out when first asked for."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data
        self.member = find_member_dim(data)
        self.variables = dict(data.variables)
        self._layouts: dict[Hashable, Layout] = {}
        self._grids: dict[Hashable, Grid] = {}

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
        """The floating-point variables, less those that only hold positions, bounds or spreads."""
        variables = self.variables
        floats = [name for name in self.data.data_vars if variables[name].dtype.kind == "f"]
        floats = [name for name in floats if SPREAD_OF not in variables[name].attrs] or floats
        bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in variables.values()}
        return [name for name in floats if name not in bounds and name not in self.roles] or floats

    @cached_property
    def roles(self) -> dict[Hashable, Role]:
        """The role of every variable that tells a position or a time."""
        roles = {}
        coordinates = set(self.data.coords)
        for name, variable in self.variables.items():
            role = role_of(name, variable.attrs)
            if name == self.member or role is None:
                continue
            # Many models store longitude and latitude as plain variables.
            if name in coordinates or role in ("longitude", "latitude"):
                roles[name] = role
        return roles

    @cached_property
    def time_name(self) -> Hashable | None:
        """The time coordinate, scalar or not."""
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
            # A forcing that all members share may have times of its own.
            evolves = self.member is None or any(
                {self.member, *time.dims} <= set(variable.dims)
                for variable in self.variables.values()
            )
            return evolves, time.size > 1, name == "time", is_dated(time.values)

        return max(found, key=preference, default=None)

    @cached_property
    def time_dim(self) -> Hashable | None:
        """The dimension that time runs along."""
        if self.time_name is not None and self.variables[self.time_name].ndim:
            return self.variables[self.time_name].dims[0]
        dims = (dim for dim in self.data.dims if dim != self.member)
        return next((dim for dim in dims if role_of_name(dim) == "time"), None)

    @cached_property
    def clock(self) -> Clock | None:
        """The state's times."""
        if self.time_dim is not None and (
            self.time_name is None or not self.variables[self.time_name].ndim
        ):
            return Clock(self.time_dim, self.labels(self.time_dim).values)
        if self.time_name is None:
            return None
        return Clock(self.time_name, self.variables[self.time_name].values)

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
        sizes = {dim: size for dim, size in self.sizes_of(name).items() if dim != self.time_dim}
        options = []
        for roles in (("longitude", "latitude"), ("x", "y")):
            chosen = {role: self._choose(name, role, sizes) for role in roles}
            names = {role: found for role, found in chosen.items() if found is not None}
            used = {dim for found in names.values() for dim in self.variables[found].dims}
            options.append((names, {dim: size for dim, size in sizes.items() if dim in used}))
        names, spanned = max(options, key=lambda option: len(option[1]))
        if not spanned:
            return None
        key = (tuple(names.items()), tuple(spanned))
        if key not in self._grids:
            self._grids[key] = grid = self._build_grid(names, spanned)
            if "longitude" in names and len(options[1][0]) == 2 and options[1][1] == spanned:
                grid.projection = self._build_grid(*options[1])
        return self._grids[key]

    def _build_grid(self, names: dict[str, Hashable], sizes: dict[Hashable, int]) -> Grid:
        coordinates = {role: self._position(found, role) for role, found in names.items()}
        lines = {role: _as_line(coordinate) for role, coordinate in coordinates.items()}
        dims = [dim for line in lines.values() for dim in line.dims]
        if len(dims) == len(set(dims)) == len(sizes) and all(c.ndim <= 1 for c in lines.values()):
            return Rectilinear(names, lines, sizes)
        quadrilateral = len(sizes) == 2 and min(sizes.values()) > 1
        return (Curvilinear if quadrilateral else Mesh)(names, coordinates, sizes)

    def _choose(self, name: Hashable, role: str, sizes: dict[Hashable, int]) -> Hashable | None:
        """The coordinate that plays `role` for a variable: the one it names, or the fullest."""
        variable = self.variables[name]
        named = f"{variable.attrs.get('coordinates', '')} {variable.encoding.get('coordinates')}"
        ranks = {}
        for candidate, its_role in self.roles.items():
            dims = set(self.variables[candidate].dims) - {self.member, self.time_dim}
            if its_role == role and dims <= sizes.keys():
                ranks[candidate] = (len(dims), str(candidate) in named.split(), candidate in sizes)
        best = [candidate for candidate, rank in ranks.items() if rank == max(ranks.values())]
        if not all(self.variables[other].equals(self.variables[best[0]]) for other in best[1:]):
            raise ValueError(
                f"{listing(best)} could each be the {role} of {name!r}. Name the right ones, as "
                f"in ds[{name!r}].encoding['coordinates'] = '{best[0]} ...', or drop the others."
            )
        return best[0] if best else None

    def _position(self, name: Hashable, role: str) -> xr.Variable:
        """A horizontal coordinate in memory, with angles in degrees."""
        coordinate = self.variables[name].to_base_variable()
        for dim in {self.member, self.time_dim} & set(coordinate.dims):
            coordinate = same_throughout(coordinate, dim, f"The {role} {name!r}")
        coordinate = coordinate.compute()
        if role in ("longitude", "latitude") and in_radians(name, coordinate):
            degrees = np.degrees(coordinate.values, dtype=float)
            return xr.Variable(coordinate.dims, degrees, {"units": "degrees"})
        return coordinate


def same_throughout(variable: xr.Variable, dim: Hashable, what: str) -> xr.Variable:
    """A fixed array without `dim`, along which joining files has copied it."""
    first, last = (variable.isel({dim: i}).compute() for i in (0, -1))
    if not first.equals(last):
        raise ValueError(f"{what} changes along {dim!r}, but must be fixed. Give one for all.")
    return first


def _as_line(coordinate: xr.Variable) -> xr.Variable:
    """A two-dimensional coordinate without the dimension that it only repeats along, if any."""
    for dim in coordinate.dims if coordinate.ndim == 2 else ():
        line = coordinate.isel({dim: 0})
        distinct = len(np.unique(line.values)) == line.size
        if distinct and line.equals(coordinate.isel({dim: -1})) and (coordinate == line).all():
            return line
    return coordinate
