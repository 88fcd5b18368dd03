"""The whole account of a state and a table: each label that could change a meaning, and its use."""

from collections.abc import Hashable

from xda.accounting.topics import topic_of
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.fields import MASKED_BY, SETTING
from xda.grids.vertical.varying import Varying
from xda.observing.ids import id_variables
from xda.observing.quantities.ground import ground_variable
from xda.observing.table import Table
from xda.observing.unused import uses_of


def state_account(
    geometry: Geometry, layouts: list[Layout], told: dict[Hashable, str]
) -> dict[Hashable, str]:
    """What became of the variables that describe the fields, beyond the coordinates `told`."""
    found: dict[Hashable, str] = {}
    if (periods := geometry.periods) is not None:
        found[periods.name] = "the periods of the means"
    for layout in layouts:
        if mask := geometry.variables[layout.name].attrs.get(MASKED_BY):
            found[mask] = "a mask of land"
        if isinstance(layout.vertical, Varying):
            terms = (term.name for term in layout.vertical.terms.values())
            found |= dict.fromkeys(terms, f"tells the levels along {layout.vertical.dim!r}")
        elif layout.grid is not None and (ground := ground_variable(geometry, layout.name)):
            found[ground] = "the height of the ground, for observations with a station_height"
        listed = layout.grid.dims if layout.grid is not None and not layout.grid.structured else ()
        for dim in (*layout.others, *listed):
            found |= dict.fromkeys(id_variables(geometry, dim), f"ids along {dim!r}")
    found |= dict.fromkeys(geometry.forecast.issue, "part of the valid time")
    accounted = {*found, *told, geometry.member, *(layout.name for layout in layouts)}
    settings = 0
    for name, variable in geometry.variables.items():
        if SETTING in variable.attrs and name not in accounted:
            settings += 1
        elif name not in accounted and (topic := topic_of(name, variable.attrs)):
            found[name] = f"not used, though it looks like {topic.value}"
    found |= {f"{settings} more": "recorded settings, which are left alone"} if settings else {}
    return {name: use for name, use in found.items() if name not in told}


def table_account(table: Table, geometry: Geometry) -> dict[Hashable, str]:
    """What each column of a table is used for, or what it looks like if it only rides along."""
    found = uses_of(table, geometry)
    for name in (name for name, use in found.items() if not use):
        topic = topic_of(name, table.columns[name].attrs, table.column(name))
        found[name] = "rides along" + (f", and looks like {topic.value}" if topic else "")
    return found
