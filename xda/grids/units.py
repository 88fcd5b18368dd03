"""Units as CF files and data centres spell them, converted by pint."""

import math
import re
import sys
from collections.abc import Hashable, Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import numpy as np
import xarray as xr

from xda.grids.variables import held_array
from xda.messages import warn

if TYPE_CHECKING:
    import pint

T = TypeVar("T")

_PSU = r"p\.?s\.?u\.?|pss([-_ ]?(19)?78)?|practical[ _]salinity([ _](units?|scale))?"
_SALINITIES = r"salt|sal|psal|saln|so|sos|sss|vosaline|sosaline|.*salinity.*"
_DEGREES = r"(?:deg(?:ree)?s?|°|º)"
#: The scales of temperature, by their letters and names.
_SCALES = {"degC": ("c", "cel[sc]ius|centigrade"), "kelvin": ("k", "kelvins?")}
_SCALES["degF"] = ("f", "fahrenheit")
#: Each is known wherever it stands, or pint would multiply it by the degree of angle.
_TEMPERATURES = {
    re.compile(
        rf"(?<![^\W\d])(?:{_DEGREES}[ _.-]*(?:{letter}|{names})"
        rf"|(?:{names})(?:[ _.-]*{_DEGREES})?|{letter}[ _.]*{_DEGREES})(?![^\W\d])",
        re.IGNORECASE,
    ): unit
    for unit, (letter, names) in _SCALES.items()
}
#: A prefix that marks the units of a difference, which are converted with no offset.
DIFFERENCE = "delta_"
# Spellings that pint lacks or reads otherwise: to it, C is the coulomb and mb the millibarn.
_SPELLINGS = {
    r"o?c|℃|(its-?90|ipts-?68)([ ,_]*degc)?|degc[ ,_]*\(?(its-?90)\)?": "degC",
    r"k": "kelvin",
    r"o?f|℉": "degF",
    r"grams? (of )?salt per kilogram (of )?sea ?water": "1e-3",
    r"cfs|cusecs?": "foot**3 / s",
    r"kcfs": "1000 foot**3 / s",
    r"cms|cumecs?|m3s": "m**3 / s",
    r"sv|sverdrups?": "1e6 m**3 / s",
    r"ms(-1|\^-1|\*\*-1|⁻¹)|mps|m/s(ec)?": "m / s",
    r"cms(-1|\^-1|\*\*-1|⁻¹)": "cm / s",
    r"kmh|kph|km/hr?": "km / hour",
    r"in(ches)?[ _]?hg": "inHg",
    r"gpm|m[ _.]?a\.?s\.?l\.?|m[ _](a?msl|agl)": "m",
    _PSU: "1e-3",
    r"‰|o/oo|per[ _]?mill?e?|parts?[ _]per[ _]thousand|ppth": "1e-3",
    r"\(?0 ?- ?1\)?|fraction|unitless|dimensionless": "1",
    r"rad(ian)?s?": "radian",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"pa|pascals?": "Pa",
    r"kpa": "kPa",
    r"met(er|re)s?": "m",
    r"ft|feet": "foot",
    r"kts?|knots?": "knot",
    r"(deg(ree)?s?|°|º)[ _]?(true|north|east|[tne])?|decimal[ _]degrees": "degree",
    r"%|percent(age)?|pct|% ?rh": "percent",
    r"du|dobson([ _]units?)?|dobsons": "446.2 umol m-2",
    r"ppm[vmw]?|parts?[ _]per[ _]million": "1e-6",
    r"ppb[vmw]?|parts?[ _]per[ _]billion": "1e-9",
    r"ppt[vmw]|parts?[ _]per[ _]trillion": "1e-12",
    r"ppq[vmw]?": "1e-15",
}
_OF_A_DIFFERENCE = r"anom|(\b|_)(ssta|difference|departure|increment|depression|dtr)(\b|_)"
#: Limits on the length of a units string, and on its brackets. Real units stay within them.
_LONGEST, _DEEPEST = 200, 8
_POWER = re.compile(r"\*\*\s*(\([-+]?\d\d?(\.\d+|/\d)?\)|[-+]?\d\d?(\.\d+)?)(?![\d.]|\s*\*\*)")
_PRODUCT = re.compile(r"(?:[^\W\d]\w*+|1(?![\w.])|\*(?!\*)|[\s/()°%‰])*+")
_RATIO = r"(?:{0})(?:\s*/\s*|\s+per\s+)(?:{0})|(?:{0})[ .*]+(?:{0})(?:\*\*|\^)?-1"
_ELEMENT = re.compile(r"(?<=mol)[ _-]?(N|P|C|Si|Fe|O2)(?![A-Za-z\d])")
_BY_AMOUNT = re.compile(r"pp[mbtq]v|(\S+ )?(" + _RATIO.format(r"\w*mol(?:es?)?") + ")")
_BY_MASS = re.compile(r"pp[mbtq][mw]|(\S+ )?(" + _RATIO.format(r"[kmuµμnp]?g") + ")")
_BY_VOLUME = re.compile(r"([cm]?m)(\^|\*\*)?[3³] ?(/ ?\1(\^|\*\*)?[3³]|\1(\^|\*\*)?-3)")


