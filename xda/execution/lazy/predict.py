"""Predicting the observations on dask, a region at a time, from just the cells that it needs.

Each block of the ensemble is read once, and the values that any region wants of it go to one file.
A region's task then reads its stretch of each, and so has its cells of every member. A small table
is one region, whose values stay in memory.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xda.analysis.inflation import inflate
from xda.analysis.obs_space.predictor import Operated, Predictor, ensemble_mean
from xda.execution.lazy.sources import Sources
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.observing.network import Prediction
from xda.observing.operators import Returned
from xda.observing.stencil import among, take_stencils
from xda.spill.files import SpillFile
from xda.spill.graph import Arguments, Chunks, Index, List, TaskRef, block_slices
from xda.spill.packed import Packed
from xda.spill.writer import MemoryWriter, SpillWriter, read

#: The gathered values, by the ensemble's number and then, except for operators, by variable and
#: block.
Files = Mapping[tuple[Hashable, ...], SpillFile | np.ndarray]


class Ensemble(NamedTuple):
    """Members that are to predict, with their anomalies multiplied by `factor`."""

    state: State
    predictor: Predictor
    factor: float
    sources: Sources


class _Blocks:
    """Locates one member's cells, given as flat indices, among its `chunks`."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._counts = chunks, tuple(map(len, chunks))
        self._largest = math.prod(map(max, chunks))

    def index(self, number: int) -> Index:
        """The index along each axis of the block with a flat `number`."""
        return tuple(map(int, np.unravel_index(number, self._counts))) if self._chunks else ()

    def owners(self, cells: np.ndarray) -> np.ndarray:
        """The flat number of the block that holds each cell."""
        owner, step, blocks = np.zeros(len(cells), np.int64), 1, 1
        for sizes in reversed(self._chunks):
            if len(sizes) > 1:
                block_of = np.repeat(np.arange(len(sizes)) * blocks, sizes)
                owner += block_of[cells // step % sum(sizes)]
            step, blocks = step * sum(sizes), blocks * len(sizes)
        return owner

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, a number that sorts it by its block, and then by its place in that."""
        if math.prod(self._counts) == 1:
            return cells
        within, where = 0, np.unravel_index(cells, tuple(map(sum, self._chunks)))
        for index, sizes in zip(where, self._chunks, strict=True):
            offset = np.concatenate([np.arange(size) for size in sizes])
            within = within * np.repeat(sizes, sizes)[index] + offset[index]
        return self.owners(cells) * self._largest + within

    def split(self, numbers: np.ndarray) -> dict[int, np.ndarray]:
        """Split sorted `numbers` by block, into flat indices within each block."""
        owner, within = np.divmod(numbers, self._largest)
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        within = within.astype(np.min_scalar_type(-self._largest))
        return dict(zip(owner[firsts].tolist(), np.split(within, firsts)[1:], strict=True))


class _GatheredCells(NamedTuple):
    """Where a region's cells of one variable are.

    Attributes
    ----------
    stretches
        For each block: its number, the cells that earlier regions take of it, and this one's.
    """

    key: tuple[Hashable, ...]
    layout: _Blocks
    batches: tuple[int, ...]
    dtype: np.dtype
    stretches: list[tuple[int, int, int]]

    def values(self, files: Files) -> np.ndarray:
        """Read the cells as (members, cells), in the order of `_Blocks.numbers`."""
        counts = tuple(count for *_, count in self.stretches)
        found, wanted = np.empty((sum(self.batches), sum(counts)), self.dtype), []
        batches, runs = block_slices((self.batches, counts))
        for (block, first, _), cells in zip(self.stretches, runs, strict=True):
            for batch, members in enumerate(batches):
                offset = first * self.batches[batch] * self.dtype.itemsize
                wanted.append((files[*self.key, batch, block], offset, found[members, cells]))
        read(wanted)
        return found


class _RegionShare(NamedTuple):
    """What a region takes of one ensemble.

    Attributes
    ----------
    operated
        For each operator: the rows that come before this region's in their file, and its own.
    """

    number: int
    members: np.ndarray
    factor: float
    gathered: dict[Hashable, _GatheredCells]
    operated: list[tuple[int, np.ndarray]]

    def predict(self, predictor: Predictor, files: Files) -> Prediction:
        predictor = replace(predictor, network=replace(predictor.network, members=self.members))
        values, wanted = {}, _cells(predictor, None)
        for name, gathered in self.gathered.items():
            values[name] = gathered.values(files), np.sort(gathered.layout.numbers(wanted[name]))

        def source(name: Hashable, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, numbers = values[name]
            return found, numbers.searchsorted(self.gathered[name].layout.numbers(cells))

        operated: list[Operated] = []
        for first, rows in self.operated:
            operated.append((rows, found := np.empty((len(rows), len(self.members)))))
            read([(files[self.number,], first * found[0].nbytes, found)])
        return predictor.collect(predictor.interpolate(source, self.factor), operated, self.factor)


class RegionalPredictor(NamedTuple):
    """Predicts the rows of one region."""

    predictor: Predictor
    shares: list[_RegionShare]

    def __call__(self, files: Files) -> list[Prediction]:
        """Predict the region's observations from each ensemble."""
        return [share.predict(self.predictor, files) for share in self.shares]


class CellGather:
    """The tasks that pick out what some `regions`, each a set of rows, need of some ensembles.

    The ensembles differ only in their members.

    Attributes
    ----------
    files
        The task whose result a `RegionalPredictor` takes.
    """

    def __init__(self, ensembles: Sequence[Ensemble], regions: list[np.ndarray]) -> None:
        self._predictor, self.regions = ensembles[0].predictor, regions
        self._graph = graph = ensembles[0].sources.graph
        self._spill_writer = graph.constant(
            "writer", SpillWriter() if len(regions) > 1 else MemoryWriter()
        )
        self._writers: dict[tuple[Hashable, ...], TaskRef] = {}
        self._shares: list[list[_RegionShare]] = [[] for _ in regions]
        wanted = [_cells(self._predictor, rows) for rows in regions]
        for number, ensemble in enumerate(ensembles):
            factor = 1.0 if ensemble.predictor.defers else ensemble.factor
            shares = [
                _RegionShare(number, ensemble.predictor.network.members, factor, {}, [])
                for _ in regions
            ]
            for name in dict.fromkeys(name for cells in wanted for name in cells):
                self._gather_cells(ensemble.sources, name, wanted, shares)
            if ensemble.predictor.calls:
                self._operate(ensemble, shares)
            for own, share in zip(self._shares, shares, strict=True):
                own.append(share)
        self.files = graph.mapping("picked", self._writers)

    def joined(self) -> TaskRef:
        """The task that gives each ensemble's `Prediction` of all observations."""
        graph, regions = self._graph, self.regions
        plans = (Packed(partial(self.predictor, number)) for number in range(len(regions)))
        parts = graph.map("predict", _predict, {(n,): (p, self.files) for n, p in enumerate(plans)})
        if len(regions) == 1:
            return parts[0,]
        order = graph.constant("regions", regions)
        return graph.call("predictions", _in_order, List(*parts.values()), order)

    def predictor(self, region: int) -> RegionalPredictor:
        """The predictor of the region with a number."""
        own = self._predictor.without_calls(self.regions[region])
        return RegionalPredictor(own, self._shares[region])

    def _gather_cells(
        self,
        sources: Sources,
        name: Hashable,
        wanted: list[dict[Hashable, np.ndarray]],
        shares: list[_RegionShare],
    ) -> None:
        ends = [int(own[name][n]) for own in wanted if len(own.get(name, ())) for n in (0, -1)]
        variable = sources.passing(name, (min(ends, default=0), max(ends, default=0)))
        graph, member = self._graph, sources.geometry.member
        varies = member in variable.dims
        array = variable.transpose(member, ...).data if varies else variable.data[None]
        layout, key = _Blocks(array.chunks[1:]), (shares[0].number, name)
        by_block: dict[int, list[np.ndarray]] = defaultdict(list)
        taken: dict[int, int] = defaultdict(int)
        for cells, share in zip(wanted, shares, strict=True):
            if name in cells:
                share.gathered[name] = _GatheredCells(key, layout, array.chunks[0], array.dtype, [])
                for block, within in layout.split(np.sort(layout.numbers(cells[name]))).items():
                    share.gathered[name].stretches.append((block, taken[block], len(within)))
                    by_block[block].append(within)
                    taken[block] += len(within)
        blocks, gathers = graph.blocks(array), Arguments()
        for block, parts in by_block.items():
            shared, index = graph.constant("cells", parts), layout.index(block)
            for batch in range(array.numblocks[0]):
                gathers[batch, block] = (
                    blocks((batch, *index)),
                    array.dtype,
                    shared,
                    self._spill_writer,
                )
        self._writers |= {
            (*key, *at): task for at, task in graph.map("pick", _gather_cells, gathers).items()
        }

    def _operate(self, ensemble: Ensemble, shares: list[_RegionShare]) -> None:
        """Add the operators' tasks. One task joins them, since units are judged over all rows."""
        graph, light, first = self._graph, ensemble.predictor.without_weights(), 0
        returned = operate_lazily(ensemble.state, light, shares[0].factor, ensemble.sources)
        order = []
        for number, call in enumerate(light.calls):
            for rows, share in zip(self.regions, shares, strict=True):
                part, places = among(call.rows, rows)
                if len(places):
                    order.append((number, part))
                    share.operated.append((first, places))
                    first += len(places)
        given = (
            graph.constant("predictor", light),
            graph.constant("order", order),
            self._spill_writer,
        )
        self._writers[shares[0].number,] = graph.call("join", _join, List(*returned), *given)


def _cells(predictor: Predictor, rows: np.ndarray | None) -> dict[Hashable, np.ndarray]:
    """The distinct cells of each variable that some rows, or all, are interpolated from."""
    stencils, found = predictor.network.stencils, defaultdict(list)
    for stencil in stencils if rows is None else take_stencils(stencils, rows):
        for name, cells in stencil.reads:
            found[name].append(cells)
    return {name: _distinct(np.concatenate(parts)) for name, parts in found.items()}


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """The sorted distinct `numbers`. `np.unique` hashes, which is several times slower here."""
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])[: len(numbers)]]


