"""The steps of a cycle on an ensemble that need not fit in memory.

Each step is one computation from files to files, so the graph does not grow with the cycles. Each
task reads what it needs and writes what it makes, so that no block travels between two tasks.
"""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.screened import NOTHING
from xda.analysis.solution import Solution
from xda.analysis.update.block import Region
from xda.analysis.update.edits import Edit
from xda.analysis.update.updater import Updater
from xda.execution.lazy.backend import OnDask
from xda.execution.lazy.tiles import (
    Selection,
    Tiles,
    analyse_tile,
    choose_tiles,
    map_tiles,
    tile_chunks,
)
from xda.execution.memory import RunInMemory
from xda.execution.route import Route, Way
from xda.forecasting.failures import Incident
from xda.forecasting.forecaster import Forecaster, Leg
from xda.forecasting.frame import Arrays
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.observing.network import Prediction
from xda.spill.graph import Arguments, Chunks, Graph, TaskRef, block_regions, block_slices, joined
from xda.spill.kept import (
    BlockWriter,
    PendingSpill,
    Pieces,
    SpilledArray,
    SpillScope,
    Written,
    cuts_for,
)


class RunOnDask(RunInMemory):
    """The stages of `OnDask`, each computed at once, with results kept as `SpilledArray`s.

    The arrays are cut so that they read well both by member and by tile.
    """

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
        self._by_tile, self._tiles = dict(self._by_member), dict[Hashable, Tiles]()
        for updater in updaters:
            tiles = choose_tiles(state, updater)
            for target in updater.group.targets:
                self._tiles[target.name] = tiles
                self._by_tile[target.name] = tile_chunks(
                    target, variables[target.name].shape, tiles
                )
        for key, name in forecaster.carried.items():
            self._by_member[key] = self._by_member[name]
            self._by_tile.setdefault(key, self._by_member[name])
        self._scope, self._static = SpillScope(), dict[Hashable, SpilledArray]()

    def close(self) -> None:
        self._scope.close()

    def take(self, arrays: Arrays) -> Arrays:
        lazy = {name: da.asarray(values) for name, values in arrays.items()}
        return self._scope.keep(lazy, {n: [self._by_member[n], self._by_tile[n]] for n in arrays})

    def values(self, arrays: Arrays, whole: bool = False) -> Arrays:
        chunks = self._by_tile if whole else self._by_member
        return {name: kept.view(chunks[name]) for name, kept in arrays.items()}

    def _begin_spill(self, graph: Graph, chunks: Mapping[Hashable, Chunks]) -> PendingSpill:
        """Begin to spill the arrays that a graph's tasks will write in some `chunks`."""
        variables, like, cuts = self.frame.variables, self.forecaster.carried, {}
        for name, own in chunks.items():
            wanted = self._by_member[name], self._by_tile[name]
            cuts[name] = cuts_for(own, wanted, variables[like[name]].dtype)
        return self._scope.begin(graph, cuts)

    def forecast(self, arrays: Arrays, leg: Leg) -> Arrays:
        graph, names = Graph(), self.forecaster.keys_after(arrays, leg)
        pending = self._begin_spill(graph, {name: self._by_member[name] for name in names})
        pieces = {name: array.pieces for name, array in arrays.items()}
        shared = graph.constant("model", (self.forecaster, leg, pieces, names))
        batches: Arguments = {
            index: (shared, pending.writer, *index, range(part.start, part.stop))
            for index, (part,) in block_regions((self._batches,)).items()
        }
        results = graph.gather(graph.map("forecast", _advance, batches).values())
        self.incidents += [incident for _, incidents in results for incident in incidents]
        return pending.finish(written for written, _ in results)

    def predict(self, prior: Prior, predictor: Predictor, factor: float) -> Prediction:
        state = self.labelled(prior) if predictor.calls else self._in_blocks(prior, predictor)
        lazy = OnDask(state, Route(Way.CHUNKS))
        found: list[Prediction] = lazy.compute(
            lazy.joined([lazy.predict(prior, predictor, factor)])
        )
        return found[0]

    def _in_blocks(self, prior: Prior, predictor: Predictor) -> State:
        """The members, as many at a time as is worth a task for the variables that are read."""
        frame = self.frame
        read = [frame.variables[name] for name in predictor.network.axes if name in frame.variables]
        largest = max((variable.nbytes for variable in read), default=0) // len(frame.members)
        (batches,) = joined((self._batches,), [0], chunk_bytes() // 4 // max(largest, 1))
        views = {
            name: prior.arrays[name].view(
                tuple(batches if dim == frame.member else (n,) for dim, n in v.sizes.items())
            )
            for name, v in frame.variables.items()
        }
        return State(frame.as_given(frame.dataset(views)))

    def predict_extra(
        self, prior: Prior, predictor: Predictor, factor: float, extra_members: ExtraMembers
    ) -> list[Prediction]:
        lazy = OnDask(self.labelled(prior), Route(Way.CHUNKS))
        ensembles = lazy.predict_extra(prior, predictor, factor, extra_members)
        return lazy.compute(lazy.joined(ensembles)) if ensembles else []

    def _by_tiles(self, static: Arrays, updaters: list[Updater]) -> Arrays:
        """The static members in tiles. They are cut once, and not in every cycle."""
        targets = [t for updater in updaters for t in updater.group.targets if t.name in static]
        for target in (target for target in targets if target.name not in self._static):
            name, array = target.name, static[target.name]
            chunks = tile_chunks(target, array.shape, self._tiles[name])
            lazy = (
                array if isinstance(array, da.Array) else da.from_array(array, chunks, name=False)
            )
            self._static |= self._scope.keep({name: lazy}, {name: [chunks]})
        return {target.name: self._static[target.name] for target in targets}

    def _values(self, prior: Prior, name: Hashable) -> np.ndarray:
        """A variable as a dask array. Only `means` calls this, and it takes them lazily."""
        if name not in prior.arrays:
            return self._variables[name].values
        return self.values({name: prior.arrays[name]}, whole=True)[name]

    def _update(self, prior: Prior, updaters: list[Updater], solution: Solution) -> Arrays:
        ensembles = (
            prior.arrays,
            prior.reference or {},
            self._by_tiles(prior.static or {}, updaters),
        )
        work, light = partial(analyse_tile, consume=True), replace(solution, screened=NOTHING)
        return self._tile_by_tile(work, updaters, ensembles, light)

    def edit(
        self, change: Edit, updaters: list[Updater], arrays: Arrays, *others: Arrays
    ) -> Arrays:
        return self._tile_by_tile(partial(_edit, change), updaters, (arrays, *others))

    def _tile_by_tile(
        self,
        work: Callable[..., Sequence[np.ndarray]],
        updaters: list[Updater],
        ensembles: Sequence[Arrays],
        solution: Solution | None = None,
    ) -> Arrays:
        """Run `work` on each tile. Returns the first of `ensembles` with the new variables."""
        graph, tasks = Graph(), list[TaskRef]()
        pending = self._begin_spill(graph, {n: self._by_tile[n] for u in updaters for n in u.names})
        selection = None if solution is None else Selection(graph.constant("solution", solution))
        for updater in updaters:
            tiles = self._tiles[updater.names[0]]
            tasks += map_tiles(
                graph, work, updater, tiles, ensembles, selection=selection, writer=pending.writer
            ).values()
        return ensembles[0] | pending.finish(graph.gather(tasks))

    def moments(self, arrays: Arrays) -> tuple[Arrays, Arrays]:
        means, spreads = Arrays(), Arrays()
        for name in self.frame.floats:
            graph, pieces, axis = Graph(), arrays[name].pieces, self.frame.axis(name) or 0
            chunks, dtype = self._by_tile[name], pieces.cuts.dtype
            others = [number for number in range(len(chunks)) if number != axis]
            chunks = joined(chunks, others, chunk_bytes() // 2 // dtype.itemsize)
            shared = graph.constant("pieces", pieces)
            tiles: Arguments = {
                (0, *index): (shared, region, axis, chunks[axis])
                for index, region in block_regions(tuple(chunks[n] for n in others)).items()
            }
            both = graph.map("moments", _moments, tiles)
            shape = (1,), *(chunks[n] for n in others)
            for number, found in enumerate((means, spreads)):
                parts = {index: (task, number) for index, task in both.items()}
                found[name] = graph.array(
                    graph.map("moment", operator.getitem, parts), shape, dtype
                )
        return means, spreads


def _advance(
    shared: tuple[Forecaster, Leg, dict[Hashable, Pieces], list[Hashable]],
    writer: BlockWriter,
    batch: int,
    members: range,
) -> tuple[Written, list[Incident]]:
    forecaster, leg, given, names = shared
    frame, like = forecaster.frame, forecaster.carried
    dims = {name: frame.variables[variable].dims for name, variable in like.items()}
    region = {frame.member: slice(members.start, members.stop)}
    arrays = {name: _read(pieces, dims[name], region) for name, pieces in given.items()}
    where = {name: tuple(batch * (dim == frame.member) for dim in dims[name]) for name in names}
    incidents: list[Incident] = []
    return writer.write(forecaster.advance(arrays, members, leg, incidents), where), incidents


def _read(pieces: Pieces, dims: Sequence[Hashable], region: Region) -> np.ndarray:
    """The values in a region of some dimensions, and along all of the others."""
    sizes = zip(dims, pieces.cuts.shape, strict=True)
    return pieces.read(tuple(region.get(dim, slice(0, size)) for dim, size in sizes))


def _edit(
    change: Edit, updater: Updater, region: Region, _: None, *ensembles: list[np.ndarray]
) -> list[np.ndarray]:
    pairs = zip(updater.group.targets, *ensembles, strict=True)
    return [change(target, region, *arrays) for target, *arrays in pairs]


def _moments(
    pieces: Pieces, region: tuple[slice, ...], axis: int, batches: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread in a region, summed in double precision.

    A variable that no analysis changes has no tiles, and so is read twice, in `batches`.
    """

    def read(part: slice) -> np.ndarray:
        return np.moveaxis(pieces.read((*region[:axis], part, *region[axis:])), axis, 0)

    (parts,), count = block_slices((batches,)), sum(batches)
    held = [read(parts[0])] if len(parts) == 1 else []
    mean = sum(block.sum(0, float) for block in held or map(read, parts)) / count
    mean, squares = np.asarray(mean, pieces.cuts.dtype), np.zeros(np.shape(mean))
    for block in held or map(read, parts):
        for member in block:
            squares += np.square(member - mean)
    return mean[None], np.asarray((squares / max(count - 1, 1)) ** 0.5, mean.dtype)[None]
