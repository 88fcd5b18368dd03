"""Writing a table of observations as DART's obs_seq, in ASCII."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import Clock, is_dated
from xda.grids.units import conversion
from xda.messages import listing, warn
from xda.observing.quantities.finding import canonical
from xda.observing.readers.dart import sequence as dart
from xda.observing.table import Table

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_.-]{0,30}")
#: DART's usual copies and flags, for a table that has lost the long names of its columns.
_COPIES = re.compile(r"truth|(prior|posterior)_ensemble_(mean|spread|member_\d+)")
_FLAGS = {
    "data_qc": "Data QC",
    "quality_control": "Quality Control",
    "ncep_qc_index": "NCEP QC index",
    "gsi_quality_control": "GSI Quality Control",
    "dart_qc": "DART quality control",
}
#: The types whose records DART cannot read without lines of their own. It ignores letter case.
_WITH_METADATA = re.compile(
    r"GPSRO_REFRACTIVITY|(DOPPLER|HFRADAR)_RADIAL_VELOCITY|.*_(RADIANCE|TB|CO_RETRIEVAL)"
    r"|STREAM_FLOW|COSMOS_NEUTRON_INTENSITY|RAW_STATE_(1D_INTEGRAL|VAR_POWER)"
    r"|GOES_([CLI]WP_PATH|CWP_ZERO)|GEO_CO_(ASI|NAM|EUR)|TES_NADIR_OBS|HARMONIZED_SIF"
    r"|SLANT_GPS_VTEC",
    re.IGNORECASE,
)
#: The flag for unusable observations, above any threshold in use; and the records in one write.
_REJECTED, _BLOCK = 99.0, 2**14


def write_dart(obs: xr.Dataset, path: Path) -> None:
    """Write an obs_seq with a type for each field. Records keep their order, linked by time."""
    table = _placed(Table(obs))
    types, kind = _types(table)
    _to_dart_units(table)
    marine = np.array([False, *map(dart.is_marine, types)])[kind.clip(0)]
    location, place, down = _location(table, marine)
    days, seconds = np.divmod(_seconds(table), 86400)
    order = np.argsort(days * 86400 + seconds, kind="stable")
    before, after = np.full((2, table.count), -1)
    before[order[1:]], after[order[:-1]] = order[:-1] + 1, order[1:] + 1
    copies, flags = _copies(table)
    if (down != marine).any():
        flags[dart.DOWNWARD] = down.astype(float)
    numbers = [*copies.values(), *flags.values()]
    record = (" OBS {}\n" + " {}\n" * len(numbers) + " {} {} -1\nobdef\n" + location + "\n") + (
        " {}" * len(place) + "\nkind\n {}\n{} {} {}\n {}\n"
    )
    columns = [np.arange(1, table.count + 1), *numbers, before, after, *place, kind]
    columns += [_metadata(table), seconds, days, table.error_std**2]
    ends = (order[0] + 1, order[-1] + 1) if table.count else (-1, -1)
    header = [
        " obs_sequence",
        "obs_type_definitions",
        f" {len(types)}",
        *(f" {code} {name}" for code, name in enumerate(types, 1)),
        f" num_copies: {len(copies)} num_qc: {len(flags)}",
        f" num_obs: {table.count} max_num_obs: {table.count}",
        *copies,
        *flags,
        " first: {} last: {}".format(*ends),
    ]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in header)
        file.writelines(_records(record, columns))


def _records(record: str, columns: list[np.ndarray]) -> Iterator[str]:
    for start in range(0, len(columns[0]), _BLOCK):
        block = (column[start : start + _BLOCK] for column in columns)
        filled = (
            np.where(np.isfinite(c), c, dart.MISSING) if c.dtype.kind == "f" else c for c in block
        )
        yield "".join(map(record.format, *(column.tolist() for column in filled)))


def _coordinates(table: Table) -> list[str]:
    """The columns of the horizontal position."""
    for names in (["lon", "lat"], ["longitude", "latitude"], ["x", "y", "z"], ["x", "y"], ["x"]):
        if None not in (found := [table.find(name) for name in names]):
            return [str(name) for name in found]
    raise ValueError(
        f"DART needs lon and lat, or x with or without y and z, but the observations have "
        f"{listing(table.columns)}. Rename their position."
    )


def _placed(table: Table) -> Table:
    """Drop observations with no position, time or field, for which DART has no missing code."""
    if "time" not in table.columns or (
        not is_dated(table.column("time")[pd.notna(table.column("time"))][:1]) and table.count
    ):
        raise ValueError(
            "DART needs a date for each observation. Give the column time as dates, as in "
            "obs.assign(time=np.datetime64('2020-04-03T12:00'))."
        )
    keep = pd.notna(table.column("time")) & pd.notna(table.column("field"))
    for name in _coordinates(table):
        keep = keep & np.isfinite(table.numbers(name))
    if keep.all():
        return table
    warn(f"{(~keep).sum()} observations have no position, time or field, and were not written.")
    return table.part(np.flatnonzero(keep))


def _types(table: Table) -> tuple[list[str], np.ndarray]:
    """The types' names, and each observation's type number or minus its DART state index."""
    kind, names = np.zeros(table.count, int), list[str]()
    index = table.first_of(["state_index"], np.arange(table.count))
    for field, rows in table.fields.items():
        if field == "IDENTITY" and (index[rows] > 0).all():
            kind[rows] = -index[rows]
            continue
        if not _NAME.fullmatch(field) or field.upper() in map(str.upper, names):
            raise ValueError(
                f"The field {field!r} cannot name a type of DART's, which has up to 31 letters, "
                f"digits or underscores in any case. Rename it, as in field={{{field!r}: "
                "'FLOAT_TEMPERATURE'}."
            )
        names.append(field)
        kind[rows] = len(names)
    return names, kind


def _to_dart_units(table: Table) -> None:
    """Convert the types that DART knows to the units it expects, as the file states none."""
    for field, rows in table.fields.items():
        if (meaning := dart.meaning_of(field)) is None:
            continue
        saline = meaning.standard_name.endswith("salinity")
        table.convert(field, rows, meaning.units[0][0], saline=saline)
        kinds = ("potential", "conservative", "absolute")
        for stated in map(canonical, table.group("standard_name", rows)):
            if any((word in stated) != (word in meaning.standard_name) for word in kinds):
                raise ValueError(
                    f"The observations are {stated}, but DART takes {field} to be "
                    f"{meaning.standard_name}. Convert them, or choose another type with field=."
                )


def _in_units(table: Table, name: str, units: str) -> np.ndarray:
    values = table.first_of([name], np.arange(table.count))
    if not units or (found := table.find(name)) is None:
        return values
    stated = str(table.columns[found].attrs.get("units", units))
    if (rule := conversion(stated, units)) is None:
        raise ValueError(f"The {name} is in {stated!r}, but DART needs {units!r}. Convert it.")
    return values * rule[0]


def _location(table: Table, marine: np.ndarray) -> tuple[str, list[np.ndarray], np.ndarray]:
    """DART's kind of location, its coordinates, and where the metres are depths."""
    names = _coordinates(table)
    place = [table.numbers(name) for name in names]
    vertical, code = np.zeros(table.count), np.full(table.count, dart.NO_LEVEL)
    down = marine.copy()
    for name, units, meaning in (
        ("depth", "m", dart.METRES),
        ("pressure", "Pa", dart.PRESSURE),
        ("height", "m", dart.METRES),
        ("altitude", "m", dart.METRES),
        ("level", "", dart.LEVEL),
        ("scale_height", "", dart.SCALE_HEIGHT),
    ):
        values = _in_units(table, name, units)
        rows = (code == dart.NO_LEVEL) & np.isfinite(values)
        vertical[rows], code[rows] = values[rows], meaning
        down[rows] = name == "depth" if meaning == dart.METRES else down[rows]
    if (table.find("layer") is not None) and (code == dart.NO_LEVEL).any():
        warn("DART has no layers, so the column layer was not written. Give a depth or a level.")
    if names[0].lower() == "x":
        if len(names) < 3 and (code != dart.NO_LEVEL).any():
            raise ValueError("Beside x and y, DART's only vertical position is z. Rename it so.")
        return {1: "loc1d", 2: "loc2D", 3: "loc3Dxyz"}[len(names)], place, marine
    if (abs(place[1]) > 90).any():
        raise ValueError("Some latitudes are beyond 90°. Check that lon and lat are not swapped.")
    for field, rows in table.fields.items():
        if re.search("SURFACE|SFC|_SS[THS]$|_METER|_2M$|_10M$", field):
            code[rows] = np.where(code[rows] == dart.NO_LEVEL, dart.SURFACE, code[rows])
    # DART checks a surface observation's elevation against the model's terrain.
    heights = table.first_of(["station_height"], np.arange(table.count), "m")
    on_ground = ~np.isnan(heights) & ~down & np.isin(code, (dart.NO_LEVEL, dart.SURFACE))
    vertical[on_ground], code[on_ground] = heights[on_ground], dart.SURFACE
    return "loc3d", [np.radians(place[0] % 360 % 360), np.radians(place[1]), vertical, code], down


