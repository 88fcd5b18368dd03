"""The stages of an analysis as tasks, of which none is computed here."""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Generic

import dask.array as da
import xarray as xr
from dask.task_spec import List, TaskRef
from numpy.typing import DTypeLike

from xda.analysis.backend import P, Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.request import AnalysisRequest
from xda.analysis.update.updater import Updater
from xda.execution.lazy.predict import predict_lazily
from xda.execution.lazy.sources import Sources
from xda.execution.lazy.update import (
    Selection,
    Tiles,
    choose_tiles,
    tile_chunks,
    update_lazily,
)
from xda.forecasting.frame import Arrays
from xda.grids.state import State


class Tasks(Generic[P]):
    """What adds the stages to one dask graph, however the pass over the observations is made."""

    def __init__(self, state: State, tiles: Mapping[Updater, Tiles]) -> None:
        self._state, self._sources, self._tiles = state, Sources(state), tiles
        self.graph = self._sources.graph
        for updater, own in tiles.items():
            for name in updater.names:
                self._sources.reader(name, tile_chunks(state, name, own))

    def _predict(self, state: State, predictor: Predictor, factor: float, sources: Sources) -> P:
        raise NotImplementedError

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> P:
        return self._predict(self._state, predictor, factor, self._sources)

    def predict_extra(
        self, prior: Prior, predictor: Predictor, factor: float, extra_members: ExtraMembers
    ) -> list[P]:
        def read(name: Hashable, static: bool) -> xr.Variable:
            if not static:
                return self._sources.fresh(name)
            variable = extra_members.static[name]
            return xr.Variable(variable.dims, self._sources.of_another(variable.data).as_stored())

        return [
            self._predict(members, own, gain, Sources(members, self.graph))
            for members, own, gain in extra_members.states(self._state, read, predictor, factor)
        ]

    def _means(self, names: Iterable[Hashable]) -> TaskRef:
        graph, member = self.graph, self._state.geometry.member
        means = {n: graph.whole(ensemble_mean(self._sources.fresh(n), member).data) for n in names}
        return graph.mapping("means", means)

    def update(
        self, prior: Prior, updaters: list[Updater], solution: TaskRef | Selection
    ) -> Arrays:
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


class Lazy(Tasks[TaskRef]):
    """A `Backend` whose pass over the observations is one task. It is told what it will update."""

    def __init__(self, state: State, updaters: Sequence[Updater] = ()) -> None:
        super().__init__(state, {updater: choose_tiles(state, updater) for updater in updaters})

    def _predict(
        self, state: State, predictor: Predictor, factor: float, sources: Sources
    ) -> TaskRef:
        return predict_lazily(state, predictor, factor, sources)

    def solve(
        self,
        prior: Prior,
        observation_pass: ObservationPass,
        prediction: TaskRef,
        request: AnalysisRequest,
        others: Sequence[TaskRef] = (),
    ) -> TaskRef:
        graph, means = self.graph, self._means(observation_pass.averaged)
        inputs = prediction, means, graph.constant("portion", request)
        shared = graph.constant("settings", observation_pass)
        return graph.call(
            "observation-pass", ObservationPass.__call__, shared, *inputs, List(*others)
        )