@cache
def _registry() -> "pint.UnitRegistry":
    import pint

    return pint.UnitRegistry()


def _spelling(units: str) -> str:
    units = re.sub(r"\^\{([-+]?[\d.]+)\}", r"^\1", units.strip()[: _LONGEST + 1])
    units = re.sub(r"^(W|J|N|kg|mg|g|mm?ol)(?=m[-^*])", r"\1 ", re.sub(r"(?<=[a-z])\+", "", units))
    for scale, unit in _TEMPERATURES.items():
        units = scale.sub(unit, units)
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            return name
    return units


def _parse(units: str) -> tuple[float, "pint.Unit"]:
    """Parse a units string, as UDUNITS writes it, into a factor and a pint unit."""
    from pint.util import string_preprocessor

    if len(units) > _LONGEST or units.count("(") > _DEEPEST:
        raise ValueError(units)
    units = re.sub(r"^10(?:\^|\*\*|(?=-))\(?([-+]?\d+)\)?(?=\s|$)", r"1e\1", units)
    number = re.match(r"\d+(\.\d*)?(e[-+]?\d+)?(?=\s|$)", units, re.IGNORECASE)
    factor, rest = (float(number[0]), units[number.end() :]) if number else (1.0, units)
    # UDUNITS writes powers as m2 and s-1, and products with a space or a full stop.
    rest = re.sub(r"(?<=[A-Za-z])(-?\d+)(?![A-Za-z])", r"**\1", rest)
    rest = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", rest).strip()
    # pint works out any arithmetic that it is given, however long that takes.
    if not _PRODUCT.fullmatch(_POWER.sub(" ", string_preprocessor(rest))):
        raise ValueError(units)
    unit = _registry().Unit(rest)
    powers: Iterable[tuple[str, Any]] = _registry().Quantity(1, unit).unit_items()
    if any(abs(power) > 99 for _, power in powers) or not 1e-99 < factor < 1e99:
        raise ValueError(units)
    return factor, unit


def _are_unlike_ratios(one: str, other: str) -> bool:
    """Whether `one` is a share of the moles or the volume, and `other` a share of the mass."""
    one, other = one.strip().lower(), other.strip().lower()
    # A bare ppm is by mass beside mg/kg, as in water. Only models of the air count in kg/kg.
    of_air = other.startswith("kg") and re.fullmatch(r"pp[mbtq]", one)
    return bool(
        _BY_MASS.fullmatch(other)
        and (of_air or _BY_AMOUNT.fullmatch(one) or _BY_VOLUME.fullmatch(one))
    )


def is_percent_of_value(error_units: str, units: str) -> bool:
    """Whether errors are in per cent, though their values are neither that nor a fraction."""
    fraction = _spelling(units) in ("percent", "1", "") or _BY_VOLUME.fullmatch(units)
    return _spelling(error_units) == "percent" and not fraction


def are_units(text: str) -> bool:
    """Whether `text` can be read as units."""
    try:
        _parse(_spelling(text.removeprefix(DIFFERENCE)))
    except Exception:
        return bool(re.fullmatch(r"[KCM]?M(/(S|H|DAY))?", text))
    return bool(text.strip())


