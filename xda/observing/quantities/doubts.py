"""Raising the doubts about a state's labels that bear on some observations."""

import numpy as np

from xda.accounting import fields
from xda.accounting.doubts import raise_doubt
from xda.grids.detect.layout import Geometry
from xda.grids.vertical.levels import Levels
from xda.observing.ids import is_count
from xda.observing.quantities.finding import Derived, Source, canonical, variables_of
from xda.observing.quantities.kinds import check_units
from xda.observing.table import Table

#: The deepest sea, and the depth below which the kinds of temperature differ by over 0.05 K.
_DEEPEST_M, _DEEP_M = 11_500.0, 500.0


def doubt_labels(
    table: Table, geometry: Geometry, source: Source, quantity: str, rows: np.ndarray
) -> None:
    """Check the variables that predict some observations, which are of `quantity` if they say."""
    for units in table.group("units", rows):
        check_units("The observations are", quantity, units)
    names = variables_of(source)
    for name in dict.fromkeys(names):
        attrs = geometry.variables[name].attrs
        own = canonical(attrs.get("standard_name", ""))
        check_units(f"{name!r} is", own, str(attrs.get("units") or ""))
        for doubt in fields.label_faults(geometry, name):
            raise_doubt(doubt)
        if isinstance(source, Derived):
            raise_doubt(fields.assumed_by_profile(geometry, name))
    name, vertical = names[0], geometry[names[0]].vertical
    # A toy model, which states no units, is observed along its own grid.
    if not quantity and ("units" in table.columns or "units" in geometry.variables[name].attrs):
        raise_doubt(fields.unknown_direction(geometry, name))
    if not isinstance(vertical, Levels) or not any(map(table.find, ("depth", "height"))):
        return
    called = vertical.quantity in f"{vertical.name} {vertical.labels.attrs}".lower()
    counted = not called and table.find(vertical.name) is None and is_count(vertical.labels.values)
    if "units" not in vertical.labels.attrs and (counted or vertical.depths.max() > _DEEPEST_M):
        raise_doubt(fields.guessed_levels(vertical))
    if quantity.startswith("sea_water") and (table.first_of(["depth"], rows, "m") > _DEEP_M).any():
        raise_doubt(fields.unknown_temperature(geometry, name))
