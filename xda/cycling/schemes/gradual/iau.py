"""The incremental analysis update."""

import math
from functools import partial

import numpy as np

from xda.analysis.update import edits
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.gradual.windows import GradualUpdate, Window
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant


class IncrementalUpdate(GradualUpdate):
    """Works out a window's increments at its start, by a trial forecast, and adds them in turn."""

    by_row = False

    def _add(self, arrays: Arrays, window: Window, first: int, stop: int | None = None) -> Arrays:
        """`arrays` plus the increments' shares at the nodes from number `first` up to `stop`."""
        shares = window.extras["shares"].tolist()
        if not ((share := math.fsum(shares[first:stop])) and window.increments):
            return arrays
        last = stop is None or not any(shares[stop:])
        return self.run.edit(partial(edits.add, share=share, last=last), arrays, window.increments)

    def _add_the_rest(self, arrays: Arrays, window: Window) -> Arrays:
        return self._add(arrays, window, len(window.all_nodes) - len(window.nodes))

    def begin(self, window: Window, cycle: Cycle) -> None:
        run, (arrays, now) = self.run, self._caught_up(cycle)
        trial = [cycle._replace(start=now)]
        forecast = run.forecast(arrays, trial, trial=True)
        (after,), solution = run.analyse(trial, forecast)
        if not solution.is_empty:
            increments = run.edit(partial(edits.combine, -1.0), after, forecast.priors[0].arrays)
            window.increments = {name: increments[name] for name in run.batch.updated}
        if self.lagged is not None:
            self.lagged.update(solution)
        centre, shape = np.array([window.span.centre]), self.options.shape
        window.extras["shares"] = window.span.shares(window.all_nodes, centre, shape)[:, 0]

    def _caught_up(self, cycle: Cycle) -> tuple[Arrays, Instant]:
        """The ensemble with all that is left of the earlier increments, each at its own time.

        Without them, the new analysis would correct the same errors a second time.
        """
        arrays, now = self.arrays, self.now
        for earlier in self.open[:-1]:
            if earlier.span.centre > now.tick:
                leg = Leg(now, self.instant(earlier.span.centre), cycle.number)
                arrays, now = self.run.advance(arrays, leg), leg.stop
            arrays = self._add_the_rest(arrays, earlier)
        return arrays, now

    def visit(self, nodes: dict[Window, int], stop: float) -> None:
        for window, number in nodes.items():
            self.arrays = self._add(self.arrays, window, number, number + 1)

    def informed(self) -> Arrays:
        arrays = self.arrays
        for window in self.open:
            arrays = self._add_the_rest(arrays, window)
        return arrays
