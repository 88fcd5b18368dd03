"""What is asked of a verification, and what comparing one field gives."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import xarray as xr
from numpy.typing import ArrayLike

from xda.diagnostics.grouping import Key
from xda.diagnostics.metrics import Cases
from xda.grids.state import Labelled


class Request(NamedTuple):
    """The keywords of `.da.verify` that decide how cases are made and grouped.

    Attributes
    ----------
    anomalies
        Whether the anomaly correlation is wanted.
    seeing
        The keywords that decide what an observation sees, such as its operator.
    taken
        The names of the results, which no group may have.
    """

    by: list[tuple[Hashable | xr.DataArray, ArrayLike | None]]
    weights: xr.DataArray | None
    climatology: Labelled | None
    anomalies: bool
    seeing: dict[str, Any]
    taken: tuple[str, ...]


class Compared(NamedTuple):
    """One field beside the truth, with the groups and the weights of its cases."""

    name: str
    units: str
    cases: Cases
    keys: list[Key]
    weights: xr.Variable | None
