"""The World Ocean Database's ragged arrays, and IQuOD's."""

import xarray as xr

from xda.observing.readers.netcdf.labels import as_ocean, grouped
from xda.observing.readers.netcdf.rows import choose, gather
from xda.observing.readers.netcdf.screening import find_flags, screen
from xda.observing.readers.netcdf.vertical import at_depths
from xda.observing.readers.records import Records, Request


def is_wod(data: xr.Dataset) -> bool:
    """Whether a dataset has WOD's casts."""
    return "wod_unique_cast" in data.variables or {"z", "z_row_size"} <= set(data.variables)


def read_wod(data: xr.Dataset, request: Request) -> Records:
    """The observations that WOD accepted, by the flags of the value, depth and whole profile."""
    ids = ("WMO_ID", "Platform", "WOD_cruise_identifier")
    records = gather(data, choose(data, request), request, (*ids, "wod_unique_cast"))
    records = screen(records, find_flags(data, records, request), request)
    records = grouped(data, records, platforms=ids, profiles=["wod_unique_cast"])
    return at_depths(data, as_ocean(records), request)
