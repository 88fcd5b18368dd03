"""OceanSITES moorings and current profilers, and similar files from IMOS and Copernicus."""

import re

import numpy as np
import xarray as xr

from xda.observing.readers.flags import IODE
from xda.observing.readers.netcdf.labels import as_ocean, grouped, with_columns
from xda.observing.readers.netcdf.rows import choose, gather, with_places_along
from xda.observing.readers.netcdf.screening import FlagColumn, find_flags, screen
from xda.observing.readers.netcdf.vertical import at_depths, in_bins
from xda.observing.readers.records import Column, Records, Request

_ATTRIBUTES = ("platform_code", "wmo_platform_code", "site_code")


def is_mooring(data: xr.Dataset) -> bool:
    """Whether a dataset of series or profiles follows OceanSITES."""
    keys = ("Conventions", "conventions", "data_type", "naming_authority")
    said = " ".join(str(data.attrs.get(key, "")) for key in keys).lower()
    named = "site_code" in data.attrs or bool(re.search("oceansites|imos|copernicus-insitu", said))
    return "TIME" in data.variables and (named or "POSITION" in data.dims)


def read_mooring(data: xr.Dataset, request: Request) -> Records:
    """The observations of one variable, at the depth of each sensor or bin."""
    name = choose(data, request)
    data = with_places_along(data, name)
    records = gather(data, name, request)
    flags, (values, attrs) = find_flags(data, records, request), records.columns[name]
    if "QC_indicator" in attrs and not any(flag.own for flag in flags):
        # One flag may stand for the whole series.
        whole = Column(np.full(len(values), str(attrs["QC_indicator"]), object))
        records = with_columns(records, QC_indicator=whole)
        flags.insert(0, FlagColumn("QC_indicator", IODE))
    records = in_bins(data, screen(records, flags, request), request)
    return at_depths(data, as_ocean(grouped(data, records, attributes=_ATTRIBUTES)), request)
