"""Whether an observation is used, and if not, why."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """Whether an observation is used, or why not. Of two reasons, the higher is reported."""

    USED = 0
    OUTLIER = 1
    TERRAIN = 2
    BELOW_BOTTOM = 3
    LAND = 4
    OUTSIDE = 5
    MISSING = 6
    # The verdicts of quality control, which come with the table.
    BUDDY = 7
    DUPLICATE = 8
    OUT_OF_RANGE = 9
    EXCLUDED = 10


_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


def flag(status: np.ndarray, where: np.ndarray | np.bool_, reason: Status) -> None:
    """Record `reason` in `status` for some observations, unless they have a higher one."""
    status[where & (status < reason)] = reason


def status_names(status: np.ndarray) -> np.ndarray:
    """The names that users see, such as "outside", for an array of status codes."""
    return _NAMES[status]


def count_reasons(counts: np.ndarray) -> str:
    """A summary such as '2 outside, 1 missing', from the count of each status."""
    return ", ".join(f"{counts[s]} {_NAMES[s]}" for s in reversed(Status) if s and counts[s])
