"""The start of a run and the times of its analyses, from its file and its restart files."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from xda.cli.cycle.tables import Keys
from xda.flags import as_list
from xda.grids.times import Clock, is_dated, seconds
from xda.keywords import is_number
from xda.models.process import spelled

_MOST_CYCLES = 10**6
_WANTED = "a date, as in 2020-01-31 or 2020-01-31T06:00:00, or a number on the model's clock"


def start_of(top: Keys, own: np.ndarray | None, own_clock: bool) -> np.ndarray:
    """The start, as an array of one. `own` is the restart files' time, unless on `own_clock`."""
    if own_clock:
        own = None
    dated = own is not None and is_dated(own)
    if "start" not in top.entries:
        last = as_list(top.entries.get("stop", top.entries.get("times")) or [None])[-1]
        if own is None or dated == is_number(last):
            top.refuse("start", f"{_WANTED}, since the restart files do not tell")
        return own
    calendar = top.text(
        "calendar", default=getattr(own[0], "calendar", None) if own is not None else None
    )
    start = np.array([_time(top, "start", top.entries["start"], calendar)])
    if own is not None and dated == is_dated(start):
        gap = (clock := Clock("start", start)).measure(own)[0] - clock.values[0]
        if abs(gap) > (1 if dated else 1e-6 * abs(float(own[0]))):
            raise ValueError(
                f"start is {spelled(start[0])}, but the restart files are for {spelled(own[0])}. "
                "Correct one, or set model.own_clock = true if the model counts time its own way."
            )
    return start


def analysis_times(top: Keys, start: np.ndarray) -> np.ndarray:
    """The times of the analyses, from ``stop`` and ``every``, or as ``times`` lists them."""
    clock, calendar = Clock("start", start), getattr(start[0], "calendar", None)
    if "times" in top.entries:
        if extra := top.entries.keys() & {"stop", "every"}:
            raise ValueError(f"times lists the analyses itself. Give that, or {min(extra)}.")
        listed = as_list(top.get("times", bool, "a list of times"))
        times = np.array([_time(top, "times", one, calendar) for one in listed])
        with top.blamed("times"):
            if not (np.diff([clock.values[0] - 1e-9, *clock.measure(times, "times")]) > 0).all():
                raise ValueError("they must rise, from the start on. Sort them.")
        return times
    stop = np.array([_time(top, "stop", top.entries.get("stop"), calendar)])
    if is_dated(stop) != is_dated(start):
        top.refuse("stop", "a date" if is_dated(start) else "a number, as start is")
    if not (length := float(clock.measure(stop)[0] - clock.values[0])) > 0:
        top.refuse("stop", f"a time after the start, which is {spelled(start[0])}")
    step = duration(top, "every", is_dated(start))
    if (count := round(length / step)) > _MOST_CYCLES:
        top.refuse("every", f"a longer time, since that makes over {_MOST_CYCLES:,} cycles")
    if abs(count * step - length) > 1e-9 * length:
        span = f"{length / 86400:g} days" if is_dated(start) else f"{length:g}"
        top.refuse("every", f"a time that divides the {span} from start to stop, or list the times")
    passed = step * np.arange(1, count + 1)
    if not is_dated(start):
        return np.asarray(np.round(start[0] + passed, 12))
    steps = np.rint(passed * 1e6).astype("m8[us]")
    return np.asarray(start[0] + (steps.astype(object) if calendar else steps))


def duration(table: Keys, key: str, dated: bool) -> float:
    """A key's length of time, which is in seconds if the run's times are `dated`."""
    wanted = 'a length of time in quotes, such as "6h" or "5D"' if dated else "a number above 0"
    given = table.get(
        key,
        lambda v: isinstance(v, str) and v[-1:].isalpha() if dated else is_number(v),
        wanted,
        ...,
    )
    with table.blamed(key):
        length = seconds(given, "length")
    return length if 0 < length < np.inf else table.refuse(key, wanted)


def _time(top: Keys, key: str, value: Any, calendar: str | None) -> object:
    if is_number(value) and np.isfinite(value):
        return float(value)
    if not isinstance(value, str | datetime.date):
        top.refuse(key, _WANTED)
    try:
        if calendar is not None and isinstance(value, str) and not value.endswith("Z"):
            import cftime

            # Such a calendar may have a 30 February.
            return cftime.num2date(0, f"days since {value}", calendar)
        when = pd.Timestamp(datetime.datetime.fromisoformat(str(value).strip()))
    except ValueError:
        top.refuse(key, _WANTED)
    when = when if when.tz is None else when.tz_convert(None)
    if calendar is None:
        return np.datetime64(when.to_pydatetime(), "us")
    with top.blamed("calendar"):
        import cftime

        return cftime.num2date(0, f"days since {when.isoformat()}", calendar)
