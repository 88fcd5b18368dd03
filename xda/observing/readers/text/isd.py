"""Reading NOAA's Integrated Surface Database (ISD): as CSV, in fixed columns, or as ISD-Lite."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from xda.messages import keyword
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import Column, Records, Request, find_name
from xda.observing.readers.unpack import Source
from xda.observing.table import column_keyword


class _Element(NamedTuple):
    """A measured quantity: the `part` of a `group` with its number. The next part is its flag."""

    group: str
    part: int
    digits: int
    divisor: int
    units: str
    standard_name: str


_ELEMENTS = {
    "TMP": _Element("TMP", 0, 4, 10, "degC", "air_temperature"),
    "DEW": _Element("DEW", 0, 4, 10, "degC", "dew_point_temperature"),
    "SLP": _Element("SLP", 0, 5, 10, "hPa", "air_pressure_at_mean_sea_level"),
    "wind_direction": _Element("WND", 0, 3, 1, "degree", "wind_from_direction"),
    "wind_speed": _Element("WND", 3, 4, 10, "m s-1", "wind_speed"),
    "CIG": _Element("CIG", 0, 5, 1, "m", ""),
    "VIS": _Element("VIS", 0, 6, 1, "m", "visibility_in_air"),
    "station_pressure": _Element("MA1", 2, 5, 10, "hPa", "surface_air_pressure"),
}
#: The widths of the parts of each group, in the order of a record from its 61st character.
_GROUPS = {"WND": (3, 1, 1, 4, 1), "CIG": (5, 1, 1, 1), "VIS": (6, 1, 1, 1)}
_GROUPS |= dict.fromkeys(("TMP", "DEW", "SLP"), (5, 1))
_RECORD = re.compile(r"\d{4}\w{6}\d{17}.[-+]\d{5}[-+]\d{6}.{5}[-+]\d{4}.{54}")
_LITE = re.compile(r"\d{4}( [ \d]\d){3}( [- \d]{4}\d){8}\r?(\n|$)")
_LITE_COLUMNS = ("TMP", "DEW", "SLP", "wind_direction", "wind_speed")


def is_isd_table(headings: Sequence[str]) -> bool:
    """Whether a table has the headings of ISD's CSV form."""
    names = {heading.upper() for heading in headings}
    return {"STATION", "DATE"} <= names and bool(_GROUPS.keys() & names)


def is_isd(start: str) -> bool:
    """Whether a file that begins with `start` is ISD in fixed columns."""
    return bool(_RECORD.match(start.lstrip()))


def is_isd_lite(start: str) -> bool:
    """Whether a file that begins with `start` is ISD-Lite."""
    return bool(_LITE.match(start.lstrip()))


def refine(records: Records, request: Request, above: Sequence[str] = ()) -> Records:
    """The observations of the chosen element, unpacked from its group and scaled, with flags."""
    columns, found = {name.upper(): column for name, column in records.columns.items()}, {}
    for name, element in _ELEMENTS.items():
        cells = as_text(columns.get(element.group, Column(np.zeros(0))).values)
        if any(re.match(r"[-+]?\d{3,6},\w(,|$)", str(cell)) for cell in cells):
            found[name] = element
    if not found:
        return records
    records = replace(records, columns=dict(columns))
    for name, element in found.items():
        which, distinct = pd.factorize(as_text(records.columns[element.group].values))
        pattern = rf"(?:[^,]*,){{{element.part}}}([-+]?\d{{{element.digits}}}),(\w)(?:,.*)?"
        matches = [re.fullmatch(pattern, cell) for cell in distinct]
        if (wrong := np.array([*(match is None for match in matches), False])[which]).any():
            records.refuse(wrong, element.group, "which is not as ISD writes it. Fetch it again.")
        numbers = np.array([*(float(match[1]) for match in matches if match), np.nan])
        numbers[numbers == 10**element.digits - 1] = np.nan
        flags = np.array([*(match[2] for match in matches if match), np.nan], object)
        columns[name] = _column(element, numbers[which])
        columns[f"{name}_flag"] = Column(
            flags[which], {"flags": name, "scheme": "isd", "text": True}
        )
    for name, column in columns.items():
        if re.fullmatch(r"[A-Z]{2}\d|WND|STATION|SOURCE|CALL_SIGN", name):
            columns[name] = Column(as_text(column.values), {"text": True})
    if "QUALITY_CONTROL" in columns:
        # It names the process that set the flags, and is none itself.
        columns["QUALITY_CONTROL"] = columns["QUALITY_CONTROL"].described(
            flags="SOURCE", scheme="isd"
        )
    columns["platform"] = columns["STATION"]
    value = request.choose_value(columns, list(found))
    if columns[value].attrs.get("text"):
        raise ValueError(
            f"{value!r} in {records.source} is a group of several codes. Give {keyword('value')} "
            f"as one of {', '.join(found)}."
        )
    return replace(records, columns=columns, value=value).with_values()


