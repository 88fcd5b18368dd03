"""GHRSST's swaths (L2P) and their gridded forms (L3U, L3C and L3S)."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import is_dated
from xda.messages import keyword, listing, warn
from xda.observing.readers.flags import GHRSST, Scheme, Verdict
from xda.observing.readers.netcdf.labels import grouped, implying, with_columns
from xda.observing.readers.netcdf.rows import choose, gather
from xda.observing.readers.netcdf.screening import FlagColumn, find_flags, screen
from xda.observing.readers.netcdf.vertical import in_units
from xda.observing.readers.records import Column, Records, Request

_SST, _BIAS, _ERROR = "sea_surface_temperature", "sses_bias", "sses_standard_deviation"
#: What every file of pixels has, and what each is for.
_MANDATORY = {"quality_level": "screened", _BIAS: "corrected", "sst_dtime": "at their own times"}
#: Rejects pixels of ice or land. Lakes and rivers, which some producers also mark as land, stay.
_LAND_OR_ICE = Scheme(
    other=Verdict.USABLE, masks=((0b11010, 0b10, Verdict.BAD), (0b100, None, Verdict.BAD))
)
_KINDS = {"subskin": "subskin", "skin": "skin", "fnd": "foundation", "foundation": "foundation"}


def is_ghrsst(data: xr.Dataset) -> bool:
    """Whether a dataset has the fields of GHRSST's pixels."""
    names = set(data.variables)
    return "sst_dtime" in names or (_SST in names and bool({_BIAS, _ERROR, "l2p_flags"} & names))


def read_ghrsst(data: xr.Dataset, request: Request) -> Records:
    """The pixels of good quality at their own times, less the bias, with the stated error."""
    name = choose(data, request, [_SST])
    records = gather(data, name, request)
    if name == _SST and (lacking := [key for key in _MANDATORY if key not in records.columns]):
        lost = " or ".join(_MANDATORY[key] for key in lacking)
        warn(
            f"{request.source} is GHRSST's, but lacks {listing(lacking)}, so its pixels are not "
            f"{lost}. Fetch those variables too."
        )
    flags = _flags(data, records, request)
    records = _at_pixel_times(screen(records, flags, request))
    if name != _SST:
        return records
    values, attrs = records.columns[name]
    if _BIAS in records.columns:
        bias = in_units(
            records, _BIAS, records.columns[name].units or records.columns[_BIAS].units or "K"
        )
        corrected = values - np.nan_to_num(bias).astype(values.dtype)
        records = with_columns(records, {}, **{name: Column(corrected, attrs)})
    if _ERROR in records.columns and request.error_std is None:
        errors = records.columns[_ERROR].values
        if count := (~(errors > 0) & np.isfinite(values)).sum():
            warn(
                f"{count} pixels have no {_ERROR}, so an analysis will leave them out. To use "
                f"them, give {keyword('error_std')}."
            )
        stated = Column(np.where(errors > 0, errors, np.nan), records.columns[_ERROR].attrs)
        records = with_columns(records, {"error_std": _ERROR}, **{_ERROR: stated})
    described = " ".join(str(data.attrs.get(key, "")) for key in ("id", "title"))
    kind = re.search(
        "|".join(_KINDS), f"{attrs.get('long_name', '')} {described}".lower().replace("-", "")
    )
    implied = f"sea_surface_{_KINDS[kind[0]]}_temperature" if kind else _SST
    return grouped(data, implying(records, implied, "K"), attributes=["platform", "sensor"])


def _flags(data: xr.Dataset, records: Records, request: Request) -> list[FlagColumn]:
    fixed = {"quality_level": GHRSST, "l2p_flags": _LAND_OR_ICE}
    stated = find_flags(data, records, request, warn_of_loose=False)
    flags = [FlagColumn(name, scheme) for name, scheme in fixed.items() if name in records.columns]
    return flags + [flag for flag in stated if flag.name not in fixed]


def _at_pixel_times(records: Records) -> Records:
    if "sst_dtime" not in records.columns or "time" not in records.columns:
        return records
    times, delay = records.columns["time"], records.columns["sst_dtime"].values
    if not len(delay):
        return records
    if not is_dated(times.values):
        raise ValueError(
            f"The times of {records.source} are no dates to add sst_dtime to. Decode them."
        )
    if delay.dtype.kind == "m":
        seconds = delay / np.timedelta64(1, "s")
    else:
        seconds = in_units(records, "sst_dtime", "s")
    if count := (np.isnan(seconds) & np.isfinite(records.columns[str(records.value)].values)).sum():
        warn(f"{count} pixels of {records.source} have no sst_dtime, so have the file's own time.")
    delays = pd.to_timedelta(np.nan_to_num(seconds), "s")
    added = delays.to_pytimedelta() if times.values.dtype.kind == "O" else delays.to_numpy()
    records = with_columns(records, time=Column(times.values + added, times.attrs))
    del records.columns["sst_dtime"]
    return records
