"""Working out depths from the pressure, and from the bins of a current profiler."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.units import conversion, scale_between
from xda.grids.vertical.levels import depth_from_sea_pressure
from xda.messages import listing, tell_left_out
from xda.observing.readers.flags import is_flag
from xda.observing.readers.netcdf.labels import with_columns
from xda.observing.readers.netcdf.rows import placing
from xda.observing.readers.netcdf.screening import sea_pressure
from xda.observing.readers.records import Column, Records, Request
from xda.observing.table import column_keyword

_FROM_SENSOR = r"sensor|instrument|transducer|\badcp|dist|\brange|\bbins?\b|\bcells?\b"
_PLAINLY_FROM_SENSOR = (
    r"(height|dist\w*|range) (above|below|from) (the )?(sensor|instrument|transducer)"
)
_CURRENT = r"sea water .*(velocity|speed)|current|^([uvw]cur|ewct|nsct|cspd|cdir|[uvw]) "
_FROM_FLOOR = r"sea ?(floor|bed)|bottom|\bhab\b"


def roles_of(data: xr.Dataset, records: Records) -> dict[str, str]:
    """The column for each role: the one that the file states, or else the likeliest."""
    others = [
        name
        for name, column in records.columns.items()
        if name in data.variables and name != records.value and not is_flag(name, column.attrs)
    ]
    return placing(data, others) | records.roles


def in_units(records: Records, name: str, units: str) -> np.ndarray:
    """A column converted to `units`. If it states no units, it is assumed to be in those."""
    column = records.columns[name]
    if (rule := conversion(column.units or units, units)) is None:
        raise ValueError(
            f"In {records.source}, {name!r} is in {column.units!r}, which cannot be converted to "
            f"{units!r}. Correct its units."
        )
    return column.values.astype(float) * rule[0]


def _depths(data: xr.Dataset, records: Records) -> np.ndarray | None:
    """Each observation's depth in metres: as stated, or else worked out from the pressure."""
    roles, depth = roles_of(data, records), None
    if name := roles.get("depth"):
        upward = str(records.columns[name].attrs.get("positive")).lower() == "up"
        depth = in_units(records, name, "m") * (-1 if upward else 1)
    if (pressure := sea_pressure(records)) and (depth is None or np.isnan(depth).any()):
        own = records.columns.get(roles.get("lat", ""), Column(np.array(45.0)))
        lat = own.values * scale_between(own.units, "degree")
        dbar = in_units(records, pressure, "dbar").clip(0)
        found = depth_from_sea_pressure(dbar, np.nan_to_num(lat, nan=45.0)) + 0.0
        depth = found if depth is None else np.where(np.isnan(depth), found, depth)
    if "sensor_depth" in records.columns and depth is not None and np.isnan(depth).all():
        return in_units(records, "sensor_depth", "m")
    return depth


def at_depths(data: xr.Dataset, records: Records, request: Request) -> Records:
    """Give observations in the water a depth, and drop those with no value, depth or time."""
    if "depth" not in request.columns and (depth := _depths(data, records)) is not None:
        name = roles_of(data, records).get("depth", "depth")
        # A good pressure can be a little below zero at the surface.
        column = Column(np.where(depth > -2, depth.clip(0), depth), {"units": "m"})
        records = with_columns(records, {"depth": name}, **{name: column})
    roles = roles_of(data, records)
    needed = [role for role in ("depth", "time") if role in roles and role not in request.columns]
    return only_placed(records, {role: roles[role] for role in needed})


def only_placed(records: Records, needed: dict[str, str]) -> Records:
    """Drop the observations that lack a value or, with a warning, a `needed` coordinate."""
    keep = np.isfinite(records.columns[str(records.value)].values)
    for role, name in needed.items():
        if (lacking := keep & pd.isna(records.columns[name].values)).any():
            tell_left_out(
                f"{lacking.sum()} values of {records.value!r} were dropped: they have no {role}."
            )
            keep &= ~lacking
    return records if keep.all() else records.take(keep)


