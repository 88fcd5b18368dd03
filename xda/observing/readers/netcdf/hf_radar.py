"""Radial currents from HF radar, as IOOS and the European network write them in netCDF."""

import numpy as np
import xarray as xr

from xda.grids.units import scale_between
from xda.messages import keyword, warn
from xda.observing.quantities.recipes import BEARING, DIRECTIONS, RADIALS
from xda.observing.readers.netcdf.labels import first_column, grouped
from xda.observing.readers.netcdf.rows import choose, gather, with_places_along
from xda.observing.readers.netcdf.screening import FlagColumn, find_flags, screen
from xda.observing.readers.radials import VECTOR_FLAG, with_bearing, with_known_errors
from xda.observing.readers.records import Records, Request


def _radials(data: xr.Dataset) -> list[str]:
    """The variables that are radial velocities, those that are the chief ones first."""
    found = [
        str(n) for n, v in data.variables.items() if str(v.attrs.get("standard_name")) in RADIALS
    ]
    return sorted(found, key=lambda name: "max" in name.lower() or "min" in name.lower())


def is_hf_radar(data: xr.Dataset) -> bool:
    """Whether a dataset has radial velocities of the water."""
    return bool(_radials(data))


def read_hf_radar(data: xr.Dataset, request: Request) -> Records:
    """The radials that no flag rejects, with their direction and site."""
    name = choose(data, request, _radials(data))
    records = gather(data := with_places_along(data, name), name, request)
    vector = first_column(records, ["vflg", "vector_flag"])
    stated = find_flags(data.drop_vars(vector or []), records, request)
    flags = stated + ([FlagColumn(vector, VECTOR_FLAG)] if vector else [])
    east, north = (
        _by_ending(records, f"{way}ward_sea_water_velocity") for way in ("east", "north")
    )
    if name in _radials(data) and BEARING not in request.columns:
        at_radar = first_column(records, ["BEAR", "bearing"])
        records = with_bearing(records, _directions(records), at_radar, (east, north))
    elif name in (east, north):
        warn(
            f"{name!r} in {records.source} is only a part of a radial, and not the whole current "
            f"that way. Give {keyword('value', _radials(data)[0])}."
        )
    if isinstance(site := data.attrs.get("Site"), str):
        data = data.assign_attrs(Site=site.strip().partition(" ")[0])
    records = with_known_errors(screen(records, flags, request), request)
    return grouped(data, records, attributes=["platform_code", "Site", "site_code"])


def _by_ending(records: Records, standard_name: str) -> str | None:
    """The first column whose standard name ends so."""
    names = {name: str(c.attrs.get("standard_name")) for name, c in records.columns.items()}
    return next((name for name in names if names[name].endswith(standard_name)), None)


def _directions(records: Records) -> dict[str, np.ndarray]:
    """What each column that is labelled as a direction gives for that away from the radar."""
    return {
        name: column.values * scale_between(column.units, "degree") + turn
        for standard_name, turn in DIRECTIONS.items()
        if (name := _by_ending(records, standard_name)) and (column := records.columns[name])
    }
