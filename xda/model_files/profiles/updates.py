"""Labelling what an analysis is to do with each variable: analyse, derive, or leave it alone."""

from collections.abc import Hashable

from xda.grids.detect.roles import role_of
from xda.grids.fields import (
    DEPTH_MEAN_OF,
    FIXED,
    FOLLOWS,
    MOIST,
    PROPERTY_OF,
    SCALES_WITH,
    SETTING,
    STRETCHED_BY,
    UNKNOWN,
)
from xda.grids.thickness import THICKNESS
from xda.model_files.profiles.catalogue import holds
from xda.model_files.profiles.draft import LabelledDraft, set_labels
from xda.model_files.profiles.levels import level_rule_of
from xda.model_files.profiles.positions import SiteFinder
from xda.model_files.profiles.schema import Names

_DERIVING = {FOLLOWS, DEPTH_MEAN_OF, STRETCHED_BY, MOIST, PROPERTY_OF, SCALES_WITH}


def mark_updates(finder: SiteFinder) -> None:
    """Label each variable by the profile's lists, and in a restart also those that none has."""
    draft = finder.draft
    profile, variables = draft.profile, draft.variables
    for name in profile.settings.among(variables.keys() - draft.coords):
        set_labels(variables[name], {SETTING: 1})
    for name, rule in profile.moist.items():
        if {name, rule.dry, rule.vapour} <= variables.keys() and holds(rule.when, draft.data):
            set_labels(variables[name], {MOIST: f"{rule.dry} {rule.vapour} {rule.base:g}"})
    is_restart = bool(profile.restart) and holds(profile.restart, draft.data)
    for name in draft.fields:
        attrs = variables[name].attrs
        if (leader := profile.follows.get(str(name))) in variables:
            shared = {k: v for k, v in variables[leader].attrs.items() if k == "xda_bounds"}
            set_labels(variables[name], shared | {FOLLOWS: leader})
        else:
            leader = str(name)
        is_listed = profile.fixed.match(leader) or SETTING in attrs
        is_updated = profile.updated.match(leader)
        is_property = bool(attrs.keys() & {PROPERTY_OF, SCALES_WITH})
        if is_listed or is_property or (profile.updated and not is_updated):
            set_labels(variables[name], {FIXED: attrs.get(FIXED, 1)})
        if is_restart and not (is_listed or is_updated or _is_known(draft, name)):
            set_labels(variables[name], {UNKNOWN: profile.name})
        if (velocity := attrs.get(DEPTH_MEAN_OF)) in finder.sites:
            _name_thickness(finder, velocity)


def _is_known(draft: LabelledDraft, name: Hashable) -> bool:
    """Whether a variable is listed as analysed, is derived or labelled, or is a coordinate."""
    attrs, profile = draft.variables[name].attrs, draft.profile
    return bool(
        profile.analysed.match(name)
        or attrs.keys() & _DERIVING
        or any(Names(names.split()).match(name) for names in profile.variables)
        or role_of(name, attrs)
    )


def _name_thickness(finder: SiteFinder, name: Hashable) -> None:
    """Take the thickness of a variable's cells from the grid, if its point names one."""
    draft, site = finder.draft, finder.sites[name]
    variable = draft.variables[name]
    level = next((dim for dim in variable.dims if level_rule_of(draft, dim)), None)
    if level is None or THICKNESS in variable.attrs:
        return
    if (found := draft.find(finder.points[site.point].thickness)) is not None:
        thickness = draft.static(*found[:2])
        if thickness.ndim in (1, 1 + len(site.dims)):
            dims = (level, *site.dims)[: thickness.ndim]
            added = draft.add(found[0], draft.fit(found[0], thickness, dims, found[2]))
            set_labels(variable, {THICKNESS: str(added)})
