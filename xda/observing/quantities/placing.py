"""Deciding which variables each observation is compared with, and locating it on their grids."""

import shlex
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask, real_cells, users_variables
from xda.grids.horizontal.angle import is_turned
from xda.grids.units import conversion, is_salinity, stated_units
from xda.grids.values import check_decoded
from xda.messages import by_front_end, keyword, listing, suggestion, warn
from xda.observing.locate import locate
from xda.observing.positions import Positions
from xda.observing.quantities import finding, recipes
from xda.observing.quantities.averages import points_of
from xda.observing.quantities.doubts import doubt_labels
from xda.observing.quantities.finding import Derived, Finder, Source, StateVariable, canonical
from xda.observing.quantities.ground import PRESSURE, Ground, Terrain
from xda.observing.quantities.kinds import check_kind
from xda.observing.quantities.recipes import (
    AT_THE_SURFACE,
    MEAN_SURFACE,
    RADIALS,
    RECIPES,
    SKIN,
    is_direction,
)
from xda.observing.quantities.stencil import Interpolated, Term, composite
from xda.observing.quantities.terms import Terms, scaled
from xda.observing.stencil import Stencil
from xda.observing.table import Table, drop_column

_VERTICAL_COLUMNS = ("depth", "height", "altitude", "pressure")


