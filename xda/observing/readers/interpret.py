"""From the rows of a file to a table of observations, the same way for every format."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.grids.units import conversion
from xda.messages import listing
from xda.observing.build import assemble
from xda.observing.readers import time_columns
from xda.observing.readers.fields import present_fields
from xda.observing.readers.flag_columns import is_flag, screen
from xda.observing.readers.names import role_of_column
from xda.observing.readers.numbers import Numbers, as_text, holds_numbers
from xda.observing.readers.positions import UNITS, add_depth_from_pressure, read_position
from xda.observing.readers.records import Column, Records, Request, find_name
from xda.observing.repeats import factorize

#: Names that mean something in a table or in a result made from it.
_RESERVED = ("obs", "member", "value", "error_std", "field", "units", "lon", "lat", "depth", "time")


def interpret(records: Records, request: Request) -> xr.Dataset:
    """The table."""
    records, request = _select_fields(records, request)
    roles, constants = _assign_roles(records, request)
    if records.tabular:
        records, request = screen(records, request, roles)
        constants = {key: request.columns[key] for key in constants}
    numbers = Numbers(records, request, roles)
    value = records.columns[roles["value"]]
    values = numbers.measured(roles["value"])
    table: dict[str, object] = {"value": values}
    units = _units(records, roles, request)
    table["error_std"] = _errors(records, numbers, roles, request, values, units)
    if "field" in roles:
        table["field"] = fields = _text(records.columns[roles["field"]])
        if (unnamed := (factorize(fields)[0] < 0) & np.isfinite(values)).any():
            records.refuse(unnamed, roles["field"], "but must name the state variable.")
    elif isinstance(request.field, str) or roles["value"].lower() != "value":
        by_meaning = request.value and request.value == value.attrs.get("standard_name")
        table["field"] = request.field or (request.value if by_meaning else roles["value"])
    else:
        raise ValueError(f"{records.source} does not say what was observed. Name it with field=.")
    for role, name in roles.items():
        if role in UNITS:
            table[role] = read_position(records, numbers, role, name, np.isfinite(values))
        elif role not in (*_RESERVED, "date", "hhmm"):
            table[role] = numbers.measured(name) if role in ("x", "y") else numbers.riding(name)
    for role in ("height", "altitude"):
        lone = role in table and "depth" not in {*table, *constants}
        if lone and not (np.asarray(table[role]) > 0).any():
            table["depth"] = 0 - np.asarray(table.pop(role))
    used = set(roles.values())
    if "time" not in constants:
        times, pieces = time_columns.read_time(records, numbers, roles, request)
        table |= {} if times is None else {"time": times}
        used |= pieces
        if records.tabular and request.date_format != "number":
            time_columns.remark_on_unused(
                records,
                times,
                [n for n in records.columns if n not in used or n == roles.get("date")],
            )
    if not {"depth", "height", "altitude"} & {*table, *constants}:
        add_depth_from_pressure(table, records, numbers, used)
    if units is not None:
        table["units"] = units
    if stated := str(value.attrs.get("standard_name", "")).strip():
        table["standard_name"] = stated
    table |= constants
    for name, column in records.columns.items():
        counts_rows = name == "obs" and np.array_equal(
            numbers.riding(name), range(len(value.values))
        )
        if name not in used and not counts_rows:
            label = name.replace("/", "_").lstrip("#%._- ") or "unnamed"
            while (
                label in table
                or role_of_column(label, {}) in (("lon", 3), ("lat", 3))
                or label.lower() in _RESERVED
            ):
                label += "_in_file"
            attrs = {"units": column.units} if column.units else {}
            attrs |= {"long_name": str(column.attrs["label"])} if "label" in column.attrs else {}
            riding = numbers.riding(name)
            table[label] = xr.Variable("obs", riding, attrs) if riding.dtype.kind == "f" else riding
    return assemble(table)


def _select_fields(records: Records, request: Request) -> tuple[Records, Request]:
    """Where a column tells each row's field, keep and rename the ones that were asked for."""
    name = find_name("field", records.columns)
    if name is None:
        if isinstance(request.field, Mapping):
            raise ValueError(
                f"{records.source} has no column of fields to rename. Give one field=."
            )
        return records, request
    if request.field is None and (
        request.value is None or find_name(request.value, records.columns)
    ):
        return records, request
    fields = as_text(records.columns[name].values)
    found = list(pd.unique(fields[pd.notna(fields)]))
    chosen = request.field
    if request.value is not None and find_name(request.value, records.columns) is None:
        if (kind := find_name(request.value, found)) is not None:
            chosen = {kind: chosen if isinstance(chosen, str) else kind}
            request = replace(request, value=None)
        else:
            request.require("value", str(request.value), [*found, *records.columns])
    elif isinstance(chosen, str) and len(found) <= 1:
        fields[:], chosen = chosen, None
    elif isinstance(chosen, str):
        chosen = {chosen: chosen}
    if isinstance(chosen, Mapping):
        present_fields(list(chosen), found, request)
        fields = pd.Series(fields).map(dict(chosen)).to_numpy(object)
    records = replace(records, columns=records.columns | {name: Column(fields)})
    return records.take(pd.notna(fields)) if chosen is not None else records, request


