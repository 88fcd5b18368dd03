"""pandas DataFrames."""

import numpy as np
import pandas as pd

from xda.observing.readers.names import split_units
from xda.observing.readers.records import Column, Records, Request


def read_frame(frame: pd.DataFrame, request: Request) -> Records:
    """A frame's columns, and its index where that has a name or holds times."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.reset_index(names="time")
    columns = {}
    for heading, series in frame.items():
        name, units = split_units(str(heading).strip())
        if name in columns:
            raise ValueError(f"{name!r} heads two columns of the DataFrame. Rename one.")
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            values = series.dt.tz_convert(None).to_numpy()
        elif isinstance(series.dtype, np.dtype):
            values = series.to_numpy()
        else:
            numeric = pd.api.types.is_numeric_dtype(series.dtype)
            values = series.to_numpy(float if numeric else object, na_value=np.nan)
        columns[name] = Column(values, {"units": units} if units else {})
    return Records(request.source, columns)
