"""Building the terms that predict a quantity at some points, from its source in the state."""

from collections.abc import Callable, Hashable
from functools import partial, reduce

import numpy as np

from xda.grids.detect.layout import Geometry, Layout
from xda.grids.fields import Mask, real_cells, require_variables
from xda.grids.horizontal.angle import angles_of
from xda.grids.soundings import strides_of
from xda.grids.units import conversion, is_salinity, salinity_units
from xda.grids.values import category_dim, check_decoded
from xda.grids.vertical.levels import Levels, air_pressure_from_depth
from xda.grids.vertical.varying import Varying
from xda.grids.vertical.varying import units_of as units_of_rule
from xda.keywords import is_number
from xda.observing.locate import locate
from xda.observing.positions import Positions
from xda.observing.profiles import LevelStencil, ProfileStencil
from xda.observing.quantities import recipes
from xda.observing.quantities.bearings import bearings_of
from xda.observing.quantities.finding import Derived, Given, Source, StateVariable
from xda.observing.quantities.stencil import Function, Interpolated, Term
from xda.observing.status import Status
from xda.observing.stencil import Stencil
from xda.observing.table import Table, add_column, column_keyword


def scaled(term: Term, rule: tuple[float, float]) -> Term:
    """A term converted to other units by `rule`, which is a scale and an offset."""
    return term if rule == (1, 0) else Function(partial(_affine, *rule), (term,))


def _affine(scale: float, offset: float, values: np.ndarray) -> np.ndarray:
    return scale * values + offset


def _sum(*values: np.ndarray) -> np.ndarray:
    return reduce(np.add, values)


def _first_known(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(one), other, one)


