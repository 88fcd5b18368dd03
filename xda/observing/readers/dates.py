"""Reading times as files spell them or count them from an epoch. All become UTC."""

import datetime
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.attributes import with_usual_spelling
from xda.accounting.contents import (
    CLOCK,
    LONGEST_TIME,
    as_numbers,
    epoch_ticks,
    is_absent,
    some_cells,
    spelled,
)
from xda.grids.times import in_calendar_of, is_dated
from xda.messages import keyword
from xda.observing.readers.names import DATE_PATTERN, role_by_name
from xda.observing.readers.numbers import Numbers, reads_as_number
from xda.observing.readers.records import Column, Records, Request

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?z?)?")
#: A date with underscores, as in WRF's 2016-03-01_06:15:00.
_IN_PARTS = re.compile(
    r"(\d{4})[-_](\d\d)[-_](\d\d)(?:_(\d\d)(?:[-_:.]?(\d\d)(?:[-_:.]?(\d\d))?)?)?"
)
#: A spreadsheet's day numbers from 1954 to 2064.
_SPREADSHEET_DAYS = (20_000, 60_000)


def _in_range(records: Records, numbers: Numbers, name: str, what: str, *limits: int) -> np.ndarray:
    values = numbers.read(name)
    broken = values > np.floor(values) if what in ("year", "month") else False
    if (wrong := (values < limits[0]) | (np.floor(values) > limits[1]) | broken).any():
        records.refuse(wrong, name, f"which is no {what}. Correct it.")
    return values


def _without_decimals(text: str) -> str:
    """A date or time such as 930.0, which some program saved as a number, as 930."""
    return match[1] if (match := re.fullmatch(r"(\d+)\.0", text)) else text


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("m8[us]")


def join_parts(records: Records, numbers: Numbers, names: list[str]) -> np.ndarray:
    """Dates from columns with the year, month and day, or with the year and day of the year."""
    if (short := numbers.read(names[0]) < 100).any():
        records.refuse(short, names[0], "which does not tell the century. Write the year in full.")
    months = 12 * (_in_range(records, numbers, names[0], "year", 100, 9999) - 1970)
    if by_month := len(names) == 3:
        months += _in_range(records, numbers, names[1], "month", 1, 12) - 1
    first = np.datetime64(0, "M") + months.astype("m8[M]")
    day = _in_range(records, numbers, names[-1], "day", 1, 31 if by_month else 366)
    times = first + _microseconds((day - 1) * 86400)
    if (wrong := times >= first + np.timedelta64(1 if by_month else 12, "M")).any():
        period = "month" if by_month else "year"
        records.refuse(wrong, names[-1], f"which is not a day of that {period}. Correct the date.")
    return times


def join_clock(records: Records, numbers: Numbers, names: list[str]) -> np.ndarray:
    """The time since midnight, from columns with the hour, and maybe the minute and second."""
    seconds = np.zeros(())
    scales = (("hour", 24, 3600), ("minute", 59, 60), ("second", 60, 1))
    for name, (what, highest, length) in zip(names, scales, strict=False):
        seconds = seconds + length * _in_range(records, numbers, name, what, 0, highest)
    return _microseconds(seconds)


def read_clock(records: Records, numbers: Numbers, name: str, fractions: bool) -> np.ndarray:
    """The time since midnight in UTC, from 9:30, from 930, or from `fractions` of a day."""
    column = records.columns[name]
    if column.values.dtype.kind == "m":
        return column.values
    which, distinct = pd.factorize(column.values)
    texts = [_without_decimals(spelled(cell).strip().lower()) for cell in distinct]
    texts = ["" if text in numbers.absent else text for text in texts]
    digits = 6 if "ss" in f"{name} {column.units}".lower() else 4
    seconds = np.array([*(_seconds(text, digits, fractions) for text in texts), np.nan])
    if (wrong := np.isinf(seconds)[which]).any():
        remedy = f"Correct it, or list it in {keyword('missing')}."
        records.refuse(wrong, name, f"which is no time of day. {remedy}")
    return _microseconds(seconds)[which]


