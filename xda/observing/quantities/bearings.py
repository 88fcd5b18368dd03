"""The direction of the radar's beam at each observation of a radial current."""

from collections.abc import Hashable

import numpy as np

from xda.observing.quantities.recipes import DIRECTIONS, RADIALS
from xda.observing.table import Table

_SECTOR_DEGREES = 10


def radial_rows(table: Table) -> np.ndarray:
    """Which observations are radial currents, by their field or their standard name."""
    found = np.zeros(table.count, bool)
    for groups in (table.fields, table.group("standard_name", np.arange(table.count))):
        for name in RADIALS.keys() & groups.keys():
            found[groups[name]] = True
    return found


def sectors_of(table: Table) -> np.ndarray:
    """A number for each observation, which radials share only if they measure much the same.

    It is 0 for other observations.
    """
    sectors, rows = np.zeros(table.count), np.flatnonzero(radial_rows(table))
    sectors[rows] = 1 + np.nan_to_num(bearings_of(table, rows), nan=360) // _SECTOR_DEGREES
    return sectors


def bearing_columns(table: Table) -> dict[Hashable, int]:
    """The columns that give the bearing, the surest first, each with the degrees to add."""
    found: dict[Hashable | None, int] = {table.find(n): turn for n, turn in DIRECTIONS.items()}
    for name, column in table.columns.items():
        if (standard_name := str(column.attrs.get("standard_name"))) in DIRECTIONS:
            found.setdefault(name, DIRECTIONS[standard_name])
    found.setdefault(table.find("bearing"), 0)
    return {name: turn for name, turn in found.items() if name is not None}


def bearings_of(table: Table, rows: np.ndarray) -> np.ndarray:
    """Some observations' direction away from the radar, in degrees from north, or NaN."""
    found = np.full(len(rows), np.nan)
    for name, turn in bearing_columns(table).items():
        found = np.where(np.isnan(found), table.first_of([name], rows, "degree") + turn, found)
    return found % 360
