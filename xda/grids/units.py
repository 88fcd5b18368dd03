"""Units as CF files and data centres spell them, converted by pint."""

import re
from collections.abc import Hashable, Mapping
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pint

_PSU = r"p\.?s\.?u\.?|pss([-_ ]?(19)?78)?|practical[ _]salinity([ _](units?|scale))?"
_SALINITIES = r"salt|sal|psal|saln|so|sos|sss|vosaline|sosaline|.*salinity.*"
# Spellings that pint lacks or reads otherwise: to it, C is the coulomb and mb the millibarn.
_SPELLINGS = {
    r"(deg(ree)?s?|°|º)?[ _.]?(c|celsius|centigrade)": "degC",
    r"(deg(ree)?s?|°|º)?[ _.]?(k|kelvins?)": "kelvin",
    r"(deg(ree)?s?|°|º)?[ _.]?(f|fahrenheit)": "degF",
    _PSU: "1e-3",
    r"‰|per[ _]?mill?e?|parts?[ _]per[ _]thousand|ppth": "1e-3",
    r"\(?0 ?- ?1\)?|fraction|unitless|dimensionless": "1",
    r"rad(ian)?s?": "radian",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"pa|pascals?": "Pa",
    r"met(er|re)s?": "m",
    r"ft|feet": "foot",
    r"kts?|knots?": "knot",
    r"(deg(ree)?s?|°|º)[ _]?(true|north|east|[tne])?|decimal[ _]degrees": "degree",
    r"%|percent": "percent",
}


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _spelling(units: str) -> str:
    units = units.strip()
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            return name
    return units


def _parse(units: str) -> tuple[float, "pint.Unit"]:
    """A factor and a pint unit."""
    number = re.match(r"\d+(\.\d*)?(e[-+]?\d+)?(?=\s|$)", units, re.IGNORECASE)
    factor, rest = (float(number[0]), units[number.end() :]) if number else (1.0, units)
    # UDUNITS writes powers as m2 and s-1, and products with a space or a full stop.
    rest = re.sub(r"(?<=[A-Za-z])(-?\d+)(?![A-Za-z])", r"**\1", rest)
    rest = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", rest)
    return factor, _registry().Unit(rest.strip())


def are_units(text: str) -> bool:
    """Whether `text` can be read as units."""
    try:
        _parse(_spelling(text))
    except Exception:
        return False
    return bool(text.strip())


@cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """(scale, offset) with target = scale · source + offset, or None if there is none."""
    source, target = _spelling(source), _spelling(target)
    if source == target:
        return 1.0, 0.0
    try:
        (source_factor, source_unit), (target_factor, target_unit) = _parse(source), _parse(target)
        zero, large = (
            _registry().convert(value * source_factor, source_unit, target_unit) / target_factor
            for value in (0.0, 2.0**30)
        )
    except Exception:  # pint's parser raises many kinds, from TokenError to AssertionError
        return None
    return (large - zero) / 2.0**30, zero


def is_salinity(name: Hashable, attrs: Mapping[str, object]) -> bool:
    """Whether a variable is one, by its units, its standard name or its name."""
    called = str(attrs.get("standard_name") or name).lower()
    return bool(
        re.fullmatch(_SALINITIES, called) or re.fullmatch(_PSU, str(attrs.get("units")).lower())
    )


def salinity_units(units: str) -> str:
    """A salinity is about 35 in CF's "1" and in "ppt" too, though neither reads as 10⁻³."""
    return "1e-3" if _spelling(units).lower() in ("1", "1.", "1.0", "ppt") else units
