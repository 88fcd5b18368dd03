"""`xda.quality_control`, and its checks of single rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.settings import Settings
from xda.grids.fields import Names, parse_names
from xda.grids.state import Labelled
from xda.grids.units import conversion
from xda.keywords import is_number
from xda.messages import by_front_end, keyword, listing, suggestion
from xda.obs_tools.innovations import innovations
from xda.obs_tools.quality.buddies import BuddyCheck, fail_buddies
from xda.obs_tools.quality.places import columns_by_role, horizontal, is_listed
from xda.observing.quantities.averages import COLUMNS as EXTENTS
from xda.observing.quantities.recipes import is_direction
from xda.observing.status import Status, status_names
from xda.observing.table import REJECTED, RESULTS, Table

Range = tuple[float | None, float | None] | tuple[float | None, float | None, str]


def quality_control(
    obs: xr.Dataset,
    *,
    exclude: Names | Mapping[Hashable, Names] | None = None,
    ranges: Mapping[str, Range] | None = None,
    duplicates: bool | Sequence[Hashable] = True,
    buddy: float | BuddyCheck | None = None,
    background: Labelled | None = None,
) -> xr.Dataset:
    """Mark the observations that no analysis should use.

    The checks run in the order of the keywords, each on what those before it left.

    Parameters
    ----------
    obs : xarray.Dataset
        A table of observations.
    exclude : label, list of labels or mapping, optional
        Values of the column ``platform``, or a mapping from columns to their values. The status
        is ``"excluded"``.
    ranges : mapping, optional
        ``{field: (lower, upper)}`` in the table's units, or ``(lower, upper, units)``. A limit may
        be None. The status is ``"out_of_range"``.
    duplicates : bool or list of str, optional
        Keep only the most accurate of rows that have the same field, place, level and time, and
        also the same value or else all other columns alike. A list names the columns that must
        agree, in place of that rule. The status is ``"duplicate"``.
    buddy : float or BuddyCheck, optional
        A radius, or an `xda.BuddyCheck`. The status is ``"buddy"``.
    background : xarray.Dataset or xarray.DataArray, optional
        A state or an ensemble. The buddy check then compares innovations, and not values, so
        that a front or a mountain which the model knows is not taken for an error.

    Returns
    -------
    xarray.Dataset
        All rows, with the column ``rejected``: the reason, or ``""``. Analyses leave out those
        that have one, and `.da.innovations` gives it as their status.

    Raises
    ------
    ValueError
        If a check needs a column that the table lacks, a range is not understood, or `background`
        is given without `buddy`.
    TypeError
        If an argument is of the wrong kind.

    Examples
    --------
    >>> import xda
    >>> obs = xda.observations("sst", [14.0, 14.0, 99.0], error_std=0.5, x=[0, 0, 1])
    >>> xda.quality_control(obs, ranges={"sst": (-2, 40)})["rejected"].values
    array(['', 'duplicate', 'out_of_range'], dtype=object)
    """
    table = Table(obs)
    status = table.rejected.copy()

    def reject(rows: np.ndarray, reason: Status) -> None:
        status[rows & table.present & (status == 0)] = reason

    if background is not None and buddy is None:
        raise ValueError("background= serves the buddy check. Give buddy= too, or leave it out.")
    if exclude is not None:
        reject(_excluded(table, exclude), Status.EXCLUDED)
    if ranges is not None:
        reject(_out_of_range(table, ranges), Status.OUT_OF_RANGE)
    if duplicates is not False:
        reject(_repeated(table, duplicates, table.present & (status == 0)), Status.DUPLICATE)
    if buddy is not None:
        check = buddy if isinstance(buddy, BuddyCheck) else BuddyCheck(buddy)
        good = table.present & (status == 0)
        marked = _marked(table, status)
        values, errors = _in_one_unit(table) if background is None else _seen(background, marked)
        reject(fail_buddies(table, check, values, errors, good), Status.BUDDY)
    return _marked(table, status)


def _marked(table: Table, status: np.ndarray) -> xr.Dataset:
    reasons = status_names(status)
    reasons[status == 0] = ""
    return table.dataset.assign({REJECTED: ("obs", reasons)})


def _column(table: Table, name: Hashable, what: str) -> np.ndarray:
    if (found := table.find(name)) is None:
        raise ValueError(
            f"{what} needs the column {name!r}, but the table has {listing(table.columns)}."
            f"{suggestion(name, table.columns)} Name one of those."
        )
    return table.column(found)


def _excluded(table: Table, exclude: Names | Mapping[Hashable, Names]) -> np.ndarray:
    found = np.zeros(table.count, bool)
    lists = exclude if isinstance(exclude, Mapping) else {"platform": exclude}
    flag = keyword("exclude", {"COLUMN": "ID"})
    what = by_front_end(python="exclude={COLUMN: [...]}", command=flag)
    for name, listed in lists.items():
        found |= is_listed(_column(table, name, what), listed)
    return found


def _out_of_range(table: Table, ranges: Mapping[str, Range]) -> np.ndarray:
    found = np.zeros(table.count, bool)
    if not isinstance(ranges, Mapping):
        raise TypeError(f"ranges is {ranges!r}. Give it as {{field: (lower, upper)}}.")
    for field, given in ranges.items():
        if field not in table.fields and (hint := suggestion(field, table.fields)):
            raise ValueError(f"ranges names {field!r}, which is not observed.{hint}")
        low, high, units = _limits(field, given)
        rows = table.fields.get(field, np.empty(0, int))
        values, stated = table.value[rows], table.group("units", rows)
        if units is None and len({conversion(u, next(iter(stated))) for u in stated}) > 1:
            raise ValueError(
                f"Observations of {field!r} are in {listing(stated)}. Give their range with its "
                f"units, as in ({low:g}, {high:g}, {next(iter(stated))!r})."
            )
        if units is not None:
            converted = table.part(rows)
            converted.convert(field, np.arange(len(rows)), units)
            values = converted.value
        found[rows] = (values < low) | (values > high)
    return found


def _limits(field: str, given: Range) -> tuple[float, float, str | None]:
    parts = list(given) if isinstance(given, tuple | list) else []
    units = parts.pop() if len(parts) == 3 else None
    if len(parts) == 2 and all(part is None or is_number(part) for part in parts):
        low, high = (
            usual if part is None else float(part)
            for part, usual in zip(parts, (-np.inf, np.inf), strict=True)
        )
        if low <= high and isinstance(units, str | None):
            return low, high, units
    raise ValueError(f"The range of {field!r} is {given!r}. Give (lower, upper), and maybe units.")


def _repeated(table: Table, rule: bool | Sequence[Hashable], good: np.ndarray) -> np.ndarray:
    """Which of the `good` observations are duplicates of one that is at least as accurate."""
    order = np.flatnonzero(good)[np.argsort(table.error_std[good], kind="stable")]
    own = {"value", "error_std", "obs", REJECTED, *RESULTS}
    frame = pd.DataFrame({n: table.column(n)[order] for n in table.columns if n not in own})
    roles = columns_by_role(table)
    for name in (n for names in roles.values() for n in names if frame[n].dtype.kind == "f"):
        # Round-off, such as that of a copy in single precision, makes no other place.
        if name in roles.get("longitude", ()):
            frame[name] = (frame[name] % 360).round(4) % 360
        elif name not in roles.get("time", ()):
            frame[name] = frame[name].astype(np.float32)
    found = np.zeros(table.count, bool)
    if rule is not True:
        names = parse_names(rule) or ()
        keys = {name: _column(table, name, "duplicates")[order] for name in ("field", *names)}
        found[order] = pd.DataFrame(keys).duplicated()
        return found
    place = [name for names in roles.values() for name in names]
    place += [name for name in frame if name in ("field", "channel", "standard_name", *EXTENTS)]
    alike = frame[place] if horizontal(table) else frame
    repeated = alike.assign(value=table.value[order].astype(np.float32)).duplicated()
    # With nothing to tell instruments apart, two values at one place may both be real.
    if table.find("platform") is not None:
        repeated |= frame.duplicated() & frame[table.find("platform")].notna()
    found[order] = repeated
    return found


def _in_one_unit(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The values and errors in one unit for each field. Directions cannot compare, and are NaN."""
    own = table.part(np.arange(table.count))
    for field, rows in own.fields.items():
        own.convert(field, rows, next(iter(own.group("units", rows)), None))
        if any(map(is_direction, (field, *own.group("standard_name", rows)))):
            own.value[rows] = np.nan
    return own.value, own.error_std


def _seen(background: Labelled, obs: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    seen = innovations(background, obs, Settings.parse(rng=0)).compute()
    return seen["innovation"].values, np.broadcast_to(seen["error_std"].values, seen.sizes["obs"])
