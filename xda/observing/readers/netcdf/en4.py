"""The Met Office's EN4 profiles."""

import numpy as np
import xarray as xr

from xda.observing.readers.flags import bad_bits, listed
from xda.observing.readers.netcdf.labels import as_ocean, grouped, with_columns
from xda.observing.readers.netcdf.rows import gather
from xda.observing.readers.netcdf.screening import FlagColumn, screen
from xda.observing.readers.netcdf.vertical import at_depths
from xda.observing.readers.numbers import joined
from xda.observing.readers.records import Column, Records, Request

_MEASURED = ("POTM_CORRECTED", "TEMP", "PSAL_CORRECTED")
_PLACE = {"lon": "LONGITUDE", "lat": "LATITUDE", "depth": "DEPH_CORRECTED", "time": "JULD"}
_FILL, _SCHEME = 99999.0, listed("012", "34")


def is_en4(data: xr.Dataset) -> bool:
    """Whether a dataset has EN4's profiles."""
    return set(_PLACE.values()) <= set(data.variables)


def read_en4(data: xr.Dataset, request: Request) -> Records:
    """The observations that EN4 accepts. In-situ temperature uses the potential one's flags."""
    measured = [name for name in _MEASURED if name in data.variables]
    name = request.choose_value(measured, measured)
    # Some releases declare their fill value in a way that no library reads.
    filled = {key: data[key].assign_attrs(fill_value=_FILL) for key in (name, *_PLACE.values())}
    records = gather(data := data.assign(filled), name, request)
    kind, bit = ("PSAL", 2) if name.startswith("PSAL") else ("POTM", 1)
    flags = [FlagColumn(f"{kind}_CORRECTED_QC", _SCHEME), FlagColumn(f"PROFILE_{kind}_QC", _SCHEME)]
    if flags[0].name not in records.columns:
        flags += [FlagColumn(f"QC_FLAGS_{part}", bad_bits(bit)) for part in ("LEVELS", "PROFILES")]
    placed = ("POSITION_QC", "JULD_QC", "DEPH_CORRECTED_QC", "PROFILE_DEPH_QC")
    flags += [FlagColumn(key, _SCHEME, own=False) for key in placed]
    records = screen(records, [flag for flag in flags if flag.name in records.columns], request)
    # A ship's name is not always there, and a cast has no number.
    where = [records.columns[_PLACE[role]].values for role in ("time", "lon", "lat")]
    cast = joined(where[0].astype("M8[m]") if where[0].dtype.kind == "M" else where[0], *where[1:])
    records = with_columns(records, _PLACE, cast=Column(np.asarray(cast)))
    records = grouped(data, records, platforms=["PLATFORM_NUMBER"], profiles=["cast"])
    del records.columns["cast"]
    return at_depths(data, as_ocean(records), request)
