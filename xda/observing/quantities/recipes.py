"""How quantities are derived from others, by CF standard name. Add new ones to `RECIPES`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

#: The quantities that an observation's own position supplies.
LONGITUDE, LATITUDE, SEA_PRESSURE, AIR_PRESSURE = "longitude", "latitude", "dbar", "air_pressure"
MEAN_SURFACE, SKIN = "mean_dynamic_topography", "sea_surface_skin_temperature"
#: The direction of a radar's beam at an observation, away from the radar, clockwise from north.
BEARING = "direction_of_radial_vector_away_from_instrument"
#: The standard names that give the bearing, each with the degrees to add.
DIRECTIONS = {BEARING: 0, "direction_of_radial_vector_toward_instrument": 180}
AWAY, TOWARD = (f"radial_sea_water_velocity_{way}_instrument" for way in ("away_from", "toward"))
#: The radial currents, each with its sign along the bearing.
RADIALS = {AWAY: 1, TOWARD: -1}
#: A word before a name asks for the sum over the ice categories, or for a part of a vector.
TOTAL, TIMES_COSINE, TIMES_SINE = "total", "cosine", "sine"

#: Rd / cp, the reference pressure of potential temperature, and Rd / Rv.
_KAPPA, _REFERENCE_PA, _EPSILON = 2 / 7, 1e5, 0.622
_USUAL_SALINITY = 35.16504

_INSITU, _POTENTIAL = "sea_water_temperature", "sea_water_potential_temperature"
_CONSERVATIVE = "sea_water_conservative_temperature"
_PRACTICAL, _ABSOLUTE = "sea_water_practical_salinity", "sea_water_absolute_salinity"
_AREA, _VOLUME = "sea_ice_area_fraction", "sea_ice_volume_per_unit_area"
_HEIGHT, _ANOMALY = "sea_surface_height_above_geoid", "sea_surface_height_above_mean_sea_level"

#: Other standard names, each with the name that the recipes use.
SYNONYMS = {
    "sea_water_salinity": _PRACTICAL,
    "sea_surface_height": _HEIGHT,
    "sea_surface_elevation": _HEIGHT,
    "sea_surface_height_above_geopotential_datum": _HEIGHT,
    "sea_surface_height_above_sea_level": _ANOMALY,
    "sea_level_anomaly": _ANOMALY,
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "direction_of_sea_water_velocity": "sea_water_velocity_to_direction",
    "sea_water_to_direction": "sea_water_velocity_to_direction",
    "sea_water_from_direction": "sea_water_velocity_from_direction",
}
#: Surface quantities, each with the quantity that it equals at the depth zero.
AT_THE_SURFACE = {
    "sea_surface_temperature": _INSITU,
    "sea_surface_foundation_temperature": _INSITU,
    "sea_surface_subskin_temperature": _INSITU,
    SKIN: _INSITU,
    "sea_surface_salinity": _PRACTICAL,
    "surface_eastward_sea_water_velocity": "eastward_sea_water_velocity",
    "surface_northward_sea_water_velocity": "northward_sea_water_velocity",
}
#: The units that recipes work in, by the last word of a name.
_UNITS = {
    "temperature": "degC",
    "salinity": "1e-3",
    "pressure": "Pa",
    "direction": "degree",
    **dict.fromkeys(("velocity", "wind", "speed"), "m s-1"),
    **dict.fromkeys(("humidity", "ratio", "fraction"), "1"),
    **dict.fromkeys(("thickness", "area", "geoid", "level", "topography"), "m"),
}


def units_of(name: str) -> str:
    """The units in which a quantity enters and leaves a recipe."""
    if name in RADIALS:
        return "m s-1"
    in_air = name.startswith(("air", "dew")) and name.endswith("temperature")
    return "K" if in_air else _UNITS[name.rpartition("_")[2]]


def is_direction(standard_name: object) -> bool:
    """Whether a quantity is a bearing, so that 360° is 0°."""
    name = str(standard_name)
    return name.endswith(("_from_direction", "_to_direction")) or name.startswith("direction_of_")


class Recipe(NamedTuple):
    """A `function` that derives a quantity from `inputs`. A `caveat` warns of an assumption."""

    inputs: tuple[str, ...]
    function: Callable[..., np.ndarray]
    linear: bool = False
    caveat: str = ""


def teos10(name: str, *values: np.ndarray | float) -> np.ndarray:
    """Call the TEOS-10 function `name` of gsw, which is imported only when it is needed."""
    import gsw

    return getattr(gsw, name)(*values)


def _in_situ(salinity: np.ndarray, potential: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """In-situ temperature from potential temperature, by way of conservative temperature."""
    return teos10("t_from_CT", salinity, teos10("CT_from_pt", salinity, potential), pressure)


def _at_usual_salinity(inputs: tuple[str, ...], function: Callable[..., np.ndarray]) -> Recipe:
    """A recipe whose `function` gets the ocean's usual salinity first, in place of the state's."""
    return Recipe(inputs, partial(function, np.array(_USUAL_SALINITY)), caveat=_NO_SALINITY)


def _same(values: np.ndarray) -> np.ndarray:
    return values


def _towards(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(east, north)) % 360


def _from(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return _towards(-east, -north)


def _radial(sign: int, east: np.ndarray, north: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    return sign * (east * np.sin(np.radians(bearing)) + north * np.cos(np.radians(bearing)))


def _air_temperature(potential: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return potential * (pressure / _REFERENCE_PA) ** _KAPPA


def _potential_temperature(temperature: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return temperature / (pressure / _REFERENCE_PA) ** _KAPPA


def _specific(ratio: np.ndarray) -> np.ndarray:
    return ratio / (1 + ratio)


def _mixing_ratio(specific: np.ndarray) -> np.ndarray:
    return specific / (1 - specific)


def _vapour_pressure(ratio: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    return pressure * ratio / (_EPSILON + ratio)


def _relative_humidity(ratio: np.ndarray, kelvin: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The relative humidity over liquid water, with Bolton's (1980) saturation pressure."""
    saturated = 611.2 * np.exp(17.67 * (kelvin - 273.15) / (kelvin - 29.65))
    return _vapour_pressure(ratio, pressure) / saturated


