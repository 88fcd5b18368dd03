"""Reading JEDI's IODA files. Groups have been flattened to the older layout, name@Group."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.units import conversion
from xda.messages import warn
from xda.observing.ioda_names import FIELD, METADATA, QUANTITIES, Quantity, jedi_name
from xda.observing.readers.dates import with_dates
from xda.observing.readers.fields import chosen_fields, stacked
from xda.observing.readers.flags import ONLY_ZERO, Verdict, listed
from xda.observing.readers.netcdf.cells import cells_of
from xda.observing.readers.netcdf.rows import Index
from xda.observing.readers.netcdf.screening import FlagColumn, screen
from xda.observing.readers.numbers import joined
from xda.observing.readers.records import Column, Records, Request

VALUE_GROUPS = ("ObsValue", "DerivedObsValue")
_FLAG_GROUPS, _CHANNELS = ("PreQC", "QualityMarker"), ("Channel", "nchans")
#: Before there was a dimension for channels, each had a variable of its own.
_NUMBERED = r"(brightness_temperature|radiance|reflectance|aerosol_optical_depth)_(\d+)"
_WEATHER = r"air_|virtual_|dew_|.*humidity|.*wind|surface_air_pressure"
#: NCEP's quality markers, of which JEDI's filter keeps those up to 3.
_NCEP = listed("0123", other=Verdict.BAD)
#: JEDI's own codes for no value, which files do not always declare.
_NO_TEXT, _NO_INTEGER, _NO_FLOAT, _NO_TIME = "*** MISSING ***", -2147483643, 1e36, 7e9


def is_ioda(data: xr.Dataset) -> bool:
    """Whether a dataset has IODA's observed values."""
    return any(str(name).partition("@")[2] in VALUE_GROUPS for name in data.variables)


def read_ioda(data: xr.Dataset, request: Request) -> Records:
    """The observations of the chosen variables, in the order of the file's locations."""
    fields: dict[str, list[str]] = {}
    aliases: dict[str, str] = {}
    for key, variable in data.variables.items():
        name, _, group = str(key).partition("@")
        # JEDI takes a derived value wherever there is one.
        current = group == VALUE_GROUPS[1] or f"{name}@{VALUE_GROUPS[1]}" not in data.variables
        if group in VALUE_GROUPS and current and variable.ndim and variable.dtype.kind in "fiu":
            stem = numbered[1] if (numbered := re.fullmatch(_NUMBERED, name)) else name
            fields.setdefault(field := str(variable.attrs.get(FIELD, stem)), []).append(str(key))
            known = jedi_name(stem) or stem
            spellings = known, QUANTITIES.get(known, Quantity(known)).standard_name
            aliases = dict.fromkeys(spellings, field) | aliases
    if request.value is not None:
        request = replace(request, value=request.value.partition("@")[0])
    chosen = chosen_fields(list(fields), request, aliases)
    parts = [
        (field, _variable(data, key, field, request)) for field in chosen for key in fields[field]
    ]
    if request.value in aliases and request.value not in fields and len(chosen) == 1:
        parts = [(request.value, part) for _, part in parts]
    records = stacked(parts, request)
    records = records.take(np.argsort(records.columns.pop("@").values, kind="stable"))
    errors = records.columns.get("ObsError")
    if errors is not None and (not len(errors.values) or np.isfinite(errors.values).any()):
        return replace(records, roles=records.roles | {"error_std": "ObsError"})
    return records


def _cells(variable: xr.Variable) -> np.ndarray:
    cells = cells_of(variable)
    if cells.dtype.kind == "O":
        return np.where(cells == _NO_TEXT, np.nan, cells)
    if cells.dtype.kind in "fi":
        absent = (cells == _NO_INTEGER) | (abs(cells) > _NO_FLOAT)
        if str(variable.attrs.get("units")).startswith("seconds since"):
            absent |= abs(cells) > _NO_TIME
        return np.where(absent, np.nan, cells) if absent.any() else cells
    return cells


def _variable(data: xr.Dataset, key: str, field: str, request: Request) -> Records:
    """The observations of one variable. The column "@" has the index of each one's location."""
    measured, name = data.variables[key], key.partition("@")[0]
    values, by_xda = _cells(measured), FIELD in measured.attrs
    present = np.isfinite(values)
    if by_xda and f"{name}@PreQC" in data.variables:
        present |= np.isfinite(_cells(data.variables[f"{name}@PreQC"]))
    index = dict(zip(measured.dims, np.nonzero(present), strict=True))
    metadata, groups = _companions(data, key, index)
    columns = _placed(metadata, data.attrs, request)
    if numbered := re.fullmatch(_NUMBERED, name):
        columns["channel"] = Column(np.full(present.sum(), int(numbered[2])))
    elif "channel" not in columns and (dim := next((d for d in _CHANNELS if d in index), None)):
        columns["channel"] = _channels(data, dim, index)
    columns |= groups
    if by_xda and "PreQC" in columns and request.qc is None and not columns["PreQC"].values.any():
        del columns["PreQC"]
    attrs = dict(measured.attrs) if by_xda else _implied(field, values[present], measured.attrs)
    label = field if field not in columns else key
    columns = {label: Column(values[present], attrs), **columns}
    columns["@"] = Column(index[measured.dims[0]])
    roles = {r: r for r in METADATA if r in columns and r not in ("platform", "channel")}
    records = Records(request.source, columns, value=label, roles=roles)
    return screen(records, _flags(data, records, str(attrs.get("standard_name"))), request)


