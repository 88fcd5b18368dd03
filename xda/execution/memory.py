"""The back end that works on NumPy arrays, for one analysis and for a run."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.backend import Layout, Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.request import AnalysisRequest
from xda.analysis.solution import Solution
from xda.analysis.update.edits import Edit
from xda.analysis.update.updater import Updater
from xda.forecasting.failures import Incident
from xda.forecasting.forecaster import Forecaster, Leg
from xda.forecasting.frame import Arrays
from xda.grids.moments import moments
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
            data = self.labelled(prior).dataset
            names = () if factor == 1 else predictor.given.varying
            centres = {name: ensemble_mean(data.variables[name], self._member) for name in names}
            operated = predictor.join([predictor.operate(data, factor, centres)])
        return predictor.collect(samples, operated, factor)

    def predict_extra(
        self, prior: Prior, predictor: Predictor, factor: float, extra_members: ExtraMembers
    ) -> list[Prediction]:
        state = self.labelled(prior)

        def read(name: Hashable, static: bool) -> xr.Variable:
            return (extra_members.static if static else state.geometry.variables)[name]

        parts = extra_members.states(state, read, predictor, factor)
        return [InMemory(members).predict(Prior({}), own, gain) for members, own, gain in parts]

    def joined(self, predictions: Sequence[Prediction]) -> list[Prediction]:
        return list(predictions)

    def derive(
        self, function: Callable[[Any, Any], Arrays], fixed: object, result: object, layout: Layout
    ) -> Arrays:
        return function(fixed, result)

    def compute(self, result: Any) -> Any:
        return result

    def solve(
        self,
        prior: Prior,
        observation_pass: ObservationPass,
        prediction: Prediction,
        request: AnalysisRequest,
        others: Sequence[Prediction] = (),
    ) -> Solution:
        means = self.means(prior, names) if (names := observation_pass.averaged) else {}
        return observation_pass(prediction, means, request, others)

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
            updated = updater(
                arrays,
                updater.whole,
                solution,
                self._threads,
                reference=before,
                static=static,
                consume=own,
            )
            result.update(zip(names, updated, strict=True))
        return result


def _by_member(values: np.ndarray, axis: int | None) -> np.ndarray:
    """An array as (members, cells), with one row if it has no `axis` of members."""
    if axis is None:
        return values.reshape(1, -1)
    return (np.moveaxis(values, axis, 0) if axis else values).reshape(values.shape[axis], -1)


class RunInMemory(InMemory):
    """The back end of a run in memory, which also forecasts. `state` is the run's first."""

    def __init__(self, forecaster: Forecaster, state: State) -> None:
        super().__init__(state)
        self.forecaster, self.frame = forecaster, forecaster.frame
        self._variables = {**self._variables, **self.frame.fixed.variables}
        self.incidents: list[Incident] = []

    def close(self) -> None:
        """Release what the arrays occupy."""

    def take(self, arrays: Arrays) -> Arrays:
        """Convert arrays of any kind to the form in which this back end holds them."""
        return {name: np.asarray(values) for name, values in arrays.items()}

    def values(self, arrays: Arrays, whole: bool = False) -> Arrays:
        """Held arrays as NumPy's or dask's. `whole` asks for chunks that hold every member."""
        return arrays

    def by_variable(self, drift: Arrays) -> Arrays:
        """A drift, as an array for each variable."""
        return drift

    def labelled(self, prior: Prior) -> State:
        assert prior.when is not None
        frame, time = self.frame, self.forecaster.timeline.label(prior.when)
        return State(frame.as_given(frame.dataset(self.values(prior.arrays), time)))

    def forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        """Advance all members, and add to `incidents` those that fail."""
        return self.forecaster.advance(arrays, self.frame.members, leg, self.incidents)

    def update(self, prior: Prior, updaters: list[Updater], solution: Solution) -> Arrays:
        """Apply a solution. If no observation is used, `prior.arrays` itself comes back."""
        if solution.is_empty:
            return prior.arrays
        assert prior.when is not None
        elapsed = self.forecaster.timeline.elapsed(prior.when.tick)
        return self._update(prior, updaters, solution.later_by(elapsed))

    def _update(self, prior: Prior, updaters: list[Updater], solution: Solution) -> Arrays:
        return super().update(prior, updaters, solution)

    def edit(
        self, change: Edit, updaters: list[Updater], arrays: Arrays, *others: Arrays
    ) -> Arrays:
        """`arrays`, with each variable of `updaters` changed by one of `edits`."""
        result = dict(arrays)
        for updater in updaters:
            for target in updater.group.targets:
                more = [other[target.name] for other in others]
                result[target.name] = change(target, updater.whole, arrays[target.name], *more)
        return result

    def moments(self, arrays: Arrays) -> tuple[Arrays, Arrays]:
        """The mean and the spread of each floating-point variable, with a first axis of 1."""
        values, means, spreads = self.values(arrays, whole=True), {}, {}
        for name in self.frame.floats:
            axis = 1 + (self.frame.axis(name) or 0)
            means[name], spreads[name] = moments(values[name][None], axis)
        return means, spreads
