"""Predicting the observations from a few members at a time."""

import operator
from collections.abc import Callable, Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from xda.analysis.backends.lazy.sources import Sources
from xda.analysis.obs_space.predictor import OperatorCall, Predictor, ensemble_mean
from xda.grids.state import State
from xda.observing.network import Network
from xda.observing.stencil import Sample, Stencil
from xda.storage.chunks import chunk_bytes
from xda.storage.graph import Graph, Index, block_slices
from xda.storage.reader import Reader


def predict_lazily(state: State, predictor: Predictor, sources: Sources) -> TaskRef:
    """The task whose result is the `Prediction`."""
    graph, network = sources.graph, predictor.network
    plain = graph.constant("network", network.without_weights())
    if predictor.call is not None:
        batches = _call_operator(state, predictor.call, sources)
        return graph.call("collect", Network.collect_operator, plain, List(*batches))
    samples = [List(*_interpolate(stencil, sources)) for stencil in network.stencils]
    return graph.call("collect", _collect, plain, List(*samples))


def columns_lazily(state: State, predictor: Predictor, columns: Callable[..., Any]) -> list[Any]:
    """The predictions, innovations and statuses that `columns` makes, as dask arrays."""
    sources = Sources(state)
    graph, count = sources.graph, len(predictor.network.status)
    screen = graph.constant("screen", predictor.screen)
    result = graph.call("innovations", columns, screen, predict_lazily(state, predictor, sources))
    shapes = (len(predictor.network.members), count), (count,), (count,)
    return [
        graph.array(
            graph.map("column", operator.getitem, {(0,) * len(shape): (result, number)}),
            tuple((size,) for size in shape),
            dtype,
        )
        for number, (shape, dtype) in enumerate(zip(shapes, (float, float, object), strict=True))
    ]


def _collect(network: Network, samples: list[list[list[Sample]]]) -> Any:
    return network.collect([[sample for part in parts for sample in part] for parts in samples])


def _interpolate(stencil: Stencil, sources: Sources) -> list[TaskRef]:
    """One task for each chunk of members. Only the blocks that hold observations are read."""
    graph, member = sources.graph, sources.geometry.member
    variables = [sources.fresh(key) for key, _ in stencil.reads]
    members = len(sources.geometry.member_labels)
    batches = next((v.chunksizes[member] for v in variables if member in v.dims), (members,))
    gathers = [
        _gather(graph, variable, cells, member, batches)
        for variable, (_, cells) in zip(variables, stencil.reads, strict=True)
    ]
    weights = graph.constant("stencil", stencil)
    arguments: dict[Index, Any] = {
        (i,): (
            weights,
            size,
            List(*(route for route, _ in gathers)),
            List(*(List(*p[i]) for _, p in gathers)),
        )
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
    """The task that routes `cells` to blocks, and for each batch the values from each block."""
    if member in variable.dims:
        array = variable.transpose(member, ...).data.rechunk({0: batches}, method="tasks")
    else:
        array = variable.data[None]
    chunks = array.chunks[1:]
    owner = _owners(cells, chunks)
    touched = np.flatnonzero(np.bincount(owner))
    where = np.stack(np.unravel_index(touched, array.numblocks[1:]), axis=1) if chunks else [()]
    route = graph.call("route", _Route, graph.constant("cells", cells), chunks)
    blocks = graph.blocks(array)
    picks: dict[Index, Any] = {
        (i, n): (route, n, blocks((i, *map(int, index))))
        for i in range(array.numblocks[0])
        for n, index in enumerate(where)
    }
    picked = graph.map("gather", _Route.pick, picks)
    rows = range(len(batches)) if member in variable.dims else [0] * len(batches)
    return route, [[picked[i, n] for n in range(len(touched))] for i in rows]


def _owners(cells: np.ndarray, chunks: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """The flat number of the block that holds each cell."""
    owner, step = np.zeros(len(cells), np.int64), 1
    blocks = 1
    for sizes in reversed(chunks):
        if len(sizes) > 1:
            block_of = np.repeat(np.arange(len(sizes)) * blocks, sizes)
            owner += block_of[cells // step % sum(sizes)]
        step, blocks = step * sum(sizes), blocks * len(sizes)
    return owner


class _Route:
    """Which cells each block supplies, and where each wanted cell is once those are joined."""

    def __init__(self, cells: np.ndarray, chunks: tuple[tuple[int, ...], ...]) -> None:
        distinct, inverse = np.unique(cells, return_inverse=True)
        owner = _owners(distinct, chunks)
        order = np.argsort(owner, kind="stable")
        self.position = np.argsort(order)[inverse]
        local = np.zeros(len(distinct), np.int64)
        where = np.unravel_index(distinct, tuple(map(sum, chunks))) if chunks else ()
        for index, sizes in zip(where, chunks, strict=True):
            offset = np.concatenate([np.arange(size) for size in sizes])
            local = local * np.repeat(sizes, sizes)[index] + offset[index]
        self.within = np.split(local[order], np.flatnonzero(np.diff(owner[order])) + 1)

    def pick(self, number: int, block: np.ndarray) -> np.ndarray:
        return np.take(np.asarray(block).reshape(len(block), -1), self.within[number], axis=1)


def _sample(
    stencil: Stencil, members: int, routes: list[_Route], picked: list[list[np.ndarray]]
) -> list[Sample]:
    values = [np.concatenate(parts, axis=1) for parts in picked]
    return stencil.predict(values, [route.position for route in routes], members)


def _call_operator(state: State, call: OperatorCall, sources: Sources) -> list[TaskRef]:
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
    means = {n: ensemble_mean(sources.fresh(n), member, split_every=2) for n in call.inflated}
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
    runner = _OperatorRunner(call, data.drop_vars(lazy).compute(), headers, mean_dims)
    shared = graph.constant("operator", runner)
    arguments: dict[Index, Any] = {
        (i,): (shared, part, List(*(blocks[i] for blocks in inputs)), List(*mean_tasks))
        for i, part in enumerate(block_slices((batches,))[0])
    }
    return list(graph.map("operator", _OperatorRunner.__call__, arguments).values())


class _OperatorRunner:
    """Puts the labels back on a batch of members, and calls the operator."""

    def __init__(
        self,
        call: OperatorCall,
        in_memory: xr.Dataset,
        headers: dict[Hashable, tuple[Any, Any]],
        mean_dims: dict[Hashable, Any],
    ) -> None:
        self.call, self.in_memory, self.headers, self.mean_dims = (
            call,
            in_memory,
            headers,
            mean_dims,
        )

    def __call__(
        self, part: slice, blocks: list[np.ndarray], means: list[np.ndarray]
    ) -> np.ndarray:
        members = self.in_memory.isel({self.call.member: part}, missing_dims="ignore")
        headers = zip(self.headers.items(), blocks, strict=True)
        members = members.assign({name: (dims, b, attrs) for (name, (dims, attrs)), b in headers})
        centres = zip(self.mean_dims.items(), means, strict=True)
        return self.call(members, {name: xr.Variable(dims, mean) for (name, dims), mean in centres})
