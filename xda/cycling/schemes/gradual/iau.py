"""The incremental analysis update."""

from functools import partial

import numpy as np

from xda.analysis.update import edits
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.gradual.walk import Open, Walk
from xda.forecasting.forecaster import Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant


class Portions(Walk):
    """Works out a window's increments at its start, by a trial forecast, and adds them in turn."""

    by_row = False

    def _add(self, arrays: Arrays, found: Open, share: float) -> Arrays:
        if not (share and found.state):
            return arrays
        return self.steps.edit(partial(edits.add, float(share)), arrays, found.state)

    def begin(self, found: Open, window: Cycle) -> None:
        steps, (arrays, now) = self.steps, self._caught_up(window)
        trial = [window._replace(start=now)]
        forecast = steps.forecast(arrays, trial, trial=True)
        first_pass = steps.batch.observation_pass(window.rows, window.cycle)
        screened = first_pass.screen(forecast.prediction)
        before = forecast.states[0]
        space = steps.solve(first_pass, screened, before)
        screened, after = space.as_inflated(screened), steps.update(before, space, window.stop)
        shift = steps.shift(trial, forecast, [after], screened, space)
        steps.recorder.observations([window], screened, shift)
        if after is not before:
            increments = steps.edit(edits.difference, after, before)
            found.state = {name: increments[name] for name in steps.batch.updated}
        centre = np.array([found.span.centre])
        found.extras["shares"] = found.span.shares(found.all_nodes, centre, self.update.shape)[:, 0]

    def _caught_up(self, window: Cycle) -> tuple[Arrays, Instant]:
        """The ensemble with all that is left of the earlier increments, each at its own time.

        Without them, the new analysis would correct the same errors a second time.
        """
        arrays, now = self.arrays, self.now
        for earlier in self.open[:-1]:
            if earlier.span.centre > now.tick:
                leg = Leg(now, self.instant(earlier.span.centre), window.cycle)
                arrays, now = self.steps.run(arrays, leg), leg.stop
            left = earlier.extras["shares"][-len(earlier.nodes) :].sum()
            arrays = self._add(arrays, earlier, left)
        return arrays, now

    def visit(self, active: list[Open], stop: float) -> None:
        for found in active:
            share = found.extras["shares"][found.nodes[self.now.tick]]
            self.arrays = self._add(self.arrays, found, share)
