"""Vertical coordinates that tell the order of levels, but not their depth."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

_PARAMETRIC = re.compile(r"(atmosphere|ocean)_\S*coordinate\w*|hybrid_\w+")
_FOLLOWS_TERRAIN = re.compile(
    r"hybrid|sigma|terrain.following|\bs-coordinate|\beta (level|value)"
    r"|\bref(erence)? (full|half) pressure"
)
_MEASURED = re.compile(r"depth\w*|height\w*|altitude|(air|sea_water)_pressure\w*")
#: What CAM, ECHAM, the IFS and FV3 call the coefficients of their hybrid levels.
_COEFFICIENTS = ("hyam", "hybm", "hyai", "hybi", "ak", "bk")


def is_density(name: Hashable, attrs: Mapping[Hashable, object]) -> bool:
    """Whether a coordinate holds the densities of layers."""
    words = f"{name} {attrs.get('standard_name')} {attrs.get('long_name')}".lower()
    return "density" in words or bool(re.fullmatch(r"k?(ilo)?g.*m.*3", str(attrs.get("units"))))


def is_nominal(name: Hashable, variables: Mapping[Hashable, xr.Variable]) -> bool:
    """Whether a coordinate is a hybrid or sigma one, whatever pressure or length its units say."""
    attrs = variables[name].attrs
    standard = str(attrs.get("standard_name", ""))
    keys = {*attrs, *variables[name].encoding}
    if _PARAMETRIC.fullmatch(standard) or keys & {"formula_terms", "A_var", "B_var"}:
        return True
    if _MEASURED.fullmatch(standard) or is_density(name, attrs):
        return False
    return bool(_FOLLOWS_TERRAIN.search(f"{name} {attrs.get('long_name')}".lower())) or any(
        name in variables[other].dims for other in _COEFFICIENTS if other in variables
    )


def is_listed_upward(name: Hashable, coordinate: xr.Variable, air_or_sea: bool) -> bool:
    """Whether layers are listed from the bottom, going by their coordinate.

    `air_or_sea` says that the coordinate is a length, a pressure or a sigma. Those start from zero
    at the top, and the lightest water lies on top, so neither needs ``positive``, which MOM6 sets
    to "up" on both. Only a count of the layers has nothing else to tell its direction.
    """
    if coordinate.dtype.kind not in "fiu" or coordinate.size < 2:
        return False
    values, attrs = coordinate.values.astype(float), coordinate.attrs
    if air_or_sea or is_density(name, attrs):
        return bool(abs(values[0]) > abs(values[-1]))
    unitless = str(attrs.get("units", "")).lower() in ("", "1", "level", "layer")
    if not (unitless and 0 <= values.min() < 1000 and (abs(np.diff(values)) == 1).all()):
        return False
    rising = values[0] < values[-1]
    return str(attrs.get("positive")).lower() == ("up" if rising else "down")
