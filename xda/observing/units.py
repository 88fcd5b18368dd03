"""Units that come attached to a table's columns: as pint quantities, or as attributes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.detect.roles import role_of
from xda.grids.units import conversion, is_percent_of_value, is_salinity, salinity_units
from xda.grids.variables import held_array
from xda.messages import keyword, warn

#: The columns that are in the units which the column ``units`` states.
MEASURED = ("value", "error_std")
_POSITION_UNITS = {"pressure": "Pa", **dict.fromkeys(("depth", "height", "altitude"), "m")}


def _is_quantity(kind: type) -> bool:
    """Whether a type is pint's Quantity, which is told without importing pint."""
    return hasattr(kind, "magnitude") and hasattr(kind, "units")


def split_quantity(name: Hashable, column: Any) -> tuple[Any, str | None]:
    """A column without pint, and the units that pint held for it, if any."""
    if isinstance(column, xr.DataArray | xr.Variable):
        variable = column.variable if isinstance(column, xr.DataArray) else column
        numbers, units = split_quantity(name, held_array(variable))
        return (column, None) if units is None else (column.copy(data=numbers), units)
    if _is_quantity(type(column)):
        return column.magnitude, f"{column.units:D}"
    if isinstance(column, np.ndarray | pd.Series):
        listed = column.dtype == object and column.ndim == 1
    else:
        listed = isinstance(column, list | tuple)
    if not listed or isinstance(next(iter(column), ""), str):
        return column, None
    if not any(map(_is_quantity, set(map(type, column)))):
        return column, None
    cells = [split_quantity(name, cell) for cell in column]
    if any(units is None and not pd.isna(cell) for cell, units in cells):
        raise ValueError(f"Only some entries of {name!r} have units. Give all of them units.")
    first = next(units for _, units in cells if units is not None)
    rules = {units: _rule(name, units, first) for units in {u for _, u in cells} if units}
    return np.array([n * rules[u][0] + rules[u][1] if u else np.nan for n, u in cells]), first


def without_pint(data: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, str]]:
    """A Dataset whose pint units have become attributes, and those units by variable."""
    changed, held = {}, {}
    for name, variable in data.variables.items():
        plain, units = split_quantity(name, variable)
        if units is not None:
            plain.attrs["units"] = held[name] = units
            changed[name] = plain
    return data.assign(changed) if changed else data, held


def in_table_units(table: xr.Dataset, held: Mapping[Hashable, str]) -> xr.Dataset:
    """Bring a table's columns to its conventions, from the units that pint `held` for some.

    The units attribute of the values and errors counts too. Values give their units to a table
    that has none.
    """
    for name in MEASURED:
        column = table.variables.get(name)
        if column is None or column.dtype.kind not in "fiu" or column.dims not in ((), ("obs",)):
            continue
        if stated := held.get(name) or str(column.attrs.get("units") or "").strip():
            table = _measured(table, name, stated, by_pint=name in held)
    # A span is in the units of its position, so positions come first.
    for other in sorted(held.keys() - MEASURED, key=lambda name: str(name).endswith("_span")):
        column, units = table.variables[other], _position_units(table, other, held[other])
        numbers = column.values * _rule(other, held[other], units)[0]
        table = table.assign({other: (column.dims, numbers, {**column.attrs, "units": units})})
    return table


def _measured(table: xr.Dataset, name: str, stated: str, *, by_pint: bool) -> xr.Dataset:
    """The table with its values or errors, which are in the units `stated`, in its own units."""
    column = table.variables[name]
    attrs = {key: text for key, text in column.attrs.items() if key != "units"}
    if "units" not in table.variables and name == "value":
        table = table.assign(units=("obs", np.full(table.sizes["obs"], stated, object)))
    numbers = np.broadcast_to(column.values, table.sizes["obs"]).astype(float)
    labels = np.broadcast_to(np.asarray(table.get("units", "")), numbers.shape)
    which, targets = pd.factorize(pd.Series(labels, dtype=object).fillna("").map(str).str.strip())
    fields = pd.unique(np.ravel(table.get("field", "")))
    saline = all(is_salinity(field, {}) for field in fields)
    for index, target in enumerate(targets):
        if target:
            scale, offset = _rule(name, stated, target, saline=saline)
            if name == "value" and not by_pint and (scale, offset) != (1, 0):
                # xarray keeps an attribute through arithmetic, so either side may be stale.
                raise ValueError(
                    f"The values have the units attribute {stated!r}, but the table's units are "
                    f"{target!r}. Correct or leave out the one that is wrong."
                )
            numbers[which == index] = numbers[which == index] * scale + offset
        elif by_pint:
            raise ValueError(
                f"{name!r} is a quantity in {stated!r}, but the table has observations without "
                "units. State the units of the values, or give plain numbers with .magnitude."
            )
        elif name == "error_std" and stated != "1":
            warn(
                f"The errors are in {stated!r}, but the values state no units, so neither is "
                f"converted. Give {keyword('units')}."
            )
    return table.assign({name: ("obs", numbers, attrs)})


def _position_units(table: xr.Dataset, name: Hashable, stated: str) -> str:
    """The units in which xda reads a column. One that only rides along keeps those `stated`."""
    key = str(name).lower()
    stem, role = key.removesuffix("_span"), role_of(name, table.variables[name].attrs)
    if stem != key and stem in _POSITION_UNITS and stem in table.variables:
        # A pressure that states no units may be in those of the state's levels.
        usual = None if stem == "pressure" else "m"
        if units := table.variables[stem].attrs.get("units", usual):
            return str(units)
    elif key in _POSITION_UNITS:
        return _POSITION_UNITS[key]
    elif role_of(name, {}) in ("longitude", "latitude") or role in ("longitude", "latitude"):
        return "degree"
    elif key == "footprint_radius" and {"lon", "longitude"} & set(table.variables):
        return "km"
    elif role not in ("x", "y", "time") and key not in ("footprint_radius", "time_span"):
        return stated
    raise ValueError(
        f"{name!r} is a quantity in {stated!r}, but it is read in the units of the state's own "
        "coordinate, which a table does not know. Give plain numbers in those, as in "
        ".to(units).magnitude, or for times datetime64 or timedelta64."
    )


def _rule(name: Hashable, source: str, target: str, *, saline: bool = False) -> tuple[float, float]:
    """The scale and the offset from `source` to `target`. An error takes no offset."""
    units = [source, target]
    if saline or any(is_salinity("", {"units": one}) for one in units):
        units = ["1e-3" if one == "dimensionless" else salinity_units(one) for one in units]
    relative = name == "error_std" and is_percent_of_value(source, target)
    if relative or (rule := conversion(*units)) is None:
        raise ValueError(
            f"{name!r} is in {source!r}, which cannot be converted to {target!r}. Correct its "
            "units, or give plain numbers."
        )
    return (abs(rule[0]), 0.0) if name == "error_std" else rule
