"""The stages of an analysis on NumPy arrays."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from xda.analysis.backends.protocol import Prior
from xda.analysis.covariance.companions import Companions
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.portion import Portion
from xda.analysis.solution import Solution
from xda.analysis.update.updater import Updater
from xda.forecasting.frame import Arrays
from xda.grids.state import State
from xda.observing.network import Prediction
from xda.threads import available_threads


class InMemory:
    """A `Backend` that does the work at once. It changes the state only if told to `consume` it."""

    def __init__(self, state: State, consume: bool = False) -> None:
        self._state, self._threads, self._consume = state, available_threads(), consume
        self._variables, self._member = state.geometry.variables, state.geometry.member

    def labelled(self, prior: Prior) -> State:
        """The members with their labels, for an operator."""
        return self._state

    def _values(self, prior: Prior, name: Hashable) -> np.ndarray:
        values: np.ndarray | None = prior.arrays.get(name)
        return self._variables[name].values if values is None else values

    def means(self, prior: Prior, names: Iterable[Hashable]) -> dict[Hashable, np.ndarray]:
        """The ensemble means of some variables."""
        variables = {n: xr.Variable(self._variables[n].dims, self._values(prior, n)) for n in names}
        return {name: ensemble_mean(v, self._member).values for name, v in variables.items()}

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> Prediction:
        def read(name: Hashable, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return _by_member(self._values(prior, name), predictor.network.axes[name]), cells

        factor = 1.0 if predictor.defers else factor
        samples, operated = predictor.interpolate(read, factor), []
        if predictor.calls:
            data, names = (
                self.labelled(prior).dataset,
                () if factor == 1 else predictor.given.varying,
            )
            centres = {name: ensemble_mean(data.variables[name], self._member) for name in names}
            operated = predictor.join([predictor.operate(data, factor, centres)])
        return predictor.collect(samples, operated, factor)

    def accompany(
        self, prior: Prior, predictor: Predictor, factor: float, companions: Companions
    ) -> list[Prediction]:
        state = self.labelled(prior)

        def read(name: Hashable, static: bool) -> xr.Variable:
            return (companions.static if static else state.geometry.variables)[name]

        parts = companions.states(state, read, predictor, factor)
        return [InMemory(members).predict(Prior({}), own, gain) for members, own, gain in parts]

    def solve(
        self,
        prior: Prior,
        observation_pass: ObservationPass,
        prediction: Prediction,
        portion: Portion,
        others: Sequence[Prediction] = (),
    ) -> Solution:
        means = self.means(prior, names) if (names := observation_pass.averaged) else {}
        return observation_pass(prediction, means, portion, others)

    def _is_unshared(self, array: np.ndarray) -> bool:
        others = (v.data for v in self._variables.values() if v.dtype.kind == "f")
        return array.flags.writeable and sum(np.may_share_memory(array, o) for o in others) == 1

    def update(self, prior: Prior, updaters: list[Updater], solution: Solution) -> Arrays:
        result, reference = dict(prior.arrays), prior.reference
        for updater in updaters:
            names = updater.names
            arrays = [self._values(prior, name) for name in names]
            before = None if reference is None else [reference[name] for name in names]
            static = [prior.static.get(name) for name in names] if prior.static else None
            own = self._consume and all(map(self._is_unshared, arrays))
            updated = updater(arrays, updater.whole, solution, self._threads, before, static, own)
            result.update(zip(names, updated, strict=True))
        return result


def _by_member(values: np.ndarray, axis: int | None) -> np.ndarray:
    """An array as (members, cells), with one row if it has no `axis` of members."""
    if axis is None:
        return values.reshape(1, -1)
    return (np.moveaxis(values, axis, 0) if axis else values).reshape(values.shape[axis], -1)
