"""The state's variables as dask arrays that each stage can read afresh."""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr

from xda.execution.route import Route, Way
from xda.grids.state import State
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

    def passing(self, name: Hashable) -> xr.Variable:
        """A variable for tasks that take a few cells of each block as soon as it is loaded."""
        variable = self.geometry.variables[name]
        return xr.Variable(variable.dims, self.reader(name).as_loaded(), variable.attrs)

    def of_another(self, array: np.ndarray | da.Array, wanted: Chunks | None = None) -> Reader:
        """A new reader of any array, such as one that is no part of the state."""
        if not isinstance(array, da.Array):
            held = da.from_array(array, wanted or -1, name=False)
            return Reader(self.graph, held, held.chunks, held=True)
        stacked = Stacked.behind(array) if self._way is Way.BANDS else None
        direct = stacked.in_chunks(wanted) if wanted and stacked and stacked.is_patchable else None
        held = self._way is Way.WHOLE
        return Reader(self.graph, array, wanted or array.chunks, held=held, direct=direct)

    @property
    def pending(self) -> list[TaskRef]:
        """The tasks that must be done before all variables can be read."""
        return [task for reader in self._readers.values() for task in reader.pending]
