"""Finding a variable's vertical dimension, and what tells the depth of its levels."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
import xarray as xr

from xda.grids.detect.roles import Role, role_of_name
from xda.grids.horizontal.grid import Grid
from xda.grids.units import conversion
from xda.grids.vertical.declared import DECLARED, GRAVITY, Declared
from xda.grids.vertical.levels import (
    Levels,
    Vertical,
    is_listed_upward,
    is_nominal,
    physical_levels,
    quantity_of,
    runs_negative,
)
from xda.grids.vertical.varying import (
    FORMULAS,
    Term,
    Varying,
    formula_terms,
    is_thickness,
    omitted_terms,
    units_of,
)
from xda.messages import listing

_DATUM = r"(geoid|mean_sea_level|sea_level|geopotential_datum|reference_ellipsoid)"
_SURFACE = re.compile(rf"sea_surface_(height(_above_{_DATUM})?|elevation)")
_SURFACE_NAMES = ("zeta", "ssh", "sshn", "zos", "eta", "etan", "eta_t")
_FROM_DATUM = re.compile(rf"(depth_below|height_above)_{_DATUM}|altitude")
#: A way to find depths: a `Varying` rule, and the variable that holds each of its terms.
_Rule = tuple[str, dict[str, Hashable]]


class DetectedGeometry(Protocol):
    """The parts of `Geometry` that vertical levels are detected from."""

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
    """Finds the vertical levels of a dataset. Variables with the same levels share one object."""

    def __init__(self, geometry: DetectedGeometry) -> None:
        self.geometry = geometry
        self._found: dict[Hashable, Vertical] = {}
        variables = geometry.variables
        self._thicknesses = [n for n, v in variables.items() if is_thickness(n, v.attrs)]
        self._surfaces = _sea_surfaces(variables)
        self._formulas = {n: terms for n, v in variables.items() if (terms := formula_terms(v))}

    def find(self, dim: Hashable, sizes: dict[Hashable, int], grid: Grid | None) -> Vertical | None:
        """The levels along `dim` of a variable with these sizes and grid. None if not vertical."""
        geometry = self.geometry
        if dim in geometry.variables and DECLARED.keys() & geometry.variables[dim].attrs.keys():
            found = self._declared(dim, sizes, grid)
            return self._found.setdefault((dim, str(found)), found)
        marked, nominal, levels = self._coordinates_along(dim)
        options, problem = self._formula_rules(dim)
        # Other coordinates of layers are nominal, but one that is called depth is taken as true.
        if levels is None or not levels.is_called_depth:
            options += self._variable_rules(dim, sizes, marked)
        if nominal and not problem and levels is None:
            problem = (
                f"{nominal[0]!r} is a hybrid or sigma coordinate, whose values are only nominal. "
                "It needs a CF standard_name and formula_terms, and the variables that those name"
            )
        if levels is not None:
            options.append((levels.quantity, {levels.quantity: levels.coordinate}))
        for rule, names in options:
            names = names | self._surface(rule, names, sizes, grid)
            if levels is not None and names == {rule: levels.coordinate}:
                break
            terms = {key: self._term(name, rule) for key, name in names.items()}
            if all(_serves(term, sizes, grid) for term in terms.values()):
                upward = self._is_upward(dim, rule, levels, nominal)
                varying = Varying(dim, geometry.labels(dim), rule, terms, upward)
                return self._found.setdefault((dim, *names.values()), varying)
            problem = f"{listing(names.values())} cannot be placed on the variable's columns"
        if not (problem or self._is_vertical(dim, marked)):
            return None
        fixed = levels or Vertical(dim, geometry.labels(dim), problem=problem)
        return self._found.setdefault((dim, problem), fixed)

    def _is_vertical(self, dim: Hashable, marked: list[Hashable]) -> bool:
        labelled = any(self.geometry.variables[name].ndim == 1 for name in marked)
        return labelled or role_of_name(dim) == "vertical"

    def _declared(self, dim: Hashable, sizes: dict[Hashable, int], grid: Grid | None) -> Vertical:
        """The levels along `dim`, from the variables that its `DECLARED` attributes name."""
        variables = self.geometry.variables
        labels, found, problem = variables[dim], [], ""
        upward = labels.attrs.get("positive") == "up"
        for key, rule in DECLARED.items():
            if key not in labels.attrs:
                continue
            names, offset = [labels.attrs[key]], 0.0
            added = variables[names[0]].attrs.get("xda_add", 0.0) if names[0] in variables else 0.0
            if isinstance(added, str):
                names.append(added)
            else:
                offset = float(added)
            if lacking := [name for name in names if name not in variables]:
                problem = f"the {key} of {dim!r} needs {listing(lacking)}"
                continue
            terms = {
                name: _on_levels(self._term(name, rule), dim, rule, variables) for name in names
            }
            if all(_serves(term, sizes, grid) for term in terms.values()):
                offset *= terms[names[0]].scale
                found.append(Declared(dim, labels, rule, terms, upward, offset))
            else:
                problem = f"{listing(names)} cannot be placed on the variable's columns"
        if not found:
            return Vertical(dim, labels, problem=problem)
        both = len(found) > 1 and found[-1].rule == "air pressure"
        return (
            replace(found[0], by_pressure=found[-1]) if both else replace(found[0], lacking=problem)
        )

    def _coordinates_along(
        self, dim: Hashable
    ) -> tuple[list[Hashable], list[Hashable], Levels | None]:
        """The vertical coordinates along `dim`, the nominal ones, and any fixed levels."""
        variables, roles = self.geometry.variables, self.geometry.roles
        marked = [n for n, role in roles.items() if role == "vertical" and dim in variables[n].dims]
        lines = [name for name in marked if variables[name].ndim == 1]
        nominal = [name for name in lines if is_nominal(name, variables)]
        measured = (physical_levels(n, variables[n]) for n in lines if n not in nominal)
        return marked, nominal, next(filter(None, measured), None)

    def _surface(
        self, rule: str, names: dict[str, Hashable], sizes: dict[Hashable, int], grid: Grid | None
    ) -> dict[str, Hashable]:
        """Find the sea-surface height, as the term ``eta``, if depths count from a datum."""
        geometry, name = self.geometry, names.get(rule)
        if not (name and self._surfaces and _is_below_datum(name, geometry.variables[name], rule)):
            return {}
        found = [one for one in self._surfaces if _serves(self._term(one, rule), sizes, grid)]
        found = [one for one in found if geometry.member in geometry.variables[one].dims] or found
        if len(found) > 1:
            raise ValueError(
                f"{listing(found)} could each be the sea surface that depths on {name!r} count "
                "from. Give only the right one standard_name='sea_surface_height_above_geoid'."
            )
        return {"eta": found[0]} if found else {}

    def _is_upward(
        self, dim: Hashable, rule: str, levels: Levels | None, nominal: list[Hashable]
    ) -> bool:
        if rule != "thickness":
            vertical = levels or Vertical(dim, self.geometry.labels(dim))
            stated = levels is not None or "positive" in vertical.labels.attrs
            return stated and bool(vertical.depths[0] > vertical.depths[-1])
        name = levels.coordinate if levels is not None else next(iter(nominal), dim)
        labels = self.geometry.labels(name)
        return is_listed_upward(name, labels, levels is not None or bool(nominal))

    def _formula_rules(self, dim: Hashable) -> tuple[list[_Rule], str]:
        """The CF formulas that give depths along `dim`, and why any cannot be used."""
        variables, problem = self.geometry.variables, ""
        rules: list[_Rule] = []
        for name, terms in self._formulas.items():
            own = set(variables[name].dims) - {self.geometry.member}
            if own == {dim} or (len(own) > 1 and self._is_level_of(dim, name)):
                rule = variables[name].attrs.get("standard_name")
                rule = rule if rule in FORMULAS else "atmosphere_hybrid_sigma_pressure_coordinate"
                if omitted := omitted_terms(rule, terms):
                    problem = f"the formula_terms of {name!r} lack {listing(omitted)}"
                elif lacking := [term for term in terms.values() if term not in variables]:
                    problem = f"the formula of {name!r} needs {listing(lacking)}"
                else:
                    rules.append((rule, dict(terms)))
        return rules, problem

    def _variable_rules(
        self, dim: Hashable, sizes: dict[Hashable, int], marked: list[Hashable]
    ) -> list[_Rule]:
        """The variables that hold each cell's depth or thickness, with staggered ones last."""
        variables, found = self.geometry.variables, list[tuple[str, Hashable]]()
        for name in marked:
            if variables[name].ndim > 1 and self._is_level_of(dim, name):
                attrs = variables[name].attrs
                negative = "positive" not in attrs and runs_negative(variables[name])
                quantity = quantity_of(name, attrs, negative)
                if quantity in DECLARED.values() and name not in self._thicknesses:
                    found.append((str(quantity), name))
        for name in self._thicknesses:
            in_metres = conversion(str(variables[name].attrs.get("units") or "m"), "m")
            if in_metres and self._is_level_of(dim, name):
                found.append(("thickness", name))
        found.sort(key=lambda pair: not self.geometry.sizes_of(pair[1]).keys() <= sizes.keys())
        return [(rule, {rule: name}) for rule, name in found]

    def _is_level_of(self, dim: Hashable, name: Hashable) -> bool:
        """Whether `dim` is the vertical dimension of the variable `name`."""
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
    foreign.discard(term.level)
    if term.grid is None or set(term.grid.dims) <= sizes.keys():
        return not foreign
    alike = grid is not None and grid.metric == term.grid.metric
    return alike and foreign <= set(term.grid.dims)


