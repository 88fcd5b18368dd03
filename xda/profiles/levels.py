"""Labelling vertical dimensions, so that the depth or height of their levels is known."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.grids.fields import MASKED_BY
from xda.grids.vertical.levels import SURFACE_LEVEL
from xda.grids.vertical.varying import FORMULAS, formula_terms, omitted_terms
from xda.profiles.catalogue import holds
from xda.profiles.positions import Placer, name_coordinates
from xda.profiles.schema import Names, Stack
from xda.profiles.sheet import Sheet, set_labels

_DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}


def stack_of(sheet: Sheet, dim: Hashable) -> Stack | None:
    """What the profile says of a dimension, if it is a vertical one."""
    for names, stacks in sheet.profile.levels.items():
        if Names(names.split()).match(dim):
            return next((stack for stack in stacks if holds(stack.when, sheet.data)), Stack())
    return None


def stack_all(placer: Placer) -> None:
    """Label the categories of sea ice, and each vertical dimension that a field has."""
    sheet = placer.sheet
    for dim in sheet.profile.categories.among(sheet.data.dims):
        if dim not in sheet.variables:
            sheet.add(dim, xr.Variable([dim], np.arange(sheet.data.sizes[dim])))
        set_labels(sheet.variables[dim], {"standard_name": "sea_ice_category"})
    for dim in sheet.data.dims:
        users = [name for name in sheet.fields if dim in sheet.variables[name].dims]
        if not users or (stack := stack_of(sheet, dim)) is None:
            continue
        user = next((name for name in users if name in placer.sites), None)
        if stack.formula is not None:
            _formula(sheet, dim, stack)
        if user is not None and (stack.depth or stack.thickness):
            _depths(placer, dim, stack, user)
        wanted = {"xda_height": stack.height, "xda_pressure": stack.pressure}
        found = {key: str(name) for key, names in wanted.items() if (name := _term(sheet, names))}
        # With neither, the first is named all the same, so that metres are refused by its name.
        if found := found or {key: names[0] for key, names in wanted.items() if names}:
            set_labels(_coordinate(sheet, dim), found)
        if stack.top is not None:
            if dim not in sheet.variables and (own := sheet.find(Names([str(dim)]))):
                sheet.add(dim, sheet.fit(dim, sheet.static(*own[:2]), (dim,), None))
            values = _coordinate(sheet, dim).values
            down = (values[0] <= values[-1]) == (stack.top == "first")
            set_labels(_coordinate(sheet, dim), {"positive": "down" if down else "up"})
            if stack.surface:
                top = values[0 if stack.top == "first" else -1].item()
                set_labels(_coordinate(sheet, dim), {SURFACE_LEVEL: top})


def _coordinate(sheet: Sheet, dim: Hashable) -> xr.Variable:
    if dim not in sheet.variables:
        sheet.add(dim, xr.Variable([dim], np.arange(sheet.data.sizes[dim])), axis="Z")
    return sheet.variables[dim]


def _term(sheet: Sheet, names: Names) -> Hashable | None:
    """The first of `names` that the state has, or else that a grid has."""
    if found := names.among(sheet.variables):
        return found[0]
    if (static := sheet.find(names)) is None:
        return None
    name, variable = static[0], sheet.static(*static[:2])
    for dim in (dim for dim in variable.dims if dim not in sheet.data.dims):
        # Interfaces that the state has no variable on.
        sheet.add(dim, xr.Variable([dim], np.arange(variable.sizes[dim])), xda_height=str(name))
    shared = tuple(dim for dim in variable.dims if dim in sheet.data.dims)
    sheet.fit(name, variable.isel({d: 0 for d in variable.dims if d not in shared}), shared, None)
    return sheet.add(name, variable)


def _formula(sheet: Sheet, dim: Hashable, stack: Stack) -> None:
    assert stack.formula is not None
    given = (formula_terms(sheet.variables[dim]) if dim in sheet.variables else None) or {}
    rule = str(_coordinate(sheet, dim).attrs.get("standard_name")) if given else ""
    whole = all(name in sheet.variables for name in given.values())
    if whole and rule in FORMULAS and not omitted_terms(rule, given):
        return
    terms = {}
    for term, names in stack.terms.items():
        names = Names([*filter(None, [given.get(term.lower())]), *names])
        found = _term(sheet, names)
        for name in names.among(sheet.profile.constants)[: found is None]:
            constant = sheet.profile.constants[str(name)]
            found = sheet.add(name, xr.Variable((), float(constant.value)), units=constant.units)
        # A term that is lacking is named all the same, so that the levels are refused by its name.
        terms[term] = found or names[0]
    text = " ".join(f"{term}: {name}" for term, name in terms.items())
    set_labels(_coordinate(sheet, dim), {"standard_name": stack.formula, "formula_terms": text})


def _depths(placer: Placer, dim: Hashable, stack: Stack, user: Hashable) -> None:
    """Depths for each cell where they differ between columns, and otherwise for each level."""
    sheet, site = placer.sheet, placer.sites[user]
    mask = sheet.variables.get(sheet.variables[user].attrs.get(MASKED_BY))
    flat: list[tuple[Hashable, xr.Variable]] = []
    for names in (*(Names([name]) for name in stack.depth), stack.thickness):
        if (found := sheet.find(names)) is None:
            continue
        name, depth = found[0], abs(sheet.static(*found[:2]))
        if names is stack.thickness:
            if depth.ndim == 1 or any(flat_name in stack.depth[:1] for flat_name, _ in flat):
                continue
            name, depth = f"{name}_depth", depth.cumsum(depth.dims[:1]) - depth / 2
        if depth.ndim > 1:
            depth = sheet.fit(name, depth, (dim, *site.dims), found[2])
            wet = depth if mask is None else depth.where(abs(mask) >= 0.5)
            cells = wet.values.reshape(len(wet), -1)
            deepest, shallowest = np.fmax.reduce(cells, axis=1), np.fmin.reduce(cells, axis=1)
            if (deepest - shallowest > 1e-4 * deepest).any():
                name = sheet.add(name, xr.Variable(depth.dims, depth.values.astype("f4")), **_DEPTH)
                if user in placer.pairs:
                    name_coordinates(sheet.variables[name], placer.pairs[user])
                set_labels(_coordinate(sheet, dim), {"xda_depth": str(name)})
                return
            top = np.fmax.reduce(depth.values.reshape(len(wet), -1), axis=1)
            depth = xr.Variable([dim], np.where(np.isnan(deepest), top, deepest))
        # Levels that are only counted have no depths.
        if not (depth.values[0] in (0, 1) and (np.diff(depth.values) == 1).all()):
            flat.append((name, depth))
    if dim in sheet.variables and "units" in sheet.variables[dim].attrs:
        return
    for name, depth in flat[:1]:
        depth = xr.Variable([dim], sheet.fit(name, depth, (dim,), None).values)
        if name == dim and dim in sheet.variables and sheet.variables[dim].min() < 0:
            name = f"{dim}_depth"
        sheet.add(name, depth, **_DEPTH)