def _sea_pressure(depth: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return recipes.teos10("p_from_z", -np.maximum(depth, 0), latitude)


def _of_bearing(part: np.ufunc, scale: float, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return part(values * scale)


def _bearing(sine: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(sine, cosine))


class _ByColumn:
    """Multiplies each cell by a factor for its column."""

    def __init__(
        self, layout: Layout, stencils: list[Stencil], factors: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        assert layout.grid is not None
        strides = strides_of(layout.sizes)
        self._axes = [(strides[dim], layout.sizes[dim]) for dim in layout.grid.dims]
        cells = np.concatenate([stencil.reads[0][1] for stencil in stencils])
        self._columns = np.unique(self._column_of(cells))
        self._factors = factors(self._columns)

    def _column_of(self, cells: np.ndarray) -> np.ndarray:
        where = [cells // stride % size for stride, size in self._axes]
        return np.ravel_multi_index(where, [size for _, size in self._axes])

    def __call__(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return values * self._factors[self._columns.searchsorted(self._column_of(cells))]


class Terms:
    """Builds the terms for one field's `points`, and gathers each point's `status`.

    `like` is the variable whose levels give the depth of a point that has only a level's label.
    """

    def __init__(
        self, points: Table, field: str, geometry: Geometry, mask: Mask | None, like: Hashable
    ) -> None:
        self.points, self.field, self.geometry, self.mask = points, field, geometry, mask
        self.layout, self.status = geometry[like], np.zeros(points.count, np.int8)
        self.positions = Positions(points, field, geometry)
        self._located: dict[Hashable, list[Stencil]] = {}

    def __call__(self, source: Source) -> Term:
        """The term for a quantity, in the units that the recipes use."""
        if isinstance(source, Derived):
            return Function(source.recipe.function, tuple(map(self, source.inputs)))
        if isinstance(source, Given):
            return self._given(source.quantity)
        wanted = recipes.units_of(source.quantity)
        if (rule := conversion(self.units(source.name, wanted), wanted)) is None:
            raise ValueError(
                f"{source.name!r} is {source.quantity}, but its units {self.units(source.name)!r} "
                f"cannot be converted to {wanted!r}. Correct its units or its standard_name."
            )
        return scaled(self.from_state(source), rule)

    def units(self, name: Hashable, usual: str = "") -> str:
        """A variable's units, or else `usual`. A temperature or a pressure must state its own."""
        attrs = self.geometry.variables[name].attrs
        units = str(attrs.get("units") or "").strip()
        if not units and usual in ("K", "degC", "Pa"):
            raise ValueError(
                f"To derive {self.field!r}, the units of {name!r} must be known. Set them, as in "
                f"ds[{name!r}].attrs['units'] = {usual!r}."
            )
        return (salinity_units(units) if is_salinity(name, attrs) else units) or usual

    def from_state(self, source: StateVariable) -> Term:
        """The term for a quantity that the state has as a variable, in the variable's units."""
        name, variable = source.name, self.geometry.variables[source.name]
        if source.part == recipes.TOTAL:
            return self._total(name, category_dim(variable, self.geometry.variables))
        if source.part:
            return self._turned(name, np.cos if source.part == recipes.TIMES_COSINE else np.sin)
        term, added = Interpolated(self.stencils(name)), variable.attrs.get("xda_add")
        if is_number(added):
            return scaled(term, (1.0, float(added)))
        if added is not None:
            if added not in self.geometry.variables:
                require_variables([added], self.geometry.data, f"The xda_add of {name!r}")
            scale = (conversion(self.units(added) or self.units(name), self.units(name)) or (1.0,))[
                0
            ]
            return Function(
                np.add, (term, scaled(Interpolated(self.stencils(added)), (scale, 0.0)))
            )
        return term

    def bearing(self, name: Hashable) -> Term:
        """The term for a variable that is a direction, interpolated the short way round."""
        scale = (conversion(self.units(name, "degree"), "radian") or (np.pi / 180,))[0]
        changes = (partial(_of_bearing, part, scale) for part in (np.sin, np.cos))
        return Function(_bearing, tuple(Interpolated(self.stencils(name), c) for c in changes))

    def stencils(self, name: Hashable) -> list[Stencil]:
        """The stencils that interpolate a variable to the points."""
        if name not in self._located:
            self._located[name] = self._locate(name)
        return self._located[name]

    def _locate(self, name: Hashable) -> list[Stencil]:
        check_decoded(name, self.geometry.variables[name])
        real = real_cells(self.mask, self.geometry, name)
        stencils, status = locate(self.positions, self.geometry[name], real)
        np.maximum(self.status, status, out=self.status)
        return stencils

    def _total(self, name: Hashable, dim: Hashable) -> Term:
        """The sum over the ice categories, or one category for an observation that names it."""
        points, labels, terms = self.points, self.geometry.labels(dim).values, []
        named = points.first_of([dim], np.arange(points.count))
        for label in labels:
            points.replace(dim, np.full(points.count, label))
            counts = np.isnan(named) | (named == label)
            terms.append(Function(np.multiply, (Interpolated(self._locate(name)), 1.0 * counts)))
        points.replace(dim, named)
        self.status[~np.isnan(named) & ~np.isin(named, labels)] = Status.OUTSIDE
        return Function(_sum, tuple(terms))

    def _turned(self, name: Hashable, part: np.ufunc) -> Term:
        """A vector's component times the cosine or sine of the grid's angle at each cell."""
        layout, stencils = self.geometry[name], self.stencils(name)
        if layout.grid is None or not stencils:
            return scaled(Interpolated(stencils), (float(part(0.0)), 0.0))
        angles = partial(angles_of, self.geometry, name)
        return Interpolated(stencils, _ByColumn(layout, stencils, lambda at: part(angles(at))))

    def _given(self, quantity: str) -> Term:
        if quantity == recipes.SEA_PRESSURE:
            return Function(_sea_pressure, (self._depth(), self._given(recipes.LATITUDE)))
        if quantity == recipes.AIR_PRESSURE:
            vertical = self.layout.vertical
            rule = vertical.rule if isinstance(vertical, Varying) else getattr(vertical, "kind", "")
            if units_of_rule(rule) == "Pa":
                return Function(air_pressure_from_depth, (self._depth(),))
            pascal = self.positions.pressures()
            self.positions.require(np.isnan(pascal), "pressure", f"{add_column('pressure')}.")
            return pascal
        if quantity == recipes.BEARING:
            degrees = bearings_of(self.points, self.positions.rows)
            remedy = f"{add_column(quantity, 'bearing')}, in degrees clockwise from north."
            self.positions.require(np.isnan(degrees), "direction away from the radar", remedy)
            return degrees
        if quantity == recipes.MEAN_SURFACE:
            values = self.positions.in_units(quantity, "m", "m")
            self.positions.require(np.isnan(values), quantity, "Give each row one.")
            return values
        grid = self.layout.grid
        if grid is not None and quantity in grid.names:
            return self.positions.horizontal(grid)[quantity]
        # Off the globe, TEOS-10 is told of a place whose water is close to its standard.
        stated = self.points.first_of([quantity[:3], quantity], self.positions.rows)
        return np.nan_to_num(stated, nan=45.0 if quantity == recipes.LATITUDE else 330.0)

    def _depth(self) -> Term:
        """Each point's depth or, if it has only a label, its level's depth in each member."""
        layout, vertical = self.layout, self.layout.vertical
        depth = self.positions.below_surface([] if vertical is None else [vertical], metres=True)
        if vertical is None:
            return np.nan_to_num(depth)
        if isinstance(vertical, Varying):
            by_label = [s for s in self.stencils(layout.name) if not isinstance(s, ProfileStencil)]
            levels = Interpolated([LevelStencil.of(stencil, layout) for stencil in by_label])
            return Function(_first_known, (depth, levels))
        if not isinstance(vertical, Levels):
            depth = self.positions.depths()
            remedy = f"Deriving it needs the pressure, and {vertical.dim!r} tells none: "
            remedy += f"add {column_keyword('depth', blank='VALUE')}."
            self.positions.require(np.isnan(depth), "depth", remedy)
        return depth
