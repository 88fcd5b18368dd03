"""Tables that a centre lays out in its own way. They are told by their headings, however saved."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import Column, Records, Request
from xda.observing.readers.text import exchange, isd, odv


class Dialect(NamedTuple):
    """How to tell one, and what gives its columns their meaning.

    Attributes
    ----------
    refine
        It also takes the lines above the rows.
    units_row, ragged, last_line
        Whether units follow the header, whether rows may end early, and what follows the last.
    """

    fits: Callable[[Sequence[str]], bool]
    refine: Callable[[Records, Request, Sequence[str]], Records]
    units_row: bool = False
    ragged: bool = False
    last_line: bytes = b""


_DIALECTS = (
    Dialect(exchange.is_exchange, exchange.refine, units_row=True, last_line=b"END_DATA"),
    Dialect(odv.is_odv, odv.refine, ragged=True),
    Dialect(isd.is_isd_table, isd.refine),
)
#: Plain tables with fixed names: those that tell them, the platform's, and what the others measure.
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
    """The dialect that has these headings."""
    return next((dialect for dialect in _DIALECTS if dialect.fits(headings)), None)


def refine(records: Records, request: Request, above: Sequence[str] = ()) -> Records:
    """A table with what its layout or its names imply."""
    if dialect := dialect_of(list(records.columns)):
        return dialect.refine(records, request, above)
    columns, headings = dict(records.columns), " ".join(records.columns).lower()[:2000]
    fitting = (row for row in _VOCABULARIES if re.search(row[0], headings))
    _, platform, meanings = next(fitting, ("", "", dict[str, str]()))
    for name, column in records.columns.items():
        key = name.lower().removesuffix("_adjusted")
        if meaning := key if _STANDARD.fullmatch(key) else meanings.get(key):
            columns[name] = column.described(standard_name=meaning)
        if key == platform:
            columns.setdefault("platform", Column(as_text(column.values), {"text": True}))
    return replace(records, columns=columns)
