"""Labelling vertical dimensions, so that the depth or height of their levels is known."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.grids.fields import MASKED_BY
from xda.grids.vertical.levels import SURFACE_LEVEL
from xda.grids.vertical.varying import FORMULAS, formula_terms, omitted_terms
from xda.model_files.profiles.catalogue import holds
from xda.model_files.profiles.draft import LabelledDraft, set_labels
from xda.model_files.profiles.positions import SiteFinder, name_coordinates
from xda.model_files.profiles.schema import LevelRule, Names

_DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}


def level_rule_of(draft: LabelledDraft, dim: Hashable) -> LevelRule | None:
    """What the profile says of a dimension, if it is a vertical one."""
    for names, rules in draft.profile.levels.items():
        if Names(names.split()).match(dim):
            return next((rule for rule in rules if holds(rule.when, draft.data)), LevelRule())
    return None


def label_levels(finder: SiteFinder) -> None:
    """Label the categories of sea ice, and each vertical dimension that a field has."""
    draft = finder.draft
    for dim in draft.profile.categories.among(draft.data.dims):
        if dim not in draft.variables:
            draft.add(dim, xr.Variable([dim], np.arange(draft.data.sizes[dim])))
        set_labels(draft.variables[dim], {"standard_name": "sea_ice_category"})
    for dim in draft.data.dims:
        users = [name for name in draft.fields if dim in draft.variables[name].dims]
        if not users or (rule := level_rule_of(draft, dim)) is None:
            continue
        user = next((name for name in users if name in finder.sites), None)
        if rule.formula is not None:
            _formula(draft, dim, rule)
        if user is not None and (rule.depth or rule.thickness):
            _depths(finder, dim, rule, user)
        _name_height_and_pressure(draft, dim, rule)
        if rule.top is not None:
            _mark_top(draft, dim, rule)


def _name_height_and_pressure(draft: LabelledDraft, dim: Hashable, rule: LevelRule) -> None:
    wanted = {"xda_height": rule.height, "xda_pressure": rule.pressure}
    found = {key: str(name) for key, names in wanted.items() if (name := _term(draft, names))}
    # With neither, the first is named all the same, so that metres are refused by its name.
    if found := found or {key: names[0] for key, names in wanted.items() if names}:
        set_labels(_coordinate(draft, dim), found)


def _mark_top(draft: LabelledDraft, dim: Hashable, rule: LevelRule) -> None:
    """Label which way the levels run, and whether the top one stands for the surface."""
    if dim not in draft.variables and (own := draft.find(Names([str(dim)]))):
        draft.add(dim, draft.fit(dim, draft.static(*own[:2]), (dim,), None))
    levels, first = _coordinate(draft, dim), rule.top == "first"
    down = (levels.values[0] <= levels.values[-1]) == first
    if levels.size > 1 or "positive" not in levels.attrs:
        set_labels(levels, {"positive": "down" if down else "up"})
    if rule.surface:
        set_labels(levels, {SURFACE_LEVEL: levels.values[0 if first else -1].item()})


def _coordinate(draft: LabelledDraft, dim: Hashable) -> xr.Variable:
    if dim not in draft.variables:
        draft.add(dim, xr.Variable([dim], np.arange(draft.data.sizes[dim])), axis="Z")
    return draft.variables[dim]


def _term(draft: LabelledDraft, names: Names) -> Hashable | None:
    """Name the first of `names` in the state, or else copy that variable from a grid file."""
    if found := names.among(draft.variables):
        return found[0]
    if (static := draft.find(names)) is None:
        return None
    name, variable = static[0], draft.static(*static[:2])
    for dim in (dim for dim in variable.dims if dim not in draft.data.dims):
        # Interfaces that the state has no variable on.
        draft.add(dim, xr.Variable([dim], np.arange(variable.sizes[dim])), xda_height=str(name))
    shared = tuple(dim for dim in variable.dims if dim in draft.data.dims)
    draft.fit(name, variable.isel({d: 0 for d in variable.dims if d not in shared}), shared, None)
    return draft.add(name, variable)


def _formula(draft: LabelledDraft, dim: Hashable, rule: LevelRule) -> None:
    assert rule.formula is not None
    given = (formula_terms(draft.variables[dim]) if dim in draft.variables else None) or {}
    formula = str(_coordinate(draft, dim).attrs.get("standard_name")) if given else ""
    whole = all(name in draft.variables for name in given.values())
    if whole and formula in FORMULAS and not omitted_terms(formula, given):
        return
    terms = {}
    for term, names in rule.terms.items():
        names = Names([*filter(None, [given.get(term.lower())]), *names])
        found = _term(draft, names)
        for name in names.among(draft.profile.constants)[: found is None]:
            constant = draft.profile.constants[str(name)]
            found = draft.add(name, xr.Variable((), float(constant.value)), units=constant.units)
        # A term that is lacking is named all the same, so that the levels are refused by its name.
        terms[term] = found or names[0]
    text = " ".join(f"{term}: {name}" for term, name in terms.items())
    set_labels(_coordinate(draft, dim), {"standard_name": rule.formula, "formula_terms": text})


def _depths(finder: SiteFinder, dim: Hashable, rule: LevelRule, user: Hashable) -> None:
    """Add the levels' depths: for each cell if they differ between columns, else for each level."""
    draft, site = finder.draft, finder.sites[user]
    mask = draft.variables.get(draft.variables[user].attrs.get(MASKED_BY))
    flat: list[tuple[Hashable, xr.Variable]] = []
    for names in (*(Names([name]) for name in rule.depth), rule.thickness):
        if (found := draft.find(names)) is None:
            continue
        name, depth = found[0], abs(draft.static(*found[:2]))
        if names is rule.thickness:
            if depth.ndim == 1 or any(flat_name in rule.depth[:1] for flat_name, _ in flat):
                continue
            name, depth = f"{name}_depth", depth.cumsum(depth.dims[:1]) - depth / 2
        if depth.ndim > 1:
            depth = draft.fit(name, depth, (dim, *site.dims), found[2])
            wet = depth if mask is None else depth.where(abs(mask) >= 0.5)
            cells = wet.values.reshape(len(wet), -1)
            deepest, shallowest = np.fmax.reduce(cells, axis=1), np.fmin.reduce(cells, axis=1)
            if (deepest - shallowest > 1e-4 * deepest).any():
                name = draft.add(name, xr.Variable(depth.dims, depth.values.astype("f4")), **_DEPTH)
                if user in finder.pairs:
                    name_coordinates(draft.variables[name], finder.pairs[user])
                set_labels(_coordinate(draft, dim), {"xda_depth": str(name)})
                return
            top = np.fmax.reduce(depth.values.reshape(len(wet), -1), axis=1)
            depth = xr.Variable([dim], np.where(np.isnan(deepest), top, deepest))
        # Levels that are only counted have no depths.
        if not (depth.values[0] in (0, 1) and (np.diff(depth.values) == 1).all()):
            flat.append((name, depth))
    if dim in draft.variables and "units" in draft.variables[dim].attrs:
        return
    for name, depth in flat[:1]:
        depth = xr.Variable([dim], draft.fit(name, depth, (dim,), None).values)
        if name == dim and dim in draft.variables and draft.variables[dim].min() < 0:
            name = f"{dim}_depth"
        draft.add(name, depth, **_DEPTH)
