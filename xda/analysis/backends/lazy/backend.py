"""The stages of an analysis as tasks, of which none is computed here."""

import operator
from collections.abc import Hashable, Sequence

import dask.array as da
import xarray as xr
from dask.task_spec import List, TaskRef
from numpy.typing import DTypeLike

from xda.analysis.backends.lazy.predict import predict_lazily
from xda.analysis.backends.lazy.sources import Sources
from xda.analysis.backends.lazy.update import choose_tiles, tile_chunks, update_lazily
from xda.analysis.backends.protocol import Prior
from xda.analysis.covariance.companions import Companions
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.portion import Portion
from xda.analysis.update.updater import Updater
from xda.forecasting.frame import Arrays
from xda.grids.state import State


class Lazy:
    """A `Backend` that adds to one dask graph. It is told beforehand what it will update."""

    def __init__(self, state: State, updaters: Sequence[Updater] = ()) -> None:
        self._state, self._sources = state, Sources(state)
        self.graph = self._sources.graph
        self._tiles = {updater: choose_tiles(state, updater) for updater in updaters}
        for updater, tiles in self._tiles.items():
            for name in updater.names:
                self._sources.reader(name, tile_chunks(state, name, tiles))

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> TaskRef:
        return predict_lazily(self._state, predictor, factor, self._sources)

    def accompany(
        self, prior: Prior, predictor: Predictor, factor: float, companions: Companions
    ) -> list[TaskRef]:
        def read(name: Hashable, static: bool) -> xr.Variable:
            if not static:
                return self._sources.fresh(name)
            variable = companions.static[name]
            return xr.Variable(variable.dims, self._sources.of_another(variable.data).as_stored())

        return [
            predict_lazily(members, own, gain, Sources(members, self.graph))
            for members, own, gain in companions.states(self._state, read, predictor, factor)
        ]

    def solve(
        self,
        prior: Prior,
        observation_pass: ObservationPass,
        prediction: TaskRef,
        portion: Portion,
        others: Sequence[TaskRef] = (),
    ) -> TaskRef:
        graph, member = self.graph, self._state.geometry.member
        means = {
            name: graph.whole(ensemble_mean(self._sources.fresh(name), member).data)
            for name in observation_pass.averaged
        }
        inputs = prediction, graph.mapping("means", means), graph.constant("portion", portion)
        shared = graph.constant("settings", observation_pass)
        return graph.call(
            "observation-pass", ObservationPass.__call__, shared, *inputs, List(*others)
        )

    def update(self, prior: Prior, updaters: list[Updater], solution: TaskRef) -> Arrays:
        results: Arrays = {}
        for updater in updaters:
            tiles = self._tiles[updater]
            results |= update_lazily(self._state, updater, tiles, self._sources, solution, prior)
        return results

    def part(
        self, task: TaskRef, key: Hashable, shape: Sequence[int], dtype: DTypeLike
    ) -> da.Array:
        """One of the arrays that a task gives."""
        block = self.graph.map("part", operator.getitem, {(0,) * len(shape): (task, key)})
        return self.graph.array(block, tuple((size,) for size in shape), dtype)
