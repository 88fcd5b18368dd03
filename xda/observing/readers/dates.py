"""Times as files spell them. All become UTC."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import is_dated
from xda.observing.readers.numbers import Numbers, is_absent, reads_as_number
from xda.observing.readers.records import Column, Records, Request

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[\s,t]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?"
    r"\s*(?:z|utc|gmt)?\s*([-+]\d\d(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?z?)?")
_PARTS = (
    *("year|yyyy|yy|yr", "month|mo|mon|mm", "day|dd|dy"),
    *("hour|hh|hr", "minute|min|mn|mm", "second|sec|ss"),
)


def split_time(names: list[str]) -> list[str]:
    """The columns that hold the year, month, day and so on, or none."""
    found: list[str] = []
    for pattern in _PARTS:
        match = [n for n in names if re.fullmatch(pattern, n.lower()) and n not in found]
        if not match:
            break
        found.append(match[0])
    return found if len(found) >= 3 else []


def join_parts(records: Records, numbers: Numbers, names: list[str]) -> np.ndarray:
    """Times from the columns of `split_time`."""
    keys = ("year", "month", "day", "hour", "minute", "second")
    parts = pd.DataFrame({key: numbers.read(n) for key, n in zip(keys, names, strict=False)})
    if (short := parts["year"].to_numpy() < 100).any():
        records.refuse(short, names[0], "which does not tell the century. Write the year in full.")
    whole = parts.notna().all(axis=1).to_numpy()
    times = pd.to_datetime(parts[whole], errors="coerce").reindex(parts.index).to_numpy()
    for name, key, limit in zip(names[1:], keys[1:], (12, 31, 24, 59, 60), strict=False):
        if (wrong := ((parts[key] < 0) | (parts[key] > limit)).to_numpy()).any():
            records.refuse(wrong, name, f"which is no {key}. Correct it.")
    if (wrong := whole & np.isnat(times)).any():
        records.refuse(wrong, names[2], "which is not a day of that month. Correct the date.")
    return times


def join_date_and_clock(date: Column, clock: Column) -> Column:
    """One column from a date and a time of day."""

    def join(day: object, time: object) -> str:
        if is_absent(day) or is_absent(time):
            return ""
        day = str(day)[:10] if date.values.dtype.kind == "M" else str(day)
        if match := _COMPACT.fullmatch(day):
            day = "-".join(match.groups()[:3])
        return f"{day} {time}"

    return Column(np.array(list(map(join, date.values, clock.values)), object))


def is_time_of_day(column: Column) -> bool:
    """Whether a column tells the hour but not the day."""
    first = next((cell for cell in column.values if not is_absent(cell)), "")
    return bool(_CLOCK.fullmatch(str(first).strip().lower()))


def read_times(records: Records, numbers: Numbers, name: str, request: Request) -> np.ndarray:
    """A column as dates or, if it holds plain numbers with no epoch, as those."""
    column = records.columns[name]
    values = column.values
    if is_dated(values) or values.dtype.kind == "m":
        return values
    which, distinct = pd.factorize(values)
    texts = [
        f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
        for cell in distinct
    ]
    given = np.array([text.lower() not in numbers.absent for text in texts], bool)
    present = [text for text, there in zip(texts, given, strict=True) if there]
    if request.date_format == "excel":
        seconds = np.rint(numbers.read(name) * 86400)
        return np.datetime64("1899-12-30", "us") + seconds.astype("m8[s]")
    if request.date_format is None and all(map(reads_as_number, present)):
        if " since " in column.units:
            coded = xr.Dataset({"time": ("obs", numbers.read(name), dict(column.attrs))})
            return xr.decode_cf(coded)["time"].values
        if not present or not all(map(_COMPACT.fullmatch, present)):
            if present and "date" in name.lower():
                problem = "which is no date. If it is a spreadsheet's, give date_format='excel'."
                records.refuse(np.append(given, False)[which], name, problem)
            return numbers.read(name)

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            records.refuse(np.append(bad, False)[which], name, problem)

    if request.date_format is not None:
        times = _convert(texts, request.date_format)
        refuse(given & np.isnat(times), f"which does not fit {request.date_format!r}.")
        return np.append(times, np.array("NaT", times.dtype))[which]
    # pandas would also take a bare year or 2020.5 for a date.
    times = _convert([t if re.match(r"\d{4}-\d\d-\d\d", t) else "" for t in texts], "ISO8601")
    if (other := np.flatnonzero(given & np.isnat(times))).size:
        readings = {
            order: _convert([_respell(texts[i], order, request) for i in other], "ISO8601")
            for order in ((True, False) if request.dayfirst is None else (request.dayfirst,))
        }
        best = min(readings.values(), key=lambda found: np.isnat(found).sum())
        if len(readings) == 2 and not any(np.isnat(found).any() for found in readings.values()):
            unsure = np.zeros(len(texts), bool)
            unsure[other] = readings[True] != readings[False]
            refuse(
                unsure,
                "which is ambiguous: the day or the month may come first. Say which with "
                "dayfirst=True or dayfirst=False.",
            )
        times[other] = best
    refuse(
        given & np.isnat(times),
        "which does not read as a date like the others. Correct it, or describe the spelling, as "
        "in date_format='%d/%m/%y %H:%M'.",
    )
    return np.append(times, np.array("NaT", times.dtype))[which]


def _convert(texts: list[str], spelling: str) -> np.ndarray:
    times = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
    return np.array(times.tz_localize(None), "M8[us]")


def _respell(text: str, dayfirst: bool, request: Request) -> str:
    """`text` in ISO 8601, or an empty string."""
    text, clock = text.lower(), "00:00"
    if match := _COMPACT.fullmatch(text):
        return "{}-{}-{}T{}:{}:{}".format(*match.groups("00"))
    if match := _CLOCK.search(text):
        hour, minute, second, half, zone = match.groups("")
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        clock = f"{hours:02}:{minute}:{second.replace(',', '.') or '00'}{zone}"
        text = text[: match.start()]
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th)\b", "", text)
    parts = re.findall(r"\d+|[a-z]+", text)
    if len(parts) != 3 or not re.fullmatch(r"[\w\s,./-]+", text):
        return ""
    named = [i for i, part in enumerate(parts) if part[:3] in _MONTHS]
    if named:
        parts[named[0]] = str(_MONTHS.index(parts[named[0]][:3]) + 1)
    if not all(part.isdigit() for part in parts):
        return ""
    if len(parts[0]) == 4:
        year, month, day = parts
    else:
        if named:
            dayfirst = named[0] == 1
        elif "." in text and request.dayfirst is None:
            dayfirst = True  # wherever dates have full stops, the day comes first
        (day, month), year = parts[:2] if dayfirst else parts[1::-1], parts[2]
        if len(year) == 2 and (named or request.dayfirst is not None):
            year = f"{19 if int(year) >= 69 else 20}{year}"
    return f"{year}-{month:0>2}-{day:0>2}T{clock}" if len(year) == 4 else ""
