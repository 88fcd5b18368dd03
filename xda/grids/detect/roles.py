"""What a coordinate stands for, from its CF attributes or else its name."""

import re
from collections.abc import Hashable, Mapping
from functools import cache
from typing import Literal

import numpy as np
import xarray as xr

from xda.grids.detect.spreads import HAS_SPREAD
from xda.grids.units import counts_backwards
from xda.messages import listing

Role = Literal["longitude", "latitude", "time", "vertical", "x", "y"]

HORIZONTAL = ("longitude", "latitude", "x", "y")
MEMBER_NAMES = ("member", "realization", "number", "ens", "ensemble", "member_id")

_SUFFIX = r"(_[a-z]{1,3}|_?(cell|edge|vertex|node|face|cent(er|re)|\d+))?"
_NAMES: dict[Role, str] = {
    "longitude": rf"(nav_|geo|grid_|c|v|e)?(lon|longitude){_SUFFIX}|[xtu]long(_[uvm])?|glam[tuvf]",
    "latitude": rf"(nav_|geo|grid_|c|v|e)?(lat|latitude){_SUFFIX}|[xtu]lat(_[uvm])?|gphi[tuvf]",
    "time": r"time|time_counter|ocean_time|valid_time",
    "vertical": (
        r"(depth|height|altitude|pressure|pres|plev|isobaric|layer|level|lev|z)(_[a-z0-9]+|\d+)?"
        r"|depth[tuvw]|z[licgtw]|k|nz|lay|[oi]lev|levels|layers|nav_lev|s_rho|s_w|sigma|st_ocean"
        r"|z(mid|top)|gdep[tw](_[0n])?|bottom_top(_stag)?|nvertlevels(p1)?|isobaricinhpa|pressure_level"
    ),
    "x": rf"x({_SUFFIX}|[cfghqtuv]|p1|_stag)|(utm_?)?easting",
    "y": rf"y({_SUFFIX}|[cfghqtuv]|p1|_stag)|(utm_?)?northing",
}
# ROMS calls its true positions grid_longitude_at_cell_center and so on.
_ROTATED = re.compile(
    r"grid_(longitude|latitude)(?!_at_cell)(_\w+)?|s?r(lon|lat)(_?[uv]|_\d+)?"
    r"|(staggered )?rot(ated)?[ _]?(lon|lat)(gitude|itude)?([ _].*)?"
    r"|(staggered )?(longitude|latitude) in (the )?rotated.*"
)
_DESCRIBED_AXIS = re.compile(r"([xy])[- ]coordinate of cell", re.IGNORECASE)
# The keys of cf-xarray's criteria. The order matters: a longitude often has axis="X" too.
_CF_KEYS: dict[Role, tuple[str, ...]] = {
    "longitude": ("longitude",),
    "latitude": ("latitude",),
    "time": ("time",),
    "vertical": ("vertical", "Z"),
    "x": ("X",),
    "y": ("Y",),
}
_HORIZONTAL_INDEX = re.compile(
    r"[ij]|n?[xy]|n[ij]|nlon|nlat|(xi|eta)_\w+|(south_north|west_east)\w*"
    r"|n?_?(cell|edge|node|col|column|point|face)s?|nvertices|values"
)


@cache
def _attribute_roles() -> dict[tuple[str, str], tuple[int, Role]]:
    from cf_xarray.criteria import coordinate_criteria

    return {
        (attribute, value): (rank, role)
        for rank, (role, keys) in reversed(list(enumerate(_CF_KEYS.items())))
        for key in keys
        for attribute, values in coordinate_criteria[key].items()
        for value in values
    }


@cache
def role_of_name(name: Hashable) -> Role | None:
    """The role that a name alone suggests."""
    spelling = str(name).lower()
    if rotated := rotated_role(name, {}):
        return rotated
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, spelling)), None)


