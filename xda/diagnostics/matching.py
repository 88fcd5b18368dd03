"""Finding the time of a truth that each time of the data is scored against."""

from collections.abc import Hashable

import numpy as np

from xda.grids.detect.layout import Geometry
from xda.grids.fields import match_labels
from xda.grids.periods import Periods, has_lost_bounds, stamped_at_edges
from xda.grids.times import Clock
from xda.messages import listing, warn

#: Two periods are the same if their ends differ by less than this share of their length, since
#: some files end a month on its last day.
_SLACK = 0.04
_GIVE_BOUNDS = "Give it as a Dataset with the bounds of its time"


def match_times(data: Geometry, truth: Geometry, name: Hashable) -> np.ndarray:
    """The truth's flat index for each of the data's times. Both have the variable `name`.

    Means are matched by their periods, wherever they are stamped.
    """
    own, other = data.periods_of(name), truth.periods_of(name)
    wanted, offered = _stamps(data), _stamps(truth)
    if own is not None and other is not None:
        found = _by_periods(own, other, Clock(truth.time_name, offered))
        if (found < 0).any():
            first, last = own.edges[found < 0][0]
            raise ValueError(
                f"The truth lacks {(found < 0).sum()} of the {len(found)} periods that the data "
                f"are means over, such as {first} to {last}. Select the periods that both have, or "
                "average one over the other's periods."
            )
        return found
    found = _by_stamps(truth.time_name, wanted, offered)
    if own is not None:
        found = _with_one_side_bounded(found, own, truth, name, "truth")
    elif other is not None:
        found = _with_one_side_bounded(found, other, data, name, "data")
    elif not (len(wanted) == len(offered) and (found >= 0).all()):
        for title, side in (("data", data), ("truth", truth)):
            if has_lost_bounds(side.time_name, side.variables) and stamped_at_edges(_stamps(side)):
                warn(
                    f"The {title} has lost the bounds of its time, which tell whether each stamp "
                    f"starts or ends its period, so equal stamps are matched. {_GIVE_BOUNDS}."
                )
    if (found < 0).any():
        raise ValueError(
            f"The truth lacks {(found < 0).sum()} of the data's {len(found)} times: "
            f"{listing(wanted[found < 0], 5)}. Select the times that both have."
        )
    return found


def _stamps(geometry: Geometry) -> np.ndarray:
    assert geometry.times is not None
    return geometry.times.values.ravel()


def _by_stamps(name: Hashable, wanted: np.ndarray, offered: np.ndarray) -> np.ndarray:
    if offered.dtype.kind in "fiu" and wanted.dtype.kind in "fiu":
        return match_labels(name, wanted, offered)
    clock = Clock(name, offered)
    return match_labels(name, clock.measure(wanted, "the data"), clock.values)


def _by_periods(own: Periods, other: Periods, clock: Clock) -> np.ndarray:
    start, end = clock.measure(own.edges.ravel(), "the data").reshape(-1, 2).T
    order = np.argsort(centres := (other.start + other.end) / 2)
    between = (centres[order][1:] + centres[order][:-1]) / 2
    found = order[np.searchsorted(between, (start + end) / 2)]
    apart = np.maximum(abs(other.start[found] - start), abs(other.end[found] - end))
    return np.where(apart <= _SLACK * (end - start), found, -1)


def _with_one_side_bounded(
    by_stamps: np.ndarray, periods: Periods, bare: Geometry, name: Hashable, title: str
) -> np.ndarray:
    """Match the `periods` of one side with the stamps of the `bare` one, which is the `title`."""
    clock = Clock(bare.time_name, _stamps(bare))
    start, end = clock.measure(periods.edges.ravel(), "the bounds").reshape(-1, 2).T
    # The valid times of an archive repeat.
    stamps, one_of, which = np.unique(clock.values, return_index=True, return_inverse=True)
    first, stop = (np.searchsorted(stamps, edge - 1e-6 * (end - start)) for edge in (start, end))
    if (stop - first > 1).any() or periods.overlap or bare.method_in_time(name) == "point":
        if (by_stamps >= 0).all():
            warn(
                f"The {title} is of instants or of shorter periods, and is compared with means "
                f"over {periods.name!r} at their stamps. Average it over those periods first."
            )
        return by_stamps
    filled = np.flatnonzero(stop > first)
    inside = first[filled]
    if title == "truth":
        found = np.full(len(start), -1)
        found[filled] = one_of[inside]
    else:
        found = np.full(len(stamps), -1)
        found[inside] = filled
        found = found[which]
    # A stamp in the middle tells its period. One on an edge may start it, or end the one before.
    shares = (stamps[inside] - start[filled]) / (end - start)[filled]
    central = len(shares) > 0 and (abs(shares - 0.5) < 0.1).all()
    lost = has_lost_bounds(bare.time_name, bare.variables)
    same_axis = len(stamps) == len(start) and np.array_equal(found, by_stamps)
    if central or (same_axis and not lost):
        return found
    alike = (by_stamps >= 0).all() and (lost or (found < 0).any())
    if alike or (found >= 0).all():
        taken = "Equal stamps are matched" if alike else "Each goes with the one it starts or is in"
        warn(
            f"The {title} has no bounds to tell which periods of {periods.name!r} its times stand "
            f"for. {taken}. {_GIVE_BOUNDS}, or stamp it in the middle of each period."
        )
    return by_stamps if alike else found
