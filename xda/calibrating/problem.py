"""A calibration's parameters and observations, and the analysis step that joins them."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.obs_bias import warn_of_unmatched
from xda.analysis.obs_space.transformed import require_transformable
from xda.analysis.request import AnalysisRequest
from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.update.block import Block
from xda.analysis.update.groups import make_groups, updatable
from xda.execution.analyze import backend_for
from xda.execution.memory import InMemory
from xda.forecasting.frame import Arrays
from xda.grids.detect.roles import require_member_dim
from xda.grids.state import Labelled, State, is_planar
from xda.memory import chunk_bytes
from xda.observing.network import Prediction
from xda.observing.table import RESULTS, Table, along_obs

#: The kurtosis above which members count as clumped. A Gaussian's is 3.
_CLUMPED = 6.0


def with_values(ensemble: xr.Dataset, arrays: Arrays) -> xr.Dataset:
    """The ensemble with new values for some of its variables."""
    return ensemble.assign({n: ensemble.variables[n].copy(data=v) for n, v in arrays.items()})


def _with_shared_loaded(prior: Labelled, member: Hashable) -> Labelled:
    """The prior with all that its members share in memory, since every run needs that."""
    prior = prior.copy(deep=False)
    variables = prior.variables if isinstance(prior, xr.Dataset) else prior.coords.variables
    for variable in variables.values():
        if member not in variable.dims or variable.dtype.kind not in "fiub":
            variable.load()
    return prior


def _with_positions(state: State) -> tuple[Hashable, ...] | None:
    """What to update if a parameter is called like a position, as a source's ``lon`` is."""
    geometry, variables = state.geometry, state.dataset.data_vars.variables
    named = [
        n for n, v in variables.items() if n in geometry.roles and v.dims == (geometry.member,)
    ]
    return tuple(dict.fromkeys([*updatable(state), *named])) if named else None


class Problem:
    """The planned analysis of some parameters, which every iteration repeats with new predictions.

    An `ensemble` is a Dataset that is labelled like the prior.

    Attributes
    ----------
    table
        The observations as the user gave them. Predictions are in their units.
    evolving
        The numeric variables that have members, which each iteration records.
    first
        The whole analysis of the prior, once it is judged. It settles which observations are
        used, their errors, and whatever is ``"auto"``, for all iterations.
    """

    first: Solution

    def __init__(self, prior: Labelled, obs: xr.Dataset, settings: Settings) -> None:
        self.member, self.settings = require_member_dim(State(prior).dataset), settings
        self.state = State(_with_shared_loaded(prior, self.member), is_planar(obs))
        self.labels = self.state.geometry.member_labels
        self.table = Table(along_obs(obs).drop_vars(RESULTS, errors="ignore"))
        if not self.table.present.any():
            raise ValueError(
                "No observation has both a value and an error, so there is nothing to fit."
            )
        require_transformable(settings, self.state, obs)
        warn_of_unmatched(settings.obs_bias, self.table.dataset)
        # Without units, so that none are converted to those of a parameter of the same name.
        plain = Table(self.table.dataset.drop_vars("units", errors="ignore"))
        blank = xr.DataArray(np.zeros((len(self.labels), plain.count)), dims=(self.member, "obs"))
        settings = replace(settings, variables=settings.variables or _with_positions(self.state))
        self.step = Step.plan(self.state, plain, replace(settings, predicted=blank))
        seen = self.step.observation_pass
        seen.warns, seen.screen.inflates, self.screen = False, True, seen.screen
        self.evolving = [
            name
            for name, variable in self.state.dataset.data_vars.variables.items()
            if self.member in variable.dims and variable.dtype.kind in "fiub"
        ]
        names = list(dict.fromkeys([*self.step.updated, *updatable(self.state)]))
        self._groups = make_groups(self.state, names, replace(settings, localization=None))

    def judge(self, prior: xr.Dataset, values: np.ndarray) -> None:
        """Screen the observations by the prior's predictions, and warn of those left out."""
        self.first = self.solve(prior, self._predicted(values), self.step.whole)
        self.screen.report(self.first.screened, "fit['observations']['status']")

    def _predicted(self, values: np.ndarray) -> Prediction:
        return replace(self.step.predictor, supplied=values).collect([], [], 1.0)

    def prediction(self, values: np.ndarray) -> Prediction:
        """The model's results (obs, members) as an analysis takes them, after any transforms."""
        found = self._predicted(values)
        return found._replace(status=np.maximum(found.status, self.first.screened.status))

    def screened(self, prediction: Prediction) -> Screened:
        """The mean and the anomalies of a prediction, with no inflation."""
        return self.screen(prediction, True)._replace(errors=self.first.screened.errors)

    def misfit(self, prediction: Prediction) -> np.ndarray:
        """Each member's mean of (misfit / error)² over the observations that are used."""
        if (whitened := self.step.observation_pass.whiten(self.screened(prediction))) is None:
            return np.full(len(self.labels), np.nan)
        squares = (whitened.innovation[:, None] - whitened.predicted) ** 2
        return np.asarray((len(self.labels) - 1) * squares.mean(axis=0))

    def is_clumped(self, prediction: Prediction) -> bool:
        """Whether a few members carry most of the variance of the predictions."""
        if (whitened := self.step.observation_pass.whiten(self.screened(prediction))) is None:
            return False
        squares = whitened.predicted**2
        return bool((squares**2).mean() > _CLUMPED * (squares.mean(axis=1) ** 2).mean())

    def repeated(self, weight: float) -> AnalysisRequest:
        """A further analysis of the same observations, with a share of their weight."""
        whole, first = self.step.whole, self.first
        return whole._replace(
            inflation=whole.inflation._replace(spent=True),
            weight=weight,
            judged=True,
            tuned=first.tuned,
            errors=first.screened.errors,
        )

    def solve(
        self, ensemble: xr.Dataset, prediction: Prediction, request: AnalysisRequest
    ) -> Solution:
        """The half of an analysis in observation space, which is small and so done in memory."""
        return self.step.solve(InMemory(State(ensemble)), Prior({}), request, prediction)

    def apply(
        self, ensemble: xr.Dataset, solution: Solution, reference: xr.Dataset | None = None
    ) -> xr.Dataset:
        """The updated ensemble, which is lazy if `ensemble` is. RTPS relaxes to `reference`."""
        backend = backend_for(State(ensemble, self.state.geometry.planar), updating=self.step)
        before = None if reference is None else {n: reference[n].data for n in self.step.updated}
        arrays = self.step.apply(backend, Prior({}, None, before), solution)
        return with_values(ensemble, arrays)

    def blocks(self, *ensembles: xr.Dataset, transformed: bool) -> Iterator[list[Block]]:
        """Go through all parameters in pieces that fit in memory, with a block of each ensemble."""
        for group in self._groups:
            for target in group.targets:
                region = {dim: slice(0, size) for dim, size in group.sizes.items()}
                dim, size = next(iter(group.sizes.items()), (None, 1))
                values = len(self.labels) * math.prod(target.sizes.values())
                step = max(chunk_bytes() // 32 * size // max(values, 1), 1)
                for start in range(0, size, step):
                    part = region and region | {dim: slice(start, min(start + step, size))}
                    arrays = (one.variables[target.name].isel(part).values for one in ensembles)
                    yield [Block(target, a, part, False, transformed=transformed) for a in arrays]
