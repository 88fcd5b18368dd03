"""What a run needs of a model that keeps its own restart files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import xarray as xr

from xda.forecasting.failures import Incident, Replace
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.timeline import Instant, Leg, Timeline


class Record(NamedTuple):
    """The members that got through, at one time of their history.

    `names` has what the history calls each observed field that it holds.
    """

    tick: float
    members: xr.Dataset
    numbers: list[int]
    names: dict[str, Hashable]


class OutsideModel(ABC):
    """Its members all run at once, apart from the back end, which then only reads the results.

    Arrays are NumPy's or dask's. One of them names each member's restart files, so those go
    with the member wherever a scheme takes it: into a checkpoint, a rerun or a redraw.
    """

    __call__: Callable[..., xr.Dataset]

    @abstractmethod
    def bind(self, frame: Frame, timeline: Timeline, failures: Replace | None) -> None:
        """Called once, before all else."""

    @abstractmethod
    def launch(self, arrays: Arrays, leg: Leg) -> list[Incident]:
        """Run every member through a leg. Without `failures`, the first one raises."""

    @abstractmethod
    def landed(self, arrays: Arrays, members: range) -> Arrays:
        """Some members after the last leg. One that was lost stays as it is in `arrays`."""

    @abstractmethod
    def history(self, fields: Sequence[str], stack: ExitStack) -> list[Record]:
        """What the members wrote within the last leg, for `stack` to close."""

    @abstractmethod
    def keep_only(self, states: Iterable[Arrays]) -> None:
        """Free the restart files that none of `states` needs."""

    @abstractmethod
    def leave(self, arrays: Arrays, when: Instant) -> None:
        """The run is over. Give the members' folders these to go on from."""
