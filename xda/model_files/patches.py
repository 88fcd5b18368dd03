"""Writing tiles that hold all members straight into the members' copies, which stay open."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import List, TaskRef

from xda.model_files.stored import Region, Stored
from xda.netcdf import NETCDF_LOCK
from xda.spill.graph import Arguments, Graph, block_indices, block_slices

#: Gives the variables of each of a member's files, which are open until the stack closes.
Opener = Callable[[contextlib.ExitStack], list[dict[str, Any]]]


class Patcher:
    """For the threads of one process. Each variable must be stored in its own floating type."""

    def __init__(self, copies: Sequence[Opener], originals: Sequence[Opener]) -> None:
        self._copies, self._originals, self._stack = copies, originals, contextlib.ExitStack()
        self._held: dict[str, list[tuple[int, Stored]]] = {}
        self._changed: set[Stored] = set()

    def work(self, variables: Mapping[str, xr.Variable]) -> Any:
        """Open the copies, and give the array whose tasks write `variables` and close them."""
        with NETCDF_LOCK:
            files = [(n, own) for n, copy in enumerate(self._copies) for own in copy(self._stack)]
            for name in variables:
                self._held[name] = [(n, Stored(own[name])) for n, own in files if name in own]
        graph, written = Graph(), list[TaskRef]()
        shared = graph.constant("patcher", self)
        for name, variable in variables.items():
            array, dims = variable.data, variable.dims[1:]
            blocks, slices = graph.blocks(array), block_slices(array.chunks[1:])
            arguments: Arguments = {}
            for index in block_indices(array.chunks):
                region = {d: axis[i] for d, axis, i in zip(dims, slices, index[1:], strict=True)}
                arguments[index] = shared, name, region, blocks(index)
            written += graph.map("patch", Patcher._write, arguments).values()
        last = graph.map("restart", Patcher._finish, {(0,): (shared, List(*written))})
        return graph.array(last, ((1,),), bool)

    def _write(self, name: str, region: Region, block: np.ndarray) -> None:
        for number, stored in self._held[name]:
            values = xr.Variable(tuple(region), block[number]).set_dims(stored.dims)
            with NETCDF_LOCK:
                if stored.overwrite([region], lambda _: values):  # noqa: B023
                    self._changed.add(stored)

    def _finish(self, _: object) -> np.ndarray:
        for name, held in self._held.items():
            for number, stored in held:
                with NETCDF_LOCK, contextlib.ExitStack() as stack:
                    if stored in self._changed and not stored.is_simple:
                        files = self._originals[number](stack)
                        stored.renew_checksum(Stored(next(f[name] for f in files if name in f)))
        self.close()
        return np.ones(1, bool)

    def close(self) -> None:
        """Close the copies, whether or not all was written."""
        with NETCDF_LOCK:
            self._stack.close()
