"""Finding the observations that repeat at other times, so that each need be predicted only once."""

import numpy as np
import pandas as pd

from xda.grids.detect.forecasts import VALID
from xda.observing.repeats import factorize
from xda.observing.table import TIME_SPAN, Table

#: The columns that do not decide where an observation is, or what it sees.
_OF_EACH_TIME = ("value", "error_std", "time", VALID, TIME_SPAN)


def kinds_of(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Sort observations into kinds, within which they differ only in their time and their value.

    Returns the first observation of each kind, and the kind of each observation.
    """
    kind = pd.factorize(table.present)[0]
    for name, column in table.columns.items():
        if column.ndim and str(name).lower() not in _OF_EACH_TIME:
            codes, distinct = factorize(table.column(name))
            kind = pd.factorize(kind * (len(distinct) + 1) + codes + 1)[0]
    rows = np.zeros(kind.max(initial=-1) + 1, np.int64)
    rows[kind[::-1]] = np.arange(table.count)[::-1]
    return rows, kind.astype(np.min_scalar_type(len(rows)))
