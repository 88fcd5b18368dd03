"""Finding the columns that give the time, joining them, and applying a stated time zone."""

import contextlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.contents import as_numbers, kind_of_time, some_cells
from xda.accounting.ledger import enter
from xda.accounting.topics import Topic, heading_words, topic_of
from xda.grids.times import is_dated
from xda.messages import keyword, listing, warn
from xda.observing.readers import dates
from xda.observing.readers.names import role_by_name
from xda.observing.readers.numbers import Numbers, as_text, holds_numbers
from xda.observing.readers.records import Column, Records, Request, plain
from xda.observing.table import IMPLIED, TIME_SPAN, column_keyword

_YEAR = "year|yyyy|yy|yr|jaar|jahr|ann[ée]e|a[ñn]o|anno|år"
_DAY = (
    _YEAR,
    "month|mo|mon|mm|maand|monat|mois|m[eêé]s|mese",
    "day|dd|dy|dag|tag|jour|d[ií]a|giorno",
)
_DAY_OF_YEAR = (_YEAR, "doy|yday|jday|day_?of_?year|julian_?day|year_?day")
_CLOCK = (
    "(hour|hh|hr|uur|stunde|heure|h?ora)(_utc)?",
    "minute|min|mn|mm|minuut|minuto",
    "second|sec|ss|seconde|sekunde|segundo",
)
_PACKED_CLOCK = r"(time_?)?[(\[]?(hh:?mm(:?ss)?|hrmn)[)\]]?(_utc)?"
#: Headings that mean a date or a time only above cells that look so. A datum may be WGS84.
_OTHER_WORDS = re.compile(
    r"((datum|dat[aoe]|fecha|päivä(määrä)?|tarih|дата|日期|日付|날짜|dátum|zeitstempel|zeitpunkt"
    r"|horodatage|tijd(stip)?|(uhr)?zeit|heure|h?ora|tid(spunkt)?|klokkeslett|aika|czas|godzina|čas"
    r"|saat|время|时间|時間|時刻|시간|time|sample|obs|mess|meet|utc|gmt|y|et|en|und)[_/]?|\(utc\))+"
)
_SAYS_TIME = re.compile(
    r"time|date|epoch|unix|stamp|valid|utc|zeit|datum|fecha|tijd|start|end|begin"
)
#: Words of a heading that make it the time of something other than the measurement.
_OF_AN_EVENT = re.compile(
    r"creat|updat|modif|instal|deploy|process|receiv|issu|calib|launch|last|first|analy|load|enter"
    r"|gps|j2000|tai|birth|expir|publi|retriev|since|ref|init|max|min|gust|peak|rise|set\b"
)
_EDGES = (r"start|begin|\bfrom\b", r"\bend|end\b|stop|\bto\b|until")
#: Hours ahead of UTC, for the abbreviations that have one meaning. CST, IST and BST have several.
_HOURS: dict[str, float] = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "CET": 1,
    "MEZ": 1,
    "MET": 1,
    "CEST": 2,
}
_HOURS |= {"MESZ": 2, "EET": 2}
_HOURS |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11}
_HOURS |= {"NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7}
_HOURS |= {"MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4}
_OFFSET = r"(?:UTC|GMT) ?([-+])([01]?[0-9])(?::?([0-5][0-9]))?"
_UNCLEAR = r"LOCAL(?:[ _]TIME)?|LST|LDT|LT|[ABCI]ST|[CEMP]T|[A-Z]+/[A-Z_]+"
_ZONE = re.compile(rf"(?:^|[ _,(\[]+)({_OFFSET}|{'|'.join(_HOURS)}|{_UNCLEAR})[)\]]?$", re.I)
_OWN_OFFSET = re.compile(r":\d\d(\.\d+)? ?(z|utc|gmt|[-+]\d\d(:?\d\d)?)$", re.I)


def _named(patterns: tuple[str, ...], names: list[str]) -> list[str]:
    """The column that matches each of `patterns` in turn, up to the first that has no match."""
    found: list[str] = []
    for pattern in patterns:
        match = [n for n in names if re.fullmatch(pattern, plain(n)) and n not in found]
        if not match:
            break
        found.append(match[0])
    return found


def _day_parts(names: list[str]) -> list[str]:
    options = ((_named(patterns, names), patterns) for patterns in (_DAY, _DAY_OF_YEAR))
    return next((found for found, patterns in options if len(found) == len(patterns)), [])


def _packed_clock(records: Records, names: list[str]) -> str | None:
    labels = [(name, plain(name)) for name in names]
    # Beside a column of hours, one that only has such units is the time of something else.
    if not _named(_CLOCK[:1], names):
        labels += [(name, records.columns[name].units.lower()) for name in names]
    return next((name for name, label in labels if re.fullmatch(_PACKED_CLOCK, label)), None)


def time_parts(records: Records, dated: bool) -> list[str]:
    """The columns that hold a part of the time, such as the hour. `dated`: one holds the date."""
    names = list(records.columns)
    if not (day := _day_parts(names)) and not dated:
        return []
    rest = [name for name in names if name not in day]
    return [*day, *_named(_CLOCK, rest), *filter(None, [_packed_clock(records, rest)])]


def _contents(column: Column) -> str:
    """What a column's cells look like: "date" (maybe with the hour), "clock", or "" for neither."""
    return kind_of_time(column.values).removesuffix("epoch")


def roles_in_other_words(records: Records, taken: set[str]) -> dict[str, str]:
    """The columns of the date and time whose headings are not English, or include a zone."""
    found: dict[str, str] = {}
    for name, column in records.columns.items():
        stem, zone = split_zone(name)
        zoned = hours_ahead(zone) is not None
        word = plain(stem if zoned else name)
        english = role_by_name(word) in ("date", "time")
        if zoned if english else len(word) < 40 and word != "y" and _OTHER_WORDS.fullmatch(word):
            contents = _contents(column)
            numeric = holds_numbers(column.values) and not column.units
            if contents == "date" or (numeric and word in ("datum", "fecha", "dato")):
                if not {"date", "time"} & taken or ("date" not in taken and _is_clock(records)):
                    found.setdefault("date", name)
            elif contents == "clock" or (numeric and re.fullmatch(r"tijd|(uhr)?zeit|tid", word)):
                found.setdefault("time", name)
    dated = "date" in {*found, *taken} or _day_parts(list(records.columns))
    return {role: name for role, name in found.items() if dated and role not in taken}


def _is_clock(records: Records) -> bool:
    """Whether the column called time tells only the hour."""
    return any(plain(n) == "time" and _contents(c) == "clock" for n, c in records.columns.items())


def read_time(
    records: Records, numbers: Numbers, roles: dict[str, str], request: Request
) -> tuple[dict[str, object], set[str]]:
    """The columns that tell each observation's time in UTC, and the further ones that they took."""
    times, pieces = _in_utc(records, numbers, roles, request)
    found: dict[str, object] = {} if times is None else {"time": times}
    used = {*roles.values(), *pieces} - {roles.get("date")}
    unused = [name for name in records.columns if name not in used]
    if times is None:
        # These columns ride along too, so they are not among the pieces.
        with contextlib.suppress(ValueError):
            found = _by_contents(records, numbers, unused, request)
    elif times.dtype.kind == "M" and "time" not in request.columns:
        found = _up_to_end(records, numbers, times, unused, request) or found
    _doubt_next_piece(records, pieces, unused)
    if request.date_format != "number" and (records.tabular or "time" not in found):
        _warn_of_unused(records, found.get("time"), unused)
    return found, pieces


def _doubt_next_piece(records: Records, pieces: set[str], unused: list[str]) -> None:
    """Warn if the column after the pieces of a time looks like the next piece, by its numbers."""
    names = list(records.columns)
    last = max(map(names.index, pieces), default=len(names))
    name = names[last + 1] if last + 1 < len(names) else ""
    if (
        name not in unused
        or records.columns[name].units
        or topic_of(name, {}) not in (None, Topic.TIME)
    ):
        return
    for piece, before, most in (
        ("hour", (_DAY[2], _DAY_OF_YEAR[1]), 24),
        ("minute", _CLOCK[:1], 59),
    ):
        if any(re.fullmatch(pattern, plain(names[last])) for pattern in before):
            numbers = as_numbers(some_cells(records.columns[name].values))
            if numbers.any() and np.isin(numbers, range(most + 1)).all():
                warn(
                    f"In {records.source}, {name!r} follows the pieces of the time and looks like "
                    f"its {piece}, but was not used. If it is that, call it {piece!r}."
                )


def _in_utc(
    records: Records, numbers: Numbers, roles: dict[str, str], request: Request
) -> tuple[np.ndarray | None, set[str]]:
    times, pieces = _as_written(records, numbers, roles, request)
    if records.tabular and times is not None and times.dtype.kind == "M":
        named = [roles[role] for role in ("time", "hhmm", "date") if role in roles]
        # A date beside a whole time went into nothing, so its zone does not count.
        whole = "time" in roles and roles["time"] not in pieces
        times = in_utc(records, times, named[:1] if whole else [*named, *sorted(pieces)])
    return times, pieces


def _by_contents(
    records: Records, numbers: Numbers, names: list[str], request: Request
) -> dict[str, object]:
    """The time from the one column that holds dates, or from a start and an end."""
    looks = {
        n: kind_of_time(records.columns[n].values) for n in names if _SAYS_TIME.search(n.lower())
    }
    looks = {n: look for n, look in looks.items() if look and not _OF_AN_EVENT.search(n.lower())}
    days, clocks = (
        [n for n in looks if (looks[n] == "clock") == is_clock] for is_clock in (False, True)
    )
    starts, ends = ([n for n in days if re.search(e, heading_words(n))] for e in _EDGES)

    def read(roles: dict[str, str]) -> np.ndarray:
        times = _in_utc(records, numbers, roles, request)[0]
        assert times is not None
        enter(records.source, dict.fromkeys(roles.values(), "read as time"))
        return times

    if len(days) == 2 and len(starts) == len(ends) == 1 and starts != ends and not clocks:
        return _period(read({"date": starts[0]}), read({"date": ends[0]}), records.columns[ends[0]])
    if len(days) == 1 and len(clocks) < 2 and not (starts or ends):
        return {"time": read({"date": days[0]} | ({"time": clocks[0]} if clocks else {}))}
    return {}


def _up_to_end(
    records: Records, numbers: Numbers, times: np.ndarray, names: list[str], request: Request
) -> dict[str, object]:
    """The periods that begin at `times`, if a column such as time_end tells where they end."""
    ends = [
        name
        for name in names
        if re.fullmatch(r"((date|time|datetime) )+end|end( (date|time))+", heading_words(name))
        and kind_of_time(records.columns[name].values) == "date"
    ]
    if len(ends) != 1 or any(re.search(_EDGES[0], heading_words(name)) for name in names):
        return {}
    end = _in_utc(records, numbers, {"date": ends[0]}, request)[0]
    # One end for several times is that of a deployment or a campaign.
    if end is None or len(pd.unique(end)) < len(pd.unique(times)) or pd.isna(end).any():
        return {}
    enter(records.source, {ends[0]: "read as the end of each period"})
    return _period(times, end, records.columns[ends[0]])


def _period(start: np.ndarray, end: np.ndarray, written: Column) -> dict[str, object]:
    """The middle and the length of each period, whose `end` was `written` in a column."""
    days = [edge.astype("M8[D]") == edge for edge in (start, end)]
    with_clock = written.values.dtype.kind != "M" and any(
        re.search(r":|\d{10}", cell) for cell in some_cells(written.values)
    )
    to_the_first = (end.astype("M8[M]") == end).all() and (end > start).all()
    next_begins = np.isin(end, start).any() and (end > start).all()
    # Whole days, such as 1 June to 31 August, include the last.
    if np.all(days) and not ((with_clock and (end > start).all()) or to_the_first or next_begins):
        end = end + np.timedelta64(1, "D")
    if (end < start).any():
        return {}
    span = xr.Variable("obs", (end - start).astype("m8[s]"), {IMPLIED: 1})
    return {"time": start + (end - start) / 2, TIME_SPAN: span}


def _as_written(
    records: Records, numbers: Numbers, roles: dict[str, str], request: Request
) -> tuple[np.ndarray | None, set[str]]:
    """The times before any zone is applied, and the columns that they were joined from."""
    columns, time, date = records.columns, roles.get("time"), roles.get("date")
    free = [name for name in columns if name not in roles.values()]
    parts = [] if date else _day_parts(free)
    if not (date or parts):
        return dates.read_times(records, numbers, time, request) if time else None, set()
    free = [name for name in free if name not in parts]
    clock = roles.get("hhmm") or _packed_clock(records, [*filter(None, [time]), *free])
    if date and (partner := clock or time) and re.search("%[HIX]", str(request.date_format)):
        joined = dates.join_date_and_clock(columns[date], columns[partner])
        records = replace(records, columns=columns | {partner: joined})
        return dates.read_times(records, numbers, partner, request), {partner}
    if time and time != clock and (clock or not _is_time_of_day(records, time, date, request)):
        # A time with a date of its own beats the other columns.
        return dates.read_times(records, numbers, time, request), set()
    if date:
        days = dates.read_times(records, numbers, date, request)
    else:
        days = dates.join_parts(records, numbers, parts)
    return _with_time_of_day(numbers, days, parts, clock or time, free)


def _is_time_of_day(records: Records, time: str, date: str | None, request: Request) -> bool:
    """Whether the column `time` tells only the time of day. Plain numbers are refused."""
    column = records.columns[time]
    contents = _contents(column)
    if contents == "clock" or (date and request.date_format == "excel"):
        return True
    if date and not (contents or column.units) and holds_numbers(column.values):
        raise ValueError(
            f"{records.source} has a {date!r}, and a {time!r} of plain numbers. If 930 is half "
            f"past nine, give {column_keyword('hhmm', time)}. Or say how the two read together, as "
            f"in {keyword('date_format', '%Y-%m-%d %H')}."
        )
    return False


def _with_time_of_day(
    numbers: Numbers, days: np.ndarray, parts: list[str], clock: str | None, free: list[str]
) -> tuple[np.ndarray, set[str]]:
    """Add to `days` the time in the column `clock`, or else any hours among the `free` columns.

    The columns that were used come second. They include the `parts` that the days were joined from.
    """
    if days.dtype.kind != "M":
        return days, set()
    records, midnight = numbers.records, days.astype("M8[D]")
    timed = (days > midnight).any()
    if clock is not None:
        fractions = numbers.request.date_format == "excel"
        times = midnight + dates.read_clock(records, numbers, clock, fractions=fractions)
        if timed and (clash := abs(times - days) >= np.timedelta64(1, "m")).any():
            records.refuse(clash, clock, "but the date has another time of day. Drop one of them.")
        return times.astype("M8[us]"), {*parts, clock}
    pieces = [] if timed else _named(_CLOCK, free)
    # HR is also the relative humidity, in French and Spanish.
    if not parts and pieces[:1] in (["HR"], ["hr"]) and (numbers.read(pieces[0]) > 24).any():
        pieces = []
    if pieces and _contents(records.columns[pieces[0]]) == "clock":
        hours = dates.read_clock(records, numbers, pieces[0], fractions=False)
        return days + hours, {*parts, pieces[0]}
    return days + dates.join_clock(records, numbers, pieces), {*parts, *pieces}


def _warn_of_unused(records: Records, times: object, unused: list[str]) -> None:
    """Warn of columns that seem to tell more of the time than the table has."""
    dated = isinstance(times, np.ndarray) and is_dated(times)
    if dated and (times.dtype.kind != "M" or (times > times.astype("M8[D]")).any()):  # type: ignore[attr-defined]
        return
    timely = (
        n
        for n in unused
        if topic_of(n, records.columns[n].attrs, records.columns[n].values) is Topic.TIME
    )
    looks = {name: kind_of_time(records.columns[name].values) for name in timely}
    day, clock = (next((n for n in looks if looks[n] == kind), None) for kind in ("date", "clock"))
    clock = clock or (next(iter(_named(_CLOCK[:1], unused)), None) if dated else None)
    if times is None and not (day or clock):
        day = next(iter(looks), None)
    if not (dated or day) and times is not None and (parts := _day_parts(unused)):
        warn(
            f"The times are plain numbers, beside a date in {listing(parts)}. If 930 is half past "
            f"nine, name their column with {column_keyword('hhmm')}. To keep them, give "
            f"{keyword('date_format', 'number')}."
        )
    elif dated and clock:
        warn(
            f"The times are all at midnight, but {clock!r} looks like a time of day. If it is, in "
            f"UTC, name both columns, as in {column_keyword('date', 'day')}, "
            f"{column_keyword('time', clock)}."
        )
    elif not dated and (day or clock):
        named = {"date": day, "time": clock} if day and clock else {"time": day or clock}
        remedy = ", ".join(column_keyword(role, name) for role, name in named.items())
        warn(
            f"The observations have no dates, but {day or clock!r} looks like a time. If it is "
            f"theirs, in UTC, give {remedy}."
        )


def hours_ahead(zone: str) -> float | None:
    """The hours that a time zone is ahead of UTC, or None if its name leaves that unclear."""
    if match := re.fullmatch(_OFFSET, zone := zone.strip().upper()):
        return float(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60)
    known = {_HOURS.get(name) for name in zone.split("/")}
    return known.pop() if len(known) == 1 else None


def split_zone(heading: str) -> tuple[str, str]:
    """A heading such as 'time (CET)' as its name and its zone, which may be empty."""
    match = _ZONE.search(heading) if len(heading) < 80 else None
    if match is None or re.fullmatch("date/time|mon/day", match[1].lower()):
        return heading, ""
    return heading[: match.start()], match[1]


def _doubt_noted_zone(records: Records, labels: list[str]) -> None:
    """Warn of a zone that a line above the table tells, or the middle of a time's heading."""
    noted = [text for kind, _, text in records.notes if kind == "zone"]
    noted += [
        m[0]
        for label in labels
        if (m := re.search(rf"\b({_OFFSET}|local|LST)\b", label[:200].replace("_", " "), re.I))
    ]
    for text in noted[:1]:
        if hours_ahead(text.split()[0].strip('"')) != 0 and text.strip("+-0:. "):
            _warn_of_zones(records, [text])


def _warn_of_zones(records: Records, zones: list[str]) -> None:
    warn(
        f"{records.source} names the time zone {listing(zones, 3)}, but its times were taken as "
        "UTC. If they are not, put the offset in their heading, as in 'time (UTC+1)'."
    )


def in_utc(records: Records, times: np.ndarray, names: list[str]) -> np.ndarray:
    """Convert `times` to UTC, by the zone that the columns `names` state or by USGS's tz_cd."""
    columns = [records.columns[name] for name in names]
    texts = (some_cells(c.values)[:1] for c in columns if c.values.dtype.kind == "O")
    if any(c.attrs.get("utc") or " since " in c.units for c in columns) or any(
        _OWN_OFFSET.search(cell[-20:]) for cells in texts for cell in cells
    ):
        return times
    labels = [*(column.units for column in columns), *names]
    stated = next(filter(None, (split_zone(label)[1] for label in labels)), "")
    zones = [n for n in records.columns if re.fullmatch("tz(_cd)?|time_?zone|utc_offset", plain(n))]
    if not (stated or zones):
        _doubt_noted_zone(records, labels)
        return times
    if stated:
        which, found = np.zeros(len(times), int), [stated]
    else:
        which, found = pd.factorize(as_text(records.columns[zones[0]].values))
    # USGS covers one country. Elsewhere such a column may tell the station's zone, beside UTC.
    usgs = not stated and plain(zones[0]) == "tz_cd"
    hours = [
        {"CST": -6, "AST": -4}.get(z, hours_ahead(z)) if usgs else hours_ahead(z) for z in found
    ]
    if None not in hours and (stated or usgs):
        return times - np.array([*(round(60 * (h or 0)) for h in hours), 0], "m8[m]")[which]
    if other := [z for z, h in zip(found, hours, strict=True) if h != 0 and z.strip("+-0:.")]:
        _warn_of_zones(records, other)
    return times