def _predict(plan: Packed[RegionalPredictor], files: Files) -> list[Prediction]:
    return plan.open()(files)


def _in_order(by_region: list[list[Prediction]], regions: list[np.ndarray]) -> list[Prediction]:
    """Each ensemble's prediction in the table's order, from its parts."""
    joined, count = [], sum(map(len, regions))
    for parts in zip(*by_region, strict=True):
        # A region that has only linear observations leaves their inflation for later.
        later = len({part.factor for part in parts}) == 1
        values, status = np.empty((count, parts[0].values.shape[1])), np.empty(count, np.int8)
        for rows, (own, own_status, factor) in zip(regions, parts, strict=True):
            status[rows] = own_status
            values[rows] = own if later else inflate(own, own.mean(axis=1, keepdims=True), factor)
        joined.append(Prediction(values, status, parts[0].factor if later else 1.0))
    return joined


def _gather_cells(
    block: np.ndarray,
    dtype: np.dtype,
    parts: list[np.ndarray],
    spill_writer: SpillWriter | MemoryWriter,
) -> SpillFile | np.ndarray:
    values = np.asarray(block, dtype).reshape(len(block), -1)
    return spill_writer.put(values.take(cells, axis=1) for cells in parts)


def _join(
    returned: list[list[Returned]],
    predictor: Predictor,
    order: list[tuple[int, np.ndarray]],
    spill_writer: SpillWriter | MemoryWriter,
) -> SpillFile | np.ndarray:
    operated = predictor.join(returned)
    return spill_writer.put(operated[call][1][part] for call, part in order)


