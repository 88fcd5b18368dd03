"""The data centres' own layouts of tables, which are recognised by their headings."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import Column, Records, Request
from xda.observing.readers.text import exchange, isd, odv


class Dialect(NamedTuple):
    """A centre's layout: `fits` recognises its headings, and `refine` interprets its columns."""

    fits: Callable[[Sequence[str]], bool]
    #: Takes the records, the request, and the lines above the rows.
    refine: Callable[[Records, Request, Sequence[str]], Records]
    #: Whether a line of units follows the header.
    units_row: bool = False
    #: Whether a row may have fewer cells than the header.
    ragged: bool = False
    #: The line that marks the end of the rows, if there is one.
    last_line: bytes = b""


_DIALECTS = (
    Dialect(exchange.is_exchange, exchange.refine, units_row=True, last_line=b"END_DATA"),
    Dialect(odv.is_odv, odv.refine, ragged=True),
    Dialect(isd.is_isd_table, isd.refine),
)
#: For NDBC's and Argo's tables: a pattern of the headings, the platform's column, standard names.
_VOCABULARIES = (
    (
        r"(wtmp|atmp|wspd|wdir) (mm|hhmm)|(mm|hhmm) .*(wtmp|atmp|wspd|wdir)",
        "stn",
        {
            "wtmp": "sea_surface_temperature",
            "atmp": "air_temperature",
            "dewp": "dew_point_temperature",
            "wspd": "wind_speed",
            "wdir": "wind_from_direction",
            "pres": "air_pressure_at_mean_sea_level",
        },
    ),
    (
        r"platform_number .*pres|pres.* platform_number",
        "platform_number",
        {"temp": "sea_water_temperature", "psal": "sea_water_practical_salinity"},
    ),
)
#: ERDDAP's tables are often headed by standard names.
_STANDARD = re.compile(
    r"sea_water_((potential_|conservative_)?temperature|(practical_|absolute_)?salinity|speed)"
    r"|sea_surface_(temperature|salinity)|(east|north)ward_(wind|sea_water_velocity)"
    r"|wind_(speed|from_direction|to_direction)|sea_water_(velocity_to_direction|pressure)"
)


def dialect_of(headings: Sequence[str]) -> Dialect | None:
    """The dialect that has these headings, or None for a plain table."""
    return next((dialect for dialect in _DIALECTS if dialect.fits(headings)), None)


def refine(records: Records, request: Request, above: Sequence[str] = ()) -> Records:
    """Add the standard names, flags and platform that a table's layout or headings imply."""
    if dialect := dialect_of(list(records.columns)):
        return dialect.refine(records, request, above)
    columns, headings = dict(records.columns), " ".join(records.columns).lower()[:2000]
    fitting = (row for row in _VOCABULARIES if re.search(row[0], headings))
    _, platform, meanings = next(fitting, ("", "", dict[str, str]()))
    for name, column in records.columns.items():
        key = name.lower().removesuffix("_adjusted")
        if meaning := key if _STANDARD.fullmatch(key) else meanings.get(key):
            columns[name] = column.described(standard_name=meaning)
        if platform == "platform_number" and name.lower().endswith("_qc"):
            about = name[:-3] if name[:-3] in records.columns else ""
            if about or name.lower() == "position_qc":
                columns[name] = column.described(scheme="argo", flags=about)
        if key == platform:
            columns.setdefault("platform", Column(as_text(column.values), {"text": True}))
    return replace(records, columns=columns)
