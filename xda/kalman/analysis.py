"""One analysis of a state with a covariance."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.inflation import PosteriorInflation
from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.analysis.step import Step
from xda.analysis.update import edits
from xda.execution.analyze import doubt_as_one_moment
from xda.execution.memory import InMemory
from xda.grids.state import Labelled, State, as_given
from xda.history import history_line
from xda.kalman.methods import IteratedKF, KalmanMethod, Var3D
from xda.kalman.vector import BASE, OFFSET, ROOT, Vector
from xda.kernels.covariance.roots import Link, condition
from xda.observing.network import Prediction
from xda.observing.operators import warn_of_idle
from xda.observing.table import Table
from xda.perturbing.sampling import Amount

#: Gauss-Newton stops when the estimate moves by less than this many standard deviations.
CONVERGED, _MOST_STEPS = 1e-6, 50


def check_settings(settings: Settings) -> None:
    """Refuse the keywords that only an ensemble has a use for."""
    if settings.localization is not None:
        raise ValueError(
            "An explicit covariance has no sampling noise to localize. Leave out localization=, "
            "or use an ensemble with .enkf."
        )
    needing = {key: getattr(settings, key) for key in ("static", "obs_bias", "anamorphosis")}
    if given := [key for key, value in needing.items() if value]:
        raise ValueError(
            f"{given[0]}= belongs to ensembles. Here the covariance is given as covariance=, and a "
            "bias can be a variable of the state that an operator adds. Or use .enkf."
        )
    if settings.transform or settings.predicted is not None or settings.skip_gaps:
        raise ValueError(
            "transform=, predicted= and skip_gaps= act on the members of an ensemble. Use .enkf, "
            "or transform the state and the observations yourself."
        )
    if settings.stable or settings.max_increment:
        raise ValueError("stable= and max_increment= act on the members of an ensemble. Use .enkf.")
    if not all(isinstance(step, PosteriorInflation) for step in settings.inflation.parts[1:]):
        raise ValueError(
            ".kalman inflates by a factor or by xda.PosteriorInflation. To add variance, give "
            "model_error=."
        )


class Estimate(NamedTuple):
    """The result of a Kalman analysis: the mean, and a square root of the covariance.

    Attributes
    ----------
    link
        For a smoother: how the weights ξ of the forecast's root depend on those of `root`.
    screened, shift
        The observations' predictions and statuses, and how far the analysis moved the former.
    """

    mean: np.ndarray
    root: np.ndarray
    link: Link | None
    screened: Screened
    shift: np.ndarray


class Analyst:
    """Carries out the Kalman analyses of one state, on the matrices of its `Vector`."""

    def __init__(self, vector: Vector, method: KalmanMethod, settings: Settings) -> None:
        self.vector, self.method = vector, method
        self.factor = settings.inflation.factor
        self.after = settings.inflation.posterior_factor

    def __call__(
        self,
        matrix: np.ndarray,
        prediction: Prediction,
        step: Step,
        observe: Callable[[np.ndarray], Prediction],
        linked: bool = False,
    ) -> Estimate:
        """Analyse `matrix`, given its `prediction`. `observe` predicts anew, for iterations."""
        vector, root = self.vector, matrix[:, ROOT:]
        mean, first = matrix[:, BASE] + matrix[:, OFFSET], self._screen(prediction, step)
        weights, shrink = self._solve(first, step)
        latest, before = first, np.zeros_like(weights)
        for _ in range(self._steps(step)):
            if np.linalg.norm(weights - before) < CONVERGED:
                break
            moved = observe(vector.matrix(mean, root, mean + root @ weights))
            latest = self._screen(moved, step, first)
            before, (weights, shrink) = weights, self._solve(latest, step)
        scale = self.factor * math.sqrt(len(weights) + 1)
        shift = latest.anomalies[:, ROOT:] @ weights / scale
        analysed, basis = root @ shrink, None
        if analysed.shape[1] > vector.rank:
            analysed, basis = vector.reduced(analysed)
        link = _link(weights[: vector.rank], shrink[: vector.rank], basis) if linked else None
        mean = free = mean + root @ weights
        if np.count_nonzero(first.status) < len(first.status):
            mean = self.bounded(free, step)
        if mean is not free or step.predictor.linear is not None:
            shift = observe(vector.matrix(mean, root)).values[:, BASE] - first.mean
        else:
            shift += latest.mean - first.mean
        return Estimate(mean, analysed, link, first, shift)

    def _steps(self, step: Step) -> int:
        iterates = isinstance(self.method, Var3D | IteratedKF) and step.predictor.linear is not None
        return _MOST_STEPS if iterates else 0

    def _screen(
        self, prediction: Prediction, step: Step, first: Screened | None = None
    ) -> Screened:
        """Screen the observations, with the root scaled like the anomalies of an ensemble."""
        values = prediction.values
        mean, anomalies = values[:, BASE] + values[:, OFFSET], values.copy()
        anomalies[:, :ROOT] = 0
        anomalies *= self.factor * math.sqrt(values.shape[1] - 1)
        if first is None:
            screen = step.observation_pass.screen
            return screen.moderated(screen.judge(Screened(mean, anomalies, prediction.status)))
        status = np.maximum(first.status, prediction.status)
        return Screened(mean, anomalies, status, errors=first.errors)

    def _solve(self, screened: Screened, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """Solve for the mean and square root of ξ, the weights of the uninflated root's columns."""
        size = self.vector.width - ROOT
        if (whitened := step.observation_pass.whiten(screened)) is None:
            return np.zeros(size), np.eye(size)
        innovation = whitened.innovation * math.sqrt(self.vector.width - 1)
        weights, shrink = condition(whitened.predicted[:, ROOT:], innovation)
        return self.factor * weights, self.factor * self.after * shrink

    def bounded(self, mean: np.ndarray, step: Step) -> np.ndarray:
        """Clip a state to its bounds. Returns `mean` itself if there are none."""
        for updater in step.updaters:
            for target in (one for one in updater.group.targets if one.limits is not None):
                part, shape = self.vector.parts[target.name], self.vector.shapes[target.name]
                mean, one = mean.copy(), replace(target, labels=target.labels[:1])
                mean[part] = edits.bound(one, updater.whole, mean[part].reshape(1, *shape)).ravel()
        return mean


