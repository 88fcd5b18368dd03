"""The steps of a cycle on arrays in memory. `OnDask` does the same for larger ones."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.solution import Solution
from xda.analysis.update.updater import Updater
from xda.forecasting.forecaster import Forecaster, Leg
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.grids.state import State
from xda.observing.network import Prediction
from xda.threads import available_threads


class InMemory:
    """Arrays are NumPy's, and are never changed in place."""

    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster, self.frame = forecaster, forecaster.frame
        self._fixed = {
            name: variable.values for name, variable in self.frame.fixed.variables.items()
        }
        self._threads = available_threads()

    def close(self) -> None:
        """Release what the arrays occupy."""

    def take(self, arrays: Arrays) -> Arrays:
        """Values of any kind, as this backend holds them."""
        return {name: np.asarray(values) for name, values in arrays.items()}

    def values(self, arrays: Arrays, whole: bool = False) -> Arrays:
        """The reverse: NumPy or dask arrays. `whole` asks for chunks that hold every member."""
        return arrays

    def state(self, arrays: Arrays, when: Instant) -> State:
        """The arrays with their labels."""
        frame, time = self.frame, self.forecaster.timeline.label(when)
        return State(frame.as_given(frame.dataset(self.values(arrays), time)))

    def forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        """Advance all members."""
        return self.forecaster.advance(arrays, self.frame.members, leg)

    def predict(self, arrays: Arrays, predictor: Predictor, when: Instant) -> Prediction:
        """What the members predict."""
        if predictor.call is not None:
            return predictor.predict(self.state(arrays, when))
        return predictor.network.predict(self._fixed | arrays)

    def means(self, arrays: Arrays, names: Iterable[Hashable]) -> dict[Hashable, Any]:
        """The ensemble means of some variables."""
        values, variables = self.values(arrays, whole=True), self.frame.variables
        return {
            name: ensemble_mean(
                xr.Variable(variables[name].dims, values[name]), self.frame.member
            ).values
            if name in variables
            else self._fixed[name]
            for name in names
        }

    def moments(self, arrays: Arrays) -> tuple[Arrays, Arrays]:
        """The mean and the spread of each floating-point variable, with a first axis of 1."""
        values, means, spreads = self.values(arrays, whole=True), {}, {}
        for name in self.frame.floats:
            members, axis = values[name][None], 1 + (self.frame.axis(name) or 0)
            count = members.shape[axis]
            mean = (members.sum(axis, float, keepdims=True) / count).astype(members.dtype)
            anomalies = members - mean
            variance = (anomalies * anomalies).sum(axis, float) / (count - 1)
            means[name], spreads[name] = mean.squeeze(axis), (variance**0.5).astype(members.dtype)
        return means, spreads

    def update(self, arrays: Arrays, updaters: list[Updater], space: Solution) -> Arrays:
        """The analysed arrays."""
        result = dict(arrays)
        for updater in updaters:
            names = updater.names
            updated = updater([arrays[n] for n in names], updater.whole, space, self._threads)
            result.update(zip(names, updated, strict=True))
        return result

    def edit(
        self, change: Callable[..., Any], updaters: list[Updater], arrays: Arrays, *others: Arrays
    ) -> Arrays:
        """`arrays`, with each variable of `updaters` changed by one of `edits`."""
        result = dict(arrays)
        for updater in updaters:
            for target in updater.group.targets:
                name = target.name
                more = [other[name] for other in others]
                result[name] = change(updater, target, updater.whole, arrays[name], *more)
        return result
