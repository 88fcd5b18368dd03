"""What was detected for each variable, and the labels that it goes by."""

import contextlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from xda.grids.detect.layout import Geometry, Layout
from xda.grids.detect.roles import role_of
from xda.grids.fields import MASKED_BY
from xda.grids.vertical.declared import DECLARED
from xda.grids.vertical.levels import Levels
from xda.messages import listing
from xda.model_files.profiles.draft import LABELLED
from xda.observing.quantities.finding import Derived, Finder
from xda.observing.quantities.recipes import RECIPES

#: The attributes that can give a coordinate its role, the most telling first.
_TELLING = ("standard_name", "units", "positive", "axis", "cartesian_axis", "_CoordinateAxisType")
_OF_LEVELS = ("standard_name", "units", "positive", "formula_terms")


class Facts(NamedTuple):
    """What is known of one variable, in words. Each is empty if there is nothing to say."""

    analysis: str
    horizontal: str = ""
    vertical: str = ""
    time: str = ""
    other_dimensions: str = ""
    land: str = ""


def facts_of(geometry: Geometry, name: Hashable, updated: bool) -> Facts:
    """Describe a variable's grid, levels and mask, or say that its labels are refused."""
    try:
        layout = geometry[name]
    except (ValueError, TypeError):
        return Facts("refused")
    if not updated and geometry.member is not None and layout.grid is None:
        return Facts("unchanged")
    role = "updated" if layout.grid is not None else "updated globally"
    mask = geometry.variables[name].attrs.get(MASKED_BY)
    return Facts(
        role if updated else "unchanged" if geometry.member is not None else "",
        _horizontal(layout),
        str(layout.vertical or ""),
        "" if layout.time is None else repr(geometry.time_name or layout.time),
        listing(layout.others) if layout.others else "",
        "" if mask is None else f"where {mask!r} is false",
    )


def _horizontal(layout: Layout) -> str:
    text = str(layout.grid or "")
    try:
        if layout.grid is not None:
            layout.grid.check()
    except (ValueError, TypeError) as error:
        text += f" (unusable: {error})"
    if layout.unplaced:
        text = f"{text} (no coordinates for {listing(layout.unplaced)})".strip()
    return text


def evidence(geometry: Geometry, layouts: list[Layout]) -> dict[Hashable, str]:
    """Each coordinate in use, with what it was taken for and why."""
    found: dict[Hashable, str] = {}
    if (time := geometry.time_name) is not None:
        parts = geometry.forecast.issue
        worked_out = time not in geometry.variables or time in parts
        reason = f"the sum of {listing(parts)}" if worked_out else _reason(geometry, time)
        found[time] = f"time, by {reason}"
    for layout in layouts:
        if (grid := layout.grid) is not None:
            plane = grid.projection if grid.mapping is not None else None
            for role, name in (plane or grid).names.items():
                found[name] = f"{role}, by {_reason(geometry, name)}"
            if plane is not None:
                found[", ".join(map(str, grid.names.values()))] = "from the grid_mapping"
        if (vertical := layout.vertical) is not None:
            name = vertical.name if isinstance(vertical, Levels) else vertical.dim
            attrs = geometry.variables[name].attrs if name in geometry.variables else {}
            keys = [key for key in attrs if key in _OF_LEVELS or key in DECLARED]
            reason = ", ".join(_told(attrs, key) for key in keys) or "its name alone"
            found[name] = f"vertical, by {reason}"
    return found


def _reason(geometry: Geometry, name: Hashable) -> str:
    variable, role = geometry.variables[name], geometry.roles.get(name)
    for key in (*_TELLING, *variable.attrs):
        value = variable.attrs.get(key)
        if value is not None and role is not None and role_of("", {key: value}) == role:
            return _told(variable.attrs, key)
    return "its dates" if variable.dtype.kind in "MO" else "its name alone"


def _told(attrs: Mapping[Hashable, object], key: Hashable) -> str:
    added = key in str(attrs.get(LABELLED, "")).split()
    return f"{key}={attrs[key]!r}" + " (set by the profile)" * added


def derivable(geometry: Geometry) -> list[str]:
    """The standard names that observations may have, beyond those that variables carry."""
    found = []
    for quantity in RECIPES:
        with contextlib.suppress(ValueError, TypeError):
            sources = (Finder(geometry, flag, None, set())(quantity) for flag in (False, True))
            found += [quantity] * any(isinstance(source, Derived) for source in sources)
    return found
