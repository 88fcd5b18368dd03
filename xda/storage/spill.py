"""Changing an array's chunks through files, so that only a few blocks are ever in memory.

Each stored block is cut where the wanted blocks begin, and its pieces go to one file in C order.
A block of either chunking is then a set of whole pieces, each of which is one read.
"""

import itertools
import math
import os
import tempfile
from pathlib import Path
from typing import NamedTuple, Self

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xda.storage.graph import Chunks, Graph, Index, block_indices, block_slices
from xda.storage.lease import Lease, lease_folder

_NOT_SHARED = (
    "The spill {} is missing. Set dask's 'temporary-directory' to a folder that all workers "
    "share, before calling analyze."
)


class Piece(NamedTuple):
    """A stretch of one axis: the stored block that has it, and its place there and overall."""

    block: int
    block_size: int
    within: slice
    overall: slice


class Cuts:
    """The pieces of an array that has the chunks `stored`, and is wanted with `wanted`."""

    def __init__(self, stored: Chunks, wanted: Chunks, dtype: np.dtype) -> None:
        self.dtype = dtype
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

    def write(self, block: np.ndarray, index: Index, lease: Lease) -> str:
        """Store one block, and return its file."""
        axes = [
            [p.within for p in axis if p.block == i]
            for axis, i in zip(self.axes, index, strict=True)
        ]
        try:
            descriptor, path = tempfile.mkstemp(dir=lease.path)
            with os.fdopen(descriptor, "wb") as file:
                for region in itertools.product(*axes):
                    file.write(np.ascontiguousarray(block[region], self.dtype).view(np.uint8).data)
        except FileNotFoundError:
            raise FileNotFoundError(_NOT_SHARED.format(f"folder {lease.path}")) from None
        except OSError as error:
            raise OSError(
                error.errno,
                f"{error.strerror} while spilling the ensemble to {lease.path.parent}. Set dask's "
                "'temporary-directory' to a disk with room for one uncompressed copy of it",
            ) from None
        return path

    def read(self, region: tuple[slice, ...], files: dict[Index, str], *_: object) -> np.ndarray:
        """A block of either chunking."""
        result = np.empty([part.stop - part.start for part in region], self.dtype)
        axes = [
            [p for p in axis if part.start <= p.overall.start < part.stop]
            for axis, part in zip(self.axes, region, strict=True)
        ]
        for pieces in itertools.product(*axes):
            where = (
                slice(p.overall.start - part.start, p.overall.stop - part.start)
                for p, part in zip(pieces, region, strict=True)
            )
            target = result[tuple(where)]
            path = Path(files[tuple(p.block for p in pieces)])
            buffer = target if target.flags.c_contiguous else np.empty_like(target, order="C")
            _read_into(buffer, path, _offset(pieces) * self.dtype.itemsize)
            if buffer is not target:
                target[...] = buffer
        return result


class Spill(NamedTuple):
    """The tasks whose results `Cuts.read` takes. A task that reads must depend on all three."""

    cuts: TaskRef
    files: TaskRef
    lease: TaskRef

    @classmethod
    def add(cls, graph: Graph, array: da.Array, wanted: Chunks, folder: Path | None = None) -> Self:
        """Add the tasks that write `array`, cut so that it can be read in the chunks `wanted`.

        The result of earlier work needs a `folder` that is there already. A task that made one
        might run only after all that work, whose blocks would be held until then.
        """
        blocks = graph.blocks(array)
        lease = lease_folder(graph) if folder is None else graph.constant("folder", Lease(folder))
        cuts = graph.constant("cuts", Cuts(array.chunks, wanted, array.dtype))
        writes = {i: (cuts, blocks(i), i, lease) for i in block_indices(array.chunks)}
        files = graph.map("spill", Cuts.write, writes)
        return cls(cuts, graph.mapping("files", files), lease)


def _offset(pieces: tuple[Piece, ...]) -> int:
    """The number of elements in the file before the piece."""
    sizes = [p.within.stop - p.within.start for p in pieces]
    full = [p.block_size for p in pieces]
    return sum(
        math.prod(sizes[:axis]) * p.within.start * math.prod(full[axis + 1 :])
        for axis, p in enumerate(pieces)
    )


def _read_into(buffer: np.ndarray, path: Path, offset: int) -> None:
    try:
        with path.open("rb") as file:
            file.seek(offset)
            count = file.readinto(buffer.reshape(-1).view(np.uint8).data)
    except FileNotFoundError:
        raise FileNotFoundError(_NOT_SHARED.format(f"file {path}")) from None
    if count != buffer.nbytes:
        raise OSError(f"The spill file {path} is cut short. Check that its disk is not full.")
