"""Argo's profile files, and the same data as ERDDAP serves them."""

import numpy as np
import xarray as xr

from xda.accounting.attributes import with_usual_spelling
from xda.grids.units import conversion, scale_between
from xda.grids.vertical.levels import depth_from_sea_pressure
from xda.messages import keyword, tell_left_out, warn
from xda.observing.readers.dates import with_dates
from xda.observing.readers.flags import code_of, distinct_codes
from xda.observing.readers.netcdf.cells import cells_of
from xda.observing.readers.netcdf.labels import as_ocean
from xda.observing.readers.numbers import joined
from xda.observing.readers.records import Column, Records, Request

_PROFILE, _GOOD = ("N_PROF", "N_LEVELS"), (1, 2)
_RIDING = {"PLATFORM_NUMBER": "platform", "CYCLE_NUMBER": "cycle"}
#: What a download from ERDDAP must hold for its raw and adjusted values to be told apart.
_SERVED = {"data_mode", "pres", "pres_qc", "pres_adjusted", "pres_adjusted_qc"}
_SERVED |= {"longitude", "latitude", "time"}


def is_argo(data: xr.Dataset) -> bool:
    """Whether a dataset has Argo's profile layout, or its variables in rows."""
    profiles = set(_PROFILE) <= set(data.dims) and "PRES" in data
    names = set(map(str, data.variables))
    adjusted = {f"{name}_adjusted{end}" for name in names & {"temp", "psal"} for end in ("", "_qc")}
    return profiles or names >= _SERVED | adjusted


def read_argo(data: xr.Dataset, request: Request) -> Records:
    """The good observations of one parameter: raw in real-time mode, and otherwise adjusted."""
    served = "PRES" not in data.variables
    names = {str(name).upper().replace("TIME", "JULD"): str(name) for name in data.variables}
    levels = data.variables[names["PRES"]]
    parameters = [
        name
        for key, name in names.items()
        if data.variables[name].dims == levels.dims
        and f"{key}_QC" in names
        and not key.startswith(("PRES", "JULD"))
    ]
    if (asked := str(request.value).upper()) in names and f"{asked}_QC" not in names:
        raise ValueError(f"{request.source} has Argo's layout, but no {asked}_QC. Fetch it again.")
    raw = [name for name in parameters if "_ADJUSTED" not in name.upper()]
    parameter = request.choose_value(parameters, raw).upper().removesuffix("_ADJUSTED")
    accepted = [code_of(flag) for flag in (_GOOD if request.qc is None else request.qc)]

    def cells(key: str) -> np.ndarray:
        if key not in names:
            raise ValueError(f"{request.source} has Argo's layout, but no {key}. Fetch it again.")
        values = cells_of(data.variables[names[key]])
        spread = values.reshape(values.shape + (1,) * (levels.ndim - values.ndim))
        return np.broadcast_to(spread, levels.shape)

    def good(key: str) -> np.ndarray:
        which, codes = distinct_codes(Column(cells(f"{key}_QC").ravel()))
        return np.array([*(code in accepted for code in codes), False])[which].reshape(levels.shape)

    def by_mode(key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mode = cells("DATA_MODE") if "PARAMETER_DATA_MODE" not in data else _mode_of(data, key)
        values, keep = cells(key).astype(float), good(key) & (mode == "R")
        if (adjusted := (mode == "A") | (mode == "D")).any():
            values = np.where(adjusted, cells(f"{key}_ADJUSTED"), values)
            keep |= adjusted & good(f"{key}_ADJUSTED")
        return values, keep & np.isfinite(values), np.broadcast_to(mode, values.shape)

    values, keep, mode = by_mode(parameter)
    if "PARAMETER_DATA_MODE" in names and "PRES_QC" not in names:
        warn(
            f"{request.source} is a B file, whose pressures are raw and unchecked. Prefer S files."
        )
        placed = np.isfinite(pressure := cells("PRES").astype(float))
    else:
        pressure, placed, _ = by_mode("PRES")
    keep &= placed
    for key in ("POSITION", "JULD"):
        if served and f"{key}_QC" not in names:
            warn(f"{request.source} has no {key.replace('JULD', 'TIME').lower()}_qc to check.")
        else:
            keep &= good(key)
    if not keep.any() and np.isfinite(values).any():
        warn(f"No value of {parameter} in {request.source} has the flags {', '.join(accepted)}.")
    elif request.qc is None and (dropped := int((np.isfinite(values) & ~keep).sum())):
        tell_left_out(
            f"{dropped} values of {parameter!r} were dropped, because their flags, or those of "
            "their place or time, are not 1 or 2. To choose the flags to keep, give "
            f"{keyword('qc')}."
        )

    def converted(key: str, units: str) -> float:
        stated = data.variables[names[key]].attrs.get("units")
        if units == "degree":
            return scale_between(stated, units)
        return (conversion(str(stated or units), units) or (1.0,))[0]

    name, latitude = names[parameter], cells("LATITUDE")[keep] * converted("LATITUDE", "degree")
    pressure = pressure * converted("PRES", "dbar")
    columns = {
        name: Column(values[keep], with_usual_spelling(data[name].attrs)),
        "lon": Column(cells("LONGITUDE")[keep] * converted("LONGITUDE", "degree")),
        "lat": Column(latitude),
        # A good pressure can be a little below zero at the surface.
        "depth": Column(depth_from_sea_pressure(pressure[keep].clip(0), latitude) + 0.0),
        "time": with_dates(Column(cells("JULD")[keep], data[names["JULD"]].attrs)),
        "sea_pressure": Column(pressure[keep], {"units": "dbar"}),
        "data_mode": Column(mode[keep]),
    }
    error = names.get(f"{parameter}_ADJUSTED_ERROR", "")
    for key, column in (_RIDING | {error.upper(): error}).items():
        if key in names:
            columns[column] = Column(cells(key)[keep])
    if "platform" in columns:
        columns["platform"] = Column(joined(columns["platform"].values))
    if parts := [cells(key)[keep] for key in (*_RIDING, "DIRECTION") if key in names]:
        columns["profile"] = Column(joined(*parts))
    roles = {}
    if request.error_std is None and error and (columns[error].values > 0).all():
        roles["error_std"] = error
        warn(
            f"The errors are {error}, which is the sensor's alone. A model misses far more than "
            f"that, so give {keyword('error_std')} for an analysis."
        )
    return as_ocean(Records(request.source, columns, value=name, roles=roles))


def _mode_of(data: xr.Dataset, parameter: str) -> np.ndarray:
    """A parameter's data mode in each profile of a biogeochemical file."""
    listed, modes = (
        cells_of(data.variables[key]) for key in ("STATION_PARAMETERS", "PARAMETER_DATA_MODE")
    )
    found = listed == parameter
    mode = np.where(found.any(axis=1), modes[np.arange(len(modes)), found.argmax(axis=1)], "")
    return mode[:, None]
