"""Carrying what the tuning has learnt from cycle to cycle, and recording what it chose."""

import numpy as np

from xda.analysis.tuning.tuner import MEMORY, Memory, Tuner, labelled
from xda.cycling.carried import Carried
from xda.cycling.output.recorder import Sink
from xda.cycling.schedule import Cycle, Schedule
from xda.forecasting.frame import Frame
from xda.run_names import TUNING


class Tuning(Carried):
    """What ``"auto"`` has learnt. The group ``tuning`` has its choice in each analysis."""

    def __init__(
        self, tuner: Tuner, extras: Memory, frame: Frame, schedule: Schedule, sink: Sink
    ) -> None:
        """Start from the memory in `extras`, the plain arrays of the run's first restart."""
        self.tuner, self._time, self._sink = tuner, frame.time, sink
        self.memory = {key: extras[key] for key in MEMORY if key in extras} or tuner.fresh()
        nothing = {name: np.empty((0, *sizes.values())) for name, sizes in tuner.layout.items()}
        empty = labelled(tuner, nothing, frame.time)
        empty.coords[frame.time] = (
            frame.time,
            schedule.timeline.labels([]),
            frame.fixed[frame.time].attrs,
        )
        for name, coordinate in frame.fixed.coords.variables.items():
            if coordinate.dims and set(coordinate.dims) <= set(empty.dims) - {frame.time}:
                empty.coords[name] = coordinate
        sink.declare(TUNING, frame.time, empty, len(schedule))

    def record(self, cycles: list[Cycle]) -> None:
        """Add what the analysis of `cycles` chose."""
        rows = {name: values[None] for name, values in self.tuner.results(self.memory).items()}
        for cycle in cycles:
            self._sink.append(TUNING, {self._time: np.array([cycle.stop.code])} | rows)

    def checkpoint(self) -> Memory:
        return self.memory

    def report(self) -> None:
        self.tuner.warn_if_unsure(self.memory)
