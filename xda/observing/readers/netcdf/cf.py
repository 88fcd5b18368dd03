"""Any CF dataset."""

import xarray as xr

from xda.observing.readers.netcdf.labels import grouped
from xda.observing.readers.netcdf.rows import choose, gather
from xda.observing.readers.netcdf.screening import find_flags, screen
from xda.observing.readers.netcdf.vertical import in_bins
from xda.observing.readers.records import Records, Request


def read_cf(data: xr.Dataset, request: Request) -> Records:
    """One variable's values, less those that its flags reject."""
    records = gather(data, choose(data, request), request)
    records = screen(records, find_flags(data, records, request), request)
    return grouped(data, in_bins(data, records, request))
