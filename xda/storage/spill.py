"""Changing an array's chunks through files, so that only a few blocks are ever in memory.

Each stored block is cut where the wanted blocks begin, and its pieces go to one file in C order.
A block of either chunking is then a set of whole pieces, each of which is one read.
"""

import itertools
import math
from pathlib import Path
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xda.storage.graph import Chunks, Graph, Index, block_indices, block_slices
from xda.storage.shelf import Shelf, read
from xda.storage.spill_file import SpillFile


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

    def write(self, block: np.ndarray, index: Index, shelf: Shelf) -> SpillFile:
        """Store one block."""
        axes = [
            [p.within for p in axis if p.block == i]
            for axis, i in zip(self.axes, index, strict=True)
        ]
        block = np.asarray(block, self.dtype)
        return shelf.put(block[region] for region in itertools.product(*axes))

    def read(
        self, region: tuple[slice, ...], files: dict[Index, SpillFile], *_: object
    ) -> np.ndarray:
        """A block of either chunking."""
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
    """The tasks that a task which reads depends on. `Cuts.read` takes the results of two."""

    cuts: TaskRef
    files: TaskRef
    shelf: TaskRef

    @classmethod
    def add(cls, graph: Graph, array: da.Array, wanted: Chunks, folder: Path | None = None) -> Self:
        """Add the tasks that write `array`, cut so that it can be read in the chunks `wanted`.

        A local scheduler puts the files within `folder`, if that is given.
        """
        cuts = graph.constant("cuts", Cuts(array.chunks, wanted, array.dtype))
        shelf = graph.constant("shelf", Shelf(within=folder))
        blocks = graph.blocks(array)
        writes = {i: (cuts, blocks(i), i, shelf) for i in block_indices(array.chunks)}
        return cls(cuts, graph.mapping("files", graph.map("spill", Cuts.write, writes)), shelf)


def _offset(pieces: tuple[Piece, ...]) -> int:
    """The number of elements in the file before the piece."""
    sizes = [p.within.stop - p.within.start for p in pieces]
    full = [p.block_size for p in pieces]
    return sum(
        math.prod(sizes[:axis]) * p.within.start * math.prod(full[axis + 1 :])
        for axis, p in enumerate(pieces)
    )
