"""The walk along time that all gradual updates share."""

from itertools import islice
from typing import Any, ClassVar

import numpy as np

from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.filter import Restart
from xda.cycling.schemes.gradual.options import Gradual
from xda.cycling.schemes.gradual.spans import Span, on_step
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant


class Open:
    """A window that has begun. Its `nodes` are those still to come, each with its number."""

    def __init__(self, span: Span, rows: range, nodes: list[float], done: int = 0) -> None:
        self.span, self.rows, self.all_nodes = span, rows, nodes
        self.nodes = {tick: number for number, tick in enumerate(nodes) if number >= done}
        #: Whatever the update keeps for it: sets of arrays, and plain arrays.
        self.state: Arrays = {}
        self.extras: dict[str, np.ndarray] = {}


class Walk:
    """The ensemble at `now`, and the windows that are open there.

    The state that is carried from one cycle to the next is that at the end of the last window or,
    where windows overlap, at the start of the next.
    """

    #: Whether each observation has a window about its own time.
    by_row: ClassVar[bool] = True

    def __init__(self, update: Gradual, steps: Run, restart: Restart, end_row: int) -> None:
        self.update, self.steps, self.timeline = update, steps, steps.timeline
        self.stepped, notes = self.timeline.dt is not None, restart.notes
        self.arrays = restart.states["ensemble"]
        self.now = Instant(*notes["now"]) if notes else self.timeline.start
        self.number, self._began = notes.get("cycle", 0), notes.get("began", -np.inf)
        #: The nodes that have been taken, which keeps their random draws apart.
        self.visits = notes.get("visits", 0)
        steps.interval = notes.get("interval", 0.0)
        self.open: list[Open] = []
        for index, (*fields, done) in reversed(list(enumerate(notes.get("open", [])))):
            span = Span(*fields)
            nodes = span.nodes(self.stepped, update.steps)
            found = Open(span, range(end_row - span.size, end_row), nodes, done)
            found.state, suffix = restart.states.get(f"window{index}", {}), f" in window {index}"
            found.extras = {
                key.removesuffix(suffix): np.array(values)
                for key, values in restart.extras.items()
                if key.endswith(suffix)
            }
            self.open.insert(0, found)
            end_row -= span.size

    def begin(self, found: Open, window: Cycle) -> None:
        """Called at the start of a window."""
        raise NotImplementedError

    def visit(self, active: list[Open], stop: float) -> None:
        """Update the ensemble at a node of the `active` windows, and go on to the time `stop`."""
        raise NotImplementedError

    def end(self, found: Open) -> None:
        """Called at the end of a window."""

    def instant(self, tick: float) -> Instant:
        """The time of a tick, which at an analysis is labelled as its observations are."""
        schedule = self.steps.schedule
        index = int(schedule.stops.searchsorted(tick))
        if index < len(schedule.stops) and schedule.stops[index] == tick:
            return Instant(tick, float(schedule.codes[index]))
        return self.timeline.at(tick)

    def move(self, tick: float) -> None:
        """Run the model up to `tick`, if that is later."""
        steps = self.steps
        while self.now.tick < tick:
            stop = tick
            if steps.every is not None:
                stop = min(tick, (self.now.tick // steps.every + 1) * steps.every)
                if self.now.tick % steps.every == 0 and self.now.tick:
                    steps.record("trajectory", self.now, self.arrays)
            leg = Leg(self.now, self.timeline.at(stop), self.number)
            self.arrays, self.now = steps.run(self.arrays, leg), leg.stop

    def go_to(self, goal: float) -> None:
        """Take every node before `goal`, and close the windows that end by then."""
        while self.open:
            tick = min(next(iter(found.nodes)) for found in self.open)
            ending = [found for found in self.open if found.span.stop == tick]
            if tick > goal or (tick == goal and not ending):
                break
            self.move(tick)
            active = ending or [found for found in self.open if tick in found.nodes]
            ahead = (t for found in self.open for t in islice(found.nodes, 2) if t > tick)
            self.visit(active, tick if ending else min(goal, *ahead))
            self.visits += 1
            for found in active:
                del found.nodes[tick]
            for found in ending:
                self.open.remove(found)
                self.end(found)
                self.steps.record("analysis", self.instant(tick), self.arrays)
        self.move(goal)

    def _span(self, cycle: int, before: float, centre: float, after: float, rows: range) -> Span:
        """The window at `centre`, between the analyses `before` and `after`, still uncut."""
        timeline, ticks = self.timeline, self.steps.schedule.ticks
        if self.update.window is None:
            half = min((gap for gap in (centre - before, after - centre) if gap > 0), default=0) / 2
        else:
            half = timeline.clock.span(self.update.window, "window") / (timeline.dt or 1) / 2
        earliest = float(ticks[rows.start]) if len(rows) else centre
        first = earliest - half if self.by_row else min(earliest, centre - half)
        start, stop = on_step(first, self.stepped), on_step(centre + half, self.stepped)
        return Span(cycle, start, centre, stop, half, len(rows))

    def cycle(self, window: Cycle) -> Restart:
        """Open the window of a cycle, and go as far as is possible without the next."""
        steps, centre = self.steps, window.stop.tick
        gap, coming = centre - window.start.tick, steps.schedule.after(window, 2)
        later = [w.stop.tick for w in coming] or [centre + gap]
        span = self._span(window.cycle, window.start.tick, centre, later[0], window.rows)
        if self.now.tick > centre:
            raise ValueError(
                f"The stored run has gone on to the time {self.timeline.label(self.now)}, the end "
                "of its last window, and cannot take observations before that. Leave them out."
            )
        start = max(span.start, self.now.tick)
        if start <= self._began:
            # Two entries of a run cannot have the same time.
            start = min(start + 1 if self.stepped else start + gap / 10, centre)
        span = span._replace(start=start)
        steps.interval = gap or later[0] - centre
        self.go_to(start)
        self.number, self.now = window.cycle, self.instant(start)
        since = Instant(start - gap, 0.0)
        if steps.backend.forecaster.error is not None:
            self.arrays = steps.run(self.arrays, Leg(self.now, self.now, window.cycle, since))
        steps.record("forecast", self.now, self.arrays)
        self.open.append(Open(span, window.rows, span.nodes(self.stepped, self.update.steps)))
        self.begin(self.open[-1], window)

        beyond = later[1] if len(later) > 1 else later[0]
        following = self._span(0, centre, later[0], beyond, coming[0].rows if coming else range(0))
        # With no next window, this is where one would begin, so that the run can be extended.
        goal = following.start
        slack = 0 if self.stepped else 1e-9 * span.half
        self.go_to(
            span.stop if goal + slack >= span.stop or not (coming or gap) else max(goal, start)
        )
        return self._restart(start)

    def _restart(self, began: float) -> Restart:
        notes: dict[str, Any] = {"now": self.now, "cycle": self.number, "began": began}
        notes |= {"interval": self.steps.interval, "visits": self.visits}
        notes["open"] = [[*f.span, len(f.all_nodes) - len(f.nodes)] for f in self.open]
        notes["waiting"] = sum(found.span.size for found in self.open) * self.by_row
        restart = Restart({"ensemble": self.arrays}, notes)
        for index, found in enumerate(self.open):
            restart.states |= {f"window{index}": found.state} if found.state else {}
            restart.extras |= {f"{key} in window {index}": v for key, v in found.extras.items()}
        return restart
