"""One analysis of a state with a covariance."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.analysis.inflation import Inflation, PosteriorInflation
from xda.analysis.obs_space.screening import Screened
from xda.analysis.settings import Settings
from xda.analysis.solution import ObservationPass
from xda.analysis.step import Plan
from xda.analysis.update.block import Block
from xda.grids.state import Labelled, State, as_given
from xda.kalman.methods import IteratedKF, KalmanMethod, Var3D
from xda.kalman.vector import BASE, OFFSET, ROOT, Vector
from xda.kernels.covariance.roots import Link, condition
from xda.observing.network import Prediction
from xda.observing.table import Table
from xda.version import __version__

#: Gauss-Newton stops when the estimate moves by less than this many standard deviations.
CONVERGED, _MOST_STEPS = 1e-6, 50


def check_settings(settings: Settings) -> None:
    """Refuse the keywords that only an ensemble has a use for."""
    if settings.localization is not None:
        raise ValueError(
            "An explicit covariance has no sampling noise to localize. Leave out localization=, "
            "or use an ensemble with .enkf."
        )
    if not all(isinstance(step, PosteriorInflation) for step in settings.inflation.parts[1:]):
        raise ValueError(
            ".kalman inflates by a factor or by xda.PosteriorInflation. To add variance, give "
            "model_error=."
        )


class Estimate(NamedTuple):
    """An analysis.

    Attributes
    ----------
    link
        How the ξ of the root that was forecast depends on that of this `root`, if asked for.
    screened, shift
        What the observations saw, and how far the analysis moved their predictions.
    """

    mean: np.ndarray
    root: np.ndarray
    link: Link | None
    screened: Screened
    shift: np.ndarray


class Analyst:
    """Analyses the matrices of one `Vector`."""

    def __init__(self, vector: Vector, method: KalmanMethod, settings: Settings) -> None:
        self.vector, self.method = vector, method
        self.factor = settings.inflation.factor
        self.after = settings.inflation.posterior_factor

    def __call__(
        self,
        matrix: np.ndarray,
        prediction: Prediction,
        first_pass: ObservationPass,
        plan: Plan,
        observe: Callable[[np.ndarray], Prediction] | None,
        linked: bool = False,
    ) -> Estimate:
        """`prediction` is that of `matrix`. Any `observe` predicts from another base."""
        vector, root = self.vector, matrix[:, ROOT:]
        mean, first = matrix[:, BASE] + matrix[:, OFFSET], self._screen(prediction, first_pass)
        weights, shrink = self._solve(first, first_pass)
        latest, before = first, np.zeros_like(weights)
        for _ in range(self._steps(plan) if observe is not None else 0):
            assert observe is not None
            if np.linalg.norm(weights - before) < CONVERGED:
                break
            moved = observe(vector.matrix(mean, root, mean + root @ weights))
            latest = self._screen(moved, first_pass, first.status)
            before, (weights, shrink) = weights, self._solve(latest, first_pass)
        shift = (
            latest.mean
            - first.mean
            + latest.anomalies[:, ROOT:] @ weights / (self.factor * math.sqrt(len(weights) + 1))
        )
        analysed, basis = root @ shrink, None
        if analysed.shape[1] > vector.rank:
            analysed, basis = vector.reduced(analysed)
        link = _link(weights[: vector.rank], shrink[: vector.rank], basis) if linked else None
        return Estimate(self._bounded(mean + root @ weights, plan), analysed, link, first, shift)

    def _steps(self, plan: Plan) -> int:
        iterates = isinstance(self.method, Var3D | IteratedKF) and not plan.predictor.linear
        return _MOST_STEPS if iterates else 0

    def _screen(
        self, prediction: Prediction, first_pass: ObservationPass, status: np.ndarray | None = None
    ) -> Screened:
        """The predictions, scaled to read as those of an ensemble, whose divisor is N − 1."""
        values = prediction.values
        mean, anomalies = values[:, BASE] + values[:, OFFSET], values.copy()
        anomalies[:, :ROOT] = 0
        anomalies *= self.factor * math.sqrt(values.shape[1] - 1)
        if status is None:
            return first_pass.screen.judge(mean, anomalies, prediction.status)
        return Screened(mean, anomalies, np.maximum(status, prediction.status))

    def _solve(
        self, screened: Screened, first_pass: ObservationPass
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the root of ξ, for the root as it was before inflation."""
        size = self.vector.width - ROOT
        if (whitened := first_pass.whitened(screened)) is None:
            return np.zeros(size), np.eye(size)
        innovation = whitened.innovation * math.sqrt(self.vector.width - 1)
        weights, shrink = condition(whitened.predicted[:, ROOT:], innovation)
        return self.factor * weights, self.factor * self.after * shrink

    def _bounded(self, mean: np.ndarray, plan: Plan) -> np.ndarray:
        for updater in plan.updaters:
            if (target := updater.group.targets[0]).limits is not None:
                part, shape = self.vector.parts[target.name], self.vector.shapes[target.name]
                block = Block(target, mean[part].reshape(1, *shape), updater.whole, np.zeros(1))
                block.changed = block.real
                mean[part] = block.finish().ravel()
        return mean


def _link(weights: np.ndarray, shrink: np.ndarray, basis: np.ndarray | None) -> Link:
    slope = shrink if basis is None else shrink @ basis
    return Link(weights, slope, shrink @ shrink.T - slope @ slope.T)


def analyze(
    data: Labelled, obs: xr.Dataset, covariance: Any, method: KalmanMethod, settings: Settings
) -> Labelled:
    """See `.kalman.analyze`."""
    check_settings(settings)
    vector = Vector(data, settings, method, None)
    matrix = vector.matrix(vector.values, vector.root_of(covariance))
    plan = Plan.make(vector.ensemble, Table(obs), plain(settings))
    ensemble = vector.ensemble

    def observe(matrix: np.ndarray) -> Prediction:
        arrays = vector.members(matrix)
        members = ensemble.dataset.assign(
            {n: ensemble.dataset[n].variable.copy(data=a) for n, a in arrays.items()}
        )
        values, status = plan.predictor.predict(
            State(as_given(members, ensemble.is_array, ensemble.anonymous))
        )
        return Prediction(vector.differences(values), status)

    estimate = Analyst(vector, method, settings)(
        matrix, observe(matrix), plan.observation_pass, plan, observe
    )
    estimate.screened.report()
    note = f"xda {__version__}: kalman.analyze({settings.describe(method)})"
    return vector.label(estimate.mean, np.einsum("ij,ij->i", estimate.root, estimate.root), note)


def plain(settings: Settings) -> Settings:
    """The settings to plan with. The members only stand for derivatives, and are not inflated."""
    return replace(settings, inflation=Inflation(1.0, ()))
