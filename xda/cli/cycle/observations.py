"""Finding a run's files of observations by their dates, and reading them."""

import contextlib
import datetime
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cli.cycle.tables import Keys
from xda.cli.flags import OBSERVING
from xda.cli.observations import controlled, read_tables
from xda.files import matching
from xda.grids.times import in_calendar_of, is_dated
from xda.messages import listing, tell_left_out, warn
from xda.models.program.words import filled
from xda.observing.readers.selection import join

#: A pattern is tried at each of these steps, if it has one of their codes. Otherwise, each day.
_STEPS = {"%M": 60, "%H": 3600}
_MOST_TRIED = 10**6


def read_all(tables: list[Keys], times: np.ndarray) -> xr.Dataset:
    """The observations of all tables, for a run whose `times` begin with its start."""
    return join([_in_calendar(_read(table, times), times, table) for table in tables])


def _in_calendar(obs: xr.Dataset, times: np.ndarray, table: Keys) -> xr.Dataset:
    """`obs` with dates in the model's calendar, less the rows on days that it does not have."""
    if times.dtype != object or obs["time"].dtype.kind != "M":
        return obs
    stamps = np.broadcast_to(obs["time"].values.astype("M8[us]"), obs.sizes["obs"])
    which, distinct = pd.factorize(stamps)
    dates, lacking = np.full(len(distinct) + 1, None), np.zeros(len(distinct) + 1, bool)
    for number, date in enumerate(distinct.tolist()):
        try:
            dates[number] = in_calendar_of(times[0], date)
        except ValueError:
            lacking[number] = True
    if lacking.any():
        days = sorted(set(distinct[lacking[:-1]].astype("M8[D]").astype(str).tolist()))
        tell_left_out(
            f"{table.path('files')}: {lacking[which].sum():,} of the rows are left out, as the "
            f"calendar {times[0].calendar!r} has no {listing(days, 4)}."
        )
    return obs.assign(time=("obs", dates[which])).isel(obs=~lacking[which])


def _read(table: Keys, times: np.ndarray) -> xr.Dataset:
    patterns = table.texts("files", 'files or patterns, as in "obs/{date:%Y%m%d}.csv"', ...)
    with table.blamed("files"):
        files = {
            p: when
            for one in patterns
            for p, when in _files(one, times, table.path("files")).items()
        }
    flags = table.flags(OBSERVING)
    with table.blamed():
        obs = _table_of(flags, list(files))
        if "time" not in obs.variables:
            if any(when is None for when in files.values()):
                raise ValueError(
                    "the files have no times. Name their column, or put {date} in files."
                )
            warn(f"{table.path('files')} have no times, so each row is taken at its file's date.")
            each = ((_table_of(flags, [path]), when) for path, when in files.items())
            obs = join([t.assign(time=("obs", np.full(t.sizes["obs"], when))) for t, when in each])
        # The ensemble at the start is no background for the rows of later weeks.
        return controlled(obs, flags, None)


def _table_of(flags: dict[str, Any], files: list[Path]) -> xr.Dataset:
    return read_tables(flags | {"obs": [files]})


def _files(pattern: str, times: np.ndarray, key: str) -> dict[Path, object]:
    """Each file, with the first date that leads to it."""
    if not re.search(r"\{\w+(:.*)?\}", pattern):
        return dict.fromkeys(matching(pattern))
    if "%M" in pattern and "%H" not in pattern:
        raise ValueError(f"{pattern} has the minute, %M, but no hour. The month is %m.")
    names: dict[str, object] = {}
    for date in _dates(pattern, times):
        names.setdefault(filled(pattern, {"date": date}, key), date)
    found: dict[Path, object] = {}
    lacking = dict(names)
    for name, date in names.items():
        with contextlib.suppress(FileNotFoundError):
            found = dict.fromkeys(matching(name), date) | found
            del lacking[name]
    if not found:
        raise FileNotFoundError(f"there is no file for any date, such as {listing(names, 3)}.")

    # Files need not come every hour, nor for the start.
    def day(date: object) -> str:
        return filled("{date:%Y%m%d}" if is_dated(times) else "{date}", {"date": date}, key)

    days = {day(date) for date in (times[0], *found.values())}
    gaps = {day(date): name for name, date in reversed(lacking.items()) if day(date) not in days}
    if gaps:
        warn(
            f"{key} has no file for {len(gaps)} of the dates: {listing(sorted(gaps.values()), 4)}."
        )
    return dict(sorted(found.items(), key=lambda item: (str(item[1]), item[0])))


def _dates(pattern: str, times: np.ndarray) -> list[Any]:
    """The dates to try in a pattern, up to the last analysis. Undated runs try their `times`."""
    if not is_dated(times):
        return list(times.tolist())
    first, last = (
        t if times.dtype == object else t.astype("M8[us]").item() for t in times[[0, -1]]
    )
    step = datetime.timedelta(
        seconds=next((s for code, s in _STEPS.items() if code in pattern), 86400)
    )
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    if (count := (last - midnight) // step + 1) > _MOST_TRIED:
        raise ValueError(f"that would be {count:,} names to try. Put a * in place of the minutes.")
    dates = [midnight + number * step for number in range((first - midnight) // step, count)]
    return dates if times.dtype == object else [np.datetime64(date, "us") for date in dates]
