"""What one cycle hands to the next."""

from dataclasses import dataclass, field
from typing import Any

from xda.forecasting.frame import Arrays

#: What JSON can hold, which gives tuples back as lists.
Notes = dict[str, Any]


@dataclass
class Restart:
    """All that a checkpoint holds. Its keys are stored, and so must stay as they are.

    Attributes
    ----------
    states
        Sets of arrays by name. ``"ensemble"`` is the last analysis.
    extras
        Plain arrays, or lists of them that are alike.
    """

    states: dict[str, Arrays]
    notes: Notes = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)
