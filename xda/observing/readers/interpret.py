"""Turning a file's columns into a table of observations, in the same way for every format."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.accounting.topics import Topic
from xda.grids.units import conversion, stated_units
from xda.messages import keyword, listing
from xda.observing.build import assemble
from xda.observing.readers import spare, time_columns
from xda.observing.readers.errors import doubt_kind_of_error, error_scale
from xda.observing.readers.fields import present_fields
from xda.observing.readers.flag_columns import is_flag, screen
from xda.observing.readers.headings import doubt_heading, with_heading_units
from xda.observing.readers.names import role_of_column
from xda.observing.readers.notes import doubt_notes
from xda.observing.readers.numbers import Numbers, as_text, holds_numbers
from xda.observing.readers.positions import UNITS, add_depth_from_pressure, read_position
from xda.observing.readers.records import Column, Records, Request, find_name, plain
from xda.observing.repeats import factorize
from xda.observing.table import IMPLIED, TIME_SPAN, column_keyword

#: Names that mean something in a table or in a result made from it.
_RESERVED = ("obs", "member", "value", "error_std", "field", "units", "lon", "lat", "depth", "time")
_HORIZONTAL = ("lon", "lat", "longitude", "latitude")


def interpret(records: Records, request: Request) -> xr.Dataset:
    """Turn a file's columns into a table of observations, with xda's names and units."""
    records, request = _select_fields(
        with_heading_units(records) if records.tabular else records, request
    )
    roles, constants = _assign_roles(records, request)
    if records.tabular:
        records, request = screen(records, request, roles)
        constants = {key: request.columns[key] for key in constants}
    numbers, used = Numbers(records, request, roles), set(roles.values())
    topics = spare.topics_of(records, used)
    values, units = numbers.measured(roles["value"]), _units(records, roles, request, topics)
    table: dict[str, object] = {"value": values}
    table["error_std"] = _errors(records, numbers, roles, request, values, units)
    table["field"] = _fields(records, roles, request, values)
    table |= _positions(records, numbers, roles, values, has_depth="depth" in constants)
    if "time" not in constants:
        times, pieces = time_columns.read_time(records, numbers, roles, request)
        table |= times
        used |= pieces
    if not {"depth", "height", "altitude"} & {*table, *constants}:
        add_depth_from_pressure(table, records, numbers, used)
    places = spare.add_places(table, numbers, {n: t for n, t in topics.items() if n not in used})
    if units is not None:
        implied = request.units is None and IMPLIED in records.columns[roles["value"]].attrs
        table["units"] = (
            xr.Variable((), np.array(units, object), {IMPLIED: 1})
            if implied and isinstance(units, str)
            else units
        )
    elif records.tabular:
        doubt_heading(roles["value"])
    if stated := str(records.columns[roles["value"]].attrs.get("standard_name", "")).strip():
        table["standard_name"] = stated
    table |= constants
    topics = {name: topic for name, topic in topics.items() if name not in used}
    spare.doubt_spare(records, table, topics)
    doubt_notes(records, table, request)
    spare.enter_columns(records.source, roles | places, used, topics)
    _add_other_columns(table, records, numbers, used)
    return assemble(table)


def _fields(
    records: Records, roles: dict[str, str], request: Request, values: np.ndarray
) -> object:
    """The state variable that was observed: one name for all, or one for each observation."""
    if "field" in roles:
        fields = _text(records.columns[roles["field"]])
        if (unnamed := (factorize(fields)[0] < 0) & np.isfinite(values)).any():
            records.refuse(unnamed, roles["field"], "but must name the state variable.")
        return fields
    if not isinstance(request.field, str) and roles["value"].lower() == "value":
        raise ValueError(
            f"{records.source} does not say what was observed. Name it with {keyword('field')}."
        )
    stated = records.columns[roles["value"]].attrs.get("standard_name")
    return request.field or (stated if stated and request.value == stated else roles["value"])


def _positions(
    records: Records, numbers: Numbers, roles: dict[str, str], values: np.ndarray, has_depth: bool
) -> dict[str, object]:
    """The columns that place the observations. Heights with none above zero become depths."""
    found: dict[str, object] = {}
    for role, name in roles.items():
        if role in UNITS:
            found[role] = read_position(records, numbers, role, name, np.isfinite(values))
        elif role in ("x", "y"):
            units = records.columns[name].units
            found[role] = xr.Variable(
                "obs", numbers.measured(name), {"units": units} if units else {}
            )
        elif role not in (*_RESERVED, "date", "hhmm"):
            found[role] = numbers.extra(name)
    for role in ("height", "altitude"):
        lone = role in found and "depth" not in found and not has_depth
        if lone and not (np.asarray(found[role]) > 0).any():
            found["depth"] = 0 - np.asarray(found.pop(role))
    return found


def _add_other_columns(
    table: dict[str, object], records: Records, numbers: Numbers, used: set[str]
) -> None:
    """Add the columns that were not `used`, under names that mean nothing special to xda."""
    for name, column in records.columns.items():
        if name in used:
            continue
        cells = numbers.extra(name)
        if (metres := spare.station_heights(name, column, numbers)) is not None:
            cells, column = metres, column.described(units="m")
        if name == "obs" and np.array_equal(cells, range(len(cells))):
            continue
        label = name.replace("/", "_").lstrip("#%._- ") or "unnamed"
        while label in table or label.lower() in _RESERVED or plain(label) in _HORIZONTAL:
            label += "_in_file"
        attrs = {"units": column.units} if column.units else {}
        attrs |= {"long_name": str(column.attrs["label"])} if "label" in column.attrs else {}
        if name == TIME_SPAN and IMPLIED in column.attrs:
            attrs = {IMPLIED: "1"}
        labelled = cells.dtype.kind in "fm" or (cells.dtype.kind in "iu" and column.units)
        table[label] = xr.Variable("obs", cells, attrs) if labelled else cells


def _select_fields(records: Records, request: Request) -> tuple[Records, Request]:
    """If a column gives each observation's field, keep and rename the fields asked for."""
    name = find_name("field", records.columns)
    if name is None:
        if isinstance(request.field, Mapping):
            raise ValueError(
                f"{records.source} has no column of fields to rename. Give one {keyword('field')}."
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
    """The file's column for each role, such as lon, and the columns that the caller adds."""
    columns, roles, constants = records.columns, {}, {}
    for key, given in request.columns.items():
        if isinstance(given, str) and (key in UNITS or find_name(given, columns)):
            roles[key] = request.require(key, given, columns)
        else:
            constants[key] = given
    if isinstance(request.error_std, str):
        roles["error_std"] = request.require("error_std", request.error_std, columns)
    guesses = _guess_roles(records, {*roles, *constants})
    roles["value"] = records.value or request.choose_value(
        columns, _value_candidates(records, guesses, roles)
    )
    ranked: dict[str, dict[str, int]] = {}
    for name, (role, rank) in guesses.items():
        ranked.setdefault(role, {})[name] = rank
    ranked |= {role: {name: 4} for role, name in records.roles.items()}
    for role in sorted(ranked, key=lambda role: role != "hhmm"):
        free = {name: rank for name, rank in ranked[role].items() if name not in roles.values()}
        if free and role not in {*roles, *constants}:
            roles[role] = _surest(role, free, records.source)
    return roles, constants


def _guess_roles(records: Records, given: set[str]) -> dict[str, tuple[str, int]]:
    """The likely role of each column that has one, and how sure it is. Some roles are `given`."""
    guesses = {name: role_of_column(name, column.attrs) for name, column in records.columns.items()}
    if records.tabular:
        taken = {*given, *records.roles, *(guess[0] for guess in guesses.values() if guess)}
        others = time_columns.roles_in_other_words(records, taken)
        guesses |= {name: (role, 1) for role, name in others.items()}
    return {name: guess for name, guess in guesses.items() if guess}


def _value_candidates(
    records: Records, guesses: dict[str, tuple[str, int]], roles: dict[str, str]
) -> list[str]:
    """The numeric columns that have no other role. Flags count only if nothing else is left."""
    parts = time_columns.time_parts(records, any(role == "date" for role, _ in guesses.values()))
    taken, columns = {*guesses, *parts, *roles.values(), "obs"}, records.columns
    numeric = [n for n in columns if n not in taken and holds_numbers(columns[n].values)]
    return [name for name in numeric if not is_flag(name, columns[name])] or numeric


def _surest(role: str, ranks: dict[str, int], source: str) -> str:
    """The column with the highest rank for a role. A tie is refused."""
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise ValueError(
            f"In {source}, {listing(best)} could each be the {role}. Say which, as in "
            f"{column_keyword(role, best[0])}."
        )
    return best[0]


def _text(column: Column) -> np.ndarray:
    return column.values if column.attrs.get("text") else as_text(column.values)


def _units(
    records: Records, roles: dict[str, str], request: Request, topics: dict[str, Topic | None]
) -> str | np.ndarray | None:
    """The values' units: as given, from a column of units, or from their own column."""
    own = stated_units(roles["value"], records.columns[roles["value"]].attrs)[:300]
    if request.units is not None:
        return request.units
    if name := roles.get("units") or (None if own else spare.units_column(records, topics)):
        return _text(records.columns[name])
    return own or None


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
            f"{records.source} does not state the errors. Give {keyword('error_std')}: a number, "
            f"or the name of one of its columns ({listing(records.columns)})."
        )
    name = roles["error_std"]
    errors, stated = numbers.measured(name), records.columns[name].units
    if (bad := np.isfinite(values) & (errors <= 0)).any():
        remedy = f"Correct it, or give {keyword('error_std')}."
        records.refuse(bad, name, f"but an error must be above zero. {remedy}")
    doubt_kind_of_error(name, records.columns[name], has_units=units is not None)
    if request.units is not None:
        # Those replace the file's word for the values' units, but the errors keep their ratio.
        own = records.columns[roles["value"]].units
        return errors * ((stated and own and conversion(stated, own)) or (1.0,))[0]
    return errors if not stated or units is None else errors * error_scale(records, name, units)
