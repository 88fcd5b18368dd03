"""Reading a dask array several times, and in other chunks, without holding it in memory."""

import itertools
import math

import dask.array as da
from dask.task_spec import TaskRef

from xda.storage.chunks import chunk_bytes
from xda.storage.graph import Chunks, Gate, Graph, block_indices, block_slices, joined
from xda.storage.spill import Cuts, Spill


class Reader:
    """Gives an array as it is stored, or in the chunks `wanted`.

    There are three routes. If the whole ensemble is `small`, dask may hold it. If every stored
    block lies within a wanted one, blocks are loaded again for each use. Otherwise they are
    loaded once, and spilled.

    Attributes
    ----------
    pending
        The tasks that must be done before any block can be read.
    """

    def __init__(self, graph: Graph, array: da.Array, wanted: Chunks, small: bool) -> None:
        self._graph, self._array, self._wanted, self._small = graph, array, wanted, small
        self.pending: list[TaskRef] = []
        self._spill = None
        if not small and array.size > 0 and not _nests(array.chunks, wanted):
            self._array = array.rechunk(_merged(array, wanted), method="tasks")
            self._spill = Spill.add(graph, self._array, wanted)
            self.pending.append(self._spill.files)

    @property
    def stored(self) -> Chunks:
        """The chunks of `as_stored`."""
        return self._array.chunks

    def as_stored(self) -> da.Array:
        """The array in chunks that are cheap to read."""
        if self._spill is not None:
            return self._unspill(self._spill, self.stored, None)
        return self._array if self._small else self._graph.reload(self._array, None)

    def as_loaded(self) -> da.Array:
        """The same, for tasks that each take one block at once. They need not wait for a spill."""
        return self.as_stored() if self._spill is None else self._array

    def as_wanted(self, gate: Gate) -> da.Array:
        """The array in the wanted chunks. No block is loaded before its gate is open."""
        if self._spill is not None:
            return self._unspill(self._spill, self._wanted, gate)
        array = self._array.rechunk(self._wanted, method="tasks")
        return array if self._small else self._graph.reload(array, gate)

    def _unspill(self, spill: Spill, chunks: Chunks, gate: Gate | None) -> da.Array:
        slices = block_slices(chunks)
        reads = {
            index: (
                spill.cuts,
                tuple(axis[i] for axis, i in zip(slices, index, strict=True)),
                spill.files,
                gate and gate(index),
            )
            for index in block_indices(chunks)
        }
        blocks = self._graph.map("unspill", Cuts.read, reads)
        return self._graph.array(blocks, chunks, self._array.dtype)


def _nests(stored: Chunks, wanted: Chunks) -> bool:
    return all(
        set(itertools.accumulate(outer)) <= set(itertools.accumulate(inner))
        for inner, outer in zip(stored, wanted, strict=True)
    )


def _merged(array: da.Array, wanted: Chunks) -> Chunks:
    """Join small blocks along the axes that are wanted whole, so that pieces are not tiny."""
    axes = [axis for axis, sizes in enumerate(wanted) if len(sizes) == 1]
    return joined(array.chunks, axes, chunk_bytes() // 4 // array.dtype.itemsize)


def with_axis_whole(array: da.Array, axis: int) -> da.Array:
    """`array` with one chunk along `axis`, by way of disk if that would otherwise hold too much."""
    sizes = [array.shape[i] if i == axis else max(chunk) for i, chunk in enumerate(array.chunks)]
    if math.prod(sizes) * array.dtype.itemsize <= 2 * chunk_bytes():
        return array.rechunk({axis: -1}, method="tasks")
    free = tuple(-1 if i == axis else "auto" if n > 1 else 1 for i, n in enumerate(sizes))
    graph = Graph()
    wanted = da.core.normalize_chunks(free, array.shape, chunk_bytes() // 4, array.dtype)
    reader = Reader(graph, array, wanted, small=False)
    ready = graph.barrier(reader.pending)
    return reader.as_wanted(lambda index: ready)