def _assign_roles(records: Records, request: Request) -> tuple[dict[str, str], dict[str, object]]:
    """The file's column for each of the table's, and the columns that the caller supplies."""
    columns, roles, constants = records.columns, {}, {}
    for key, given in request.columns.items():
        if isinstance(given, str) and (key in UNITS or find_name(given, columns)):
            roles[key] = request.require(key, given, columns)
        else:
            constants[key] = given
    if isinstance(request.error_std, str):
        roles["error_std"] = request.require("error_std", request.error_std, columns)
    guesses = {name: role_of_column(name, column.attrs) for name, column in columns.items()}
    if records.tabular:
        taken = {
            *roles,
            *constants,
            *records.roles,
            *(guess[0] for guess in guesses.values() if guess),
        }
        others = time_columns.roles_in_other_words(records, taken)
        guesses |= {name: (role, 1) for role, name in others.items()}
    parts = time_columns.time_parts(records, any(g and g[0] == "date" for g in guesses.values()))
    free = [n for n in columns if not guesses[n] and n not in (*parts, *roles.values(), "obs")]
    candidates = [name for name in free if holds_numbers(columns[name].values)]
    candidates = [name for name in candidates if not is_flag(name, columns[name])] or candidates
    roles["value"] = records.value or request.choose_value(columns, candidates)

    ranked: dict[str, list[tuple[int, str]]] = {}
    for name, guess in guesses.items():
        if guess is not None:
            ranked.setdefault(guess[0], []).append((guess[1], name))
    for role, name in records.roles.items():
        ranked[role] = [(4, name)]
    for role, options in sorted(ranked.items(), key=lambda item: item[0] != "hhmm"):
        options = [option for option in options if option[1] not in roles.values()]
        if role in roles or role in constants or not options:
            continue
        best = [name for rank, name in options if rank == max(options)[0]]
        if len(best) > 1:
            raise ValueError(
                f"In {records.source}, {listing(best)} could each be the {role}. Say which, as in "
                f"{role}={best[0]!r}."
            )
        roles[role] = best[0]
    return roles, constants


def _text(column: Column) -> np.ndarray:
    return column.values if column.attrs.get("text") else as_text(column.values)


def _units(records: Records, roles: dict[str, str], request: Request) -> str | np.ndarray | None:
    if request.units is not None:
        return request.units
    if "units" in roles:
        return _text(records.columns[roles["units"]])
    return records.columns[roles["value"]].units or None


def _errors(
    records: Records,
    numbers: Numbers,
    roles: dict[str, str],
    request: Request,
    values: np.ndarray,
    units: str | np.ndarray | None,
) -> ArrayLike:
    if request.error_std is not None and not isinstance(request.error_std, str):
        return request.error_std
    if "error_std" not in roles:
        raise ValueError(
            f"{records.source} does not state the errors. Give error_std=: a number, or the name "
            f"of one of its columns ({listing(records.columns)})."
        )
    name = roles["error_std"]
    errors, stated = numbers.measured(name), records.columns[name].units
    if (bad := np.isfinite(values) & (errors <= 0)).any():
        records.refuse(
            bad, name, "but an error must be above zero. Correct it, or give error_std=."
        )
    if not stated or not isinstance(units, str) or request.units is not None:
        return errors
    if (rule := conversion(stated, units)) is None:
        raise ValueError(
            f"In {records.source}, the errors {name!r} are in {stated!r}, but the values in "
            f"{units!r}. Choose another error_std=, or state the units of both with units=."
        )
    return errors * rule[0]
