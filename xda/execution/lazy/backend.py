"""The back end that adds each stage of an analysis to a dask graph, and computes nothing."""

import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import xarray as xr

from xda.analysis.backend import Layout, Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.localization.footprints import Footprints
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.request import AnalysisRequest
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.analysis.update.updater import Updater
from xda.execution.lazy.predict import CellGather, Ensemble
from xda.execution.lazy.regional import solve_by_region, split_rows
from xda.execution.lazy.sources import Sources
from xda.execution.lazy.tiles import (
    Selection,
    Tiles,
    analyse_tile,
    block_of,
    choose_tiles,
    less_crowded,
    map_tiles,
    tile_chunks,
)
from xda.execution.route import Route, Way, count_regions
from xda.forecasting.frame import Arrays
from xda.grids.state import State
from xda.observing.network import Prediction
from xda.spill.graph import Arguments, Graph, TaskRef


class OnDask:
    """A `Backend` whose predictions are `Ensemble`s yet to be read, and whose solutions are tasks.

    The step that it will be `updating` settles the tiles beforehand, since a variable that must
    be spilled is read only once, for all stages.
    """

    def __init__(self, state: State, route: Route, updating: Step | None = None) -> None:
        self._state, self._graph, self._by_region = state, Graph(), False
        self._sources, self._tiles = Sources(state, self._graph, route), dict[Updater, Tiles]()
        if updating is None:
            return
        whole, members = updating.observation_pass, len(state.geometry.member_labels)
        self._by_region = whole.can_split_by_region(updating.whole, members) and all(
            updater.group.grid is not None for updater in updating.updaters if updater.group.local
        )
        size = 8 * (members if whole.screen.augmented is None else whole.screen.augmented.size)
        crowded = count_regions(count := len(whole.screen.value), count * size) > 1
        for updater in updating.updaters:
            tiles = choose_tiles(state, updater, route.bands)
            if self._by_region and crowded:
                tiles = less_crowded(tiles, updater, whole.footprints, size)
            self._tiles[updater] = tiles
            for target in updater.group.targets:
                shape = state.geometry.variables[target.name].shape
                self._sources.reader(target.name, tile_chunks(target, shape, tiles))

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> Ensemble:
        return Ensemble(self._state, predictor, factor, self._sources)

    def predict_extra(
        self, prior: Prior, predictor: Predictor, factor: float, extra_members: ExtraMembers
    ) -> list[Ensemble]:
        def read(name: Hashable, static: bool) -> xr.Variable:
            if not static:
                return self._sources.fresh(name)
            variable = extra_members.static[name]
            return xr.Variable(variable.dims, self._sources.of_another(variable.data).as_stored())

        # These members are made of reads that no other stage shares.
        return [
            Ensemble(members, own, gain, Sources(members, self._graph, Route(Way.WHOLE)))
            for members, own, gain in extra_members.states(self._state, read, predictor, factor)
        ]

    def joined(self, predictions: Sequence[Ensemble]) -> TaskRef:
        return _gathered(predictions, None).joined()

    def solve(
        self,
        prior: Prior,
        observation_pass: ObservationPass,
        prediction: Ensemble,
        request: AnalysisRequest,
        others: Sequence[Ensemble] = (),
    ) -> Selection:
        graph, member = self._graph, self._state.geometry.member
        gather = _gathered([prediction, *others], observation_pass.footprints)
        averaged = {name: self._sources.fresh(name) for name in observation_pass.averaged}
        means = graph.mapping(
            "means", {n: graph.whole(ensemble_mean(v, member).data) for n, v in averaged.items()}
        )
        if self._by_region and len(gather.regions) > 1:
            return solve_by_region(graph, observation_pass, request, gather, means)
        shared = graph.constant("settings", (observation_pass, request))
        return Selection(graph.call("observation-pass", _solve, shared, gather.joined(), means))

    def update(
        self, prior: Prior, updaters: list[Updater], solution: Selection | Solution
    ) -> Arrays:
        graph, sources, results = self._graph, self._sources, Arrays()
        if isinstance(solution, Solution):
            solution = Selection(graph.constant("solution", solution))
        for updater in updaters:
            tiles, targets = self._tiles[updater], updater.group.targets
            members = {name: sources.reader(name) for name in updater.names}
            reference, static = (
                {
                    t.name: sources.of_another(array, tile_chunks(t, array.shape, tiles))
                    for t in targets
                    if (array := (given or {}).get(t.name)) is not None
                }
                for given in (prior.reference, prior.static)
            )
            ensembles = members, reference, static
            own = all(reader.reads_within for reader in members.values())
            work = partial(analyse_tile, consume=own)
            updated = map_tiles(graph, work, updater, tiles, ensembles, selection=solution)
            for number, target in enumerate(targets):
                like = self._state.geometry.variables[target.name]
                parts: Arguments = {
                    block_of(target, tiles, tile): (task, number) for tile, task in updated.items()
                }
                blocks = graph.map("posterior", operator.getitem, parts)
                results[target.name] = graph.array(
                    blocks, tile_chunks(target, like.shape, tiles), like.dtype
                )
        return results

    def derive(
        self, function: Callable[[Any, Any], Arrays], fixed: object, result: Any, layout: Layout
    ) -> Arrays:
        graph, arrays = self._graph, Arrays()
        task = graph.call("derive", function, graph.constant("fixed", fixed), _task_of(result))
        for name, (shape, dtype) in layout.items():
            block = graph.map("part", operator.getitem, {(0,) * len(shape): (task, name)})
            arrays[name] = graph.array(block, tuple((size,) for size in shape), dtype)
        return arrays

    def compute(self, result: Any) -> Any:
        return self._graph.compute(_task_of(result))


def _task_of(result: TaskRef | Selection) -> TaskRef:
    return result.source if isinstance(result, Selection) else result


def _gathered(ensembles: Sequence[Ensemble], footprints: Footprints | None) -> CellGather:
    """The cells that the observations need, in regions small enough for one task each."""
    network = ensembles[0].predictor.network
    count = len(network.status)
    cells = sum(len(read) for stencil in network.stencils for _, read in stencil.reads)
    members = sum(len(ensemble.predictor.network.members) for ensemble in ensembles)
    # Neighbouring observations share cells, and most cells are in single precision.
    regions = count_regions(count, members * max(8 * count, 2 * cells))
    return CellGather(ensembles, split_rows(count, regions, footprints))


def _solve(
    shared: tuple[ObservationPass, AnalysisRequest],
    predictions: list[Prediction],
    means: Arrays,
) -> Solution:
    observation_pass, request = shared
    return observation_pass(predictions[0], means, request, predictions[1:])
