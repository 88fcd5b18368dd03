"""Arrays that are computed once and kept in files, so that no graph leads back past them."""

import itertools
import tempfile
import weakref
from collections.abc import Hashable, Mapping
from pathlib import Path

import dask.array as da
from dask.task_spec import TaskRef

from xda.storage.graph import Chunks, Graph, Index, block_indices, block_slices
from xda.storage.lease import Lease
from xda.storage.scratch import make_folder, remove_folder, temporary_directory, this_process
from xda.storage.spill import Cuts


class Kept:
    """An array in a folder of its own, which goes when this object does."""

    def __init__(self, cuts: Cuts, files: dict[Index, str], folder: Path) -> None:
        self.cuts, self.files = cuts, files
        weakref.finalize(self, remove_folder, folder)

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
    """Keeps arrays in dask's temporary directory, until it is closed."""

    def __init__(self) -> None:
        parent = temporary_directory()
        self.folder = make_folder(parent.absolute(), "xda-states-", this_process())
        self.close = weakref.finalize(self, remove_folder, self.folder)

    def keep(
        self, arrays: Mapping[Hashable, da.Array], chunkings: Mapping[Hashable, list[Chunks]]
    ) -> dict[Hashable, Kept]:
        """Compute `arrays` together. Each can then be read in any of its `chunkings`."""
        graph, parts = Graph(), {}
        files: dict[Hashable, TaskRef] = {}
        for name, array in arrays.items():
            folder = Path(tempfile.mkdtemp(dir=self.folder))
            cuts = Cuts(array.chunks, _refinement(chunkings[name]), array.dtype)
            blocks, shared = graph.blocks(array), graph.constant("cuts", cuts)
            writes = {i: (shared, blocks(i), i, Lease(folder)) for i in block_indices(array.chunks)}
            files[name] = graph.mapping("files", graph.map("keep", Cuts.write, writes))
            parts[name] = cuts, folder
        written = graph.compute(graph.mapping("kept", files))
        return {name: Kept(cuts, written[name], folder) for name, (cuts, folder) in parts.items()}


def _refinement(chunkings: list[Chunks]) -> Chunks:
    """The chunks that are cut wherever any of `chunkings` is."""
    axes = zip(*map(block_slices, chunkings), strict=True)
    edges = (sorted({0, *(part.stop for parts in axis for part in parts)}) for axis in axes)
    return tuple(tuple(b - a for a, b in itertools.pairwise(axis)) or (0,) for axis in edges)