def _fits(variable: xr.Variable | None, index: Index) -> bool:
    return variable is not None and variable.ndim > 0 and set(variable.dims) <= index.keys()


def _column(variable: xr.Variable, index: Index) -> Column:
    cells = _cells(variable)[tuple(index[dim] for dim in variable.dims)]
    return with_dates(Column(cells, variable.attrs))


def _companions(
    data: xr.Dataset, key: str, index: Index
) -> tuple[dict[str, Column], dict[str, Column]]:
    """The MetaData of a variable's observations, and its columns in groups such as ObsError."""
    metadata, groups, by_xda = {}, {}, FIELD in data.variables[key].attrs
    for other, variable in data.variables.items():
        name, _, group = str(other).partition("@")
        if other == key or not _fits(variable, index):
            continue
        if str(other).endswith("MetaData") or (other == "pressure@ObsValue" and not by_xda):
            metadata[name] = _column(variable, index)
        if (
            name.lower() == key.partition("@")[0].lower()
            and group
            and not group.endswith("MetaData")
        ):
            values, own = _column(variable, index).values, data.variables[key].attrs.get("units")
            # Groups whose units are unlike the value's only spell them badly, as "unknown" does.
            rule = conversion(str(variable.attrs.get("units") or own), str(own))
            if group.endswith("Error") and rule and rule[0] != 1:
                values = values * rule[0]
            groups[group.replace("/", "_")] = Column(values)
    return metadata, groups


def _channels(data: xr.Dataset, dim: str, index: Index) -> Column:
    """Each observation's channel: its label along `dim` or, without such, counted from one."""
    if _fits(data.variables.get(dim), index):
        numbers = _column(data.variables[dim], index).values
        if np.all(numbers > 0):
            return Column(numbers.astype(int))
    return Column(index[dim] + 1)


def _placed(
    found: dict[str, Column], attrs: Mapping[str, object], request: Request
) -> dict[str, Column]:
    """The MetaData columns, with positions renamed to xda's names. Empty positions are dropped."""
    columns = {}
    asked = {given for given in request.columns.values() if isinstance(given, str)}
    hours = found.pop("time", None)
    for role, names in METADATA.items():
        present = [name for name in names if name in found]
        filled = [n for n in present if pd.notna(found[n].values).any() or not found[n].values.size]
        if filled:
            columns[role] = found[filled[0]]
        for name in set(present) - asked - set(filled[1:] if role == "platform" else ()):
            del found[name]
    stamp = str(attrs.get("date_time", ""))
    if "time" not in columns and hours is not None and re.fullmatch(r"\d{10}", stamp):
        since = f"hours since {stamp[:4]}-{stamp[4:6]}-{stamp[6:8]} {stamp[8:]}:00"
        times = with_dates(Column(hours.values.astype(float), {"units": since})).values
        columns["time"] = Column(pd.DatetimeIndex(times).round("s").to_numpy())
    elif "time" not in columns and hours is not None and hours.values.dtype.kind == "M":
        columns["time"] = hours
    elif "time" in columns and columns["time"].values.dtype.kind == "O":
        columns["time"] = Column(columns["time"].values)
    if (pressure := columns.get("pressure")) is not None and not pressure.units:
        columns["pressure"] = Column(pressure.values, {"units": "Pa"})
        if len(pressure.values) and np.nanmax(pressure.values) < 1100:
            warn(f"The pressures of {request.source} state no units. IODA's are Pa, and not hPa.")
    if "platform" in columns:
        columns["platform"] = Column(joined(columns["platform"].values))
    for name in ("sequenceNumber", "record_number"):
        if name in found and "profile" not in found and columns.keys() & {"depth", "pressure"}:
            columns["profile"] = found[name]
    return columns | found


def _implied(field: str, values: np.ndarray, attrs: Mapping[str, object]) -> dict[str, object]:
    """A variable's attributes, with the standard name and the units that its name implies."""
    known = jedi_name(re.sub(r"At(2|10)M$", "", field))
    standard_name, units = QUANTITIES[known] if known else Quantity("")
    if field.endswith(("foundation_temperature", "subskin_temperature")):
        standard_name = field
    if re.fullmatch(r"sea_\w+_temperature", standard_name) and len(values):
        units = "K" if values.min() > 200 else "degC" if values.max() < 100 else ""
    stated = {key: text for key, text in attrs.items() if str(text).strip() not in ("", "unknown")}
    return {"standard_name": standard_name, "units": units, **stated}


def _flags(data: xr.Dataset, records: Records, standard_name: str) -> list[FlagColumn]:
    """IODA's flags, where 0 is good. Weather reports from NCEP keep its markers, good up to 3."""
    gsi = any(re.search("@(Gsi|PreUseFlag|ObsType)", str(name)) for name in data.variables)
    flags = []
    for name in (
        records.columns.keys() - _FLAG_GROUPS if not records.columns.keys() & _FLAG_GROUPS else ()
    ):
        if re.search("preqc|qualitymarker", name.lower()):
            warn(
                f"{name!r} in {records.source} was not applied. If it holds the flags, call it "
                "'PreQC'."
            )
    for group in (group for group in _FLAG_GROUPS if group in records.columns):
        marked = gsi or group == "QualityMarker" or (records.columns[group].values == 2).any()
        weather = re.match(_WEATHER, standard_name) and marked
        flags.append(FlagColumn(group, _NCEP if weather else ONLY_ZERO))
    return flags
