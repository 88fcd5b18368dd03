"""The mollified ensemble Kalman filter."""

from dataclasses import replace

import numpy as np

from xda.analysis.inflation import Inflation
from xda.analysis.obs_space.screening import Screen
from xda.cycling.schemes.gradual.forcing import Forcing
from xda.cycling.schemes.gradual.shortcut import Shortcut
from xda.forecasting.frame import Arrays
from xda.observing.network import Prediction
from xda.observing.status import Status


class Alongside(Forcing):
    """At each node, an analysis whose error variances are divided by the node's share."""

    _shortcut: tuple[range, Shortcut | None] = range(0), None

    def _inflation(self, shares: list[np.ndarray]) -> Inflation:
        """The part of a cycle's inflation that goes with these shares of its observations."""
        whole = self.steps.batch.plan.updaters[0].inflation
        if whole.factor == 1 and not whole.steps:
            return whole
        return whole.portion(sum(float(own.mean()) for own in shares if len(own)))

    def predict(self, rows: range, shares: list[np.ndarray]) -> Prediction:
        predictor = self.steps.batch.predictor(rows)
        if predictor.call is not None:
            call = replace(predictor.call, factor=self._inflation(shares).factor)
            predictor = replace(predictor, call=call)
        return self.steps.backend.predict(self.arrays, predictor, self.now)

    def quick_increments(self, rows: range, shares: list[np.ndarray]) -> Arrays | None:
        if self._shortcut[0] != rows:
            self._shortcut = rows, Shortcut.of(self.steps, rows)
        share = shares[0] if len(shares) == 1 else np.concatenate(shares)
        if (shortcut := self._shortcut[1]) is None or np.count_nonzero(share) < len(share):
            return None
        return shortcut.increments(self.arrays, share, self._inflation(shares).factor)

    def analysed(self, rows: range, prediction: Prediction, shares: list[np.ndarray]) -> Arrays:
        steps, inflation = self.steps, self._inflation(shares)
        share = shares[0] if len(shares) == 1 else np.concatenate(shares)
        first_pass = steps.batch.observation_pass(rows, self.number, self.visits)
        factor = 1.0 if steps.batch.plan.predictor.call is not None else inflation.factor
        whole = replace(first_pass.screen, factor=factor, outliers=None)
        screened = whole(prediction)
        if np.count_nonzero(share) < len(share):
            screened = screened._replace(
                status=np.where(share > 0, screened.status, Status.MISSING)
            )
            share = np.where(share > 0, share, 1)
        first_pass = replace(
            first_pass, screen=Screen(whole.value, whole.error_std / np.sqrt(share), 1.0, None)
        )
        space = steps.solve(first_pass, screened, self.arrays)
        return steps.update(self.arrays, space, self.now, inflation=inflation)
