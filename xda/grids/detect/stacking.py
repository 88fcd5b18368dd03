"""Finding a variable's vertical dimension, and what tells the depth of its levels."""

from collections.abc import Hashable
from typing import Protocol

import xarray as xr

from xda.grids.detect.roles import Role, role_of_name
from xda.grids.horizontal.grid import Grid
from xda.grids.units import conversion
from xda.grids.vertical.levels import Levels, Vertical, physical_levels, quantity_of, runs_negative
from xda.grids.vertical.varying import Term, Varying, formula_terms, is_thickness, units_of
from xda.messages import listing


class Known(Protocol):
    """What has been detected of a dataset before its verticals are."""

    variables: dict[Hashable, xr.Variable]
    member: Hashable | None

    @property
    def roles(self) -> dict[Hashable, Role]: ...

    @property
    def time_dim(self) -> Hashable | None: ...

    def labels(self, dim: Hashable) -> xr.Variable: ...

    def sizes_of(self, name: Hashable) -> dict[Hashable, int]: ...

    def grid_of(self, name: Hashable) -> Grid | None: ...


class Stacking:
    """The verticals of one dataset. Variables whose levels are the same get the same object."""

    def __init__(self, geometry: Known) -> None:
        self.geometry = geometry
        self._found: dict[Hashable, Vertical] = {}
        variables = geometry.variables
        self._thicknesses = [n for n, v in variables.items() if is_thickness(n, v.attrs)]
        self._formulas = {n: terms for n, v in variables.items() if (terms := formula_terms(v))}

    def find(self, dim: Hashable, sizes: dict[Hashable, int], grid: Grid | None) -> Vertical | None:
        """What `dim` is to a variable with these `sizes` and this `grid`, if it is vertical."""
        geometry = self.geometry
        marked = [
            name
            for name, role in geometry.roles.items()
            if role == "vertical" and dim in geometry.variables[name].dims
        ]
        along = [name for name in marked if geometry.variables[name].ndim == 1]
        levels = next(
            filter(None, (physical_levels(n, geometry.variables[n]) for n in along)), None
        )
        options, problem = self._rules(dim, sizes, marked, levels)
        for rule, names in options:
            terms = {key: self._term(name, rule) for key, name in names.items()}
            if all(_serves(term, sizes, grid) for term in terms.values()):
                upward = _is_upward(levels or Vertical(dim, geometry.labels(dim)))
                varying = Varying(dim, geometry.labels(dim), rule, terms, upward)
                return self._found.setdefault((dim, *names.values()), varying)
            problem = f"{listing(names.values())} cannot be placed on the variable's columns"
        if levels is None and not (along or problem or role_of_name(dim) == "vertical"):
            return None
        fixed = levels or Vertical(dim, geometry.labels(dim), problem=problem)
        return self._found.setdefault((dim, problem), fixed)

    def _rules(
        self,
        dim: Hashable,
        sizes: dict[Hashable, int],
        marked: list[Hashable],
        levels: Levels | None,
    ) -> tuple[list[tuple[str, dict[str, Hashable]]], str]:
        """The ways to find depths along `dim`, the best first, and why one may be closed."""
        variables, problem = self.geometry.variables, ""
        rules: list[tuple[str, dict[str, Hashable]]] = []
        for name, terms in self._formulas.items():
            if set(variables[name].dims) - {self.geometry.member} == {dim}:
                if lacking := [term for term in terms.values() if term not in variables]:
                    problem = f"the formula of {name!r} needs {listing(lacking)}"
                else:
                    rules.append((variables[name].attrs["standard_name"], dict(terms)))
        # Other coordinates of layers are nominal, but one that is called depth is taken as true.
        if levels is not None and levels.is_called_depth:
            return rules, problem
        others: list[tuple[str, dict[str, Hashable]]] = []
        for name in marked:
            if variables[name].ndim > 1 and self._is_level_of(dim, name):
                attrs = variables[name].attrs
                negative = "positive" not in attrs and runs_negative(variables[name])
                quantity = quantity_of(name, attrs, negative)
                if (
                    quantity in ("depth", "height", "air pressure")
                    and name not in self._thicknesses
                ):
                    others.append((quantity, {quantity: name}))
        for name in self._thicknesses:
            in_metres = conversion(str(variables[name].attrs.get("units") or "m"), "m")
            if in_metres and self._is_level_of(dim, name):
                others.append(("thickness", {"thickness": name}))

        def staggered(option: tuple[str, dict[str, Hashable]]) -> bool:
            return not self.geometry.sizes_of(option[1][option[0]]).keys() <= sizes.keys()

        return rules + sorted(others, key=staggered), problem

    def _is_level_of(self, dim: Hashable, name: Hashable) -> bool:
        """Whether `dim` is what is left of a variable's dimensions, past time and the ground."""
        geometry = self.geometry
        grid, sizes = geometry.grid_of(name), geometry.sizes_of(name)
        rest = [d for d in sizes if d != geometry.time_dim and d not in (grid.dims if grid else ())]
        return dim in rest and (
            len(rest) == 1 or "vertical" in (role_of_name(dim), geometry.roles.get(dim))
        )

    def _term(self, name: Hashable, rule: str) -> Term:
        geometry = self.geometry
        units = str(geometry.variables[name].attrs.get("units") or "1")
        scale = (conversion(units, units_of(rule)) or (1.0, 0.0))[0]
        return Term(name, geometry.sizes_of(name), geometry.grid_of(name), scale)


def _serves(term: Term, sizes: dict[Hashable, int], grid: Grid | None) -> bool:
    """Whether a term has one value for each of a variable's cells, or can be interpolated there."""
    foreign = {dim for dim, size in term.sizes.items() if dim not in sizes and size > 1}
    if term.grid is None or set(term.grid.dims) <= sizes.keys():
        return not foreign
    alike = grid is not None and grid.metric == term.grid.metric
    return alike and foreign <= set(term.grid.dims)


def _is_upward(vertical: Vertical) -> bool:
    stated = isinstance(vertical, Levels) or "positive" in vertical.labels.attrs
    return stated and bool(vertical.depths[0] > vertical.depths[-1])