def _seconds(text: str, digits: int, fractions: bool) -> float:
    """Seconds since midnight: NaN for an absent time of day, and infinity for a wrong one."""
    if not text:
        return np.nan
    if fractions and re.fullmatch(r"0|0?[.,]\d+", text):
        return round(float(text.replace(",", ".")) * 86400)
    if re.fullmatch(rf"[0-9]{{1,{digits}}}", text):
        text = ":".join(re.findall("..", text.zfill(digits)))
    if len(text) > LONGEST_TIME or (match := CLOCK.fullmatch(text)) is None:
        return np.inf
    hour, minute, second, half, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    within = 60 * int(minute) + float(second.replace(",", ".") or 0)
    if int(minute) > 59 or int(second[:2] or 0) > 60 or 3600 * hours + within > 86400:
        return np.inf
    ahead = 60 * int(zone[1:3] or 0) + int(zone[3:].lstrip(":") or 0)
    return 3600 * hours + within - 60 * (-ahead if zone[:1] == "-" else ahead)


def join_date_and_clock(date: Column, clock: Column) -> Column:
    """One column of text, from a column of dates and a column of times of day."""

    def join(day: object, time: object) -> str:
        if is_absent(day) or is_absent(time):
            return ""
        day = str(day)[:10] if date.values.dtype.kind == "M" else spelled(day)
        if match := _COMPACT.fullmatch(day):
            day = "-".join(match.groups()[:3])
        return f"{day} {spelled(time)}"

    return Column(np.array(list(map(join, date.values, clock.values)), object))


def _are_spreadsheet_days(records: Records, name: str, values: np.ndarray) -> bool:
    """Whether plain numbers look like a spreadsheet's day numbers, in a table with lon and lat."""
    roles = {role_by_name(key) for key in records.columns}
    if not records.tabular or records.columns[name].units or not {"lon", "lat"} <= roles:
        return False
    known, (first, last) = values[~np.isnan(values)], _SPREADSHEET_DAYS
    # A model's seconds are in that range too, but they are round.
    return bool(((known >= first) & (known <= last)).all() and (known % 300).any())


def _from_numbers(records: Records, numbers: Numbers, name: str, request: Request) -> np.ndarray:
    column, values = records.columns[name], numbers.read(name)
    if request.date_format == "number":
        return values
    if request.date_format == "excel":
        if (wild := abs(values) > 3e6).any():
            remedy = f"Leave out {keyword('date_format')}."
            records.refuse(wild, name, f"which is no spreadsheet's day. {remedy}")
        return np.datetime64("1899-12-30", "us") + np.rint(values * 86400).astype("m8[s]")
    if is_coded_time(column.attrs):
        times = with_dates(Column(values, column.attrs))
        if is_coded_time(times.attrs):
            raise ValueError(
                f"In {records.source}, {name!r} in {column.units!r} cannot be read as dates. Check "
                "its values, and write the units as in 'days since 2000-01-01'."
            )
        return times.values
    if column.units.lower() in ("", "s", "sec", "seconds", "ms", "utc") and (
        ticks := epoch_ticks(values[~np.isnan(values)])
    ):
        return np.datetime64(0, "us") + _microseconds(values / ticks)
    dated = re.search("dat[eoua]|fecha", name.lower())
    if (there := ~np.isnan(values)).any() and (
        dated or _are_spreadsheet_days(records, name, values)
    ):
        records.refuse(
            there,
            name,
            f"which is no date. If it is a spreadsheet's, give {keyword('date_format', 'excel')}. "
            f"If the state's times are such numbers too, give {keyword('date_format', 'number')}.",
        )
    return values


def _counts_from_1970(name: str, values: np.ndarray) -> bool:
    """Whether numbers are seconds since 1970. From 2027 on, those begin as old years do."""
    cells = some_cells(values)
    said = re.search("unix|epoch|posix", name.lower())
    return bool(
        epoch_ticks(as_numbers(cells)) and (said or not all(_is_hour(cell) for cell in cells))
    )


