"""What BUFR's elements and code tables mean, by the names that ecCodes gives them."""

from xda.observing.readers.flags import listed

#: The standard name and the units of each measured element.
IN_AIR = {
    **dict.fromkeys(("airTemperature", "airTemperatureAt2M"), ("air_temperature", "K")),
    **dict.fromkeys(
        ("dewpointTemperature", "dewpointTemperatureAt2M"), ("dew_point_temperature", "K")
    ),
    **dict.fromkeys(("windSpeed", "windSpeedAt10M"), ("wind_speed", "m/s")),
    **dict.fromkeys(("windDirection", "windDirectionAt10M"), ("wind_from_direction", "degree")),
    "u": ("eastward_wind", "m/s"),
    "v": ("northward_wind", "m/s"),
    "virtualTemperature": ("virtual_temperature", "K"),
    "relativeHumidity": ("relative_humidity", "%"),
    "specificHumidity": ("specific_humidity", "kg/kg"),
    "mixingRatio": ("humidity_mixing_ratio", "kg/kg"),
}
AT_SURFACE = {
    "nonCoordinatePressure": ("surface_air_pressure", "Pa"),
    "pressureReducedToMeanSeaLevel": ("air_pressure_at_mean_sea_level", "Pa"),
    "seaSurfaceTemperature": ("sea_surface_temperature", "K"),
    "seaSurfaceSalinity": ("sea_surface_salinity", "psu"),
    "significantWaveHeight": ("sea_surface_wave_significant_height", "m"),
    "totalSnowDepth": ("surface_snow_thickness", "m"),
}
IN_WATER = {
    "oceanographicWaterTemperature": ("sea_water_temperature", "K"),
    "salinity": ("sea_water_practical_salinity", "psu"),
    "speedOfCurrent": ("sea_water_speed", "m/s"),
    "currentDirection": ("sea_water_velocity_to_direction", "degree"),
}
MEASURED = IN_AIR | AT_SURFACE | IN_WATER

DATE = ("year", "month", "day", "hour", "minute", "second")
#: The elements that state a height, and the factor that brings each to metres.
HEIGHTS = {
    **dict.fromkeys(("height", "flightLevel", "geopotentialHeight"), 1.0),
    "nonCoordinateGeopotentialHeight": 1.0,
    **dict.fromkeys(("geopotential", "nonCoordinateGeopotential"), 1 / 9.80665),
}
#: The elements that together name a platform, the best first, and how they are written.
PLATFORMS = {
    ("blockNumber", "stationNumber"): "{:02.0f}{:03.0f}",
    ("marineObservingPlatformIdentifier",): "{:.0f}",
    ("regionNumber", "wmoRegionSubArea", "buoyOrPlatformIdentifier"): "{:.0f}{:.0f}{:03.0f}",
    ("buoyOrPlatformIdentifier",): "{:.0f}",
    ("shipOrMobileLandStationIdentifier",): "{}",
    ("stationaryBuoyPlatformIdentifierEGCManBuoys",): "{}",
    ("aircraftRegistrationNumberOrOtherIdentification",): "{}",
    ("aircraftFlightNumber",): "{}",
    (
        *("wigosIdentifierSeries", "wigosIssuerOfIdentifier", "wigosIssueNumber"),
        "wigosLocalIdentifierCharacter",
    ): "{:.0f}-{:.0f}-{:.0f}-{}",
    ("satelliteIdentifier",): "{:.0f}",
    ("stationOrSiteName",): "{}",
}
#: The other elements that place, date or flag the measured ones.
CONTEXT = {
    *DATE,
    *HEIGHTS,
    *(name for names in PLATFORMS for name in names),
    *("latitude", "longitude", "latitudeDisplacement", "longitudeDisplacement"),
    *("pressure", "depthBelowWaterSurface", "waterPressure", "oceanographicWaterPressure"),
    "depthBelowLandSurface",
    *("heightOfStation", "heightOfStationGroundAboveMeanSeaLevel"),
    *("timeSignificance", "timePeriod", "extendedVerticalSoundingSignificance"),
    *("qualifierForGtsppQualityFlag", "globalGtsppQualityFlag", "qualityOfBuoyLocation"),
    *("qualityControlIndicationOfFollowingValue", "aircraftRollAngleQuality"),
}

#: All flags are brought to GTSPP's scale, table 0 33 050.
QUALITY, SUSPECT, NOT_UNDERSTOOD = listed("012589", "34"), 3, -1
#: Table 0 31 021: for each significance of an associated field, its codes on GTSPP's scale.
ASSOCIATED: dict[float, dict[float, float]] = {
    1: {0: 1, 1: 3},
    2: {0: 1, 1: 2, 2: 3, 3: 4},
    5: {0: 1, 1: 3, 2: 1, 3: 4, 4: 4},
    6: {code: code for code in (0, 1, 2, 3, 4, 5, 8)},
    8: {0: 1, 1: 3},
    9: {0: 1, 1: 3},
    21: {0: 0, 1: 5},
}
PERCENT_CONFIDENCE = 7
#: Table 0 33 020, the quality of the following value: its codes on GTSPP's scale.
OF_FOLLOWING: dict[float, float] = {0: 1, 1: 3, 2: 3, 3: 4, 4: 0, 5: 5, 6: 8}
#: Table 0 08 080: the element that a GTSPP flag applies to, at one level or in a whole profile.
OF_A_LEVEL: dict[float, str] = {
    11: "oceanographicWaterTemperature",
    12: "salinity",
    14: "speedOfCurrent",
    15: "currentDirection",
}
OF_A_PROFILE: dict[float, str] = {1: "oceanographicWaterTemperature", 2: "salinity"}
OF_THE_DEPTH, OF_THE_PLACE = (10, 13), (0, 20)
