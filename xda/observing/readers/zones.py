"""The time zone that a table states beside its times, and not in them."""

import re

import numpy as np
import pandas as pd

from xda.messages import listing, warn
from xda.observing.readers.numbers import as_text, some_cells
from xda.observing.readers.records import Records, plain

#: Hours ahead of UTC, for the abbreviations that have one meaning. CST, IST and BST have several.
_HOURS: dict[str, float] = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "CET": 1, "MEZ": 1, "CEST": 2}
_HOURS |= {"MESZ": 2, "EET": 2}
_HOURS |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11}
_HOURS |= {"NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7}
_HOURS |= {"MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4}
_OFFSET = r"(?:UTC|GMT) ?([-+])([01]?[0-9])(?::?([0-5][0-9]))?"
_UNCLEAR = r"LOCAL(?:[ _]TIME)?|LST|LDT|LT|[ABCI]ST|[CEMP]T|[A-Z]+/[A-Z_]+"
_ZONE = re.compile(rf"(?:^|[ _,(\[]+)({_OFFSET}|{'|'.join(_HOURS)}|{_UNCLEAR})[)\]]?$", re.I)
_OWN_OFFSET = re.compile(r":\d\d(\.\d+)? ?(z|utc|gmt|[-+]\d\d(:?\d\d)?)$", re.I)


def hours_ahead(zone: str) -> float | None:
    """How far a zone is ahead of UTC, if its name tells."""
    if match := re.fullmatch(_OFFSET, zone := zone.strip().upper()):
        return float(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60)
    return _HOURS.get(zone)


def split_zone(heading: str) -> tuple[str, str]:
    """A heading such as 'time (CET)' as its name and its zone, which may be empty."""
    match = _ZONE.search(heading) if len(heading) < 80 else None
    if match is None or re.fullmatch("date/time|mon/day", match[1].lower()):
        return heading, ""
    return heading[: match.start()], match[1]


def in_utc(records: Records, times: np.ndarray, names: list[str]) -> np.ndarray:
    """`times`, less the offset that the columns `names` state, or USGS's column tz_cd."""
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
        warn(
            f"{records.source} names the time zone {listing(other, 3)}, but its times were taken "
            "as UTC. If they are not, put the offset in their heading, as in 'time (UTC+1)'."
        )
    return times
