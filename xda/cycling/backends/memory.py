"""A run's members as arrays in memory. `RunOnDask` does the same for larger ones."""

import numpy as np

from xda.analysis.backends.memory import InMemory
from xda.analysis.backends.protocol import Prior
from xda.analysis.solution import Solution
from xda.analysis.update.edits import Edit
from xda.analysis.update.updater import Updater
from xda.forecasting.failures import Incident
from xda.forecasting.forecaster import Forecaster, Leg
from xda.forecasting.frame import Arrays
from xda.grids.state import State


class RunInMemory(InMemory):
    """The analysis step's back end, which also forecasts. `state` is the run's first."""

    def __init__(self, forecaster: Forecaster, state: State) -> None:
        super().__init__(state)
        self.forecaster, self.frame = forecaster, forecaster.frame
        self._variables = {**self._variables, **self.frame.fixed.variables}
        self.incidents: list[Incident] = []

    def close(self) -> None:
        """Release what the arrays occupy."""

    def take(self, arrays: Arrays) -> Arrays:
        """Values of any kind, as this back end holds them."""
        return {name: np.asarray(values) for name, values in arrays.items()}

    def values(self, arrays: Arrays, whole: bool = False) -> Arrays:
        """The reverse: NumPy or dask arrays. `whole` asks for chunks that hold every member."""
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
        """If no observation is used, this gives the very `prior.arrays` back."""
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
            members, axis = values[name][None], 1 + (self.frame.axis(name) or 0)
            count = members.shape[axis]
            mean = (members.sum(axis, float, keepdims=True) / count).astype(members.dtype)
            anomalies = members - mean
            variance = (anomalies * anomalies).sum(axis, float) / max(count - 1, 1)
            means[name], spreads[name] = mean.squeeze(axis), (variance**0.5).astype(members.dtype)
        return means, spreads