def in_bins(data: xr.Dataset, records: Records, request: Request) -> Records:
    """Put a current profiler's bins at their own depths, and not all at the instrument's."""
    value = data.variables[str(records.value)]
    if "depth" in request.columns:
        return records
    records = _with_bin_depths(data, records)
    if (offset := _offsets(data, records)) is None:
        return records
    attrs, roles = records.columns[offset].attrs, roles_of(data, records)
    words, distance = _described(offset, records), in_units(records, offset, "m")
    columns = {name: column for name, column in records.columns.items() if name != offset}
    kept = {role: name for role, name in records.roles.items() if name != offset}
    records = replace(records, columns=columns, roles=kept)
    if re.search(_FROM_FLOOR, words):
        origin, lacking = _sea_floor(data, records), "the depth of the sea floor"
    else:
        origin, lacking = _depths(data, records), "the depth of the instrument"
    pointing = " ".join(
        str(text).lower()
        for owner in (attrs, value.attrs, data.attrs)
        for key, text in owner.items()
        if re.search("orientation|looking", str(key).lower())
    )
    said = str(attrs.get("positive", "")).lower() or words
    ways = [set(re.findall(r"\b(up|down|above|below)", text)) for text in (said, pointing)]
    way = ways[0] or ways[1]
    if origin is None or not (way and (way <= {"up", "above"} or way <= {"down", "below"})):
        lacking = lacking if origin is None else "whether the instrument looks up or down"
        raise ValueError(
            f"In {records.source}, {records.value!r} is in bins at the distances {offset!r}, but "
            f"the file does not state {lacking}. Give {offset!r} the attribute positive, or add "
            f"each bin's depth to the Dataset and name it with {column_keyword('depth')}."
        )
    depth = origin + (-distance if way <= {"up", "above"} else distance)
    name = roles["depth"] if roles.get("depth") in columns else "depth"
    records = with_columns(
        records,
        {"depth": name},
        **{name: Column(depth, {"units": "m"}), "bin_distance": Column(distance, {"units": "m"})},
    )
    if (dry := depth < 0).any():
        tell_left_out(
            f"{dry.sum()} values of {records.value!r} were dropped: their bins are in the air."
        )
    return records.take(~dry)


def _with_bin_depths(data: xr.Dataset, records: Records) -> Records:
    """Use the depths of the bins, where a file states them as well as the instrument's depth."""
    depth = roles_of(data, records).get("depth")
    found = [
        name
        for name in records.columns
        if re.fullmatch("(bin|cell)s?_?depths?|depths?_?(bin|cell)s?", name.lower())
        and (depth is None or set(data.variables[name].dims) - set(data.variables[depth].dims))
    ]
    return with_columns(records, {"depth": found[0]}) if found else records


def _described(name: str, records: Records) -> str:
    keys = ("standard_name", "long_name", "reference_datum", "reference")
    texts = [name, *(str(records.columns[name].attrs.get(key, "")) for key in keys)]
    return " ".join(texts).lower().replace("_", " ")


def _offsets(data: xr.Dataset, records: Records) -> str | None:
    """The column of the bins' distances from the sensor or sea floor, if they have no depths."""
    roles, value = roles_of(data, records), data.variables[str(records.value)]
    vertical = [name for name in (roles.get("depth"), sea_pressure(records)) if name]
    current = re.search(_CURRENT, _described(str(records.value), records))
    if not (current or vertical):
        return None

    def dims(names: Iterable[str | None]) -> set[Hashable]:
        return {dim for n in names if n in data.variables for dim in data.variables[n].dims}

    def is_offset(name: str) -> bool:
        words = _described(name, records)
        relative = re.search(f"{_FROM_SENSOR}|{_FROM_FLOOR}", words)
        loosely = relative and not re.search("depth|surface|sea level", words)
        return bool(loosely or re.search(_PLAINLY_FROM_SENSOR, words))

    lengths = [
        name
        for name, column in records.columns.items()
        if name != records.value and column.units and conversion(column.units, "m")
    ]
    absolute = [name for name in vertical if name not in lengths or not is_offset(name)]
    free = set(value.dims) - dims([*absolute, *map(roles.get, ("lon", "lat", "time", "x", "y"))])
    for name in lengths:
        along = dims([name]) & free and (len(dims([name])) == 1 or name in roles.values())
        if along and value.ndim > 1 and is_offset(name):
            return name
        if current and re.search(_PLAINLY_FROM_SENSOR, _described(name, records)):
            # In a list of samples, only the values show whether a depth is the instrument's.
            if not absolute or "time" not in roles:
                return name
            depths = pd.Series(records.columns[absolute[0]].values)
            if not (depths.groupby(records.columns[roles["time"]].values).nunique() > 1).any():
                return name
    bins = [dim for dim in free if re.search("bin|cell|range|dist|height", str(dim).lower())]
    if absolute and current and (bins := [dim for dim in bins if value.sizes[dim] > 1]):
        raise ValueError(
            f"In {records.source}, {records.value!r} has bins along {listing(bins)}, but "
            f"{absolute[0]!r} is the same for all of them. Name each bin's depth with "
            f"{column_keyword('depth')}."
        )
    return None


def _sea_floor(data: xr.Dataset, records: Records) -> np.ndarray | float | None:
    for name, column in records.columns.items():
        if str(column.attrs.get("standard_name")).startswith("sea_floor_depth"):
            return in_units(records, name, "m")
    stated = (data.attrs.get(key) for key in ("site_depth_at_deployment", "site_nominal_depth"))
    return next((float(depth) for depth in stated if isinstance(depth, float | np.number)), None)
