"""The units that a heading tells without brackets, as in pressure_hPa or 'Temp °F'."""

import re
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from xda.accounting.contents import some_cells
from xda.accounting.topics import heading_words
from xda.grids.units import are_units
from xda.messages import keyword, warn
from xda.observing.readers.records import Records
from xda.observing.table import IMPLIED

_OF_TEMPERATURE = r"temp|dew|\b(t|td|ta|tw|sst|tmax|tmin|tavg|tmean|tair|wtmp|atmp|theta)\b"
#: Endings that are units, each with the units and what the rest of the heading must then have.
_ENDINGS = [
    (r"(deg(rees?)?|°|º)[ _.]?(c|celsius)|celsius", "degC", ""),
    (r"(deg(rees?)?|°|º)[ _.]?(f|fahrenheit)|fahrenheit", "degF", ""),
    (r"(deg(rees?)?|°|º)[ _.]?k|kelvin", "K", ""),
    ("c", "degC", _OF_TEMPERATURE),
    ("f", "degF", _OF_TEMPERATURE),
    ("k", "K", _OF_TEMPERATURE),
    (r"m/s|mps|m[ _]?s-?1|m[ _](per[ _])?s(ec)?", "m/s", ""),
    ("ms", "m/s", "wind|speed|spd|vel|gust"),
    (r"cm/s|cm[ _]?s-?1|cm[ _](per[ _])?s(ec)?", "cm/s", ""),
    ("cms", "m3/s", "discharge|flow|runoff|^q"),
    (r"m3[/_ ]?s|cumecs", "m3/s", ""),
    (r"kts?|knots?", "knot", "wind|speed|spd|vel|gust"),
    (r"kmh|kph|km[/_]h", "km/h", ""),
    (r"mm[/_]d(ay)?", "mm/day", ""),
    (r"mm[/_]h(r|our)?", "mm/hour", ""),
    (r"g[/_]kg", "g/kg", ""),
    (r"%|pct|percent", "%", ""),
    (r"m|met(er|re)s?", "m", "depth|height|level|elev|alt|stage|thick|ssh|sla|snow|swe|head|^z$"),
    (r"in|inch(es)?", "inch", "depth|prec|rain|prcp|snow|swe"),
    (r"ft|feet", "foot", ""),
    (r"mb|mbar|millibars?|hpa", "hPa", ""),
    (r"db|dbar|decibars?", "dbar", "pres"),
    *((units.lower(), units, "") for units in ("Pa", "kPa", "cm", "mm", "km", "mph", "cfs", "psu")),
]


def split_ending(heading: str) -> tuple[str, str]:
    """A heading as its name and the units at its end, which may be empty."""
    text = re.sub(r"\s*\([^()]*:[^()]*\)$", "", heading[:200].lower())
    for ending, units, needed in _ENDINGS:
        match = re.fullmatch(rf"(.*?\w)(?:[ _,.]+(?:in[ _])?|(?=[°º%]))(?:{ending})", text)
        if match and re.search(needed, match[1].replace("_", " ")):
            return heading[: match.end(1)], units
    return heading, ""


def owner_of_units(name: str, names: Iterable[str]) -> str | None:
    """The column whose units another holds by its heading, as depth_units holds those of depth."""
    stem, _, last = heading_words(name).rpartition(" ")
    if not stem or last not in ("unit", "units", "uom"):
        return None
    return next((other for other in names if heading_words(other) == stem), None)


def with_heading_units(records: Records) -> Records:
    """Give a table's columns the units that their headings end in, or that another column holds."""
    columns = dict(records.columns)
    for name, column in records.columns.items():
        if not column.units and (units := split_ending(name)[1]):
            columns[name] = columns[name].described(units=units, **{IMPLIED: 1})
        if (owner := owner_of_units(name, columns)) and not records.columns[owner].units:
            told = set(some_cells(pd.unique(column.values)))
            if len(told) == 1 and are_units(*told):
                columns[owner] = columns[owner].described(units=told.pop())
    return replace(records, columns=columns)


def doubt_heading(name: str) -> None:
    """Warn if the heading of values that have no units seems to tell some."""
    for text in re.findall(r"[(\[（]([^()\[\]]{1,40})[)\]）]", name[:300]):
        if re.search(r"[/°º%^]|deg", text.lower()) or any(
            map(are_units, re.findall(r"\b[^\W\d]+", text)[:1])
        ):
            warn(
                f"The heading {name!r} has {text!r}, which is not understood as units, so the "
                f"values have none and will not be converted. Give {keyword('units')}."
            )
