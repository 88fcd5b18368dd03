"""The state's variables as dask arrays that each stage can read afresh."""

import itertools
import math
from collections.abc import Hashable
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xda.execution.route import Route, Way
from xda.grids.state import State
from xda.memory import Buffers, chunk_bytes
from xda.model_files.stacked import Stacked
from xda.spill.graph import Chunks, Graph, TaskRef
from xda.spill.rechunk import Reader


class Sources:
    """One `Reader` for each variable, and the graph that they add to."""

    def __init__(self, state: State, graph: Graph, route: Route) -> None:
        self.graph, self.geometry, self._way = graph, state.geometry, route.way
        self._readers: dict[Hashable, Reader] = {}

    def reader(self, name: Hashable, wanted: Chunks | None = None) -> Reader:
        """The reader of a variable. The first call says which chunks it is wanted in."""
        if name not in self._readers:
            self._readers[name] = self.of_another(self.geometry.variables[name].data, wanted)
        return self._readers[name]

    def fresh(self, name: Hashable) -> xr.Variable:
        """A variable whose blocks no other stage shares."""
        variable = self.geometry.variables[name]
        return xr.Variable(variable.dims, self.reader(name).as_stored(), variable.attrs)

    def passing(self, name: Hashable, cells: tuple[int, int]) -> xr.Variable:
        """A variable for tasks that take a few cells of each block as soon as it is loaded.

        Those lie between two `cells`, given as flat indices in a member. Members' own files are
        then read only there, as on one level for observations at the surface.
        """
        variable, reader = self.geometry.variables[name], self.reader(name)
        if reader.reads_again and (stacked := Stacked.behind(variable.data)) is not None:
            array = stacked.in_chunks(_cut_at(variable.data, *cells))
        else:
            array = reader.as_loaded()
        return xr.Variable(variable.dims, array, variable.attrs)

    def of_another(self, array: np.ndarray | da.Array, wanted: Chunks | None = None) -> Reader:
        """A new reader of any array, such as one that is no part of the state."""
        if not isinstance(array, da.Array):
            held = da.from_array(array, wanted or -1, name=False)
            return Reader(self.graph, held, held.chunks, held=True)
        stacked = Stacked.behind(array) if self._way is Way.BANDS else None
        direct = None
        if wanted and stacked:
            direct = partial(stacked.read_band, Buffers(math.prod(map(len, wanted))))
        held = self._way is Way.WHOLE
        return Reader(self.graph, array, wanted or array.chunks, held=held, direct=direct)

    @property
    def pending(self) -> list[TaskRef]:
        """The tasks that must be done before all variables can be read."""
        return [task for reader in self._readers.values() for task in reader.pending]


def _cut_at(array: da.Array, first: int, last: int) -> Chunks:
    """The chunks of an array (member, ...), cut before and after some cells of a member.

    Where that leaves little to read, several members share a block.
    """
    chunks, shape = array.chunks, array.shape
    if (axis := next((n for n in range(1, len(shape)) if shape[n] > 1), None)) is None:
        return chunks
    step = math.prod(shape[axis + 1 :])
    start, stop = first // step, last // step + 1
    edges = sorted({0, *itertools.accumulate(chunks[axis]), start, stop})
    batch = max(chunk_bytes() // 16 // ((stop - start) * step * array.itemsize), 1)
    (members,) = da.core.normalize_chunks(batch, shape[:1])
    return members, *chunks[1:axis], tuple(np.diff(edges).tolist()), *chunks[axis + 1 :]