def _dew_point(ratio: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    log = np.log(np.maximum(_vapour_pressure(ratio, pressure), 1e-6) / 611.2)
    return 273.15 + 243.5 * log / (17.67 - log)


def _ice_thickness(volume: np.ndarray, area: np.ndarray) -> np.ndarray:
    """The mean thickness over the area that has ice, and zero in open water."""
    return np.where(area > 1e-6, volume / np.maximum(area, 1e-6), 0 * volume)


def _vector(name: str, stem: str) -> dict[str, list[Recipe]]:
    """Recipes for a vector's components, speed and directions. Some of its names use `stem`."""
    east, north, speed = f"eastward_{name}", f"northward_{name}", f"{stem or name}_speed"
    x, y = (f"{stem}_{axis}_velocity" if stem else f"{axis}_{name}" for axis in "xy")
    return {
        east: [Recipe((f"{TIMES_COSINE} {x}", f"{TIMES_SINE} {y}"), np.subtract, linear=True)],
        north: [Recipe((f"{TIMES_SINE} {x}", f"{TIMES_COSINE} {y}"), np.add, linear=True)],
        speed: [Recipe((east, north), np.hypot)],
        f"{name}_to_direction": [Recipe((east, north), _towards)],
        f"{name}_from_direction": [Recipe((east, north), _from)],
    }


_NO_SALINITY = "The state has no salinity, so 35 was used, which may cost 0.02 K in the deep sea"
_PLACE = SEA_PRESSURE, LONGITUDE, LATITUDE
_CURRENTS = [
    (f"{where}eastward_sea_water_velocity", f"{where}northward_sea_water_velocity")
    for where in ("", "surface_")
]

#: For each quantity, the recipes that derive it, the best first.
RECIPES: dict[str, list[Recipe]] = {
    _INSITU: [
        Recipe((_ABSOLUTE, _POTENTIAL, SEA_PRESSURE), _in_situ),
        Recipe((_ABSOLUTE, _CONSERVATIVE, SEA_PRESSURE), partial(teos10, "t_from_CT")),
        _at_usual_salinity((_POTENTIAL, SEA_PRESSURE), _in_situ),
    ],
    _POTENTIAL: [
        Recipe((_ABSOLUTE, _CONSERVATIVE), partial(teos10, "pt_from_CT")),
        Recipe((_ABSOLUTE, _INSITU, SEA_PRESSURE), partial(teos10, "pt0_from_t")),
        _at_usual_salinity((_CONSERVATIVE,), partial(teos10, "pt_from_CT")),
        _at_usual_salinity((_INSITU, SEA_PRESSURE), partial(teos10, "pt0_from_t")),
    ],
    _CONSERVATIVE: [Recipe((_ABSOLUTE, _POTENTIAL), partial(teos10, "CT_from_pt"))],
    _PRACTICAL: [Recipe((_ABSOLUTE, *_PLACE), partial(teos10, "SP_from_SA"))],
    _ABSOLUTE: [Recipe((_PRACTICAL, *_PLACE), partial(teos10, "SA_from_SP"))],
    **_vector("sea_water_velocity", "sea_water"),
    **{
        name: [
            Recipe((*current, BEARING), partial(_radial, sign), linear=True)
            for current in _CURRENTS
        ]
        for name, sign in RADIALS.items()
    },
    **_vector("sea_ice_velocity", "sea_ice"),
    **_vector("wind", ""),
    "air_temperature": [Recipe(("air_potential_temperature", AIR_PRESSURE), _air_temperature)],
    "air_potential_temperature": [
        Recipe(("air_temperature", AIR_PRESSURE), _potential_temperature)
    ],
    "specific_humidity": [Recipe(("humidity_mixing_ratio",), _specific)],
    "humidity_mixing_ratio": [Recipe(("specific_humidity",), _mixing_ratio)],
    "relative_humidity": [
        Recipe(("humidity_mixing_ratio", "air_temperature", AIR_PRESSURE), _relative_humidity)
    ],
    "dew_point_temperature": [Recipe(("humidity_mixing_ratio", AIR_PRESSURE), _dew_point)],
    _AREA: [Recipe((f"{TOTAL} {_AREA}",), _same, linear=True)],
    _VOLUME: [Recipe((f"{TOTAL} {_VOLUME}",), _same, linear=True)],
    "sea_ice_thickness": [Recipe((_VOLUME, _AREA), _ice_thickness)],
    _ANOMALY: [Recipe((_HEIGHT, MEAN_SURFACE), np.subtract, linear=True)],
}
