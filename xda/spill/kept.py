"""Arrays that are computed once and kept in files, so that no graph leads back past them."""

import itertools
import weakref
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from xda.spill.cluster import Future, current_client
from xda.spill.files import SpillFile
from xda.spill.graph import (
    Arguments,
    Chunks,
    Graph,
    Index,
    TaskRef,
    block_indices,
    block_regions,
    block_slices,
    reads_files,
)
from xda.spill.rechunk import Cuts
from xda.spill.writer import SpillWriter

#: The file of some blocks, each of which is known by its array's name and its index.
Written = dict[tuple[Hashable, Index], SpillFile]


class Pieces(NamedTuple):
    """What a task needs to read a kept array."""

    cuts: Cuts
    files: dict[Index, SpillFile]

    @reads_files
    def read(self, region: tuple[slice, ...]) -> np.ndarray:
        """Read a region of adjacent blocks, in a chunking that the array was kept for."""
        return self.cuts.read(region, self.files)

    def remove(self) -> None:
        """Remove the files that are on this machine."""
        for folder in {file.folder for file in self.files.values() if file.folder}:
            folder.remove()


class SpilledArray:
    """An array in files, which go when this object does. On a cluster, its `claim` holds them."""

    def __init__(self, pieces: Pieces, claim: Future | None) -> None:
        self.pieces, self._claim, self.shape = pieces, claim, pieces.cuts.shape
        # dask's spent graphs hold the pieces until the garbage collector comes by, cycles later.
        self._remove_files = weakref.finalize(self, pieces.remove)

    def discard(self) -> None:
        """Remove the files now."""
        self._remove_files()
        self._claim = None

    def view(self, chunks: Chunks) -> da.Array:
        """The array in `chunks` that `Pieces.read` can give. Keep this object meanwhile."""
        graph = Graph()
        blocks = graph.map("kept", Pieces.read, self._arguments(graph, chunks))
        return graph.array(blocks, chunks, self.pieces.cuts.dtype)

    def reads(self, graph: Graph, chunks: Chunks) -> Mapping[Index, object]:
        """For each block in such `chunks`, an argument that is read within its task."""
        return graph.inline("kept", Pieces.read, self._arguments(graph, chunks))

    def _arguments(self, graph: Graph, chunks: Chunks) -> Arguments:
        pieces = graph.constant("pieces", self.pieces)
        return {index: (pieces, region) for index, region in block_regions(chunks).items()}


class BlockWriter(NamedTuple):
    """Writes the blocks of some arrays to spill files, from within tasks."""

    cuts: dict[Hashable, Cuts]
    spill_writers: dict[Hashable, SpillWriter]

    def write(
        self, blocks: Mapping[Hashable, np.ndarray], where: Mapping[Hashable, Index]
    ) -> Written:
        """Keep one block of each array that `where` has the index for."""
        return {
            (name, index): self.cuts[name].write(blocks[name], index, self.spill_writers[name])
            for name, index in where.items()
        }


class PendingSpill:
    """Some arrays, whose blocks the tasks of one graph are to write.

    Attributes
    ----------
    writer
        The task that gives their `BlockWriter`.
    """

    def __init__(
        self, graph: Graph, cuts: dict[Hashable, Cuts], register: "weakref.WeakSet[SpilledArray]"
    ) -> None:
        self._cuts, self._register, client = cuts, register, current_client()
        self._claims: dict[Hashable, Future] = {}
        # A future of the files themselves would keep all the tasks that led to them.
        if client is not None and cuts:
            claims = client.map(bool, [True] * len(cuts), key=[graph.name("claim") for _ in cuts])
            self._claims = dict(zip(cuts, claims, strict=True))
        keys = {name: claim.key for name, claim in self._claims.items()}
        spill_writers = {
            name: graph.constant("spill-writer", SpillWriter(keys.get(name))) for name in cuts
        }
        given = graph.constant("cuts", cuts), graph.mapping("spill-writers", spill_writers)
        self.writer = graph.call("writer", BlockWriter, *given)

    def finish(self, results: Iterable[Written]) -> dict[Hashable, SpilledArray]:
        """Make the spilled arrays from the `results` of the tasks that wrote them."""
        files: dict[Hashable, dict[Index, SpillFile]] = {name: {} for name in self._cuts}
        for written in results:
            for (name, index), file in written.items():
                files[name][index] = file
        kept = {
            n: SpilledArray(Pieces(c, files[n]), self._claims.get(n)) for n, c in self._cuts.items()
        }
        self._register.update(kept.values())
        return kept


class SpillScope:
    """Keeps arrays where they are computed, at most until it is closed."""

    def __init__(self) -> None:
        self._kept: weakref.WeakSet[SpilledArray] = weakref.WeakSet()

    def close(self) -> None:
        """Remove the files of all arrays that are still kept."""
        for kept in list(self._kept):
            kept.discard()

    def begin(self, graph: Graph, cuts: dict[Hashable, Cuts]) -> PendingSpill:
        """Begin to spill arrays whose blocks the tasks of `graph` write themselves."""
        return PendingSpill(graph, cuts, self._kept)

    def keep(
        self, arrays: Mapping[Hashable, da.Array], chunkings: Mapping[Hashable, list[Chunks]]
    ) -> dict[Hashable, SpilledArray]:
        """Compute `arrays` together. Each can then be read in any of its `chunkings`."""
        graph, tasks = Graph(), list[TaskRef]()
        cuts = {name: cuts_for(a.chunks, chunkings[name], a.dtype) for name, a in arrays.items()}
        pending = self.begin(graph, cuts)
        for name, array in arrays.items():
            blocks, label = graph.blocks(array), graph.constant("name", name)
            writes: Arguments = {
                index: (pending.writer, label, index, blocks(index))
                for index in block_indices(array.chunks)
            }
            tasks += graph.map("keep", _keep, writes).values()
        return pending.finish(graph.gather(tasks))


def _keep(writer: BlockWriter, name: Hashable, index: Index, block: np.ndarray) -> Written:
    return writer.write({name: block}, {name: index})


def cuts_for(stored: Chunks, chunkings: Sequence[Chunks], dtype: np.dtype) -> Cuts:
    """The cuts of an array that is written in the chunks `stored`, and read in any `chunkings`."""
    axes = zip(*map(block_slices, chunkings), strict=True)
    edges = (sorted({0, *(part.stop for parts in axis for part in parts)}) for axis in axes)
    finest = tuple(tuple(b - a for a, b in itertools.pairwise(axis)) or (0,) for axis in edges)
    return Cuts(stored, finest, dtype)
