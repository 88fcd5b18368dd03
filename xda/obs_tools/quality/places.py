"""Where and when a table's rows are, with no state to go by."""

from collections.abc import Hashable

import numpy as np

from xda.grids.detect.roles import role_of
from xda.observing.table import Table


def columns_by_role(table: Table) -> dict[str, list[Hashable]]:
    """The columns that tell a position or a time."""
    found: dict[str, list[Hashable]] = {}
    for name, column in table.columns.items():
        # A table's values carry no role, whatever attributes they brought from their file.
        if name not in ("value", "error_std") and (role := role_of(name, column.attrs)):
            found.setdefault(role, []).append(name)
    return found


def horizontal(table: Table) -> dict[str, np.ndarray]:
    """Longitude and latitude, or else x and y, as far as the table has them."""
    columns, rows = columns_by_role(table), np.arange(table.count)
    roles = ("longitude", "latitude") if columns.keys() & {"longitude", "latitude"} else ("x", "y")
    return {role: table.first_of(columns[role], rows) for role in roles if role in columns}
