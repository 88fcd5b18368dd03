"""Finding a variable's horizontal coordinates, and the kind of grid that they make."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda.grids.detect.roles import Role, degrees_per_unit, rotated_role
from xda.grids.horizontal.cells import FILL
from xda.grids.horizontal.curvilinear import Curvilinear
from xda.grids.horizontal.grid import Grid, Rectilinear, Unmapped
from xda.grids.horizontal.mapping import HOW_TO_MAP, ROTATED, GridMapping, is_mapping
from xda.grids.horizontal.mesh import Mesh, find_connectivity
from xda.keywords import is_number
from xda.messages import by_front_end, keyword, listing

_Names = dict[str, Hashable]
_Sizes = dict[Hashable, int]


def _label(variable: xr.Variable, key: str) -> str:
    """Read an attribute, also from the encoding, where xarray puts it when it decodes."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


class Placing:
    """Finds the horizontal grids of a dataset. Variables with the same columns share one `Grid`.

    `copied` are the dimensions along which joining files may have copied a coordinate.
    """

    def __init__(
        self,
        variables: Mapping[Hashable, xr.Variable],
        roles: Mapping[Hashable, Role],
        copied: set[Hashable],
        planar: bool,
    ) -> None:
        self.variables, self.roles, self.copied = variables, roles, copied
        self.planar = planar
        self._found: dict[Hashable, Grid] = {}
        self._mappings = [name for name, variable in variables.items() if is_mapping(variable)]
        named = ((_label(v, "grid_mapping"), frozenset(v.dims)) for v in variables.values())
        self._named = list(dict.fromkeys(pair for pair in named if pair[0]))
        self._edges = {_label(variable, "bounds") for variable in variables.values()}

    def find(self, name: Hashable, sizes: _Sizes) -> Grid | None:
        """The grid of a variable, whose `sizes` leave out members and time."""
        options = []
        for roles in (("longitude", "latitude"), ("x", "y")):
            chosen = {role: self._choose(name, role, sizes) for role in roles}
            names = {role: found for role, found in chosen.items() if found is not None}
            used = {dim for found in names.values() for dim in self.variables[found].dims}
            options.append((names, {dim: size for dim, size in sizes.items() if dim in used}))
        names, spanned = max(options, key=lambda option: len(option[1]))
        if not spanned or name in self._edges:
            return None
        is_true = names is options[0][0]
        mapping = self._mapping_of(name, names, is_true)
        key = (tuple(names.items()), tuple(spanned), mapping)
        if key not in self._found:
            if not is_true:
                grid = self._on_plane(names, spanned, mapping)
                if self.planar and not self._is_rotated(names, grid):
                    mapped, grid = grid, self._build(names, spanned)
                    grid.on_globe = mapped if mapping in self._mappings else None
            elif mapping is not None:
                grid = self._unmapped(
                    names,
                    spanned,
                    f"{listing(names.values())} are labelled as true positions, but their grid "
                    f"mapping {mapping!r} has a rotated pole. If they are rotated, set their "
                    "standard_name to 'grid_longitude' and 'grid_latitude'. If not, drop the "
                    "mapping.",
                )
            else:
                grid = self._build(names, spanned)
                if "longitude" in names and len(options[1][0]) == 2 and options[1][1] == spanned:
                    grid.projection = self._build(*options[1])
            if isinstance(grid, Mesh):
                grid.connectivity = find_connectivity(self.variables, self.copied)
            self._found[key] = grid
        return self._found[key]

    def _mapping_of(self, name: Hashable, names: _Names, is_true: bool) -> Hashable | None:
        """The name of the grid mapping that a variable needs, even if the data lacks it."""
        variables = self.variables
        own = [variables[coordinate] for coordinate in names.values()]
        dims = {dim for coordinate in own for dim in coordinate.dims}
        # Arithmetic may drop the attribute, which the variable's neighbours then still have.
        texts = [text for text, spanned in self._named if dims <= spanned]
        texts = [_label(variables[name], "grid_mapping"), *texts]
        found: Hashable | None = next(filter(None, texts), None)
        if ":" in str(found):  # as in "crs: x y wgs84: lat lon"
            pairs = re.findall(r"(\S+):\s*((?:[^\s:]+(?:\s+|$))+)", str(found))
            listed = (key for key, words in pairs if {*words.split()} & {*names.values()})
            found = next(listed, None)
        elif found is None and len(self._mappings) == 1 and not is_true:
            found = self._mappings[0]
        if not is_true:
            return found
        # Longitude and latitude need none, but lines of them cannot be those of a rotated grid.
        attrs = variables[found].attrs if found in variables else {}
        lines = len(dims) == 2 and all(coordinate.ndim == 1 for coordinate in own)
        turned = attrs.get("grid_north_pole_latitude") != 90
        return found if lines and turned and attrs.get("grid_mapping_name") == ROTATED else None

    def _is_rotated(self, names: _Names, grid: Grid) -> bool:
        labelled = (rotated_role(name, self.variables[name].attrs) for name in names.values())
        return any(labelled) or (grid.mapping is not None and grid.mapping.angular)

    def _on_plane(self, names: _Names, sizes: _Sizes, mapping: Hashable | None) -> Grid:
        """Build a grid from x and y, with longitude and latitude too if a mapping gives them."""
        variables = self.variables
        rotated = any(rotated_role(name, variables[name].attrs) for name in names.values())
        if mapping in self._mappings and len(names) == 2:
            attrs = variables[mapping].attrs
            units = {n: str(variables[n].attrs.get("units", "")).strip() for n in names.values()}
            try:
                found = GridMapping.read(mapping, attrs, units)
            except ValueError as error:
                return self._unmapped(names, sizes, str(error))
            if not rotated or attrs.get("grid_mapping_name", ROTATED) == ROTATED:
                return self._mapped(self._build(names, sizes, found.angular), found)
        if rotated:
            return self._unmapped(
                names,
                sizes,
                f"{listing(names.values())} are about a rotated pole, and nothing says where that "
                "is. Assign the true longitude and latitude, or give the data both rotated "
                f"coordinates and its {ROTATED} mapping: {HOW_TO_MAP}",
            )
        grid = self._build(names, sizes)
        grid.lost_mapping = None if mapping is None or mapping in variables else str(mapping)
        return grid

    def _unmapped(self, names: _Names, sizes: _Sizes, problem: str) -> Grid:
        plain = dict(zip("xy", names.values(), strict=False))
        grid = Unmapped(plain, {r: self._position(n, r) for r, n in plain.items()}, sizes)
        grid.problem = problem
        return grid

    def _mapped(self, plane: Grid, mapping: GridMapping) -> Grid:
        sizes = dict(zip(plane.dims, plane.shape, strict=True))
        x, y = (plane.coordinates[role].set_dims(sizes).values for role in "xy")
        names: _Names = {}
        coordinates = {}
        for role, values in zip(("longitude", "latitude"), mapping.to_globe(x, y), strict=True):
            spellings = (role[:3], role, f"true_{role}")
            names[role] = next((n for n in spellings if n not in self.variables), spellings[-1])
            units = "degrees_east" if role == "longitude" else "degrees_north"
            attrs = {"standard_name": role, "units": units}
            coordinates[role] = xr.Variable(plane.dims, values, attrs)
        grid = _of_cells(sizes)(names, coordinates, sizes)
        grid.projection, grid.mapping = plane, mapping
        return grid

    def _build(self, names: _Names, sizes: _Sizes, angular: bool = False) -> Grid:
        coordinates = {role: self._position(found, role) for role, found in names.items()}
        if "x" in names and (angular or rotated_role(names["x"], coordinates["x"].attrs)):
            radians = str(coordinates["x"].attrs.get("units")).startswith("rad")
            coordinates["x"] = x = coordinates["x"].copy(deep=False)
            x.attrs = {"modulo": 2 * np.pi if radians else 360.0} | x.attrs
        found = {role: self._bounds(name, role) for role, name in names.items()}
        bounds = {role: variable for role, variable in found.items() if variable is not None}
        lines = {role: _as_line(coordinate, FILL[role]) for role, coordinate in coordinates.items()}
        dims = [dim for line in lines.values() for dim in line.dims]
        if len(dims) == len(set(dims)) == len(sizes) and all(c.ndim <= 1 for c in lines.values()):
            ends = {role: _as_ends(one, lines[role]) for role, one in bounds.items()}
            return Rectilinear(names, lines, sizes, ends)
        polygons = {role: one for role, one in bounds.items() if one.shape[-1] > 2}
        return _of_cells(sizes)(names, coordinates, sizes, polygons)

    def _choose(self, name: Hashable, role: str, sizes: _Sizes) -> Hashable | None:
        """Pick the coordinate for `role`: of those with most dimensions, one `name` lists."""
        variable = self.variables[name]
        named = f"{variable.attrs.get('coordinates', '')} {variable.encoding.get('coordinates')}"
        ranks = {}
        for candidate, its_role in self.roles.items():
            dims = set(self.variables[candidate].dims) - self.copied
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
        for dim in self.copied & set(coordinate.dims):
            coordinate = same_throughout(coordinate, dim, f"The {role} {name!r}")
        coordinate = coordinate.compute()
        if (scale := _to_degrees(name, role, coordinate)) != 1:
            attrs: dict[str, object] = {"units": "degrees"}
            if is_number(modulo := coordinate.attrs.get("modulo")):
                attrs["modulo"] = abs(scale) * modulo
            return xr.Variable(coordinate.dims, scale * coordinate.values.astype(float), attrs)
        return coordinate

    def _bounds(self, name: Hashable, role: str) -> xr.Variable | None:
        """The CF bounds of a coordinate, with the vertices last."""
        coordinate = self.variables[name]
        if (bounds := self.variables.get(_label(coordinate, "bounds"))) is None:
            return None
        bounds = bounds.isel(dict.fromkeys(self.copied & set(bounds.dims), 0))
        own = [dim for dim in coordinate.dims if dim not in self.copied]
        if not set(own) <= set(bounds.dims) or bounds.ndim != len(own) + 1:
            return None
        scale = _to_degrees(name, role, coordinate)
        return (bounds if scale == 1 else bounds * scale).transpose(*own, ...)


