"""Reading the positions, times and platforms of observations, without a state."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.detect.roles import role_of
from xda.grids.fields import parse_names
from xda.grids.horizontal.metric import Metric
from xda.observing.table import Table

#: The columns that may name an observation's site.
SITE_COLUMNS = ("site", "station")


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


def place_numbers(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The number of each observation's place or −1, and those places as points (places, 3)."""
    groups = np.full(table.count, -1)
    if not (position := horizontal(table)):
        return groups, np.empty((0, 3))
    points = Metric(tuple(position)).embed(position, table.count)
    known = np.isfinite(points).all(axis=1) & table.present
    rounded = pd.DataFrame(points[known].astype(np.float32))
    groups[known] = (by_place := rounded.groupby(list(rounded))).ngroup()
    return groups, by_place.size().index.to_frame().to_numpy(float)


def site_numbers(table: Table) -> np.ndarray:
    """The number of each observation's site or −1: by a column that names it, or by its place."""
    if (name := next(filter(None, map(table.find, SITE_COLUMNS)), None)) is None:
        return place_numbers(table)[0]
    named = table.present & (table.column(name) != "")
    return pd.factorize(pd.Series(table.column(name)).where(named), sort=True)[0]


def is_listed(column: np.ndarray, listed: object) -> np.ndarray:
    """Which rows hold one of some identifiers, however either side spells them."""
    codes, distinct = pd.factorize(column)
    listed = listed.values.ravel() if isinstance(listed, xr.DataArray) else listed
    wanted = set(map(_identifier, parse_names(listed) or ()))
    return np.array([*(_identifier(one) in wanted for one in distinct), False])[codes]


def _identifier(value: object) -> str:
    """One spelling for 41001, 41001.0, "041001" and b"41001 "."""
    text = (value.decode() if isinstance(value, bytes) else str(value)).strip().upper()
    digits = text.removesuffix(".0")
    return str(int(digits)) if digits.isdecimal() and len(digits) < 30 else text
