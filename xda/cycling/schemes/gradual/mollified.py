"""The mollified ensemble Kalman filter."""

from functools import partial

import numpy as np

from xda.analysis.backends.protocol import Prior
from xda.analysis.inflation import Inflation
from xda.analysis.methods.base import Idle
from xda.analysis.portion import Portion
from xda.analysis.step import Step
from xda.analysis.update import edits
from xda.cycling.schemes.gradual.forcing import Forcing, Shares, unless
from xda.cycling.schemes.gradual.windows import Window
from xda.forecasting.frame import Arrays
from xda.kernels.random import Streams
from xda.observing.network import Prediction


class MollifiedUpdate(Forcing):
    """At each node, an analysis whose error variances are divided by the node's share.

    Inflation is shared out likewise, but for RTPS and RTPP, which follow the whole window.
    """

    def analysed(
        self, step: Step, prior: Prior, shares: Shares, outliers: np.ndarray | None
    ) -> Arrays:
        backend, (method, inflation, streams) = self.run.backend, step.whole[:3]
        inflation = inflation.portion(shares.total)
        streams = Streams(streams.seed, self.number, self.visits)
        prediction = unless(outliers, backend.predict(prior, step.predictor, inflation.factor))
        portion = Portion(method, inflation, streams, shares.each, judged=True)
        after, solution = step(backend, prior, portion, prediction)
        if self.lagged is not None:
            self.lagged.update(solution)
        return after

    def end(self, window: Window) -> None:
        super().end(window)
        run, whole = self.run, self.run.batch.planned.whole
        if (relaxations := whole.inflation.relaxations) and window.increments and len(window.rows):
            step = run.batch.step(window.rows, run.batch.updated)
            unforced = run.edit(partial(edits.combine, -1.0), self.arrays, window.increments)
            inflation = Inflation(whole.inflation.factor, relaxations, spent=True)
            portion = Portion(Idle(), inflation, whole.streams, judged=True)
            seen = Prediction(window.extras["predicted"], window.extras["status"])
            self.arrays, _ = step(
                run.backend, Prior(self.arrays, self.now, unforced), portion, seen
            )
