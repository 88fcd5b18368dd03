"""Arrays that are computed once and kept in files, so that no graph leads back past them."""

import itertools
import weakref
from collections.abc import Hashable, Mapping

import dask.array as da
import distributed
from dask.base import get_scheduler
from dask.task_spec import TaskRef

from xda.storage.graph import Chunks, Graph, Index, block_indices, block_slices
from xda.storage.shelf import Shelf
from xda.storage.spill import Cuts, write_blocks
from xda.storage.spill_file import SpillFile


class Kept:
    """An array in files, which go when this object does. On a cluster, its `claim` holds them."""

    def __init__(
        self, cuts: Cuts, files: dict[Index, SpillFile], claim: distributed.Future | None
    ) -> None:
        self.cuts, self.files, self._claim = cuts, files, claim

    def discard(self) -> None:
        """Remove the files now."""
        for folder in {file.folder for file in self.files.values() if file.folder}:
            folder.remove()
        self._claim = None

    def view(self, chunks: Chunks) -> da.Array:
        """The array in one of the chunkings that it was kept for. Keep this object meanwhile."""
        graph, slices = Graph(), block_slices(chunks)
        cuts, files = graph.constant("cuts", self.cuts), graph.constant("files", self.files)
        reads = {
            index: (cuts, tuple(axis[i] for axis, i in zip(slices, index, strict=True)), files)
            for index in block_indices(chunks)
        }
        return graph.array(graph.map("kept", Cuts.read, reads), chunks, self.cuts.dtype)


class Keeper:
    """Keeps arrays where they are computed, at most until it is closed."""

    def __init__(self) -> None:
        self._kept: weakref.WeakSet[Kept] = weakref.WeakSet()

    def close(self) -> None:
        """Remove all that is still kept."""
        for kept in list(self._kept):
            kept.discard()

    def keep(
        self, arrays: Mapping[Hashable, da.Array], chunkings: Mapping[Hashable, list[Chunks]]
    ) -> dict[Hashable, Kept]:
        """Compute `arrays` together. Each can then be read in any of its `chunkings`."""
        graph, client, parts = Graph(), _client(), {}
        files: dict[Hashable, TaskRef] = {}
        for name, array in arrays.items():
            # A future of the files themselves would keep all the tasks that led to them.
            claim = None if client is None else client.submit(bool, key=graph.name("claim"))
            cuts = Cuts(array.chunks, _refinement(chunkings[name]), array.dtype)
            shelf = graph.constant("shelf", Shelf(None if claim is None else claim.key))
            files[name] = write_blocks(graph, array, graph.constant("cuts", cuts), shelf)
            parts[name] = cuts, claim
        written = graph.compute(graph.mapping("kept", files))
        kept = {name: Kept(cuts, written[name], claim) for name, (cuts, claim) in parts.items()}
        self._kept.update(kept.values())
        return kept


def _client() -> distributed.Client | None:
    """The one that computes, or the one that a scheduler of the user's own may hand over to."""
    if isinstance(client := getattr(get_scheduler(), "__self__", None), distributed.Client):
        return client
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _refinement(chunkings: list[Chunks]) -> Chunks:
    """The chunks that are cut wherever any of `chunkings` is."""
    axes = zip(*map(block_slices, chunkings), strict=True)
    edges = (sorted({0, *(part.stop for parts in axis for part in parts)}) for axis in axes)
    return tuple(tuple(b - a for a, b in itertools.pairwise(axis)) or (0,) for axis in edges)
