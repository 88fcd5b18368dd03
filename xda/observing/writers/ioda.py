"""Writing a table of observations as a JEDI IODA file, in the layout with groups."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.units import conversion
from xda.messages import listing, warn
from xda.netcdf import NETCDF_LOCK
from xda.observing.ioda_names import FIELD, METADATA, jedi_name
from xda.observing.readers.netcdf.cells import DEFAULT_FILLS
from xda.observing.table import REQUIRED, RESULTS, Table

if TYPE_CHECKING:
    import netCDF4

_UNITS = {"lon": "degrees_east", "lat": "degrees_north", "depth": "m", "height": "m"}
_UNITS |= {"pressure": "Pa", "time": "seconds since 1970-01-01T00:00:00Z"}
#: The columns that belong to a value, and not to its location.
_OF_A_VALUE = (*REQUIRED, *RESULTS, "units", "standard_name", "channel", "PreQC", "obs")


class _Metadata(NamedTuple):
    values: np.ndarray
    units: str = ""


def write_ioda(table: xr.Dataset, path: Path) -> None:
    """Write a table with a variable for each field, under JEDI's name where it has one.

    Consecutive observations at one place share a location, as a wind's components must.
    """
    import netCDF4

    rows = Table(table)
    if not rows.fields:
        raise ValueError("The table has no observations, so there is nothing to write as IODA.")
    metadata = _metadata(rows)
    labels = {field: _labels(rows, field) for field in rows.fields}
    names = _names(labels)
    channel = rows.first_of(["channel"], np.arange(rows.count))
    channels = np.unique(channel[~np.isnan(channel)])
    slot = np.zeros(rows.count, int)
    for number, (field, part) in enumerate(rows.fields.items()):
        numbered = ~np.isnan(channel[part])
        if numbered.any() != numbered.all() or (channel[part][numbered] % 1).any():
            raise ValueError(
                f"Give all rows of {field!r} a whole number as their channel, or none."
            )
        slot[part] = number * (len(channels) + 1) + np.searchsorted(channels, channel[part])
    starts = np.diff(slot, prepend=np.inf) <= 0
    for column in metadata.values():
        starts[1:] |= np.diff(pd.factorize(column.values)[0]) != 0
    location, count = np.cumsum(starts) - 1, int(starts.sum())
    flags = np.nan_to_num(rows.first_of(["PreQC"], np.arange(rows.count)))

    with NETCDF_LOCK, netCDF4.Dataset(path, "w") as file:
        file.setncattr_string("_ioda_layout", "ObsGroup")
        file.setncattr("_ioda_layout_version", np.int32(0))
        for dim, numbers in (("Location", np.arange(count)), ("Channel", channels)):
            if len(numbers):
                file.createDimension(dim, len(numbers))
                file.createVariable(dim, "i4", dim)[:] = numbers
        for name, column in metadata.items():
            _put(file, f"MetaData/{name}", column.values[starts], {"units": column.units})
        if len(channels):
            numbers = channels.astype("i4")
            _put(file, f"MetaData/{METADATA['channel'][0]}", numbers, {}, ("Channel",))
        for field, part in rows.fields.items():
            index: tuple[np.ndarray, ...] = (location[part],)
            if not np.isnan(channel[part[0]]):
                index += (np.searchsorted(channels, channel[part]),)
            groups = {
                "ObsValue": (rows.value, "f4", {**labels[field], FIELD: field}),
                "ObsError": (rows.error_std, "f4", {"units": labels[field]["units"]}),
                "PreQC": (flags, "i4", {}),
            }
            for group, (values, kind, attrs) in groups.items():
                cells = np.full((count, len(channels))[: len(index)], DEFAULT_FILLS[kind], kind)
                cells[index] = values[part]
                dims = ("Location", "Channel")[: len(index)]
                _put(file, f"{group}/{names[field]}", cells, attrs, dims)


def _put(
    file: "netCDF4.Dataset",
    name: str,
    values: np.ndarray,
    attrs: dict[str, str],
    dims: tuple[str, ...] = ("Location",),
) -> None:
    """Write one variable. IODA marks a missing value with a fill value, and never with NaN."""
    if values.dtype.kind == "O":
        variable = file.createVariable(name, str, dims, fill_value="")
    else:
        fill = values.dtype.type(DEFAULT_FILLS[values.dtype.str[1:]])
        variable = file.createVariable(name, values.dtype, dims, fill_value=fill, zlib=True)
        values = np.where(np.isfinite(values), values, fill)
    for key, text in attrs.items():
        if text:
            variable.setncattr_string(key, text)
    variable[:] = values


def _labels(rows: Table, field: str) -> dict[str, str]:
    """A field's units and standard name, of which IODA has one for each variable."""
    labels = {}
    for key in ("units", "standard_name"):
        found = list(rows.group(key, rows.fields[field]))
        if len(found) > 1:
            raise ValueError(
                f"The observations of {field!r} have the {key} {listing(found)}, but a variable of "
                "IODA has one. Bring them to one, or give them different fields."
            )
        labels[key] = "".join(found)
    return labels


