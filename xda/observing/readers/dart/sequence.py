"""What an obs_seq holds, and what DART's codes and the names of its types mean."""

import re
from typing import NamedTuple

import numpy as np

MISSING, EPOCH = -888888.0, np.datetime64("1601-01-01", "us")
NO_LEVEL, SURFACE, LEVEL, PRESSURE, METRES, SCALE_HEIGHT = -2, -1, 1, 2, 3, 4
#: The coordinates that each kind of location lists, in order.
LOCATIONS = {
    "loc3d": ("lon", "lat", "vertical", "code"),
    "loc2s": ("lon", "lat"),
    "loc1d": ("x",),
    "loc2D": ("x", "y"),
    "loc3D": ("x", "y", "z"),
    "loc3Dxyz": ("x", "y", "z"),
}
#: The label of a flag of xda's own, for types whose name does not tell depths from heights.
DOWNWARD = "metres are depth"
#: Prefixes of the long names of columns that were DART's copies or flags. DART's label follows.
COPY, FLAG = "DART copy: ", "DART flag: "

#: DART has one code for metres. They are depths for its ocean module, and heights for the rest.
_MARINE = re.compile(
    r"(ADCP|APB|ARGO|BATS|BOTTLE|CTD|DBT|DRIFTER|FERRYBOX|FLOAT|GLIDER|HFRADAR|MBT|MOORING|OCEAN"
    r"|STD|TCTD|XBT|XCTD)(_|$)|(TEMPERATURE|DRY_LAND)$"
    r"|.*(SALINITY|CURRENT|SEA_SURFACE|_SST|_SSH|_SSS)"
)
_WATER = (("degC", -5.0, 50.0), ("K", 260.0, 330.0))
_AIR, _SPEED = (("K", 100.0, 3000.0),), (("m s-1", -np.inf, np.inf),)
#: Some converters write practical salinity instead. That gets no units, and is never converted.
_SALT = (("kg/kg", -0.1, 0.1),)


class Meaning(NamedTuple):
    """A DART type's standard name, and its possible units with their ranges, DART's own first."""

    standard_name: str
    units: tuple[tuple[str, float, float], ...]


_OF_THE_SEA = {
    r".*(_SST|SEA_SURFACE_TEMPERATURE)": Meaning("sea_surface_temperature", _WATER),
    r".*POTENTIAL_TEMPERATURE": Meaning("sea_water_potential_temperature", _WATER),
    r".*TEMPERATURE": Meaning("sea_water_temperature", _WATER),
    r".*_SSS": Meaning("sea_surface_salinity", _SALT),
    r".*SALINITY": Meaning("sea_water_practical_salinity", _SALT),
    r".*U_CURRENT_COMPONENT": Meaning("eastward_sea_water_velocity", _SPEED),
    r".*V_CURRENT_COMPONENT": Meaning("northward_sea_water_velocity", _SPEED),
}
_IN_THE_AIR = r"RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|AIREP|AMDAR|PILOT|AIRS|ATOV|METAR|MESONET|SYNOP"
_OF_THE_AIR = {
    r"(.*_)?U_(WIND_COMPONENT|10_METER_WIND|WIND_10M)": Meaning("eastward_wind", _SPEED),
    r"(.*_)?V_(WIND_COMPONENT|10_METER_WIND|WIND_10M)": Meaning("northward_wind", _SPEED),
    rf"({_IN_THE_AIR}|SHIP|BUOY|(LAND|MARINE)_SFC)_TEMPERATURE(_2_METER)?|TEMPERATURE_2M": Meaning(
        "air_temperature", _AIR
    ),
    r".*DEWPOINT(_2_METER)?": Meaning("dew_point_temperature", _AIR),
    r".*SPECIFIC_HUMIDITY(_2_METER|_2M)?": Meaning("specific_humidity", (("kg/kg", -0.1, 0.1),)),
    r".*RELATIVE_HUMIDITY(_2_METER)?": Meaning("relative_humidity", (("1", -0.1, 1.5),)),
    r".*(SURFACE|SFC)_PRESSURE": Meaning("surface_air_pressure", (("Pa", 2e4, 1.2e5),)),
}


def is_marine(name: str) -> bool:
    """Whether a DART type is of the ocean, so that its vertical position in metres is a depth."""
    return bool(_MARINE.match(name))


def meaning_of(name: str) -> Meaning | None:
    """The quantity that a DART type measures, or None if it is not one of the usual types."""
    table = _OF_THE_SEA if is_marine(name) else _OF_THE_AIR
    return next((found for pattern, found in table.items() if re.fullmatch(pattern, name)), None)


class Sequence(NamedTuple):
    """The observations of an obs_seq, as DART stores them. Copies and flags have their labels."""

    types: dict[int, str]
    copies: list[tuple[str, np.ndarray]]
    flags: list[tuple[str, np.ndarray]]
    #: The coordinates, under the names in `LOCATIONS`.
    place: dict[str, np.ndarray]
    kind: np.ndarray
    seconds: np.ndarray
    days: np.ndarray
    variance: np.ndarray
    #: The extra lines that some types have before their time, or None if no record has any.
    metadata: np.ndarray | None = None
    lines: np.ndarray | None = None

    def undefined(self) -> np.ndarray:
        """Where the header lacks an observation's type. A negative type is a state index."""
        return ~(np.isin(self.kind, list(self.types)) | (self.kind < 0))
