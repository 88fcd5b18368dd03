"""The steps of a cycle on an ensemble that need not fit in memory.

Each step is one computation from files to files, so the graph does not grow with the cycles.
"""

import operator
from collections.abc import Hashable

import dask.array as da
import numpy as np
from dask.task_spec import List

from xda.analysis.backends.lazy.backend import Lazy
from xda.analysis.backends.lazy.update import choose_tiles, static_chunks, tile_chunks
from xda.analysis.backends.protocol import Prior
from xda.analysis.covariance.companions import Companions
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.solution import Solution
from xda.analysis.update.block import Region
from xda.analysis.update.edits import Edit
from xda.analysis.update.updater import Updater
from xda.cycling.backends.memory import RunInMemory
from xda.forecasting.forecaster import Forecaster, Leg
from xda.forecasting.frame import Arrays
from xda.grids.state import State
from xda.observing.network import Prediction
from xda.storage.chunks import chunk_bytes
from xda.storage.graph import Arguments, Chunks, Graph, block_indices, block_slices
from xda.storage.kept import Keeper, Kept


class RunOnDask(RunInMemory):
    """Arrays are `Kept`, cut so that they read well both by member and by tile."""

    def __init__(self, forecaster: Forecaster, state: State, updaters: list[Updater]) -> None:
        super().__init__(forecaster, state)
        frame, variables = self.frame, state.geometry.variables
        member_bytes = sum(v.nbytes for v in frame.variables.values()) // len(frame.members)
        given = [
            max(v.chunksizes[frame.member]) for n in frame.variables if (v := variables[n]).chunks
        ]
        batch = max(1, min([*given, chunk_bytes() // max(member_bytes, 1)]))
        self._batches = da.core.normalize_chunks(batch, (len(frame.members),))[0]
        self._by_member: dict[Hashable, Chunks] = {
            name: tuple(
                self._batches if dim == frame.member else (n,) for dim, n in v.sizes.items()
            )
            for name, v in frame.variables.items()
        }
        self._by_tile = dict(self._by_member)
        for updater in updaters:
            tiles = choose_tiles(state, updater)
            self._by_tile |= {
                t.name: tile_chunks(state, t.name, tiles) for t in updater.group.targets
            }
        for key, name in forecaster.carried.items():
            self._by_member[key] = self._by_member[name]
            self._by_tile.setdefault(key, self._by_member[name])
        self._keeper, self._static = Keeper(), dict[Hashable, Kept]()

    def close(self) -> None:
        self._keeper.close()

    def take(self, arrays: Arrays) -> Arrays:
        lazy = {name: da.asarray(values) for name, values in arrays.items()}
        return self._keeper.keep(lazy, {n: [self._by_member[n], self._by_tile[n]] for n in arrays})

    def values(self, arrays: Arrays, whole: bool = False) -> Arrays:
        chunks = self._by_tile if whole else self._by_member
        return {name: kept.view(chunks[name]) for name, kept in arrays.items()}

    def forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        graph, frame, like = Graph(), self.frame, self.forecaster.carried
        blocks = {name: graph.blocks(view) for name, view in self.values(arrays).items()}
        stretch = graph.constant("leg", leg)
        shared, ends = graph.constant("model", self.forecaster), np.cumsum(self._batches).tolist()

        def index(name: Hashable, batch: int) -> tuple[int, ...]:
            return tuple(batch * (dim == frame.member) for dim in frame.variables[like[name]].dims)

        batches: Arguments = {
            (i,): (
                shared,
                list(blocks),
                List(*(of(index(n, i)) for n, of in blocks.items())),
                range(end - size, end),
                stretch,
            )
            for i, (size, end) in enumerate(zip(self._batches, ends, strict=True))
        }
        moved = graph.map("forecast", _advance, batches)
        results = {}
        for name in self.forecaster.keys_after(arrays, leg):
            parts = {index(name, i): (task, name) for (i,), task in moved.items()}
            picked = graph.map("member", operator.getitem, parts)
            results[name] = graph.array(
                picked, self._by_member[name], frame.variables[like[name]].dtype
            )
        return self.take(results)

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> Prediction:
        lazy = Lazy(self.labelled(prior))
        prediction: Prediction = lazy.graph.compute(lazy.predict(Prior({}), predictor, factor))
        return prediction

    def accompany(
        self, prior: Prior, predictor: Predictor, factor: float, companions: Companions
    ) -> list[Prediction]:
        lazy = Lazy(self.labelled(prior))
        tasks = dict(enumerate(lazy.accompany(Prior({}), predictor, factor, companions)))
        return list(lazy.graph.compute(lazy.graph.mapping("others", tasks)).values())

    def _by_tiles(self, static: Arrays, updaters: list[Updater]) -> Arrays:
        """Static members that are on dask are cut into tiles once, and not in every cycle."""
        found = dict(static)
        for target in (target for updater in updaters for target in updater.group.targets):
            if isinstance(array := static.get(name := target.name), da.Array):
                tiles = dict(zip(target.dims, self._by_tile[name], strict=True))
                chunks = static_chunks(
                    target, array.shape, {d: tiles[d] for d in target.column_dims}
                )
                if name not in self._static:
                    self._static |= self._keeper.keep({name: array}, {name: [chunks]})
                found[name] = self._static[name].view(chunks)
        return found

    def _values(self, prior: Prior, name: Hashable) -> np.ndarray:
        """Only `means` reads these, and it takes them lazily."""
        if name not in prior.arrays:
            return self._variables[name].values
        return self.values({name: prior.arrays[name]}, whole=True)[name]

    def _update(self, prior: Prior, updaters: list[Updater], solution: Solution) -> Arrays:
        lazy = Lazy(State(self.frame.dataset(self.values(prior.arrays, whole=True))), updaters)
        reference = prior.reference and self.values(prior.reference, whole=True)
        shared = lazy.graph.constant("solution", solution)
        given = Prior({}, None, reference, prior.static and self._by_tiles(prior.static, updaters))
        return prior.arrays | self.take(lazy.update(given, updaters, shared))

    def edit(
        self, change: Edit, updaters: list[Updater], arrays: Arrays, *others: Arrays
    ) -> Arrays:
        graph, results = Graph(), {}
        function = graph.constant("edit", change)
        for updater in updaters:
            shared = graph.constant("updater", updater)
            for number, target in enumerate(updater.group.targets):
                chunks = self._by_tile[target.name]
                views = [graph.blocks(a[target.name].view(chunks)) for a in (arrays, *others)]
                extents = dict(zip(target.dims, block_slices(chunks), strict=True))
                tiles: Arguments = {}
                for index in block_indices(chunks):
                    where = dict(zip(target.dims, index, strict=True))
                    region = {dim: extents[dim][where[dim]] for dim in target.column_dims}
                    tiles[index] = function, shared, number, region, *(of(index) for of in views)
                dtype = self.frame.variables[target.name].dtype
                results[target.name] = graph.array(graph.map("edit", _edit, tiles), chunks, dtype)
        return arrays | self.take(results)


def _edit(
    change: Edit, updater: Updater, number: int, region: Region, *arrays: np.ndarray
) -> np.ndarray:
    return change(updater.group.targets[number], region, *arrays)


def _advance(
    forecaster: Forecaster,
    names: list[Hashable],
    blocks: list[np.ndarray],
    members: range,
    leg: Leg,
) -> Arrays:
    return forecaster.advance(dict(zip(names, blocks, strict=True)), members, leg)
