"""The steps of a cycle on a state with the square root of its covariance."""

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.obs_space.predictor import Predictor
from xda.execution.memory import RunInMemory
from xda.forecasting.forecaster import Forecaster, Leg
from xda.forecasting.frame import Arrays
from xda.kalman.analysis import Analyst
from xda.kalman.vector import BASE, OFFSET, ROOT
from xda.observing.network import Prediction

MATRIX = "matrix"


class Linearised(RunInMemory):
    """The back end of a Kalman run, whose matrix's columns go through the model as an ensemble."""

    def __init__(self, forecaster: Forecaster, analyst: Analyst) -> None:
        super().__init__(forecaster, analyst.vector.ensemble)
        self.analyst, self.vector = analyst, analyst.vector
        self._fixed_covariance = analyst.method._fixed
        self._tangent = analyst.method._linearised and forecaster.has_tangent

    def by_variable(self, drift: Arrays) -> Arrays:
        return {name: rows[0] for name, rows in self.vector.split(drift[MATRIX][None]).items()}

    def forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        vector, matrix = self.vector, arrays[MATRIX].copy()
        count = OFFSET if self._fixed_covariance else ROOT + vector.rank
        moving, members, plain = matrix[:, :count], range(count), leg._replace(drift=None)
        if self._tangent and count > 1:
            moved = self.forecaster.advance_tangent(vector.split(moving.T), members, plain)
            moving[:] = vector.join(moved).T
        else:
            moved = self.forecaster.advance(vector.members(moving), members, plain)
            moving[:] = vector.differences(vector.join(moved).T)
        moving[~vector.free, OFFSET:] = 0
        if leg.drift is not None:
            matrix[:, BASE] += leg.drift[MATRIX] * self.forecaster.duration(leg)
        if vector.noise is not None and leg.since is not None and leg.stop.tick > leg.since.tick:
            matrix[:, ROOT + vector.rank :] = vector.noise_root(
                matrix[:, ROOT : ROOT + vector.rank]
            )
        return {MATRIX: matrix}

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> Prediction:
        members = Prior(self.vector.members(prior.arrays[MATRIX]), prior.when)
        values, status, _ = super().predict(members, predictor, 1.0)
        return Prediction(self.vector.differences(values), status)

    def moments(self, arrays: Arrays) -> tuple[Arrays, Arrays]:
        if MATRIX in arrays:
            matrix = arrays[MATRIX]
            root = matrix[:, ROOT:]
            arrays = as_moments(
                matrix[:, BASE] + matrix[:, OFFSET], np.einsum("ij,ij->i", root, root)
            )
        vector = self.vector
        return vector.split(arrays["mean"][None]), vector.split(
            vector.spread(arrays["variance"])[None]
        )


def as_moments(mean: np.ndarray, variance: np.ndarray) -> Arrays:
    """Pack a mean and a variance, which `Linearised.moments` takes in place of a matrix."""
    return {"mean": mean, "variance": variance}
