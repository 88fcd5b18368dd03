"""CCHDO's CF files of bottle and CTD casts."""

import xarray as xr

from xda.observing.readers.flags import scheme_of
from xda.observing.readers.netcdf.labels import as_ocean, grouped, with_columns
from xda.observing.readers.netcdf.rows import choose, gather
from xda.observing.readers.netcdf.screening import FlagColumn, find_flags, screen
from xda.observing.readers.netcdf.vertical import at_depths
from xda.observing.readers.numbers import joined
from xda.observing.readers.records import Column, Records, Request
from xda.observing.readers.text.exchange import IPTS_68

_CAST = ("expocode", "station", "cast")


def is_cchdo(data: xr.Dataset) -> bool:
    """Whether a dataset has CCHDO's casts."""
    return {*_CAST, "pressure"} <= set(data.variables)


def read_cchdo(data: xr.Dataset, request: Request) -> Records:
    """One parameter's observations, screened by their WOCE flags and those of their bottles."""
    name = choose(data, request)
    records = gather(data, name, request, _CAST)
    flags, (values, attrs) = find_flags(data, records, request), records.columns[name]
    sensed = name.startswith("ctd") or str(attrs.get("whp_name", "")).startswith("CTD")
    if (bottle := records.columns.get("bottle_number_qc")) is not None and not sensed:
        flags.append(FlagColumn("bottle_number_qc", scheme_of("", bottle.attrs, "WOCE"), own=False))
    if attrs.get("reference_scale") == "IPTS-68":
        records = with_columns(records, {}, **{name: Column(values / IPTS_68, attrs)})
    cast = joined(*(records.columns[key].values for key in _CAST if key in records.columns))
    records = screen(with_columns(records, profile=Column(cast)), flags, request)
    return at_depths(data, as_ocean(grouped(data, records, platforms=["expocode"])), request)