def _link(weights: np.ndarray, shrink: np.ndarray, basis: np.ndarray | None) -> Link:
    slope = shrink if basis is None else shrink @ basis
    return Link(weights, slope, shrink @ shrink.T - slope @ slope.T)


def analyze(
    data: Labelled,
    obs: xr.Dataset,
    covariance: Amount | None,
    method: KalmanMethod,
    settings: Settings,
) -> Labelled:
    """See `.kalman.analyze`."""
    check_settings(settings)
    vector = Vector(data, obs, settings, method, None)
    matrix = vector.matrix(vector.values, vector.root_of(covariance))
    ensemble, table = vector.ensemble, Table(obs)
    step = Step.plan(ensemble, table, settings)
    warn_of_idle(settings.operator, table.dataset)
    doubt_as_one_moment(table, ensemble.geometry, settings)

    def observe(matrix: np.ndarray) -> Prediction:
        arrays = vector.members(matrix)
        members = ensemble.dataset.assign(
            {n: ensemble.dataset[n].variable.copy(data=a) for n, a in arrays.items()}
        )
        backend = InMemory(State(as_given(members, ensemble.is_array, ensemble.anonymous)))
        values, status, _ = backend.predict(Prior({}), step.predictor, 1.0)
        return Prediction(vector.differences(values), status)

    estimate = Analyst(vector, method, settings)(matrix, observe(matrix), step, observe)
    step.observation_pass.screen.report(estimate.screened)
    told = settings.summary() | {"method": method, "covariance": covariance}
    variance = np.einsum("ij,ij->i", estimate.root, estimate.root)
    return vector.label(estimate.mean, variance, history_line("kalman.analyze", told))
