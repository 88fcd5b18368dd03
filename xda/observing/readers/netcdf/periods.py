"""Dating observations that are means over periods, by the bounds of their time."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.attributes import with_usual_spelling
from xda.accounting.ledger import enter
from xda.grids.periods import NOT_MEANS, bounds_name, method_in_time, stamped_at_edges
from xda.grids.times import is_dated
from xda.messages import warn
from xda.observing.readers.dates import with_dates
from xda.observing.readers.netcdf.cells import cells_of
from xda.observing.readers.records import Column, Records
from xda.observing.table import IMPLIED, TIME_SPAN

#: A mean over less time than this counts as an instant, at its middle.
_SHORTEST = np.timedelta64(1, "h")


def at_periods(
    data: xr.Dataset, records: Records, time: str, index: Mapping[Hashable, np.ndarray]
) -> Records:
    """Move each observation to the middle of its period, and give it the period's length."""
    value, stamps, variables = str(records.value), records.columns[time], data.variables
    method = method_in_time(variables[value], {time})
    declared = any(method_in_time(variable, {time}) for variable in variables.values())
    if method == "point" or (declared and not method):
        return records
    name, own = bounds_name(time, variables), variables[time]
    if (bounds := variables.get(name)) is None or bounds.size != 2 * own.size:
        known = stamps.values[pd.notna(stamps.values)]
        if name and stamped_at_edges(np.unique(known)):
            warn(
                f"{records.source} lacks the bounds {name!r} of {time!r}, so each value of "
                f"{value!r} is taken as of its stamp, which may be the start or the end of a mean. "
                "Fetch the bounds too, or give the middle of each period as the time, and a "
                f"{TIME_SPAN}."
            )
        return records
    bounds = bounds.transpose(*own.dims, ...)
    cells = cells_of(bounds)[tuple(index[dim] for dim in own.dims)]
    cells = np.broadcast_to(cells, (len(stamps.values), 2))
    coding = {
        k: v
        for k, v in with_usual_spelling(own.encoding | own.attrs).items()
        if k in ("units", "calendar")
    }
    if " since " in str(bounds.attrs.get("units")):
        coding |= bounds.attrs
    start, end = (with_dates(Column(edge, coding)).values for edge in cells.T)
    known = pd.notna(start) & pd.notna(end) & pd.notna(stamps.values)
    dated = is_dated(stamps.values)
    if (
        not known.any()
        or is_dated(start[known]) != dated
        or not (dated or start.dtype.kind in "fiu")
    ):
        return records
    start, end = np.minimum(start[known], end[known]), np.maximum(start[known], end[known])
    slack = (end - start) / 100
    if ((stamps.values[known] < start - slack) | (stamps.values[known] > end + slack)).any():
        warn(
            f"In {records.source}, {name!r} does not enclose {time!r}, so it was not used as its "
            "bounds. Correct one of the two."
        )
        return records
    times = stamps.values.astype(stamps.values.dtype if dated else float)
    spans = np.zeros(len(known), "m8[s]" if dated else float)
    times[known] = start + (end - start) / 2
    spans[known] = pd.to_timedelta(end - start).round("s") if dated else end - start
    columns = {time: Column(times, stamps.attrs)}
    if method in NOT_MEANS:
        columns[f"{method}_over"] = Column(spans)
    elif (spans >= _SHORTEST if dated else spans).any() and TIME_SPAN not in records.columns:
        columns[TIME_SPAN] = Column(spans, {IMPLIED: 1})
    enter(records.source, {str(name): "the periods of the means"})
    return replace(records, columns=records.columns | columns)
