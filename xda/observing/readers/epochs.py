"""Times that are counted from an epoch, as CF has them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xda.observing.readers.records import Column


def is_coded_time(attrs: Mapping[Hashable, object] | Mapping[str, object]) -> bool:
    """Whether a variable counts time from an epoch."""
    return " since " in str(attrs.get("units", ""))


def with_dates(column: Column) -> Column:
    """A column with its times decoded. One that cannot be decoded stays as it is."""
    if column.values.dtype.kind not in "fiu" or not is_coded_time(column.attrs):
        return column
    which, distinct = pd.factorize(column.values)
    coding = {key: column.attrs[key] for key in ("units", "calendar") if key in column.attrs}
    coded = xr.Variable("obs", distinct if len(distinct) else [0], coding)
    try:
        dates = xr.coders.CFDatetimeCoder().decode(coded).values
    except (ValueError, OverflowError):
        return column
    absent = np.array([np.nan if dates.dtype.kind == "O" else "NaT"], dates.dtype)
    attrs = {key: value for key, value in column.attrs.items() if key not in coding}
    return Column(np.append(dates, absent)[which], attrs)