@cache
def conversion(source: str, target: str) -> tuple[float, float] | None:
    """The (scale, offset) with target = scale · source + offset, or None for unlike units."""
    if source.startswith(DIFFERENCE) or target.startswith(DIFFERENCE):
        rule = conversion(source.replace(DIFFERENCE, ""), target.replace(DIFFERENCE, ""))
        return rule and (rule[0], 0.0)
    if _are_unlike_ratios(source, target) or _are_unlike_ratios(target, source):
        return None
    # ppt is parts per trillion of a gas, but per thousand of salt.
    if any(map(_BY_AMOUNT.fullmatch, (source, target))) or {source, target} & {"ppm", "ppb"}:
        source, target = ("pptv" if units == "ppt" else units for units in (source, target))
    # A mole of nitrate is a mole of its nitrogen, so one side may leave the element out.
    if len({*_ELEMENT.findall(source), *_ELEMENT.findall(target)}) == 1:
        source, target = _ELEMENT.sub("", source), _ELEMENT.sub("", target)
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
        # Old files have all in capitals, where pint would take M for a molar.
        lower = tuple(units.lower() if units.isupper() else units for units in (source, target))
        return None if lower == (source, target) else conversion(*lower)
    scale = (large - zero) / 2.0**30
    # To pint an angle is a plain number, so that a stray "degree" would be a factor of 0.017.
    if _power_of_angle(source_unit) != _power_of_angle(target_unit) and abs(scale - 1) > 1e-9:
        return None
    return scale, zero


def _power_of_angle(unit: "pint.Unit") -> Any:
    root = _registry().Quantity(1, _registry().get_root_units(unit, check_nonmult=False)[1])
    return dict(root.unit_items()).get("radian", 0)


def is_usual_scale(units: str) -> bool:
    """Whether `units` are those that a model would have too: SI units, or like them in size."""
    try:
        _, unit = _parse(spelling := _spelling(units.removeprefix(DIFFERENCE)))
        ratio = _registry().Quantity(1, unit).to_base_units().units
    except Exception:
        return True
    rule = conversion(spelling, f"{ratio:D}")
    return spelling in ("degree", "1e-3") or rule is None or abs(rule[0] - 1) < 1e-9


def stated_units(name: Hashable, attrs: Mapping[Any, object]) -> str:
    """A variable's units. Those of a difference of temperatures, such as an anomaly, say so."""
    units = str(attrs.get("units") or "").strip()
    if units.startswith(DIFFERENCE) or not units or conversion(units, "K") is None:
        return units
    metadata = str(attrs.get("units_metadata", ""))
    called = " ".join(map(str, (name, attrs.get("standard_name"), attrs.get("long_name"))))
    named = "on_scale" not in metadata and re.search(_OF_A_DIFFERENCE, called.lower())
    return DIFFERENCE + units if "difference" in metadata or named else units


def counts_backwards(units: object) -> bool:
    """Whether an angle's units are degrees west or south."""
    return bool(
        re.fullmatch(r"(?i)(degrees?|deg|°)[ _]?(w|west|south)|degrees?[ _]s", str(units).strip())
    )


def scale_between(stated: object, wanted: str) -> float:
    """The factor from a position's `stated` units to those `wanted`, if both are of one kind."""
    source = str(stated or "").strip()
    if wanted.lower().startswith("deg"):
        return (
            math.degrees(1)
            if source.lower() in ("rad", "radian", "radians")
            else 1.0 - 2 * counts_backwards(source)
        )
    if source in ("", wanted) or not wanted or conversion(wanted, "m") is None:
        return 1.0
    return (conversion(source, wanted) or (1.0,))[0]


def plain_matrix(matrix: Any, what: str) -> np.ndarray:
    """A covariance matrix as numbers. Its rows may differ in units, so it is never converted."""
    held = held_array(matrix.variable) if isinstance(matrix, xr.DataArray) else matrix
    remedy = "Give plain numbers, in the squared units of the values that it is for."
    if hasattr(held, "magnitude"):
        raise TypeError(f"{what} is a pint quantity, whose units are not converted. {remedy}")
    if units := getattr(matrix, "attrs", {}).get("units"):
        warn(f"{what} states the units {units!r}, which are not converted. {remedy}")
    return np.array(matrix, dtype=float)


def is_salinity(name: Hashable, attrs: Mapping[str, object]) -> bool:
    """Whether a variable is a salinity, by its units, its standard name or its name."""
    called = str(attrs.get("standard_name") or name).lower()
    return bool(
        re.fullmatch(_SALINITIES, called) or re.fullmatch(_PSU, str(attrs.get("units")).lower())
    )


