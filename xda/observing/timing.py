"""Warning of observations whose dates do not fit a state that has only one time."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from xda.grids.detect.layout import Geometry
from xda.grids.times import is_dated
from xda.messages import warn
from xda.observing.table import Table

#: Dates may differ by this many days, since a monthly mean may be dated by any of its days.
_LONGEST_DAYS = 31


def warn_of_other_dates(table: Table, geometry: Geometry, operated: Collection[str]) -> None:
    """Warn if observations far apart in time, or from the state, all count as simultaneous."""
    if (column := table.find("time")) is None:
        return
    if geometry.time_dim is not None and geometry.data.sizes[geometry.time_dim] > 1:
        return
    own = np.empty(0) if geometry.times is None else geometry.times.values.ravel()
    rows = table.present & pd.notna(table.column(column))
    for field in table.fields.keys() & operated:
        rows[table.fields[field]] = False
    if not is_dated(times := table.column(column)[rows]) or not len(times):
        return
    first, last = times.min(), times.max()
    dates = f"from {_day(first)} to {_day(last)}"
    if _day_number(last) - _day_number(first) > _LONGEST_DAYS:
        warn(
            f"The observations are {dates}, but the state has no times to tell them apart, so all "
            "count as of one moment. Select those of its time, or give them to .enkf.cycle. If the "
            "state holds for all of them, drop the column: obs.drop_vars('time')."
        )
    elif is_dated(own) and pd.notna(own[0]):
        now = _day_number(own[0])
        if max(_day_number(first) - now, now - _day_number(last)) > _LONGEST_DAYS:
            warn(
                f"The observations are {dates}, but the state is of {_day(own[0])}. Select those "
                "of its time or, if its own date means nothing, use obs.drop_vars('time')."
            )


def _day(time: object) -> str:
    return str(time).replace("T", " ").split()[0]


def _day_number(time: object) -> float:
    """Days since the year 0, in any calendar, to within a day or two."""
    year, month, day = map(int, _day(time).rsplit("-", 2))
    return (year + month / 12) * 365.25 + day