def _to_degrees(name: Hashable, role: str, coordinate: xr.Variable) -> float:
    return degrees_per_unit(name, coordinate) if role in ("longitude", "latitude") else 1.0


def same_throughout(variable: xr.Variable, dim: Hashable, what: str) -> xr.Variable:
    """Drop a dimension along which joined files repeat a fixed array. Refuse one that varies."""
    first, last = (variable.isel({dim: i}).compute() for i in (0, -1))
    if not first.equals(last):
        how = by_front_end(python=f".isel({dim}=0)", command=keyword("select", {dim: 0}))
        raise ValueError(
            f"{what} changes along {dim!r}, but must be fixed. Give one for all or, of a grid that "
            f"moves, select one: {how}."
        )
    return first


def _of_cells(sizes: _Sizes) -> type[Grid]:
    return Curvilinear if len(sizes) == 2 and min(sizes.values()) > 1 else Mesh


def _as_line(coordinate: xr.Variable, fill: float) -> xr.Variable:
    """Reduce a two-dimensional coordinate to one dimension, if it only repeats along the other."""
    for dim in coordinate.dims if coordinate.ndim == 2 else ():
        line = coordinate.isel({dim: 0})
        distinct = len(np.unique(line.values)) == line.size
        # A position that is a fill value marks land, which a line of positions cannot have.
        distinct &= line.dtype.kind not in "fiu" or bool((abs(line.values) < fill).all())
        if distinct and line.equals(coordinate.isel({dim: -1})) and (coordinate == line).all():
            return line
    return coordinate


def _as_ends(bounds: xr.Variable, line: xr.Variable) -> xr.Variable:
    """Drop from a coordinate's bounds the dimension that `_as_line` dropped from the coordinate."""
    return bounds.isel({dim: 0 for dim in bounds.dims[:-1] if dim not in line.dims})
