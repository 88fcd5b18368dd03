"""Calling a user's observation operators on a few whole members at a time."""

from collections.abc import Hashable
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.execution.lazy.sources import Sources
from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.observing.operators import Returned
from xda.spill.graph import Arguments, List, TaskRef, block_slices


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
