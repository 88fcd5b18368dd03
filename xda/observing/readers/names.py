"""Detecting a column's role, such as lon or time, and its units, from its name or attributes."""

import re
from collections.abc import Mapping

from xda.grids.detect.roles import role_of
from xda.grids.units import are_units, conversion
from xda.observing.readers.records import Column, plain

#: The table's name for a column, and the spellings of it that files use.
_SPELLINGS = {
    "lon": r"(lon|long|lng|longitude?|längengrad|lengtegraad)(_?(deg(rees)?|dd|e|east))*",
    "lat": r"(lat|latitude?|breitengrad|breedtegraad)(_?(deg(rees)?|dd|n|north))*",
    "depth": r"(depth|deph|dep|diepte|tiefe|profondeur|profundidade?)(_m)?",
    "time": r"(time|date_?time|time_?stamp|date/time|(obs|observation|valid|utc)_time)(_utc)?",
    "date": r"date(_utc)?|yyyy_?mm_?dd|mon/day/yr",
    "value": "value",
    "error_std": "error_std",
    "field": "field",
    "units": "units?",
    **{name: name for name in ("x", "y", "layer", "level", "pressure", "height", "altitude")},
}
#: Degrees towards a point of the compass, as in °W. The s of "degrees" is not the south.
COMPASS_UNITS = re.compile(r"(?:deg(?:rees?)?+|[°º])?+[ _.]?([nsew]|north|south|east|west)")
#: How a heading or a row of units tells the spelling of dates, as in dd/mm/yyyy.
DATE_PATTERN = r"(dd|mm|yyyy|yy)([-/.:](dd|mm|yyyy|yy)){2}([ t]hh:mm(:ss)?z?)?"
_CF_ROLES = {"longitude": "lon", "latitude": "lat", "time": "time"}


def role_of_column(name: str, attrs: Mapping[str, object]) -> tuple[str, int] | None:
    """A column's role, such as "lon", and how sure that is: from 3 for its very name to 1."""
    spelling = plain(name)
    for role, pattern in _SPELLINGS.items():
        if re.fullmatch(pattern, spelling):
            return role, 3 if spelling in (role, "longitude", "latitude") else 2
    if attrs.get("standard_name") in ("depth", "height", "altitude"):
        return str(attrs["standard_name"]), 2
    if attrs.get("standard_name") == "air_pressure" and attrs.get("axis") == "Z":
        return "pressure", 2
    found = role_of(name, attrs)
    if found == "vertical" and "positive" in attrs and conversion(str(attrs.get("units")), "m"):
        return "depth" if str(attrs["positive"]).lower() == "down" else "height", 1
    if found in _CF_ROLES:
        return _CF_ROLES[found], 2 if attrs.get("standard_name") == found else 1
    return None


def role_by_name(name: str) -> str:
    """The role that a column's name alone suggests, such as "lon", or an empty string."""
    return (role_of_column(name, {}) or ("",))[0]


def split_units(heading: str) -> tuple[str, str]:
    """A heading such as 'temp (degC)' as its name and its units, which may be empty."""
    match = re.fullmatch(r"(.{1,300}?)\s*+[(\[]([^()\[\]]++)[)\]]", heading)
    return (match[1], match[2].strip()) if match and is_units(match[2]) else (heading, "")


def is_sea_pressure(name: str, column: Column) -> bool:
    """Whether a column is the pressure in the sea, by its standard name or as dbar of pressure."""
    marine = column.attrs.get("standard_name") == "sea_water_pressure"
    if not column.units or not (marine or name.lower().startswith("pres")):
        return False
    rule = conversion(column.units, "dbar")
    return rule is not None and (marine or rule == (1.0, 0.0))


def is_units(text: str) -> bool:
    """Whether `text` reads as units."""
    if re.fullmatch(rf"utc|gmt|hh:?mm(:ss)?|\w+ since .+|{DATE_PATTERN}", text.strip().lower()):
        return True
    if len(text) > 1 and text[0] in "dD°º" and COMPASS_UNITS.fullmatch(text.lower()):
        return True
    return are_units(text)
