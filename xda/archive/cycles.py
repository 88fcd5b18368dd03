"""Telling which cycles a run still has, once the user has selected some of its times."""

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.messages import warn
from xda.run_names import OBSERVATIONS

#: The attribute of the column ``analysis_cycle`` that has the time of each cycle's analysis.
_TIMES = "xda_cycle_times"


def _numbers(analysis: xr.Dataset) -> np.ndarray:
    """The times of the analyses, as numbers that do not depend on which others are there."""
    times = Geometry(analysis).times
    values: np.ndarray = np.empty(0) if times is None else times.values.ravel()
    if values.dtype.kind == "O":
        return np.array([date.toordinal(fractional=True) for date in values], float)
    if values.dtype.kind in "Mm":
        values = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
    return values.astype(float)


def note_cycle_times(groups: dict[str, xr.Dataset]) -> None:
    """Note the times of a whole run's analyses in its observations, which no selection cuts."""
    if "analysis" in groups and "analysis_cycle" in groups.get(OBSERVATIONS, ()):
        column = groups[OBSERVATIONS].variables["analysis_cycle"]
        column.attrs = {**column.attrs, _TIMES: _numbers(groups["analysis"])}


def selected_cycles(run: xr.DataTree) -> np.ndarray | None:
    """The cycle of each of a run's analyses, or None if it has all, or that cannot be told."""
    if OBSERVATIONS not in run.children or "analysis_cycle" not in run[OBSERVATIONS].variables:
        return None
    column = run[OBSERVATIONS].variables["analysis_cycle"]
    whole = np.atleast_1d(column.attrs.get(_TIMES, []))
    if np.array_equal(own := _numbers(run.children["analysis"].to_dataset()), whole):
        return None
    if len(whole) and np.isin(own, whole).all():
        return np.searchsorted(whole, own)
    if len(own) < (len(whole) or run.attrs.get("xda_progress", {}).get("cycles", 0)):
        warn(
            "Some of the run's times were selected, but it does not tell which cycles those are, "
            "so all its observations count. Select from the run as xda.open_run gives it."
        )
    return None
