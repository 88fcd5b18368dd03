"""The climatology that an anomaly correlation takes off both the estimate and the truth."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import Clock, is_dated

#: A climatology may run along one of these parts of a date.
SEASONAL = ("month", "dayofyear", "season", "hour")
_TWO_YEARS_S = 690 * 86400


def seasons_of(times: np.ndarray) -> np.ndarray:
    """The month of each time if they cover two years, or else zero: the season of its normal."""
    seasons, present = np.zeros(times.shape, int), pd.notna(times)
    if is_dated(dates := times[present]) and np.ptp(Clock("time", dates).values) >= _TWO_YEARS_S:
        seasons[present] = xr.DataArray(dates).dt.month.values
    return seasons


def part_of_dates(times: np.ndarray, part: str) -> np.ndarray:
    """A part of each date, such as its month, for a climatology along that."""
    if not is_dated(times) or pd.isna(times).any():
        raise ValueError(
            f"The climatology runs along {part!r}, but not all that is verified has a date. Give "
            "a climatology with no time, or dates."
        )
    return np.asarray(getattr(xr.DataArray(times).dt, part).values)