def _names(labels: dict[str, dict[str, str]]) -> dict[str, str]:
    """The IODA variable for each field. Fields that JEDI would call alike keep their own names."""
    names = {
        field: jedi_name(field) or jedi_name(stated["standard_name"]) or field
        for field, stated in labels.items()
    }
    taken = list(names.values())
    return {
        field: _legal(name if taken.count(name) == 1 else field) for field, name in names.items()
    }


def _legal(name: str) -> str:
    if (
        "/" in name
        or "@" in name
        or name != name.strip()
        or not (name[:1].isalnum() or name[:1] == "_")
    ):
        raise ValueError(f"IODA cannot have a variable called {name!r}. Rename it.")
    return name


def _metadata(rows: Table) -> dict[str, _Metadata]:
    """The columns of the locations, by their names in MetaData and in the types that JEDI reads."""
    spellings = {"longitude": "lon", "latitude": "lat"}
    columns = {spellings.get(str(name), str(name)): name for name in rows.columns}
    if lacking := [name for name in ("lon", "lat") if name not in columns]:
        raise ValueError(f"IODA needs the columns {listing(lacking)}. Add them to the table.")
    if "time" not in columns:
        warn("The table has no time, and JEDI needs one. Add the column to use the file there.")
    found = {}
    for role, name in columns.items():
        if role in _OF_A_VALUE:
            continue
        values, units = rows.column(name), str(rows.columns[name].attrs.get("units", ""))
        if role == "time" or values.dtype.kind == "M":
            values, units = _seconds(role, values), _UNITS["time"]
        elif role in _UNITS:
            if (rule := conversion(units or _UNITS[role], _UNITS[role])) is None:
                raise ValueError(f"The {role} is in {units!r}. IODA needs it in {_UNITS[role]!r}.")
            values, units = (rows.numbers(name) * rule[0]).astype("f4"), _UNITS[role]
        elif values.dtype.kind in "iub" and role != "platform":
            values = values.astype("i4" if abs(values.astype(float)).max() < 2**31 - 9 else "i8")
        elif values.dtype.kind == "f" and role != "platform":
            values = values.astype("f4")
        else:
            which, distinct = pd.factorize(values)
            texts = [c.decode() if isinstance(c, bytes) else str(c) for c in distinct]
            values = np.array([*texts, ""], object)[which]
        # JEDI's converters and its marine operators have different names for the depth.
        for key in METADATA.get(role, (role,))[: 2 if role == "depth" else 1]:
            found[_legal(key)] = _Metadata(values, units)
    return found


def _seconds(name: str, times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "O":
        try:
            texts = ["NaT" if pd.isna(time) else time.isoformat() for time in times]
            times = np.array(texts, "M8[us]")
        except (AttributeError, ValueError):
            pass
    if times.dtype.kind != "M":
        raise ValueError(
            f"IODA needs dates of the usual calendar, but the column {name!r} has "
            f"{listing(times[:3])}. Convert it to datetime64."
        )
    seconds = (times + np.timedelta64(500, "ms")).astype("M8[s]").astype("i8")
    return np.where(np.isnat(times), DEFAULT_FILLS["i8"], seconds)
