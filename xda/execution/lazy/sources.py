"""The state's variables as dask arrays that each stage can read afresh."""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xda.grids.state import State
from xda.memory import chunk_bytes
from xda.spill.graph import Chunks, Graph
from xda.spill.rechunk import Reader


class Sources:
    """One `Reader` for each variable, and the graph that they add to."""

    def __init__(self, state: State, graph: Graph | None = None) -> None:
        """A state that belongs to a `graph` is made of reads that are already fresh."""
        self.graph, self.geometry = graph or Graph(), state.geometry
        lazy = (v for v in state.geometry.variables.values() if v.chunks is not None)
        self.small = (
            graph is not None or sum(variable.nbytes for variable in lazy) <= 2 * chunk_bytes()
        )
        self._readers: dict[Hashable, Reader] = {}

    def reader(self, name: Hashable, wanted: Chunks | None = None) -> Reader:
        """The reader of a variable. The first call says which chunks it is wanted in."""
        if name not in self._readers:
            variable = self.geometry.variables[name]
            array = variable.data
            if variable.chunks is None:
                array = da.from_array(variable.values, wanted or -1, name=False)
            small = self.small or variable.chunks is None
            self._readers[name] = Reader(self.graph, array, wanted or array.chunks, small)
        return self._readers[name]

    def fresh(self, name: Hashable) -> xr.Variable:
        """A variable whose blocks no other stage shares."""
        variable = self.geometry.variables[name]
        return xr.Variable(variable.dims, self.reader(name).as_stored(), variable.attrs)

    def passing(self, name: Hashable) -> xr.Variable:
        """A variable for tasks that take a little of each block as it is loaded."""
        variable = self.geometry.variables[name]
        return xr.Variable(variable.dims, self.reader(name).as_loaded(), variable.attrs)

    def of_another(self, array: np.ndarray | da.Array, wanted: Chunks | None = None) -> Reader:
        """The reader of an array that is no part of the state."""
        if not isinstance(array, da.Array):
            held = da.from_array(array, wanted or -1, name=False)
            return Reader(self.graph, held, held.chunks, True)
        return Reader(self.graph, array, wanted or array.chunks, array.nbytes <= chunk_bytes())

    @property
    def pending(self) -> list[TaskRef]:
        """What must be done before all variables can be read."""
        return [task for reader in self._readers.values() for task in reader.pending]
