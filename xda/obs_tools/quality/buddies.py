"""The buddy check: does an observation agree with others near it?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from xda.grids.horizontal.metric import Metric
from xda.grids.times import Clock, Duration, is_dated
from xda.grids.vertical.levels import depth_from_air_pressure
from xda.keywords import is_number, whole_number
from xda.messages import listing, warn
from xda.obs_tools.quality.places import columns_by_role, horizontal
from xda.observing.quantities.bearings import sectors_of
from xda.observing.table import Table

#: How many neighbours are examined, and how many observations are judged at a time.
_NEAREST, _BATCH = 64, 20_000
#: A median absolute deviation times this is a Gaussian's standard deviation.
_MAD = 1.4826


@dataclass(frozen=True)
class BuddyCheck:
    """Reject an observation that is far from the median of its neighbours.

    Buddies are of the same field, at other places, and from other platforms if there is a column
    ``platform``. The yardstick is the largest of three: the stated errors, the buddies' own
    scatter, and the field's usual departure from its buddies.

    Parameters
    ----------
    radius : float
        How near a buddy is: km on longitude and latitude, and otherwise the units of x and y.
    threshold : float, optional
        The departure, in standard deviations, beyond which a row is rejected.
    vertical : float, optional
        How near in depth, height or log-pressure height, in metres. Labels of levels must agree.
    time : float, str or timedelta, optional
        How near in time. The default is 3 hours for dates, and the same time for plain numbers.
    least : int, optional
        A row with fewer buddies than this is kept.

    Raises
    ------
    ValueError
        If `radius`, `threshold` or `vertical` is not above zero, or `least` is below 2.

    Examples
    --------
    >>> import xda
    >>> obs = xda.observations("t", [1, 1.1, 0.9, 1, 9], error_std=0.1, x=range(5))
    >>> xda.quality_control(obs, buddy=xda.BuddyCheck(10, threshold=5))["rejected"].values
    array(['', '', '', '', 'buddy'], dtype=object)
    """

    radius: float
    threshold: float = 4.0
    vertical: float = 25.0
    time: Duration | None = None
    least: int = 3

    def __post_init__(self) -> None:
        for name in ("radius", "threshold", "vertical"):
            if not (is_number(value := getattr(self, name)) and 0 < value < np.inf):
                raise ValueError(f"The buddy check's {name} is {value!r}. Give a number above 0.")
        whole_number("least", self.least, 2)


def fail_buddies(
    table: Table, check: BuddyCheck, values: np.ndarray, errors: np.ndarray, good: np.ndarray
) -> np.ndarray:
    """Which of the `good` observations disagree with their good neighbours."""
    places = _scaled_places(table, check)
    good = good & np.isfinite(values) & np.isfinite(places).all(axis=1)
    owners = np.arange(table.count)
    if (name := table.find("platform")) is not None:
        codes = pd.factorize(table.column(name))[0]
        owners = np.where(codes < 0, -1 - owners, codes)
    failed, judged = np.zeros(table.count, bool), 0
    for rows in (rows[good[rows]] for rows in table.fields.values()):
        if len(rows) > check.least:
            found = _departures(places[rows], owners[rows], values[rows], errors[rows], check.least)
            departure, scale = abs(found[0]), found[1]
            judged += (count := np.isfinite(departure).sum())
            usual = _MAD * np.nanmedian(departure) if count >= 20 else 0
            failed[rows] = departure > check.threshold * np.maximum(scale, usual)
    if good.any() and not judged:
        warn(
            f"No observation has {check.least} buddies, so none was checked. Give a longer radius, "
            "or a BuddyCheck with a longer time or vertical."
        )
    return failed


def _scaled_places(table: Table, check: BuddyCheck) -> np.ndarray:
    """Each observation's position, level and time, in units of how near a buddy must be."""
    position, columns = horizontal(table), columns_by_role(table)
    if not position:
        raise ValueError(
            f"A buddy check needs positions, but the columns are {listing(table.columns)}. Add lon "
            "and lat, or x and y."
        )
    metric = Metric(tuple(position))
    parts = [metric.embed(position, table.count) / metric.chord(np.array(float(check.radius)))]
    if (sectors := sectors_of(table)).any():
        # Radials that cross are of different components of the current.
        parts.append(2 * sectors)
    for name in columns.get("vertical", ()):
        values, kind = table.numbers(name), str(name).lower()
        if kind == "pressure":
            values = depth_from_air_pressure(values)
        measured = kind.startswith(("depth", "height", "altitude", "pressure", "z"))
        parts.append(np.nan_to_num(values) / (check.vertical if measured else 1e-6))
    for name in columns.get("time", ())[:1]:
        times = table.column(name)
        if (known := pd.notna(times)).any():
            clock = Clock(name, times[known][:1])
            usual = "3h" if is_dated(times[known]) else 0.0
            span = clock.span(usual if check.time is None else check.time, "buddies' time")
            parts.append(np.nan_to_num(clock.measure(times) / max(span, 1e-9), nan=-1e15))
    return np.column_stack(parts)


def _departures(
    places: np.ndarray, owners: np.ndarray, values: np.ndarray, errors: np.ndarray, least: int
) -> np.ndarray:
    """Each value less its buddies' median, and the standard deviation of that. NaN if too few."""
    from scipy.spatial import KDTree

    tree, found = KDTree(places), np.full((2, len(values)), np.nan)
    for first in range(0, len(values), _BATCH):
        own = np.arange(first, min(first + _BATCH, len(values)))
        distance, other = tree.query(places[own], _NEAREST, p=np.inf, distance_upper_bound=1 + 1e-9)
        other = np.where(np.isfinite(distance), other, own[:, None])
        apart = np.linalg.norm(places[other, :3] - places[own, None, :3], axis=2)
        buddy = (apart > 1e-6) & (apart <= 1 + 1e-9) & (owners[other] != owners[own, None])
        count = buddy.sum(axis=1)
        own, other, buddy, count = (one[count >= least] for one in (own, other, buddy, count))
        theirs = np.where(buddy, values[other], np.nan)
        median = np.nanmedian(theirs, axis=1)
        scatter = (_MAD * np.nanmedian(abs(theirs - median[:, None]), axis=1)) ** 2
        stated = (errors[other] ** 2).sum(axis=1, where=buddy) / count
        # A median of n has π/2n of the variance of one value.
        variance = np.maximum(errors[own] ** 2, scatter)
        variance += np.maximum(stated, scatter) * np.pi / (2 * count)
        found[:, own] = values[own] - median, np.sqrt(variance)
    return found
