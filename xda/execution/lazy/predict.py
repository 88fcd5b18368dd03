"""Predicting the observations from a few members at a time."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from xda.analysis.obs_space.predictor import Predictor, ensemble_mean, inflating, total
from xda.execution.lazy.cells import Blocks, distinct
from xda.execution.lazy.sources import Sources
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.observing.network import Prediction
from xda.observing.operators import Returned
from xda.observing.stencil import Sample, Stencil
from xda.spill.graph import Arguments, Graph, block_slices
from xda.spill.rechunk import Reader


def predict_lazily(state: State, predictor: Predictor, factor: float, sources: Sources) -> TaskRef:
    """The task whose result is the `Prediction`."""
    graph, light = sources.graph, predictor.without_weights()
    factor = 1.0 if predictor.defers else factor
    samples = [List(*_interpolate(s, factor, sources)) for s in predictor.network.stencils]
    returned = operate_lazily(state, light, factor, sources) if predictor.calls else []
    shared = graph.constant("predictor", light)
    return graph.call("collect", _collect, shared, List(*samples), List(*returned), factor)


def _collect(
    predictor: Predictor,
    samples: list[list[list[Sample]]],
    returned: list[list[Returned]],
    factor: float,
) -> Prediction:
    joined = [[sample for part in parts for sample in part] for parts in samples]
    return predictor.collect(joined, predictor.join(returned), factor)


def _interpolate(stencil: Stencil, factor: float, sources: Sources) -> list[TaskRef]:
    """One task for each chunk of members. Only the blocks that hold observations are read."""
    graph, member = sources.graph, sources.geometry.member
    variables = [sources.passing(key) for key, _ in stencil.reads]
    members = len(sources.geometry.member_labels)
    batches = next((v.chunksizes[member] for v in variables if member in v.dims), (members,))
    gathers = [
        _gather(graph, variable, cells, member, batches)
        for variable, (_, cells) in zip(variables, stencil.reads, strict=True)
    ]
    means = List()
    if factor != 1 and not stencil.linear:
        means = List(
            *(
                graph.call("mean", _mean, route, List(*(List(*p) for p in picked)))
                for route, picked in gathers
            )
        )
    weights, routes = graph.constant("stencil", stencil), List(*(route for route, _ in gathers))
    arguments: Arguments = {
        (i,): (weights, size, routes, List(*(List(*p[i]) for _, p in gathers)), factor, means)
        for i, size in enumerate(batches)
    }
    return list(graph.map("interpolate", _sample, arguments).values())


def _gather(
    graph: Graph,
    variable: xr.Variable,
    cells: np.ndarray,
    member: Hashable | None,
    batches: tuple[int, ...],
) -> tuple[TaskRef, list[list[TaskRef]]]:
    """What routes `cells` to blocks, and for each batch the values from each block."""
    if member in variable.dims:
        array = variable.transpose(member, ...).data.rechunk({0: batches}, method="tasks")
    else:
        array = variable.data[None]
    layout = Blocks(array.chunks[1:])
    touched = np.flatnonzero(np.bincount(layout.owners(cells)))
    route, blocks = graph.constant("route", _Route(cells, layout)), graph.blocks(array)
    picks: Arguments = {
        (i, n): (route, n, blocks((i, *index)))
        for n, index in enumerate(map(layout.index, touched.tolist()))
        for i in range(array.numblocks[0])
    }
    picked = graph.map("gather", _Route.pick, picks)
    rows = range(len(batches)) if member in variable.dims else [0] * len(batches)
    return route, [[picked[i, n] for n in range(len(touched))] for i in rows]


class _Route:
    """Which cells each block supplies, and where each wanted cell is once those are joined.

    It is worked out on first use. As a task it might run late, with all blocks held until then.
    """

    def __init__(self, cells: np.ndarray, layout: Blocks) -> None:
        self._cells, self._layout = cells, layout

    @cached_property
    def _distinct(self) -> np.ndarray:
        return distinct(self._layout.numbers(self._cells))

    @cached_property
    def position(self) -> np.ndarray:
        return self._distinct.searchsorted(self._layout.numbers(self._cells))

    @cached_property
    def _within(self) -> list[np.ndarray]:
        return list(self._layout.split(self._distinct).values())

    def pick(self, number: int, block: np.ndarray) -> np.ndarray:
        return np.take(np.asarray(block).reshape(len(block), -1), self._within[number], axis=1)


def _mean(route: _Route, batches: list[list[np.ndarray]]) -> np.ndarray:
    sums = sum(total(np.concatenate(parts, axis=1), route.position) for parts in batches)
    return np.divide(sums, sum(len(parts[0]) for parts in batches))


def _sample(
    stencil: Stencil,
    members: int,
    routes: list[_Route],
    picked: list[list[np.ndarray]],
    factor: float,
    means: list[np.ndarray],
) -> list[Sample]:
    values = [np.concatenate(parts, axis=1) for parts in picked]
    reads = [route.position for route in routes]
    return stencil.predict(values, reads, members, inflating(means, factor))


def operate_lazily(
    state: State, predictor: Predictor, factor: float, sources: Sources
) -> list[TaskRef]:
    """One task for each batch of whole members."""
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
        readers[name] = Reader(graph, sources.fresh(name).data, wanted, sources.small)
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
