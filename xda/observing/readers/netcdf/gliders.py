"""Gliders, in the formats of the IOOS glider DAC, EGO and OceanGliders (OG1)."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda.messages import warn
from xda.observing.readers.netcdf.labels import as_ocean, first_column, grouped, with_columns
from xda.observing.readers.netcdf.rows import choose, gather
from xda.observing.readers.netcdf.screening import find_flags, misplaced, screen
from xda.observing.readers.netcdf.vertical import at_depths
from xda.observing.readers.records import Column, Records, Request

#: The names of each coordinate, the best first. In ERDDAP, plain lon and lat are a whole profile's.
_PLACE = {
    "lon": ("precise_lon", "longitude", "lon", "longitude_gps", "profile_lon"),
    "lat": ("precise_lat", "latitude", "lat", "latitude_gps", "profile_lat"),
    "time": ("precise_time", "time", "juld", "profile_time"),
    "depth": ("depth", "glider_depth"),
}
_PLATFORMS = ("wmo_identifier", "wmo_id", "platform_serial_number")
_ATTRIBUTES = ("wmo_id", "wmo_platform_code", "platform_code")
_PROFILES = ("profile_number", "profile_id", "profile_index", "phase_number")
_DESCRIBING = r"conventions|format_version|data_type|platform|platform_type|source"


def is_glider(data: xr.Dataset) -> bool:
    """Whether a dataset says that it is a glider's, or has the DAC's variables."""
    said = (str(v) for key, v in data.attrs.items() if re.fullmatch(_DESCRIBING, str(key).lower()))
    own = {"profile_lat", "precise_lat", "lat_uv", "LATITUDE_GPS"} & set(data.variables)
    return bool(own or re.search(r"glider|\bog-?1|\bego\b", " ".join(said).lower()))


def read_glider(data: xr.Dataset, request: Request) -> Records:
    """A glider's observations. Under water, positions are interpolated between surface fixes."""
    names = [name for role in _PLACE.values() for name in role]
    records = gather(data, choose(data, request), request, (*names, *_PLATFORMS, *_PROFILES))
    free = {role: names for role, names in _PLACE.items() if role not in request.columns}
    roles = {role: name for role in free if (name := first_column(records, free[role]))}
    records = with_columns(records, roles)
    flags = find_flags(data, records, request)
    records = grouped(data, records, _PLATFORMS, attributes=_ATTRIBUTES, profiles=_PROFILES)
    if {"lon", "lat", "time"} <= roles.keys():
        records = _between_fixes(records, roles, misplaced(records, flags))
    records = screen(records, flags, request)
    for role in roles.keys() - {"depth"}:
        column = records.columns[roles[role]]
        for other in filter(None, (first_column(records, [name]) for name in _PLACE[role])):
            if (spare := records.columns[other].values).dtype.kind == column.values.dtype.kind:
                column = Column(
                    np.where(pd.isna(column.values), spare, column.values), column.attrs
                )
        records.columns[roles[role]] = column
    return at_depths(data, as_ocean(records), request)


def _between_fixes(records: Records, roles: dict[str, str], doubted: np.ndarray) -> Records:
    lon, lat = (records.columns[roles[role]].values.astype(float) for role in ("lon", "lat"))
    times = records.columns[roles["time"]].values
    if times.dtype.kind != "M":
        return records
    fixed, clock = np.isfinite(lon + lat), times.astype("M8[ms]").astype(float)
    wanted = ~fixed & np.isfinite(records.columns[str(records.value)].values)
    platforms = records.columns.get("platform", Column(np.zeros(len(lon)))).values
    gliders = pd.factorize(platforms)[0]
    for glider in np.unique(gliders[wanted]):
        own = (gliders == glider) & ~np.isnat(times)
        if len(fixes := np.flatnonzero(own & fixed & ~doubted)):
            fixes, gaps = fixes[np.argsort(clock[fixes])], own & wanted
            path = np.unwrap(lon[fixes], period=360), lat[fixes]
            lon[gaps], lat[gaps] = (
                np.interp(clock[gaps], clock[fixes], part, np.nan, np.nan) for part in path
            )
    if count := (wanted & np.isfinite(lon + lat)).sum():
        warn(f"{count} values of {records.value!r} have no position, so were put between fixes.")
    for role, values in (("lon", lon), ("lat", lat)):
        records.columns[roles[role]] = Column(values, records.columns[roles[role]].attrs)
    return records
