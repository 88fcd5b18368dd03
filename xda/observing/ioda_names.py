"""JEDI's names for quantities and positions, shared by the IODA reader and writer."""

from typing import NamedTuple


class Quantity(NamedTuple):
    """An IODA variable's standard name, and its units if all files agree on them."""

    standard_name: str
    units: str = ""


#: The quantities by JEDI's names. Sea temperatures have no units, as files use both K and degC.
QUANTITIES = {
    "airTemperature": Quantity("air_temperature", "K"),
    "virtualTemperature": Quantity("virtual_temperature", "K"),
    "potentialTemperature": Quantity("air_potential_temperature", "K"),
    "dewpointTemperature": Quantity("dew_point_temperature", "K"),
    "specificHumidity": Quantity("specific_humidity", "kg kg-1"),
    "waterVaporMixingRatio": Quantity("humidity_mixing_ratio", "kg kg-1"),
    "relativeHumidity": Quantity("relative_humidity"),
    "windEastward": Quantity("eastward_wind", "m s-1"),
    "windNorthward": Quantity("northward_wind", "m s-1"),
    "windSpeed": Quantity("wind_speed", "m s-1"),
    "windDirection": Quantity("wind_from_direction", "degree"),
    "stationPressure": Quantity("surface_air_pressure", "Pa"),
    "pressureReducedToMeanSeaLevel": Quantity("air_pressure_at_mean_sea_level", "Pa"),
    "brightnessTemperature": Quantity("brightness_temperature", "K"),
    "waterTemperature": Quantity("sea_water_temperature"),
    "waterPotentialTemperature": Quantity("sea_water_potential_temperature"),
    "seaSurfaceTemperature": Quantity("sea_surface_temperature"),
    "seaSurfaceSkinTemperature": Quantity("sea_surface_skin_temperature"),
    "salinity": Quantity("sea_water_practical_salinity", "psu"),
    "seaSurfaceSalinity": Quantity("sea_surface_salinity", "psu"),
    "absoluteDynamicTopography": Quantity("sea_surface_height_above_geoid", "m"),
    "seaSurfaceHeightAnomaly": Quantity("sea_surface_height_above_mean_sea_level", "m"),
    "waterZonalVelocity": Quantity("eastward_sea_water_velocity", "m s-1"),
    "waterMeridionalVelocity": Quantity("northward_sea_water_velocity", "m s-1"),
    "waterSurfaceZonalVelocity": Quantity("surface_eastward_sea_water_velocity", "m s-1"),
    "waterSurfaceMeridionalVelocity": Quantity("surface_northward_sea_water_velocity", "m s-1"),
    "waveHeightSignificant": Quantity("sea_surface_wave_significant_height", "m"),
    "seaIceFraction": Quantity("sea_ice_area_fraction", "1"),
    "iceThickness": Quantity("sea_ice_thickness", "m"),
    "totalSnowDepth": Quantity("surface_snow_thickness"),
}
#: Older names, and standard names that JEDI merges with another, each with JEDI's current name.
_ALIASES = {
    "surface_pressure": "stationPressure",
    "sea_water_salinity": "salinity",
    "absolute_dynamic_topography": "absoluteDynamicTopography",
    "obs_absolute_dynamic_topography": "absoluteDynamicTopography",
    "sea_surface_height_above_sea_level": "seaSurfaceHeightAnomaly",
    "sea_surface_foundation_temperature": "seaSurfaceTemperature",
    "sea_surface_subskin_temperature": "seaSurfaceTemperature",
}
#: For each column of a table, its names in IODA's group MetaData, the current one first.
METADATA = {
    "lon": ("longitude",),
    "lat": ("latitude",),
    "time": ("dateTime", "datetime"),
    "depth": ("depthBelowWaterSurface", "depth", "ocean_depth"),
    "pressure": ("pressure", "air_pressure"),
    "height": ("height", "geopotentialHeight", "geopotential_height"),
    "platform": ("stationIdentification", "station_id", "stationID", "satelliteIdentifier"),
    "channel": ("sensorChannelNumber", "sensor_channel"),
}
#: The attribute in which xda's writer keeps the field's own name, for the reader to restore.
FIELD = "xda_field"


def jedi_name(name: str) -> str | None:
    """JEDI's current name for a variable, given that, an older name or a standard name."""
    names = {quantity.standard_name: key for key, quantity in QUANTITIES.items()} | _ALIASES
    return name if name in QUANTITIES else names.get(name)