def _on_levels(
    term: Term, dim: Hashable, rule: str, variables: Mapping[Hashable, xr.Variable]
) -> Term:
    """Find a term's own vertical dimension, and scale it to a height if it is a geopotential."""
    units = str(variables[term.name].attrs.get("units") or units_of(rule))
    if conversion(units, units_of(rule)) is None:
        if rule != "height" or (geopotential := conversion(units, "m2 s-2")) is None:
            raise ValueError(
                f"{term.name!r} is in {units!r}, so it cannot give the {rule} of the levels along "
                f"{dim!r}. Correct its units attribute."
            )
        term = term._replace(scale=geopotential[0] / GRAVITY)
    if dim in term.sizes:
        return term
    between = (
        other
        for other, size in term.sizes.items()
        if abs(size - variables[dim].size) == 1
        and other in variables
        and DECLARED.keys() & variables[other].attrs.keys()
    )
    return term._replace(level=next(between, None))


def _sea_surfaces(variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """The variables that hold the sea-surface height, by standard name or else by name."""
    lengths = {
        name: str(variable.attrs.get("standard_name", ""))
        for name, variable in variables.items()
        if variable.dtype.kind == "f" and name not in variable.dims
    }
    found = [name for name, standard in lengths.items() if _SURFACE.fullmatch(standard)]
    found = found or [
        name
        for name, standard in lengths.items()
        if not standard and str(name).lower() in _SURFACE_NAMES
    ]
    return [n for n in found if conversion(str(variables[n].attrs.get("units") or "m"), "m")]


def _is_below_datum(name: Hashable, coordinate: xr.Variable, quantity: str) -> bool:
    """Whether a depth or height is in the sea, and does not count from its surface.

    CF's ``depth`` does count from the surface. So, in effect, do the nominal levels of z* models,
    which look like any others: fixed levels must therefore say that they have a datum.
    """
    standard = str(coordinate.attrs.get("standard_name", ""))
    if quantity not in ("depth", "height"):
        return False
    if not _FROM_DATUM.fullmatch(standard) and (
        coordinate.ndim == 1 or "dep" in f"{name} {standard}".lower()
    ):
        return False
    total = np.nansum(coordinate[(0,) * max(coordinate.ndim - 3, 0)].values)
    return bool(total >= 0 if quantity == "depth" else total < 0)
