"""The Kalman gain K of one analysis, applied to many vectors of innovations at once.

The mean moves by K d, which is linear in the innovations d. So one solve serves every time that has
the same observing network, and every part of d that is to be explained. K is never formed. The
ordinary update is run with an algorithm that adds K dⱼ to member j, so that one pass over the state
gives as many products as there are members, on any grid and any back end.
"""

from dataclasses import replace

import numpy as np

from xda.analysis.methods import EAKF, ETKF, DEnKF, EnSRF, StochasticEnKF, algorithm_of
from xda.analysis.methods.algorithm import MeanOnly
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.update.updater import Updater
from xda.kernels.ensemble.neighbours import GROUP, Neighbours
from xda.kernels.ensemble.transforms import Whitened
from xda.messages import keyword


def why_not_linear(settings: Settings) -> str | None:
    """Why the mean does not move by the Kalman gain times the innovations, or None if it does."""
    method, traits = settings.method, settings.algorithm.traits
    name = type(method).__name__
    if traits.is_user_defined:
        return f"the weights of {name} may depend on the innovations in any way"
    if settings.ranks or not traits.is_gaussian:
        return "ranks and likelihood weights are not linear in the innovations"
    if settings.transform:
        return f"{keyword('transform')} analyses a nonlinear function of the values"
    if traits.inflates:
        return f"{name} chooses its inflation from all the innovations together"
    if isinstance(method, EAKF | EnSRF):
        if settings.localization is None:
            return None
        return f"localized, {name} lets each observation change the innovations of the later ones"
    if not (isinstance(method, ETKF | DEnKF | StochasticEnKF) and traits.needs_only_covariance):
        return f"with these options, the mean of {name} only approximates the Kalman mean"
    return None


class _OneProductPerMember(MeanOnly):
    """Adds K dⱼ to member j, where dⱼ is column j of the observations' `increments`."""

    #: With no perturbations, the stochastic filter multiplies the anomalies by A⁻¹.
    _inverse = algorithm_of(StochasticEnKF())

    def takes_lanes(self, neighbours: Neighbours, whitened: Whitened, trace: float) -> bool:
        return False

    def update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        predicted, _, innovations = whitened.astype(tile.dtype)
        solved, unperturbed = tile.copy(), whitened._replace(increments=predicted[:, :0])
        self._inverse.update(solved, neighbours, unperturbed, trace)
        for first in range(0, tile.shape[2], GROUP):
            _, obs, weight = neighbours.of_group(first // GROUP)
            columns = slice(first, first + GROUP)
            gain = (predicted[obs] @ solved[..., columns]) * weight.astype(tile.dtype)
            tile[..., columns] += innovations[obs].T @ gain


def products_per_pass(step: Step) -> int:
    """How many vectors of innovations one pass over the state can take."""
    seen = step.observation_pass
    whitens_by_column = seen.correlation is not None and seen.footprints is not None
    if whitens_by_column or seen.screen.augmented is not None:
        return 1
    return len(step.predictor.network.members)


def for_innovations(solution: Solution, innovations: np.ndarray, is_global: bool) -> Solution:
    """The solution that adds K times column j of the whitened `innovations` to member j.

    A single column moves all members alike. The solution has a global transform if `is_global`.
    """
    assert solution.whitened is not None
    predicted = solution.whitened.predicted
    if innovations.shape[1] == 1:
        algorithm, whitened = MeanOnly(), Whitened(predicted, innovations[:, 0], predicted[:, :0])
    else:
        padded = np.pad(innovations, [(0, 0), (0, predicted.shape[1] - innovations.shape[1])])
        algorithm = _OneProductPerMember()
        whitened = Whitened(predicted, np.zeros(len(predicted)), padded)
    transform = None
    if is_global:
        errors = solution.footprints and solution.footprints.errors
        transform = algorithm.transform(errors.whitened(whitened) if errors else whitened)
    return replace(
        solution.unfinished(), algorithm=algorithm, whitened=whitened, transform=transform
    )


def is_linear(updater: Updater) -> bool:
    """Whether the update of some variables ends with the weights: no bound or rule follows."""
    targets = updater.group.targets
    return not updater.group.constraints and all(one.limits is None for one in targets)


def without_rules(step: Step) -> Step:
    """A copy of `step` that ends with the weights, and leaves out derived variables."""
    updaters = [replace(u, group=replace(u.group, constraints=())) for u in step.updaters]
    analysed = [t.name for updater in updaters for t in updater.group.targets if t.analysed]
    return replace(step, updaters=updaters).unbounded().only(analysed)


def inflates(solution_or_settings: Solution | Settings) -> bool:
    """Whether members change by the prior inflation too, besides the products with the gain."""
    inflation = solution_or_settings.inflation
    return inflation.factor != 1 or inflation.adaptive
