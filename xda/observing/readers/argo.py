"""Argo profile files."""

import numpy as np
import xarray as xr

from xda.grids.vertical.levels import depth_from_sea_pressure
from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import Column, Records, Request

_PROFILE, _GOOD = ("N_PROF", "N_LEVELS"), (1, 2)
_RIDING = {"PLATFORM_NUMBER": "platform", "CYCLE_NUMBER": "cycle"}


def is_argo(data: xr.Dataset) -> bool:
    """Whether a dataset has Argo's profile layout."""
    return set(_PROFILE) <= set(data.dims) and "PRES" in data


def read_argo(data: xr.Dataset, request: Request) -> Records:
    """The good values of one parameter: raw in real-time mode, and otherwise adjusted."""
    names = [str(name) for name in data.variables if data[name].dims == _PROFILE]
    parameters = [n for n in names if f"{n}_QC" in names and not n.startswith("PRES")]
    name = request.choose_value(parameters, [n for n in parameters if "_ADJUSTED" not in n])
    name = name.removesuffix("_ADJUSTED")
    accepted = [str(flag) for flag in (_GOOD if request.qc is None else request.qc)]

    def cells(key: str) -> np.ndarray:
        if key not in data.variables:
            raise ValueError(f"{request.source} has Argo's layout, but no {key}. Fetch it again.")
        values = data[key].values
        if values.dtype.kind in "SUOT" and key != "JULD":
            values = _characters(values, data[key].shape)
        return np.broadcast_to(values.reshape(len(values), -1), data["PRES"].shape)

    def good(key: str) -> np.ndarray:
        flags = cells(f"{key}_QC")
        return np.isin(flags, accepted if flags.dtype.kind == "O" else list(map(int, accepted)))

    def by_mode(key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mode = cells("DATA_MODE") if "PARAMETER_DATA_MODE" not in data else _mode_of(data, key)
        values, keep = cells(key).astype(float), good(key) & (mode == "R")
        if (adjusted := (mode == "A") | (mode == "D")).any():
            values = np.where(adjusted, cells(f"{key}_ADJUSTED"), values)
            keep |= adjusted & good(f"{key}_ADJUSTED")
        return values, keep & np.isfinite(values), np.broadcast_to(mode, values.shape)

    (values, keep, mode), (pressure, placed, _) = by_mode(name), by_mode("PRES")
    keep &= placed & good("POSITION") & good("JULD")
    latitude = cells("LATITUDE")[keep]
    columns = {
        name: Column(values[keep], data[name].attrs),
        "lon": Column(cells("LONGITUDE")[keep]),
        "lat": Column(latitude),
        # A good pressure can be a little below zero at the surface.
        "depth": Column(depth_from_sea_pressure(pressure[keep].clip(0), latitude) + 0.0),
        "time": Column(cells("JULD")[keep]),
        "sea_pressure": Column(pressure[keep], {"units": "dbar"}),
        "data_mode": Column(mode[keep]),
    }
    for key, column in (_RIDING | {f"{name}_ADJUSTED_ERROR": f"{name}_ADJUSTED_ERROR"}).items():
        if key in data.variables:
            columns[column] = Column(cells(key)[keep])
    return Records(request.source, columns, value=name)


def _characters(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return as_text(values.ravel()).reshape(shape)


def _mode_of(data: xr.Dataset, parameter: str) -> np.ndarray:
    """Biogeochemical files have a mode for each parameter of each profile."""
    listed, modes = (
        _characters(data[key].values, data[key].shape)
        for key in ("STATION_PARAMETERS", "PARAMETER_DATA_MODE")
    )
    found = listed == parameter
    return np.where(found.any(axis=1), modes[np.arange(len(modes)), found.argmax(axis=1)], "")[
        :, None
    ]
