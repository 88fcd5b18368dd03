"""Changing an array's chunks through files, so that only a few blocks are ever in memory.

Each stored block is cut where the wanted blocks begin, and its pieces go to one file in C order.
A block of either chunking is then a set of whole pieces, each of which is one read.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, Self

import dask.array as da
import numpy as np

from xda.memory import chunk_bytes
from xda.spill.files import SpillFile
from xda.spill.graph import (
    Chunks,
    Gate,
    Graph,
    Index,
    TaskRef,
    block_indices,
    block_regions,
    block_slices,
    joined,
    reads_files,
)
from xda.spill.writer import SpillWriter, read


class Piece(NamedTuple):
    """A stretch of one axis: the stored block that has it, and its place there and overall."""

    block: int
    block_size: int
    within: slice
    overall: slice


class Cuts:
    """The pieces of an array that has the chunks `stored`, and is wanted with `wanted`."""

    def __init__(self, stored: Chunks, wanted: Chunks, dtype: np.dtype) -> None:
        self.dtype, self.shape = dtype, tuple(map(sum, stored))
        self.axes: list[list[Piece]] = []
        for blocks, others in zip(block_slices(stored), block_slices(wanted), strict=True):
            pieces = []
            for number, block in enumerate(blocks):
                inner = [o.start for o in others if block.start < o.start < block.stop]
                for start, stop in itertools.pairwise([block.start, *inner, block.stop]):
                    within = slice(start - block.start, stop - block.start)
                    pieces.append(
                        Piece(number, block.stop - block.start, within, slice(start, stop))
                    )
            self.axes.append(pieces)

    def write(self, block: np.ndarray, index: Index, spill_writer: SpillWriter) -> SpillFile:
        """Store one block."""
        axes = [
            [p.within for p in axis if p.block == i]
            for axis, i in zip(self.axes, index, strict=True)
        ]
        block = np.asarray(block, self.dtype)
        return spill_writer.put(block[region] for region in itertools.product(*axes))

    @reads_files
    def read(
        self, region: tuple[slice, ...], files: dict[Index, SpillFile], *_: object
    ) -> np.ndarray:
        """Read a block of either chunking from the spill `files`."""
        result = np.empty([part.stop - part.start for part in region], self.dtype)
        axes = [
            [p for p in axis if part.start <= p.overall.start < part.stop]
            for axis, part in zip(self.axes, region, strict=True)
        ]
        wanted = []
        for pieces in itertools.product(*axes):
            where = (
                slice(p.overall.start - part.start, p.overall.stop - part.start)
                for p, part in zip(pieces, region, strict=True)
            )
            file = files[tuple(p.block for p in pieces)]
            wanted.append((file, _offset(pieces) * self.dtype.itemsize, result[tuple(where)]))
        read(wanted)
        return result


class Spill(NamedTuple):
    """The tasks of a spill, which its readers depend on. `Cuts.read` takes `cuts` and `files`."""

    cuts: TaskRef
    files: TaskRef
    spill_writer: TaskRef

    @classmethod
    def add(cls, graph: Graph, array: da.Array, wanted: Chunks, folder: Path | None = None) -> Self:
        """Add the tasks that write `array`, cut so that it can be read in the chunks `wanted`.

        A local scheduler puts the files within `folder`, if that is given.
        """
        cuts = graph.constant("cuts", Cuts(array.chunks, wanted, array.dtype))
        spill_writer = graph.constant("spill-writer", SpillWriter(within=folder))
        blocks = graph.blocks(array)
        writes = {i: (cuts, blocks(i), i, spill_writer) for i in block_indices(array.chunks)}
        return cls(
            cuts, graph.mapping("files", graph.map("spill", Cuts.write, writes)), spill_writer
        )


def _offset(pieces: tuple[Piece, ...]) -> int:
    """The number of elements in the file before the piece."""
    sizes = [p.within.stop - p.within.start for p in pieces]
    full = [p.block_size for p in pieces]
    return sum(
        math.prod(sizes[:axis]) * p.within.start * math.prod(full[axis + 1 :])
        for axis, p in enumerate(pieces)
    )


class Reader:
    """Gives an array as it is stored, or in the chunks `wanted`.

    If the whole ensemble is small, the array may be `held` by dask. A function may read the
    wanted blocks `direct` from its files. If every stored block lies within a wanted one, and comes
    straight from a file, blocks are loaded again for each use. Otherwise they are computed once,
    and spilled.

    Attributes
    ----------
    pending
        The tasks that must be done before any block can be read.
    """

    def __init__(
        self,
        graph: Graph,
        array: da.Array,
        wanted: Chunks,
        *,
        held: bool = False,
        direct: Callable[[tuple[slice, ...]], np.ndarray] | None = None,
    ) -> None:
        self._graph, self._array, self._wanted, self._direct = graph, array, wanted, direct
        self._held, self._spill = held or not array.size, None
        self.pending: list[TaskRef] = []
        if self._held or direct is not None:
            return
        if not (_nests(array.chunks, wanted) and graph.can_reload(array)):
            self._array = array.rechunk(_merged(array, wanted), method="tasks")
            self._spill = Spill.add(graph, self._array, wanted)
            self.pending.append(self._spill.files)

    def as_stored(self) -> da.Array:
        """The array in chunks that are cheap to read."""
        if self._spill is not None:
            return self._unspill(self._spill, self._array.chunks, None)
        return self._array if self._held else self._graph.reload(self._array, None)

    def as_loaded(self) -> da.Array:
        """The stored blocks, for tasks that take each at once and need not wait for a spill."""
        return self.as_stored() if self._spill is None else self._array

    def as_wanted(self, gate: Gate) -> da.Array:
        """The array in the wanted chunks. No block is loaded before its gate is open."""
        if self._spill is not None:
            return self._unspill(self._spill, self._wanted, gate)
        array = self._array.rechunk(self._wanted, method="tasks")
        return array if self._held else self._graph.reload(array, gate)

    @property
    def reads_again(self) -> bool:
        """Whether each stage reads the array from where it is stored."""
        return self._spill is None and not self._held

    @property
    def reads_bands(self) -> bool:
        """Whether the wanted blocks come straight from their places in the members' files."""
        return self._direct is not None

    @property
    def reads_within(self) -> bool:
        """Whether the task that takes a block of `reads` reads it itself, and may overwrite it."""
        return self._spill is not None or self.reads_bands

    def reads(self, gate: Gate) -> Mapping[Index, object]:
        """Each wanted block, as an argument of a task that waits for the block's gate."""
        graph, regions = self._graph, block_regions(self._wanted)
        if (spill := self._spill) is not None:
            calls = {index: (spill.cuts, region, spill.files) for index, region in regions.items()}
            return graph.inline("unspill", Cuts.read, calls)
        if self._direct is not None:
            return graph.inline("read", self._direct, {i: (at,) for i, at in regions.items()})
        block = graph.blocks(self.as_wanted(gate))
        return {index: block(index) for index in regions}

    def _unspill(self, spill: Spill, chunks: Chunks, gate: Gate | None) -> da.Array:
        reads = {
            index: (spill.cuts, region, spill.files, gate and gate(index))
            for index, region in block_regions(chunks).items()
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
    reader = Reader(graph, array, wanted)
    ready = graph.barrier(reader.pending)
    return reader.as_wanted(lambda index: ready)