class FieldPlacer:
    """Builds the stencils that predict a table's observations from a state, field by field."""

    def __init__(
        self, table: Table, geometry: Geometry, mask: Mask | None, terrain: Terrain | None
    ) -> None:
        self.table, self.geometry, self.mask = table, geometry, mask
        self.ground = Ground(table, geometry, terrain)
        self.stencils: list[Stencil] = []
        #: Each observation's `Status` so far, and whether it is a direction.
        self.status, self.circular = np.zeros(table.count, np.int8), np.zeros(table.count, bool)

    def add(self, field: str, name: Hashable | None, averaged: np.ndarray) -> None:
        """Place one field, which may be the variable `name`. `averaged` marks the averages."""
        rows = self.table.fields[field]
        labelled = name is not None or not self._is_quantity(field)
        stated = self.table.group("standard_name", rows)
        own = field if name is None else self._attrs(name).get("standard_name", "")
        for quantity in stated if name is not None or not labelled else ():
            check_kind(field, canonical(own), canonical(quantity))
        stated = stated if labelled else {}
        rest = np.setdiff1d(rows, np.concatenate([*stated.values()]), True) if stated else rows
        if len(rest):
            stated[field if name is None else ""] = rest
        plain = []
        for quantity, part in stated.items():
            for some, source in self._sources(field, name, canonical(quantity), part):
                self.table.variables.setdefault(field, finding.variables_of(source)[0])
                variable = finding.variables_of(source)[0]
                doubt_labels(self.table, self.geometry, source, canonical(quantity), some)
                near_ground = self.ground.quantity(variable, canonical(quantity), some)
                if self._is_plain(source) and not near_ground:
                    plain.append((variable, some[~averaged[some]]))
                    some = some[averaged[some]]
                if len(some):
                    self._compose(field, source, some, near_ground)
        self._note_skin(field, rows)
        for variable in dict.fromkeys(variable for variable, _ in plain):
            parts = [some for other, some in plain if other == variable]
            if len(some := np.sort(np.concatenate(parts)) if len(parts) > 1 else parts[0]):
                self._interpolate(field, variable, some)

    def _attrs(self, name: Hashable) -> dict[str, object]:
        return self.geometry.variables[name].attrs

    def _is_quantity(self, field: str) -> bool:
        """Whether a field is a standard name, and not just what a file calls its variable."""
        known = (*RECIPES, *AT_THE_SURFACE, *map(canonical, self._standard_names()))
        return canonical(field) in known

    def _note_skin(self, field: str, rows: np.ndarray) -> None:
        name = self.table.variables[field]
        skin = field == SKIN or SKIN in self.table.group("standard_name", rows)
        if skin and self._attrs(name).get("standard_name") != SKIN:
            warn(
                f"The observations of {field!r} are of the sea's skin, and were compared with "
                f"{name!r} as they are. The skin is about 0.17 K cooler than the water below, and "
                "warmer on calm days. Correct the values, or allow for that in error_std."
            )

    def _is_plain(self, source: Source) -> bool:
        if not isinstance(source, StateVariable):
            return False
        attrs = self._attrs(source.name)
        shifted = source.quantity and "xda_add" in attrs
        return not (shifted or is_direction(attrs.get("standard_name") or source.quantity))

    def _sources(
        self, field: str, name: Hashable | None, quantity: str, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Source]]:
        """The source of a `quantity` for some observations. Those with a level may get another."""
        if name is not None:
            on_top = quantity in AT_THE_SURFACE or quantity in RADIALS
            if on_top and self.geometry[name].vertical is not None:
                self.table.fill("depth", rows[~self._has_level(name)[rows]], 0.0)
            yield rows, self._from_variable(name, quantity)
            return
        columns = {MEAN_SURFACE} & {str(column) for column in self.table.columns}
        finders = [Finder(self.geometry, layered, None, columns) for layered in (False, True)]
        flat, layered = (find(quantity) for find in finders)
        if (below := AT_THE_SURFACE.get(quantity)) and not (flat or layered):
            flat, layered = (find(below) for find in finders)
            if not (flat or layered):
                alike = [q for q, under in AT_THE_SURFACE.items() if under == below and q != SKIN]
                flat = next(filter(None, map(finders[0], alike)), None)
            self.table.fill("depth", rows, 0.0)
        if quantity in RADIALS and layered and not flat:
            levelled = self._has_level(finding.variables_of(layered)[0])[rows]
            self.table.fill("depth", rows[~levelled], 0.0)
        if flat and layered:
            levelled = self._has_level(finding.variables_of(layered)[0])[rows]
            for source, some in ((layered, rows[levelled]), (flat, rows[~levelled])):
                yield from [(some, source)] if len(some) else ()
            self.table.fill("depth", rows[~levelled], 0.0)
        elif found := flat or layered:
            yield rows, found
        else:
            raise ValueError(self._lacking(field, below or quantity) + self._how_to_omit(field))

    def _from_variable(self, name: Hashable, quantity: str) -> Source:
        """The source for a field that is a variable: itself, or a `quantity` derived from it."""
        own = canonical(self._attrs(name).get("standard_name", ""))
        quantity = quantity if quantity == own else AT_THE_SURFACE.get(quantity, quantity)
        if not own and quantity in RADIALS:
            raise ValueError(
                f"The observations are {quantity}, but {name!r} has no standard_name. Give both "
                "components of the current theirs, such as 'sea_water_x_velocity' or, if "
                f"{name!r} is that radial itself, {drop_column('standard_name')}."
            )
        if not own and quantity.startswith(("eastward", "northward")):
            if is_turned(self.geometry, name):
                warn(
                    f"The observations are {quantity}, and the grid of {name!r} is rotated from "
                    f"east, but {name!r} has no standard_name, so they were compared as they are. "
                    "Give both components theirs, such as 'sea_water_x_velocity' or 'x_wind'. "
                    "For a known model's files, xda.label does that."
                )
        elif quantity and own and (quantity == own or finding.are_related(quantity, own)):
            layered = self.geometry[name].vertical is not None
            columns = {MEAN_SURFACE} & {str(column) for column in self.table.columns}
            source = Finder(self.geometry, layered, name, columns)(quantity)
            if source is not None:
                return source
            if not quantity.startswith(("eastward", "northward")) or is_turned(self.geometry, name):
                raise ValueError(
                    f"The observations are {quantity}, and {name!r} is {own}. To derive one from "
                    "the other, and to rotate a vector, the state needs "
                    f"{finding.needs(quantity)}. Add that or, if they do compare, "
                    f"{drop_column('standard_name')}."
                )
        return StateVariable(quantity if is_direction(quantity) else "", name)

    def _has_level(self, name: Hashable) -> np.ndarray:
        vertical, found = self.geometry[name].vertical, np.zeros(self.table.count, bool)
        assert vertical is not None
        for column in map(self.table.find, (*_VERTICAL_COLUMNS, vertical.dim, vertical.name)):
            if column is not None:
                found |= pd.notna(self.table.column(column))
        return found

    def _lacking(self, field: str, quantity: str) -> str:
        names = users_variables(self.geometry.data)
        if quantity in RECIPES and not self._is_quantity(field):
            return (
                f"The observations are of {field!r}, but the state's variables are "
                f"{listing(names, 60)}.{suggestion(field, names)} Name one of them with "
                f"{keyword('field')}, or give the state variables with the standard names "
                f"{finding.needs(quantity)}."
            )
        if quantity in RECIPES:
            return (
                f"The observations are of {field!r}, which needs variables with the standard names "
                f"{finding.needs(quantity)}. The state has {listing(self._standard_names(), 30)}. "
                f"Set that attribute, open the files with their {keyword('model')}, or give an "
                f"{keyword('operator')}."
            )
        hint = suggestion(field, [*names, *self._standard_names(), *RECIPES])
        return (
            f"The observations are of {field!r}, but the state's variables are "
            f"{listing(names, 60)}.{hint} Use one of them or a CF standard name as the field, or "
            f"give an {keyword('operator')} that predicts it."
        )

    def _how_to_omit(self, field: str) -> str:
        if len(self.table.fields) == 1:
            return ""
        python = f"obs.isel(obs=obs['field'] != {field!r})"
        command = keyword("exclude", shlex.quote(f"field={field}"))
        return (
            f" To keep only the other fields, use {by_front_end(python=python, command=command)}."
        )

    def _standard_names(self) -> list[object]:
        found = (self._attrs(name).get("standard_name") for name in self.geometry.data.data_vars)
        return list(dict.fromkeys(filter(None, found)))

    def _interpolate(self, field: str, name: Hashable, rows: np.ndarray) -> None:
        geometry, attrs = self.geometry, self._attrs(name)
        self.table.convert(field, rows, stated_units(name, attrs), saline=is_salinity(name, attrs))
        check_decoded(name, geometry.variables[name])
        positions = Positions(self.table, field, geometry, rows)
        found, self.status[rows] = locate(
            positions, geometry[name], real_cells(self.mask, geometry, name)
        )
        self.stencils += found

    def _compose(self, field: str, source: Source, rows: np.ndarray, near_ground: str) -> None:
        name, geometry = finding.variables_of(source)[0], self.geometry
        points, start = points_of(self.table.part(rows), field, geometry[name], geometry)
        terms = Terms(points, field, geometry, self.mask, name)
        term, units, circular = self._term(terms, source)
        if near_ground:
            term = self.ground.adjust(near_ground, term, units, terms)
        wanted = stated_units(name, self._attrs(name) | {"units": units})
        self.table.convert(field, rows, wanted, saline=is_salinity(name, self._attrs(name)))
        used = [one.recipe for one in finding.walk(source) if isinstance(one, Derived)]
        for caveat in {recipe.caveat for recipe in used} - {""}:
            warn(f"{field!r} was derived from {name!r}. {caveat}.")
        linear = all(recipe.linear for recipe in used) and near_ground != PRESSURE
        stencil = composite(name, rows, term, start, terms.status, circular=circular, linear=linear)
        self.stencils += [] if stencil is None else [stencil]
        self.status[rows] = np.maximum.reduceat(terms.status, start[:-1])
        self.circular[rows] = circular

    def _term(self, terms: Terms, source: Source) -> tuple[Term, str, bool]:
        """The term that predicts a quantity, its units, and whether it is a direction."""
        name = finding.variables_of(source)[0]
        if isinstance(source, StateVariable):
            if is_direction(self._attrs(name).get("standard_name") or source.quantity):
                return terms.bearing(name), "degree", True
            term = (
                terms.from_state(source) if source.quantity else Interpolated(terms.stencils(name))
            )
            return term, terms.units(name), False
        term, units = terms(source), recipes.units_of(source.quantity)
        # A table with no units is in those of the variable that the quantity is a form of.
        alike = (
            conversion(units, terms.units(name, units)) if "humid" not in source.quantity else None
        )
        if alike is None:
            return term, units, is_direction(source.quantity)
        return scaled(term, alike), terms.units(name, units), False
