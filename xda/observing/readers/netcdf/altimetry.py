"""Sea level along an altimeter's track: Copernicus (DUACS) L3, RADS, and the missions' GDRs."""

import re

import numpy as np
import xarray as xr

from xda.observing.readers.flags import ONLY_ZERO, Verdict, listed
from xda.observing.readers.netcdf.labels import first_column, grouped, implying, with_columns
from xda.observing.readers.netcdf.rows import choose, gather, placing
from xda.observing.readers.netcdf.screening import FlagColumn, find_flags, screen
from xda.observing.readers.netcdf.vertical import in_units, only_placed, roles_of
from xda.observing.readers.records import Column, Records, Request

#: The anomaly at 1 Hz in the GDRs of Jason-3 and Sentinel-6, which have groups.
GROUPED_ANOMALY = "data_01/ku/ssha"
_ANOMALIES = ("sla_filtered", "sla_unfiltered", "sla", "SLA", "ssha", "ssha_01_ku")
_MEAN = ("mdt", "mean_dynamic_topography", "mean_topography", "mean_dyn_topo_01")
_RATE = r"(_01|_20)?(_ku)?"
#: The flags that a GDR leaves its user to apply.
_EDITS = {
    rf"(surface_type|surface_classification_flag|surf_type|surf_class){_RATE}": ONLY_ZERO,
    rf"(ice_flag|open_sea_ice_flag|range_ocean_qual|qual_alt_1hz_range){_RATE}": ONLY_ZERO,
    "validation_flag|alt_quality_flag": ONLY_ZERO,
    rf"rain_flag{_RATE}": listed("035", other=Verdict.BAD),
}


def _is_sea_level(name: object) -> bool:
    return bool(re.fullmatch(r"(sla|ssha|adt)(_\w+)?", str(name).lower()))


def is_altimetry(data: xr.Dataset) -> bool:
    """Whether a dataset has sea level at a position that moves with each value."""
    along = {v.dims for name, v in data.variables.items() if v.ndim == 1 and _is_sea_level(name)}
    moving = [str(name) for name, variable in data.variables.items() if variable.dims in along]
    return {"lon", "lat"} <= placing(data, moving).keys()


def read_altimetry(data: xr.Dataset, request: Request) -> Records:
    """Sea level over open water, with its track and the mean surface that it is measured from."""
    name = choose(data, request, _ANOMALIES)
    records = gather(data, name, request)
    edits = [
        FlagColumn(key, scheme)
        for pattern, scheme in _EDITS.items()
        for key in records.columns
        if re.fullmatch(pattern, key) and key != name
    ]
    # RADS has applied its word of flags. A GDR's other flags are of its many other variables.
    judged = {"flags", *(flag.name for flag in edits)}
    stated = find_flags(data, records, request, warn_of_loose=False)
    records = screen(records, [f for f in stated if f.name not in judged] + edits, request)
    values, attrs = records.columns[name]
    if name.lower().startswith("adt"):
        absolute = {**attrs, "standard_name": "sea_surface_height_above_geoid"}
        records = with_columns(records, {}, **{name: Column(values, absolute)})
    elif _is_sea_level(name):
        records = implying(records, "sea_surface_height_above_mean_sea_level")
    if (mean := first_column(records, _MEAN)) and mean != name:
        metres = Column(in_units(records, mean, "m"), {"units": "m"})
        records = with_columns(records, mean_dynamic_topography=metres)
    for column, variable in (("track", "pass"), ("cycle", "cycle")):
        if found := first_column(records, [column, variable]):
            records.columns[column] = records.columns[found]
        elif np.size(number := data.attrs.get(f"{variable}_number", [])) == 1:
            records.columns[column] = Column(np.full(len(values), number))
    records = grouped(data, records, attributes=["mission_name", "platform"])
    time = roles_of(data, records).get("time")
    return only_placed(records, {"time": time} if time else {})