def _column(element: _Element, numbers: np.ndarray) -> Column:
    attrs = {"units": element.units, "standard_name": element.standard_name, "complete": True}
    return Column(numbers / element.divisor, attrs)


def _lines(source: Source, request: Request, form: re.Pattern[str]) -> tuple[list[str], np.ndarray]:
    """The lines of an ISD file and their numbers. Each must match the pattern `form`."""
    text = as_utf8(source, request.encoding).decode().split("\n")
    lines = {number: line.strip() for number, line in enumerate(text, 1) if line.strip()}
    for number, line in lines.items():
        if not form.match(line):
            raise ValueError(
                f"{source.name}, line {number}: {line[:40]!r} is not a whole ISD record. "
                "Fetch the file again."
            )
    return list(lines.values()), np.array(list(lines), int)


def read_isd(source: Source, request: Request) -> Records:
    """Read ISD's fixed columns: the control and mandatory sections, and the station pressure."""
    lines, numbers = _lines(source, request, _RECORD)

    def cut(start: int, stop: int) -> np.ndarray:
        return np.array([line[start:stop] for line in lines], object)

    def scaled(start: int, stop: int, divisor: int) -> Column:
        values = cut(start, stop).astype(float)
        return Column(np.where(values == 10 ** (stop - start - 1) - 1, np.nan, values / divisor))

    columns = {
        "STATION": Column(cut(4, 15)),
        "DATE": Column(cut(15, 27)),
        "LATITUDE": scaled(28, 34, 1000),
        "LONGITUDE": scaled(34, 41, 1000),
        "REPORT_TYPE": Column(cut(41, 46)),
        "ELEVATION": scaled(46, 51, 1),
    }
    start = 60
    for group, widths in _GROUPS.items():
        cells = cut(start, start := start + widths[0])
        for width in widths[1:]:
            cells = cells + "," + cut(start, start := start + width)
        columns[group] = Column(cells)
    extra = (line[105:].partition("REM")[0] for line in lines)
    matches = (re.search(r"MA1(\d{5})(\w)(\d{5})(\w)", text) for text in extra)
    columns["MA1"] = Column(np.array([",".join(m.groups()) if m else "" for m in matches], object))
    return refine(Records(source.name, columns, lines=numbers, tabular=True), request)


def read_isd_lite(source: Source, request: Request) -> Records:
    """Read one station's hourly observations. The caller must give its position."""
    if not all(find_name(key, request.columns) for key in ("lon", "lat")):
        lon, lat = (column_keyword(key, blank="VALUE") for key in ("lon", "lat"))
        raise ValueError(
            f"{source.name} is ISD-Lite, which does not state where its station is. Give "
            f"{lon} and {lat} as numbers. NOAA's isd-history.csv lists them."
        )
    lines, numbers = _lines(source, request, _LITE)
    cells = np.array([line.split()[:9] for line in lines], object)
    columns = {n: Column(cells[:, i]) for i, n in enumerate(("year", "month", "day", "hour"))}
    values = pd.DataFrame(cells[:, 4:], columns=_LITE_COLUMNS).apply(pd.to_numeric, errors="coerce")
    values = values.mask(values == -9999)
    # A calm has the direction 0, and a north wind 360.
    values["wind_direction"] = values["wind_direction"].mask(values["wind_direction"] == 0)
    columns |= {name: _column(_ELEMENTS[name], values[name].to_numpy(float)) for name in values}
    if station := re.search(r"(\w{6})-(\d{5})-\d{4}[^/]*$", source.name):
        columns["platform"] = Column(
            np.full(len(lines), station[1] + station[2], object), {"text": True}
        )
    value = request.choose_value(columns, list(_LITE_COLUMNS))
    return Records(source.name, columns, value, numbers).with_values()