def salinity_units(units: str) -> str:
    """Read a salinity's units "1" and "ppt" as 10⁻³, since in both it is about 35."""
    return "1e-3" if _spelling(units).lower() in ("1", "1.", "1.0", "ppt") else units


def without_pint(data: T) -> T:
    """Turn the pint quantities in a Dataset or DataArray into plain arrays with ``units``.

    Nothing is loaded or computed. Data without quantities is returned as it is.
    """
    # If nobody has imported pint, nothing can be a quantity.
    quantity = getattr(sys.modules.get("pint"), "Quantity", None)
    if quantity is None or not isinstance(data, xr.Dataset | xr.DataArray):
        return data
    coords = data.coords.variables
    variables = data.variables if isinstance(data, xr.Dataset) else coords
    plain = {n: found for n, v in variables.items() if (found := _plain(v, quantity)) is not None}
    result: Any = data
    if isinstance(data, xr.DataArray) and (own := _plain(data.variable, quantity)) is not None:
        result = data.copy(deep=False, data=own.data).assign_attrs(own.attrs)
    if new := {name: v for name, v in plain.items() if name in coords}:
        result = result.assign_coords(new)
    if new := {name: v for name, v in plain.items() if name not in coords}:
        result = result.assign(new)
    return cast(T, result)


def _plain(variable: xr.Variable, quantity: Any) -> xr.Variable | None:
    """A variable's magnitudes with a ``units`` attribute, or None if it holds no `quantity`."""
    held = held_array(variable)
    if isinstance(held, quantity):
        values = held.magnitude
    elif isinstance(meta := getattr(held, "_meta", None), quantity):  # dask around pint
        held, values = meta, held.map_blocks(getattr, "magnitude", meta=meta.magnitude)
    else:
        return None
    words = [_symbol(held, name) + f"{power:g}" * (power != 1) for name, power in held.unit_items()]
    attrs = variable.attrs | {"units": " ".join(words) or "1"}
    return xr.Variable(variable.dims, values, attrs, variable.encoding)


def _symbol(quantity: Any, name: str) -> str:
    """A pint unit's symbol, or its name if the symbol would be misread, as the coulomb's is."""
    symbol = format(type(quantity)(1, name).units, "~D")
    return symbol if symbol.isalpha() and conversion(symbol, name) == (1.0, 0.0) else name


def in_units_of(
    array: xr.DataArray,
    like: xr.DataArray,
    what: str,
    kind: Literal["value", "difference", "variance"] = "value",
) -> xr.DataArray:
    """Convert `array` to the units of `like`, if both state units. `what` names it in an error.

    A difference, such as a standard deviation, takes no offset. A variance is in squared units.
    """
    array = without_pint(array)
    stated, wanted = array.attrs.get("units"), like.attrs.get("units")
    if not stated or not wanted or stated == wanted:
        return array
    source, target = stated_units(array.name, array.attrs), stated_units(like.name, like.attrs)
    if is_salinity(like.name, like.attrs):
        source, target = salinity_units(source), salinity_units(target)
    if kind == "value":
        rule = conversion(source, target)
    else:
        scale = (_variance_scale if kind == "variance" else _difference_scale)(source, target)
        rule = None if scale is None else (scale, 0.0)
    if rule is None:
        raise ValueError(
            f"{what} is in {stated!r}, which cannot be converted to "
            f"{'the square of ' * (kind == 'variance')}{wanted!r}. Correct the units attribute of "
            "one of them."
        )
    return (array.astype(float) * rule[0] + rule[1]).drop_attrs(deep=False)


def _difference_scale(source: str, target: str) -> float | None:
    return rule[0] if (rule := conversion(source, target)) else None


def _variance_scale(source: str, target: str) -> float | None:
    """The factor from a variance in `source` to one in the square of `target`."""
    target = target.removeprefix(DIFFERENCE)
    # xarray's .var() keeps the units of the values, so `source` may well lack its square.
    unsquared = _difference_scale(source, target)
    if unsquared == 1:
        return 1.0
    root = re.fullmatch(r"\(?(.+?)\)?(?:\^|\*\*)?2", source)
    if root and (scale := _difference_scale(root[1], target)):
        return scale**2
    number = conversion(target, "1")
    square = f"{number[0] ** 2:.15g}" if number else f"({_spelling(target)})**2"
    if rule := conversion(source, square):
        return rule[0]
    return None if unsquared is None else unsquared**2
