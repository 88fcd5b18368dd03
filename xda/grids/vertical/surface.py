"""The moving sea surface, and the levels that are measured from a datum beneath it."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda.grids.units import conversion

_DATUM = r"(geoid|mean_sea_level|sea_level|geopotential_datum|reference_ellipsoid)"
_SURFACE = re.compile(rf"sea_surface_(height(_above_{_DATUM})?|elevation)")
_SURFACE_NAMES = ("zeta", "ssh", "sshn", "zos", "eta", "etan", "eta_t")
_FROM_DATUM = re.compile(rf"(depth_below|height_above)_{_DATUM}|altitude")


def sea_surfaces(variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """The variables that hold the sea-surface height, by standard name or else by name."""
    lengths = {
        name: str(variable.attrs.get("standard_name", ""))
        for name, variable in variables.items()
        if variable.dtype.kind == "f" and name not in variable.dims
    }
    found = [name for name, standard in lengths.items() if _SURFACE.fullmatch(standard)]
    found = found or [
        name
        for name, standard in lengths.items()
        if not standard and str(name).lower() in _SURFACE_NAMES
    ]
    return [n for n in found if conversion(str(variables[n].attrs.get("units") or "m"), "m")]


def is_below_datum(name: Hashable, coordinate: xr.Variable, quantity: str) -> bool:
    """Whether a depth or height is in the sea, and does not count from its surface.

    CF's ``depth`` does count from the surface. So, in effect, do the nominal levels of z* models,
    which look like any others: fixed levels must therefore say that they have a datum.
    """
    standard = str(coordinate.attrs.get("standard_name", ""))
    if quantity not in ("depth", "height"):
        return False
    if not _FROM_DATUM.fullmatch(standard) and (
        coordinate.ndim == 1 or "dep" in f"{name} {standard}".lower()
    ):
        return False
    total = np.nansum(coordinate[(0,) * max(coordinate.ndim - 3, 0)].values)
    return bool(total >= 0 if quantity == "depth" else total < 0)
