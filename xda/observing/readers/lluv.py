"""Reading radial currents from HF radar in CODAR's LLUV text, which WERA's radars write too."""

import re
from dataclasses import replace

import numpy as np

from xda.grids.units import conversion
from xda.messages import warn
from xda.observing.quantities.recipes import AWAY, RADIALS, TOWARD
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.flags import QARTOD
from xda.observing.readers.netcdf.screening import FlagColumn, screen
from xda.observing.readers.radials import VECTOR_FLAG, with_bearing, with_known_errors
from xda.observing.readers.records import Column, Records, Request
from xda.observing.readers.text import read_text
from xda.observing.readers.unpack import Source

_VELOCITIES = ("VELO", "VELU", "VELV", "MAXV", "MINV")
_ERRORS = ("ESPC", "ETMP", "EVAR", "EACC")
_FLAGS = {"PRIM": QARTOD, "VFLG": VECTOR_FLAG}
_ROLES = {"lon": "LOND", "lat": "LATD", "time": "time"}
_KEY = re.compile(r"^%(\w+):(.*)$", re.MULTILINE)


def is_lluv(start: str) -> bool:
    """Whether a file is a radial map. Totals and ellipticals are other kinds of LLUV."""
    return bool(re.search(r"^%FileType: *LLUV +rdls", start, re.MULTILINE))


def read_lluv(source: Source, request: Request) -> Records:
    """The radials of the first table, with their direction, time and site.

    ``VELO`` is positive toward the radar, and ``HEAD`` is that direction at the cell. ``BEAR``
    points away, but is measured at the radar, where north is not quite the same.
    """
    if request.header is not None:
        return read_text(source, request)
    above, _, rest = as_utf8(source, request.encoding).decode().partition("%TableStart")
    keys = {key: text.strip() for key, text in _KEY.findall(above)}
    records = _table(source.name, keys, rest, above.count("\n") + 1)
    columns = records.columns
    asked = request.value or "VELO"
    value = request.require("value", "VELO" if asked in RADIALS else asked, columns)
    count = len(columns[value].values)
    if "time" not in request.columns:
        columns["time"] = Column(np.full(count, _time(source.name, keys)), {"utc": True})
    if site := keys.get("Site", "").split():
        columns["platform"] = Column(np.full(count, site[0], object), {"text": True})
    roles = {role: name for role, name in _ROLES.items() if name in columns}
    records = replace(records, value=value, roles=roles)
    if value == "VELO":
        meant = AWAY if AWAY in (request.value, request.field) else TOWARD
        velocity, attrs = columns[value]
        columns[value] = Column(-RADIALS[meant] * velocity, {**attrs, "standard_name": meant})
        stated = {"HEAD": columns["HEAD"].values + 180} if "HEAD" in columns else {}
        bearing, east, north = (n if n in columns else None for n in ("BEAR", "VELU", "VELV"))
        records = with_bearing(records, stated, bearing, (east, north))
    flags = [FlagColumn(name, scheme) for name, scheme in _FLAGS.items() if name in columns]
    return with_known_errors(screen(records, flags, request), request)


def _table(name: str, keys: dict[str, str], text: str, line: int) -> Records:
    """The first table's columns, with NaN for their codes. `text` begins on the given `line`."""
    body, ended, later = text.partition("%TableEnd")
    if not ended or not (names := keys.get("TableColumnTypes", "").split()):
        raise ValueError(
            f"{name} has no whole table, from %TableColumnTypes to %TableEnd, so it may be cut "
            "short. Fetch it again."
        )
    if re.search(r"^%TableType: *LLUV.*\n(%.*\n)*[ \t]*[-\d]", later, re.MULTILINE):
        warn(f"{name} has more tables of radials after its first, which were not read.")
    numbered = list(enumerate(body.split("\n"), line))[1:]
    rows = {n: cells for n, row in numbered if (cells := row.split()) and cells[0][0] != "%"}
    numbers = np.empty((len(rows), len(names)))
    for index, (number, cells) in enumerate(rows.items()):
        try:
            numbers[index] = np.array(cells, float).reshape(len(names))
        except ValueError:
            raise ValueError(
                f"{name}, line {number}: there should be {len(names)} numbers, for "
                f"{' '.join(names)}. Correct the line, or put % before it."
            ) from None
    speed = (re.findall(r'"(.*?)"', keys.get("UVUnits", "")) or ["cm s-1"])[0]
    if conversion(speed, "m s-1") is None:
        raise ValueError(f"The %UVUnits of {name} are {speed!r}, which is no speed. Correct them.")
    columns = {}
    for key, values in zip(names, numbers.T, strict=True):
        if key in (*_VELOCITIES, *_ERRORS):
            units = speed if key in _VELOCITIES else "cm s-1"
            columns[key] = Column(np.where(abs(values) == 999, np.nan, values), {"units": units})
        elif key in ("HEAD", "BEAR"):
            columns[key] = Column(np.where(abs(values) > 360, np.nan, values), {"units": "degree"})
        else:
            columns[key] = Column(values)
    return Records(name, columns, lines=np.array(list(rows), int))


def _time(name: str, keys: dict[str, str]) -> np.datetime64:
    """The header's time stamp, in UTC."""
    try:
        year, month, day, hour, minute, second = map(int, keys.get("TimeStamp", "").split())
        stamp = np.datetime64(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}")
    except ValueError:
        raise ValueError(
            f"{name} has no %TimeStamp of the form 2020 04 03 12 00 00. Correct it, or give the "
            "time."
        ) from None
    zone = re.match(r'(?:"[^"]*"|[A-Za-z]\S*)?\s*([-+]?\d+(?:\.\d*)?)', keys.get("TimeZone", ""))
    if zone is None and not re.match(r'"?(UTC|GMT)\b', keys.get("TimeZone", "")):
        warn(f"{name} has no offset in a %TimeZone, so its time was taken as UTC. Check that.")
    return stamp - np.timedelta64(round(3600 * float(zone[1])) if zone else 0, "s")
