"""Whether an observation is used, and if not, why."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """Where two reasons hold, the one with the higher number is reported."""

    USED = 0
    OUTLIER = 1
    BELOW_BOTTOM = 2
    LAND = 3
    OUTSIDE = 4
    MISSING = 5
    # The verdicts of quality control, which come with the table.
    BUDDY = 6
    DUPLICATE = 7
    OUT_OF_RANGE = 8
    EXCLUDED = 9


_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


def flag(status: np.ndarray, where: np.ndarray | np.bool_, reason: Status) -> None:
    """Record `reason` in `status`, unless a stronger one is there."""
    status[where & (status < reason)] = reason


def status_names(status: np.ndarray) -> np.ndarray:
    """Codes as the strings that users see."""
    return _NAMES[status]


def count_reasons(counts: np.ndarray) -> str:
    """Such as '2 outside, 1 missing', from the number with each status."""
    return ", ".join(f"{counts[s]} {_NAMES[s]}" for s in reversed(Status) if s and counts[s])
