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
    """An output record: what the members that did not fail wrote at one time.

    `names` has the record's name for each observed field that it holds.
    """

    tick: float
    members: xr.Dataset
    numbers: list[int]
    names: dict[str, Hashable]


class OutsideModel(ABC):
    """A model that runs all its members as programs, whose results the back end then reads.

    Arrays are NumPy's or dask's. One of them names each member's restart files, so those go
    with the member wherever a scheme takes it: into a checkpoint, a rerun or a redraw.
    """

    __call__: Callable[..., xr.Dataset]

    @abstractmethod
    def bind(self, frame: Frame, timeline: Timeline, failures: Replace | None) -> None:
        """Tell the model the run's labels, times and failure policy. Called once, first."""

    @abstractmethod
    def launch(self, arrays: Arrays, leg: Leg) -> list[Incident]:
        """Run every member through a leg. Without `failures`, the first failure raises."""

    @abstractmethod
    def landed(self, arrays: Arrays, members: range) -> Arrays:
        """Read some members' results of the last leg. One that failed keeps its `arrays`."""

    @abstractmethod
    def output_records(self, fields: Sequence[str], stack: ExitStack) -> list[Record]:
        """Open the output records that the members wrote in the last leg, for `stack` to close."""

    @abstractmethod
    def keep_only(self, states: Iterable[Arrays]) -> None:
        """Free the restart files that none of `states` needs."""

    @abstractmethod
    def leave(self, arrays: Arrays, when: Instant) -> None:
        """End the run, and write `arrays` to the members' folders as their next restart."""
