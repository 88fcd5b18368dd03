"""Converting a file's positions to degrees east and north, and to metres or pascals."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.units import conversion
from xda.grids.vertical.levels import depth_from_sea_pressure
from xda.messages import keyword, warn
from xda.observing.readers.names import COMPASS_UNITS, is_sea_pressure
from xda.observing.readers.numbers import Numbers, as_text
from xda.observing.readers.records import Records, plain
from xda.observing.table import column_keyword

#: The units that a position has in a table.
UNITS = {"lon": "degree", "lat": "degree", "depth": "m", "height": "m", "altitude": "m"}
UNITS["pressure"] = "Pa"
_LIMITS = {"lon": 720.0, "lat": 90.001}
#: The letters of the two hemispheres, the positive one first.
_HEMISPHERES = {"lon": ("e", "w"), "lat": ("n", "s")}


def read_position(
    records: Records, numbers: Numbers, role: str, name: str, present: np.ndarray
) -> np.ndarray | xr.Variable:
    """One coordinate in xda's units. Where a value is `present`, it must be on the globe."""
    column, values = records.columns[name], numbers.measured(name)
    compass = COMPASS_UNITS.fullmatch(column.units.lower())
    side = compass[1][0] if compass and compass[1][0] in _HEMISPHERES.get(role, ()) else ""
    if column.units and not side:
        if (
            rule := conversion(column.units, UNITS[role])
            or conversion(column.units.lower(), UNITS[role])
        ) is None:
            raise ValueError(
                f"In {records.source}, the {role} {name!r} is in {column.units!r}, which cannot be "
                f"converted to {UNITS[role]!r}. Correct the units, or name another column with "
                f"{column_keyword(role)}."
            )
        values *= rule[0]
    if role in _HEMISPHERES and records.tabular:
        values = _with_minutes(records, numbers, name, values)
        values = _with_sign(records, role, name, side, values)
    else:
        against = {"depth": "up", "height": "down", "altitude": "down"}.get(role)
        if side in ("w", "s") or str(column.attrs.get("positive", "")).lower() == against:
            values = 0 - values
    if (wild := present & (abs(values) > _LIMITS.get(role, np.inf))).any():
        records.refuse(
            wild,
            name,
            "which is not on the globe. Check that longitude and latitude are in degrees and not "
            f"swapped, and declare a code for no value with {keyword('missing')}.",
        )
    if role == "pressure" and column.units:
        return xr.Variable("obs", values, {"units": "Pa"})
    return values


def _with_minutes(records: Records, numbers: Numbers, name: str, degrees: np.ndarray) -> np.ndarray:
    """Add to whole degrees the minutes and seconds that other columns hold, if there are such."""
    stem = re.sub("_?deg(rees)?$", "", plain(name))
    others = {plain(other): other for other in records.columns}
    parts = []
    for unit in ("min(utes)?", "sec(onds)?"):
        found = [o for key, o in others.items() if re.fullmatch(f"{re.escape(stem)}_?{unit}", key)]
        if not found:
            break
        parts.append(found[0])
    if not parts or f"{stem}_max" in others or (degrees[np.isfinite(degrees)] % 1).any():
        return degrees
    total = abs(degrees)
    for part, share in zip(parts, (60, 3600), strict=False):
        values = numbers.read(part)
        if (wrong := (values < 0) | (values > 60)).any():
            records.refuse(wrong, part, f"which is no part of {name!r}. Correct or rename it.")
        total += values / share
    return np.copysign(total, degrees)


def _with_sign(records: Records, role: str, name: str, side: str, values: np.ndarray) -> np.ndarray:
    """Make degrees negative where another column or the heading says west or south."""
    ahead, behind = _HEMISPHERES[role]
    letters = f"{ahead}[_/]?{behind}|{behind}[_/]?{ahead}"
    pattern = rf"({role}[a-z]*_?)?(hem\w*|{letters})(_{role}\w*)?|{role}[a-z]*_?(dir\w*|ref|h)"
    for other in (other for other in records.columns if re.fullmatch(pattern, plain(other))):
        which, cells = pd.factorize(as_text(records.columns[other].values))
        sides = [cell[0].lower() for cell in cells]
        if sides and set(sides) <= {ahead, behind}:
            return np.where(np.array([*sides, ""])[which] == behind, -abs(values), values)
    ending = re.search(r"_(w|west|s|south)$", plain(name))
    if (side or (ending[1][0] if ending else "")) != behind:
        return values
    if not (values > 0).any():
        if (
            records.columns[name].units.lower() in ("degrees_west", "degrees_south")
            and (values < 0).any()
        ):
            warn(
                f"{name!r} is in {records.columns[name].units}, but is negative, and was taken to "
                "be in degrees east or north already. Correct its units or its signs."
            )
        return values
    if (negative := values < 0).any():
        problem = "but others are positive under the same hemisphere. Give degrees east and north."
        records.refuse(negative, name, problem)
    if not side:
        warn(f"{name!r} was taken to count {'west' if role == 'lon' else 'south'}ward.")
    return 0 - values


def add_depth_from_pressure(
    table: dict[str, object], records: Records, numbers: Numbers, used: set[str]
) -> None:
    """Give the `table` a depth, if a column holds the pressure of the water."""
    for name, column in records.columns.items():
        if is_sea_pressure(name, column) and (rule := conversion(column.units, "dbar")):
            if name not in used or "pressure" in table:
                latitude = np.nan_to_num(np.asarray(table.get("lat", 45.0)), nan=45.0)
                dbar = numbers.measured(name) * rule[0]
                table["depth"] = depth_from_sea_pressure(dbar.clip(0), latitude) + 0.0
            return
