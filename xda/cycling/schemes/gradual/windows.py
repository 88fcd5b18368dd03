"""Going along time through the windows, which all gradual updates share."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from xda.cycling.restart import Notes, Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.enks import Lagged
from xda.cycling.schemes.gradual.options import Gradual
from xda.cycling.schemes.gradual.spans import Span, on_step
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant


class Window:
    """A window that has begun. Its `nodes` are those still to come, each with its number."""

    def __init__(self, span: Span, rows: range, nodes: list[float], done: int = 0) -> None:
        self.span, self.rows, self.all_nodes = span, rows, nodes
        self.nodes = {tick: number for number, tick in enumerate(nodes) if number >= done}
        #: Whatever the update keeps for it: a set of members' arrays, and plain arrays.
        self.increments: Arrays = {}
        self.extras: dict[str, np.ndarray] = {}

    @cached_property
    def observed(self) -> set[int]:
        """The numbers of the nodes that are the nearest to some row."""
        return set(self.extras["nearest"].tolist())


class GradualUpdate:
    """The ensemble at `now`, the windows that are `open` there, and any smoother's past.

    The state that is carried from one cycle to the next is that at the end of the last window or,
    where windows overlap, at the start of the next.
    """

    #: Whether each observation has a window about its own time.
    by_row: ClassVar[bool] = True

    def __init__(
        self, options: Gradual, run: Run, restart: Restart, end_row: int, lagged: Lagged | None
    ) -> None:
        self.options, self.run, self.timeline, self.lagged = options, run, run.timeline, lagged
        self.stepped, notes = self.timeline.dt is not None, restart.notes
        self.arrays = restart.states["ensemble"]
        self.now = Instant(*notes["now"]) if notes else self.timeline.start
        self.number, self._began = notes.get("cycle", 0), notes.get("began", -np.inf)
        #: The nodes that have been taken, which keeps their random draws apart.
        self.visits = notes.get("visits", 0)
        run.interval = notes.get("interval", 0.0)
        self.open: list[Window] = []
        for index, (*fields, done) in reversed(list(enumerate(notes.get("open", [])))):
            span, suffix = Span(*fields), f" in window {index}"
            nodes = span.nodes(self.stepped, options.steps)
            window = Window(span, range(end_row - span.size, end_row), nodes, done)
            window.increments = restart.states.get(f"window{index}", {})
            window.extras = {
                key.removesuffix(suffix): np.array(values)
                for key, values in restart.extras.items()
                if key.endswith(suffix)
            }
            self.open.insert(0, window)
            end_row -= span.size

    def begin(self, window: Window, cycle: Cycle) -> None:
        """Prepare a window that has just opened."""
        raise NotImplementedError

    def visit(self, nodes: dict[Window, int], stop: float) -> None:
        """Update the ensemble at some windows' `nodes`, and perhaps go on to the time `stop`."""
        raise NotImplementedError

    def end(self, window: Window) -> None:
        """Finish a window, leaving what was added in its `increments` if those are needed."""

    def informed(self) -> Arrays:
        """The ensemble now, with all that the observations so far have said of it."""
        return self.arrays

    def instant(self, tick: float) -> Instant:
        """The time of a tick, which at an analysis is labelled as its observations are."""
        schedule = self.run.schedule
        index = int(schedule.stops.searchsorted(tick))
        if index < len(schedule.stops) and schedule.stops[index] == tick:
            return Instant(tick, float(schedule.codes[index]))
        return self.timeline.at(tick)

    def move(self, tick: float) -> None:
        """Run the model up to `tick`, if that is later."""
        run, now = self.run, self.now
        if now.tick < tick:
            if run.every is not None and now.tick % run.every == 0 and now.tick:
                run.record_step(now, self.arrays)
            self.now = self.timeline.at(tick)
            self.arrays = run.advance(self.arrays, Leg(now, self.now, self.number), recorded=True)

    def go_to(self, goal: float) -> None:
        """Take every node before `goal`, and close the windows that end by then."""
        while self.open:
            tick = min([next(iter(window.nodes)) for window in self.open])
            ending = [window for window in self.open if window.span.stop == tick]
            if tick > goal or (tick == goal and not ending):
                break
            self.move(tick)
            active = ending or [window for window in self.open if tick in window.nodes]
            numbers = {window: window.nodes.pop(tick) for window in active}
            stop = tick if ending else min(goal, *[next(iter(w.nodes)) for w in self.open])
            self.visit(numbers, stop)
            self.visits += 1
            for window in ending:
                self._close(window, self.instant(tick))
        self.move(goal)

    def _close(self, window: Window, when: Instant) -> None:
        run = self.run
        self.open.remove(window)
        self.end(window)
        run.record("analysis", when, self.arrays)
        if self.lagged is not None:
            self.lagged.append(when, self.arrays if self.lagged.lag == 0 else self.informed())
        if run.bias is not None:
            added = (window.increments,) if window.increments else (self.arrays, self.arrays)
            increments = run.mean_increments(*added)
            since = Instant(when.tick - float(window.extras["interval"]), 0.0)
            run.learn_bias([Cycle(window.span.cycle, since, when, window.rows)], increments)

    def _span(self, cycle: int, before: float, centre: float, after: float, rows: range) -> Span:
        """The window at `centre`, between the analyses `before` and `after`, still uncut."""
        timeline, ticks = self.timeline, self.run.schedule.ticks
        if self.options.window is None:
            half = min((gap for gap in (centre - before, after - centre) if gap > 0), default=0) / 2
        else:
            half = timeline.clock.span(self.options.window, "window") / (timeline.dt or 1) / 2
        earliest = float(ticks[rows.start]) if len(rows) else centre
        first = earliest - half if self.by_row else min(earliest, centre - half)
        start, stop = on_step(first, self.stepped), on_step(centre + half, self.stepped)
        return Span(cycle, start, centre, stop, half, len(rows))

    def cycle(self, cycle: Cycle) -> Restart:
        """Open the window of a cycle, and go as far as is possible without the next."""
        run, centre = self.run, cycle.stop.tick
        gap, coming = centre - cycle.start.tick, run.schedule.after(cycle, 2)
        later = [one.stop.tick for one in coming] or [centre + gap]
        span = self._span(cycle.number, cycle.start.tick, centre, later[0], cycle.rows)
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
        run.interval = gap or later[0] - centre
        self.go_to(start)
        self.number, self.now = cycle.number, self.instant(start)
        if run.backend.forecaster.error is not None:
            noise = Leg(self.now, self.now, cycle.number, Instant(start - gap, 0.0))
            self.arrays = run.advance(self.arrays, noise)
        run.record("forecast", self.now, self.arrays)
        window = Window(span, cycle.rows, span.nodes(self.stepped, self.options.steps))
        window.extras["interval"] = np.array(gap)
        self.open.append(window)
        self.begin(window, cycle)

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
        notes: Notes = {"now": self.now, "cycle": self.number, "began": began}
        notes |= {"interval": self.run.interval, "visits": self.visits}
        notes["open"] = [[*w.span, len(w.all_nodes) - len(w.nodes)] for w in self.open]
        notes["waiting"] = sum(window.span.size for window in self.open) * self.by_row
        restart = Restart({"ensemble": self.arrays}, notes)
        for index, window in enumerate(self.open):
            restart.states |= {f"window{index}": window.increments} if window.increments else {}
            restart.extras |= {f"{key} in window {index}": v for key, v in window.extras.items()}
        return restart if self.lagged is None else self.lagged.kept_in(restart)