def _seconds(table: Table) -> np.ndarray:
    """Each observation's time in whole seconds since DART's epoch."""
    seconds = Clock("time of DART", np.array([dart.EPOCH])).measure(table.column("time"))
    if (seconds < 0).any():
        raise ValueError("DART's calendar begins in 1601, and some times are earlier. Move them.")
    return np.rint(seconds).astype(np.int64)


def _copies(table: Table) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    numeric = [str(name) for name, column in table.columns.items() if column.dtype.kind in "fiu"]
    copies = {"observation": table.value}
    flags = {}
    for name in numeric:
        stated = str(table.columns[name].attrs.get("long_name", ""))
        if stated.startswith(dart.COPY) or _COPIES.fullmatch(name):
            label = stated.partition(dart.COPY)[2] or name.replace("_", " ")
            copies[label] = table.numbers(name)
        elif stated.startswith(dart.FLAG) or name in _FLAGS:
            flags[stated.partition(dart.FLAG)[2] or _FLAGS[name]] = table.numbers(name)
    # DART looks for the provider's flag in the first place.
    flags = dict(sorted(flags.items(), key=lambda item: item[0] == _FLAGS["dart_qc"]))
    if not flags.keys() - {_FLAGS["dart_qc"]}:
        flags = {"Data QC": np.zeros(table.count)} | flags
    first = next(iter(flags))
    flags[first] = np.where(
        table.present, np.nan_to_num(flags[first]), np.fmax(flags[first], _REJECTED)
    )
    return copies, flags


def _metadata(table: Table) -> np.ndarray:
    lines = np.full(table.count, "", object)
    if "dart_metadata" in table.columns:
        lines[:] = [
            f"{c}\n" if isinstance(c, str) and c else "" for c in table.column("dart_metadata")
        ]
    lacking = [
        field
        for field, rows in table.fields.items()
        if _WITH_METADATA.fullmatch(field) and not all(lines[rows])
    ]
    if lacking:
        warn(
            f"DART cannot read {listing(lacking)} without each record's own lines, which the "
            "column dart_metadata should hold. Take them from an obs_seq in ASCII."
        )
    return lines
