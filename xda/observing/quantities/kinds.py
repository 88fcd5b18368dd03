"""The kinds of quantity, and refusing observations or units that are of another kind."""

import re

from xda.grids.units import are_units, conversion, salinity_units
from xda.messages import keyword, warn
from xda.observing.quantities.recipes import AWAY, TOWARD, units_of
from xda.observing.table import drop_column

_VECTORS = {"wind": "wind", "current": "sea_water", "ice drift": "sea_ice"}
#: Each kind of quantity, and the pattern of its standard names.
_KINDS = {
    "sea temperature": r"sea_(water|surface)_(\w+_)?temperature",
    "salinity": r"sea_(water|surface)_(\w+_)?salinity",
    "sea level": r"sea_surface_height\w*",
    "air temperature": r"air_(\w+_)?temperature|virtual_temperature",
    "air pressure": r"(surface_)?air_pressure(_at_(mean_)?sea_level)?",
    "humidity": r"specific_humidity|humidity_mixing_ratio",
    "relative humidity": r"relative_humidity",
    "dew point": r"dew_point_temperature",
    "ice area": r"sea_ice_area_fraction",
    "ice volume": r"sea_ice_volume_per_unit_area",
    "ice thickness": r"sea_ice_thickness",
}
#: The kinds that each kind is mainly derived from. Lesser inputs, such as pressure, are left out.
_MADE_OF = {
    "relative humidity": ["humidity"],
    "dew point": ["humidity"],
    "ice thickness": ["ice volume"],
}
for _vector, _stem in _VECTORS.items():
    _components = {
        f"{_vector} {axis}": rf"(\w+_)?(({way}|{axis})_{_stem}(_velocity)?|{_stem}_{axis}_velocity)"
        for axis, way in (("x", "eastward"), ("y", "northward"))
    }
    _wholes = {
        f"{_vector} {part}": f"{_stem}(_velocity)?_{part}"
        for part in ("speed", "to_direction", "from_direction")
    }
    _KINDS |= _components | _wholes
    _MADE_OF |= {whole: [*_components] for whole in _wholes}
_RADIALS = {"current away from a radar": AWAY, "current toward a radar": TOWARD}
_KINDS |= _RADIALS
_MADE_OF |= {kind: ["current x", "current y"] for kind in _RADIALS}
#: Words that say nothing of what is measured.
_COMMON = {"sea", "water", "air", "surface", "of", "in", "at", "per", "unit", "above", "below"}


def _kind(standard_name: str) -> str:
    return next((k for k, names in _KINDS.items() if re.fullmatch(names, standard_name)), "")


def check_kind(field: str, own: str, measured: str) -> None:
    """Refuse, or warn, if a field's standard name `own` is another kind than was `measured`."""
    if not own or not measured or own == measured:
        return
    stated = f"The observations are {measured}, but their field {field!r} is {own}"
    remedy = (
        f"Choose a {keyword('field')} and a {keyword('value')} that belong together or, if they do "
        f"compare, {drop_column('standard_name')}."
    )
    if (has := _kind(own)) and (wanted := _kind(measured)):
        if has not in (wanted, *_MADE_OF.get(wanted, ())):
            raise ValueError(f"{stated}, which is another kind of quantity. {remedy}")
    elif not set(own.split("_")) & set(measured.split("_")) - _COMMON:
        warn(f"{stated}, which seems to be another kind of quantity. {remedy}")


def check_units(what: str, standard_name: str, units: str) -> None:
    """Refuse `units` of the wrong dimension for a quantity. `what` names their owner."""
    if not (kind := _kind(standard_name)) or "tendency" in standard_name or not are_units(units):
        return
    usual = (
        "Pa" if kind == "air pressure" else "m" if kind == "sea level" else units_of(standard_name)
    )
    if conversion(salinity_units(units) if kind == "salinity" else units, usual) is None:
        raise ValueError(
            f"{what} {standard_name}, but in the units {units!r}, which cannot be converted to "
            f"{usual!r}. Correct the units or the standard name."
        )
