"""Reading netCDF, zarr and Datasets. A new convention needs a module and a row in `_FORMATS`."""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from xda.observing.readers.netcdf.altimetry import is_altimetry, read_altimetry
from xda.observing.readers.netcdf.argo import is_argo, read_argo
from xda.observing.readers.netcdf.cchdo import is_cchdo, read_cchdo
from xda.observing.readers.netcdf.en4 import is_en4, read_en4
from xda.observing.readers.netcdf.ghrsst import is_ghrsst, read_ghrsst
from xda.observing.readers.netcdf.gliders import is_glider, read_glider
from xda.observing.readers.netcdf.hf_radar import is_hf_radar, read_hf_radar
from xda.observing.readers.netcdf.ioda import is_ioda, read_ioda
from xda.observing.readers.netcdf.labels import grouped
from xda.observing.readers.netcdf.moorings import is_mooring, read_mooring
from xda.observing.readers.netcdf.rows import candidates, choose, gather, with_places_along
from xda.observing.readers.netcdf.screening import find_flags, screen
from xda.observing.readers.netcdf.vertical import in_bins
from xda.observing.readers.netcdf.wod import is_wod, read_wod
from xda.observing.readers.records import Records, Request, find_name
from xda.observing.table import REQUIRED


def read_cf(data: xr.Dataset, request: Request) -> Records:
    """The observations of one variable in any CF dataset, without those that its flags reject."""
    name = choose(data, request)
    records = gather(data := with_places_along(data, name), name, request)
    records = screen(records, find_flags(data, records, request), request)
    return grouped(data, in_bins(data, records, request))


#: A test on a dataset, and its reader. The first match is used.
_FORMATS: list[tuple[Callable[[xr.Dataset], bool], Callable[[xr.Dataset, Request], Records]]] = [
    (lambda data: set(REQUIRED) <= set(data.variables), read_cf),
    (is_ioda, read_ioda),
    (is_hf_radar, read_hf_radar),
    (is_en4, read_en4),
    (is_argo, read_argo),
    (is_ghrsst, read_ghrsst),
    (is_wod, read_wod),
    (is_cchdo, read_cchdo),
    (is_glider, read_glider),
    (is_mooring, read_mooring),
    (is_altimetry, read_altimetry),
    (lambda data: True, read_cf),
]


def read_dataset(data: xr.Dataset, request: Request) -> Records:
    """The observations in a dataset, read by the convention that it follows."""
    if request.value is not None and request.value not in data.variables:
        # The group in a path has been chosen when the file was opened.
        request = replace(request, value=request.value.rpartition("/")[2])
        request = _by_standard_name(data, request)
    return next(read for fits, read in _FORMATS if fits(data))(data, request)


def _by_standard_name(data: xr.Dataset, request: Request) -> Request:
    """If `value` is the standard name of one variable, a request for that variable by name."""
    meant = [
        name
        for name in candidates(data)
        if data.variables[name].attrs.get("standard_name") == request.value
        # Argo's reader chooses between the raw and the adjusted values.
        and not (is_argo(data) and name.lower().endswith("_adjusted"))
    ]
    if len(meant) != 1 or is_ioda(data) or find_name(str(request.value), map(str, data.variables)):
        return request
    return replace(request, value=meant[0], field=request.field or request.value)