def rotated_role(name: Hashable, attrs: Mapping[str, object]) -> Role | None:
    """The role of a rotated-pole coordinate: x for its longitude, y for its latitude, else None."""
    standard = str(attrs.get("standard_name", ""))
    if standard in ("longitude", "latitude"):
        return None
    for text in (standard, name, attrs.get("long_name", "")):
        if found := _ROTATED.fullmatch(str(text).lower()):
            return "x" if "lon" in found[0][:24] else "y"
    return None


def role_of(name: Hashable, attrs: Mapping[str, object]) -> Role | None:
    """The role of a coordinate. Attributes count before the name."""
    named = role_of_name(name)
    if not attrs:
        return named
    if rotated := rotated_role(name, attrs):
        return rotated
    table = _attribute_roles()
    found = [table[item] for item in attrs.items() if isinstance(item[1], str) and item in table]
    role = min(found)[1] if found else None
    if named in ("longitude", "latitude") and role in (None, "x", "y"):
        if str(attrs.get("units", "deg")).lower().startswith(("deg", "rad", "°")):
            return named
        return "x" if named == "longitude" else "y"
    described = _DESCRIBED_AXIS.match(str(attrs.get("long_name", "")))
    return role or named or (None if not described else "x" if described[1] in "xX" else "y")


def in_radians(name: Hashable, coordinate: xr.Variable) -> bool:
    """Whether a longitude or latitude is in radians, as MPAS's are even where it does not say."""
    if "units" in coordinate.attrs:
        return str(coordinate.attrs["units"]).lower().startswith("rad")
    limit = 2 * np.pi if str(name).startswith("lon") else np.pi / 2
    mpas = re.fullmatch("(lon|lat)(Cell|Edge|Vertex)", str(name))
    return bool(mpas and abs(coordinate).max() <= limit + 1e-6)


def degrees_per_unit(name: Hashable, coordinate: xr.Variable) -> float:
    """The factor that makes a longitude or latitude degrees east or north."""
    if in_radians(name, coordinate):
        return 180 / np.pi
    return -1.0 if counts_backwards(coordinate.attrs.get("units")) else 1.0


def looks_horizontal(dim: Hashable) -> bool:
    """Whether a dimension's name suggests that it is horizontal."""
    return role_of_name(dim) in HORIZONTAL or bool(_HORIZONTAL_INDEX.fullmatch(str(dim).lower()))


def find_member_dim(data: xr.Dataset | xr.DataArray) -> Hashable | None:
    """The ensemble dimension, if there is one."""
    if "member" in data.dims:
        return "member"
    coords = data.coords.variables
    marked = [
        dim
        for variable in coords.values()
        if variable.ndim == 1 and variable.attrs.get("standard_name") == "realization"
        for dim in variable.dims
    ]
    found = list(dict.fromkeys(marked)) or [name for name in MEMBER_NAMES if name in data.dims]
    if len(found) > 1:
        raise ValueError(
            f"The dimensions {listing(found)} could each be the ensemble. Rename the right one: "
            f".rename({found[0]}='member')."
        )
    return found[0] if found else None


def require_member_dim(data: xr.Dataset | xr.DataArray) -> Hashable:
    """The ensemble dimension, which must hold two members or more."""
    member = find_member_dim(data)
    arrays = [data] if isinstance(data, xr.DataArray) else data.data_vars.values()
    if member is None and any(HAS_SPREAD in array.attrs for array in arrays):
        raise ValueError(
            "This is a mean without members, from a Kalman run or one with keep='moments'. Its "
            "spread is NAME_spread, so score the whole group and not one variable. Any last "
            "members are in run['checkpoint']."
        )
    if member is None:
        raise ValueError(
            f"There is no ensemble dimension among {listing(data.dims)}. Rename the one that "
            "holds the members, with .rename(name='member'), or join single states with "
            "xr.concat(states, 'member'). One state, as in EnOI, has no spread of its own."
        )
    if data.sizes[member] < 2:
        raise ValueError(
            f"The ensemble dimension {member!r} has length {data.sizes[member]}, and a spread "
            "needs at least 2 members. Add members."
        )
    return member