def _is_hour(text: str) -> bool:
    return bool(re.fullmatch(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d(\.0)?", text))


def _in_ordinary_calendar(dates: np.ndarray) -> np.ndarray:
    """Dates of the Julian calendar as datetime64, at the same instants. Others are unchanged."""
    if dates.dtype.kind != "O":
        return dates
    which, distinct = pd.factorize(dates)
    if not len(distinct) or distinct[0].calendar != "julian" or min(distinct).year < 1:
        return dates
    ordinary = [in_calendar_of(datetime.datetime(1970, 1, 1), date) for date in distinct]
    return np.array([*ordinary, "NaT"], "M8[us]")[which]


def read_times(records: Records, numbers: Numbers, name: str, request: Request) -> np.ndarray:
    """A column of times as dates. Plain numbers with no epoch stay numbers."""
    column = records.columns[name]
    values = column.values
    if is_dated(values) or values.dtype.kind == "m":
        return _in_ordinary_calendar(values)
    counted = request.date_format in ("excel", "number")
    if values.dtype.kind in "fiu" and request.date_format is None:
        counted = not _COMPACT.fullmatch(spelled(float(np.fmax.reduce(values, initial=0))))
    if counted or (request.date_format is None and _counts_from_1970(name, values)):
        return _from_numbers(records, numbers, name, request)
    which, distinct = pd.factorize(values)
    texts = [spelled(cell).strip().strip("'")[: LONGEST_TIME + 1] for cell in distinct]
    if request.date_format is None and texts and _without_decimals(texts[0]) != texts[0]:
        texts = list(map(_without_decimals, texts))
    given = np.array([text.lower() not in numbers.absent for text in texts], bool)
    present = [text for text, there in zip(texts, given, strict=True) if there]
    compact = present and " since " not in column.units and all(map(_COMPACT.fullmatch, present))
    if request.date_format is None and not compact and all(map(reads_as_number, present)):
        return _from_numbers(records, numbers, name, request)
    if request.dayfirst is None and "dayfirst" in column.attrs:
        request = replace(request, dayfirst=bool(column.attrs["dayfirst"]))
    elif request.dayfirst is None and re.fullmatch(DATE_PATTERN, column.units.lower()):
        request = replace(request, dayfirst=column.units.lower().startswith("dd"))
        texts = [text.replace(":", "-", column.units.count(":", 0, 10)) for text in texts]

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            records.refuse(np.append(bad, False)[which], name, problem)

    if request.date_format is not None:
        # Midnight may be written as the 24th hour of the day before.
        late = np.array([" 24:00" in text for text in texts], "m8[D]")
        times = _convert([t.replace(" 24:00", " 00:00") for t in texts], request.date_format) + late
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
                f"{keyword('dayfirst', True)} or {keyword('dayfirst', False)}.",
            )
        times[other] = best
    refuse(
        given & np.isnat(times),
        "which does not read as a date like the others. Correct it, or describe the spelling, as "
        f"in {keyword('date_format', '%d/%m/%y %H:%M')}.",
    )
    return np.append(times, np.array("NaT", times.dtype))[which]


def _convert(texts: list[str], spelling: str) -> np.ndarray:
    times = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
    return np.array(times.tz_localize(None), "M8[us]")


def _respell(text: str, dayfirst: bool, request: Request) -> str:
    """A date in ISO 8601, or an empty string if `text` cannot be read as a date."""
    text, clock = re.sub("[年月]", "-", text.lower()).replace("日", ""), "00:00"
    if match := _COMPACT.fullmatch(text) or _IN_PARTS.fullmatch(text):
        return "{}-{}-{}T{}:{}:{}".format(*match.groups("00"))
    if match := CLOCK.search(text):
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
    if not all(part.isdecimal() for part in parts):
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


def is_coded_time(attrs: Mapping[Hashable, object] | Mapping[str, object]) -> bool:
    """Whether a variable counts time from an epoch."""
    return " since " in str(attrs.get("units", ""))


def with_dates(column: Column) -> Column:
    """A column with its CF times decoded. Any other column comes back unchanged."""
    if column.values.dtype.kind not in "fiu" or not is_coded_time(column.attrs):
        return column
    which, distinct = pd.factorize(column.values)
    stated = with_usual_spelling(column.attrs)
    coding = {key: stated[key] for key in ("units", "calendar") if key in stated}
    coded = xr.Variable("obs", distinct if len(distinct) else [0], coding)
    try:
        with warnings.catch_warnings():
            # cftime objects to the year that Julian days count from.
            warnings.filterwarnings("ignore", "this date/calendar/year zero convention")
            dates = xr.coders.CFDatetimeCoder().decode(coded).values
    except (ValueError, OverflowError):
        return column
    absent = np.array([np.nan if dates.dtype.kind == "O" else "NaT"], dates.dtype)
    attrs = {key: value for key, value in column.attrs.items() if key not in coding}
    return Column(np.append(dates, absent)[which], attrs)
