"""WMO's BUFR, decoded by ecCodes: surface and marine reports, soundings, aircraft and floats."""

import re

import numpy as np
import pandas as pd

from xda.messages import warn
from xda.observing.readers.bufr.elements import MEASURED, QUALITY
from xda.observing.readers.bufr.messages import reports_in
from xda.observing.readers.bufr.report import Row, rows_of
from xda.observing.readers.fields import chosen_fields, stacked
from xda.observing.readers.netcdf.screening import FlagColumn, screen
from xda.observing.readers.netcdf.vertical import only_placed
from xda.observing.readers.records import Column, Records, Request, plain
from xda.observing.readers.unpack import Source

_POSITION_UNITS = {"pressure": "Pa", "height": "m", "depth": "m", "station_height": "m"}
_LOW_CONFIDENCE = 50


def is_bufr(start: str) -> bool:
    """Whether a file starts with a message, or with a bulletin's heading and then one."""
    return bool(re.search(r"(?s)BUFR...[\x02-\x04]", start))


def read_bufr(source: Source, request: Request) -> Records:
    """One observation for each value of the chosen elements, which have ecCodes' names."""
    asked = request.value or request.field or ()
    wanted = {plain(name) for name in ([asked] if isinstance(asked, str) else asked)}
    found: dict[str, list[Row]] = {}
    units: dict[str, str] = {}
    for report in reports_in(source, wanted):
        units |= report.units
        for name, row in rows_of(report):
            rows = found.setdefault(name, [])
            if plain(name) in wanted or not wanted:
                rows.append(row)
    # BUFR states no errors, and one error_std cannot serve for quantities of different kinds.
    if not wanted:
        request.choose_value(list(found), list(found))
    if isinstance(request.field, str) and request.value is None:
        request.require("field", request.field, found)
    chosen = chosen_fields(list(found), request)
    return stacked(
        [(name, _records(name, found[name], units, request)) for name in chosen], request
    )


def _records(name: str, rows: list[Row], units: dict[str, str], request: Request) -> Records:
    frame = pd.DataFrame([vars(row) for row in rows])
    standard_name, stated = MEASURED.get(name, ("", units.get(name, "")))
    attrs = {"standard_name": standard_name, "units": stated}
    columns = {name: Column(frame.pop("value").to_numpy(float), attrs)}
    columns["time"] = Column(
        frame.pop("time").to_numpy(float).astype("m8[s]") + np.datetime64(0, "s")
    )
    for key, series in frame.items():
        if series.notna().any() or key in ("lon", "lat", "quality"):
            text = key in ("platform", "profile")
            cells = series.to_numpy(object if text else float, na_value=np.nan)
            columns[key] = Column(cells, {"units": _POSITION_UNITS.get(key, "")})
    if "confidence" in columns and (low := (columns["confidence"].values < _LOW_CONFIDENCE).sum()):
        warn(
            f"{low} values of {name!r} have a confidence below {_LOW_CONFIDENCE}%, and were kept. "
            "To drop them, filter the table by its column 'confidence'."
        )
    flags = [FlagColumn("quality", QUALITY), FlagColumn("position_quality", QUALITY, own=False)]
    records = Records(request.source, columns, value=name)
    records = screen(records, [flag for flag in flags if flag.name in columns], request)
    return only_placed(records, {role: role for role in ("depth", "time") if role in columns})