def operate_lazily(
    state: State, predictor: Predictor, factor: float, sources: Sources
) -> list[TaskRef]:
    """Add a task that calls the operators for each batch of whole members."""
    graph, member, data = sources.graph, state.geometry.member, state.dataset
    variables = state.geometry.variables
    lazy = [name for name in data.data_vars if variables[name].chunks is not None]
    varying = [name for name in lazy if member in variables[name].dims]
    members = len(state.geometry.member_labels)
    member_bytes = sum(variables[name].nbytes for name in varying) // members
    batches = da.core.normalize_chunks(
        max(1, chunk_bytes() // 2 // max(member_bytes, 1)), (members,)
    )[0]

    readers = {}
    for name in varying:
        wanted = tuple(
            batches if dim == member else (n,) for dim, n in variables[name].sizes.items()
        )
        readers[name] = sources.of_another(sources.fresh(name).data, wanted)
    means = {
        n: ensemble_mean(sources.fresh(n), member) for n in predictor.given.varying if factor != 1
    }
    mean_tasks = [graph.whole(mean.data) for mean in means.values()]
    waits = [*sources.pending, *mean_tasks, *(t for r in readers.values() for t in r.pending)]
    ready = graph.barrier(waits)
    turns = graph.map("turn", bool, {(i,): (ready,) for i in range(len(batches))})

    def batch_blocks(name: Hashable) -> list[TaskRef]:
        if name not in readers:
            return [graph.whole(sources.fresh(name).data)] * len(batches)
        axis, ndim = variables[name].dims.index(member), variables[name].ndim
        blocks = graph.blocks(readers[name].as_wanted(lambda index: turns[index[axis],]))
        return [blocks(tuple(i * (a == axis) for a in range(ndim))) for i in range(len(batches))]

    inputs = [batch_blocks(name) for name in lazy]
    headers = {name: (variables[name].dims, variables[name].attrs) for name in lazy}
    mean_dims = {name: mean.dims for name, mean in means.items()}
    runner = _OperatorRunner(predictor, factor, data.drop_vars(lazy).compute(), headers, mean_dims)
    shared = graph.constant("operator", runner)
    arguments: Arguments = {
        (i,): (shared, part, List(*(blocks[i] for blocks in inputs)), List(*mean_tasks))
        for i, part in enumerate(block_slices((batches,))[0])
    }
    return list(graph.map("operator", _OperatorRunner.__call__, arguments).values())


@dataclass(eq=False)
class _OperatorRunner:
    """Puts the labels back on a batch of members, and calls the operators."""

    predictor: Predictor
    factor: float
    in_memory: xr.Dataset
    headers: dict[Hashable, tuple[tuple[Hashable, ...], dict[Hashable, object]]]
    mean_dims: dict[Hashable, tuple[Hashable, ...]]

    def __call__(
        self, part: slice, blocks: list[np.ndarray], means: list[np.ndarray]
    ) -> list[Returned]:
        members = self.in_memory.isel({self.predictor.given.member: part}, missing_dims="ignore")
        headers = zip(self.headers.items(), blocks, strict=True)
        members = members.assign({name: (dims, b, attrs) for (name, (dims, attrs)), b in headers})
        pairs = zip(self.mean_dims.items(), means, strict=True)
        centres = {name: xr.Variable(dims, mean) for (name, dims), mean in pairs}
        return self.predictor.operate(members, self.factor, centres)
