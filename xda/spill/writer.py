"""Files through which tasks hand each other more than fits in memory, under any scheduler.

Each is written on the machine that runs its task. Under a local scheduler it lasts as long as
any `SpillFile` of its folder does. On a cluster, see `xda.spill.cluster`.
"""

import copy
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from dask.typing import Key

from xda.files.scratch import temporary_directory, this_process
from xda.spill.cluster import WorkerSpills, current_task
from xda.spill.files import SpillFile, SpillFolder, read_file

#: An array to fill, from an offset in a file.
Stretch = tuple[SpillFile | np.ndarray, int, np.ndarray]
_LOCK = threading.Lock()


class SpillWriter:
    """Writes spill files for the tasks of one graph, of which it is a constant.

    One task must take the results of all that write, and each reader must depend on that one
    itself.
    """

    def __init__(self, kept_for: Key | None = None, within: Path | None = None) -> None:
        """Make a writer. On a cluster, files `kept_for` a future's key outlive the graph.

        Elsewhere they go `within` a folder, if one is given.
        """
        _CLEAR_ON_FAILURE.register()
        asked = dask.config.get("temporary-directory", None)
        self._asked: Path | None = Path(asked).absolute() if asked else None
        self._kept_for, self._within, self._owner = kept_for, within, this_process()
        self._built_in, self._closed = current_task(), False
        self._folder: Callable[[], SpillFolder | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_folder": None}

    def put(self, arrays: Iterable[np.ndarray]) -> SpillFile:
        """Write arrays to a new file, one after the other and each in C order."""
        # A graph that runs within the task that built it is on a local scheduler.
        worker_spills = None if current_task() == self._built_in else WorkerSpills.here()
        folder = self._own_folder() if worker_spills is None else worker_spills.folder(self._asked)
        path = _write(arrays, folder.path)
        if worker_spills is None:
            return SpillFile(path.name, folder)
        return worker_spills.add(path, folder, self._kept_for)

    def _own_folder(self) -> SpillFolder:
        with _LOCK:
            if self._closed:
                raise RuntimeError("The computation has already failed.")
            if (folder := self._folder and self._folder()) is None:
                parent = self._within or self._asked or temporary_directory()
                folder = SpillFolder.within(parent, self._owner)
                self._folder = weakref.ref(folder)
            return folder

    def close(self) -> None:
        """Remove what was written in this process, and take no more."""
        with _LOCK:
            self._closed = True
            folder = self._folder and self._folder()
        if folder is not None:
            folder.remove()


class MemoryWriter:
    """Stands in for a `SpillWriter` where the arrays are so small that a task may return them."""

    def put(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        """The bytes that a file would hold."""
        return np.concatenate([np.empty(0, np.uint8), *map(_as_bytes, arrays)])


def _as_bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def _write(arrays: Iterable[np.ndarray], folder: Path) -> Path:
    name = None
    try:
        descriptor, name = tempfile.mkstemp(dir=folder)
        with os.fdopen(descriptor, "wb") as file:
            for array in arrays:
                file.write(_as_bytes(array).data)
    except OSError as error:
        if name is not None:
            Path(name).unlink(missing_ok=True)
        raise OSError(
            error.errno,
            f"{error.strerror} while spilling the ensemble to {folder.parent}. Set dask's "
            "'temporary-directory' to a disk with room for one uncompressed copy of it",
        ) from None
    return Path(name)


def read(wanted: Sequence[Stretch]) -> None:
    """Fill arrays from files, wherever those are."""
    on_workers = []
    for file, offset, target in wanted:
        if isinstance(file, np.ndarray):
            stretch = file[offset : offset + target.nbytes]
            target[...] = stretch.view(target.dtype).reshape(target.shape)
        elif file.folder is None:
            on_workers.append((file, offset, target))
        else:
            read_file(file.folder.path / file.name, offset, target)
    if on_workers:
        if (worker_spills := WorkerSpills.here()) is None:
            raise RuntimeError(
                "These members are held by the workers of a cluster, but a task that is not on it "
                "asked for them. Keep to one dask scheduler throughout a run."
            )
        worker_spills.read(on_workers)


def _start(graph: object, state: dict[str, Any]) -> None:
    """Give a computation writers of its own, so that its failure harms no other."""
    own = {key: copy.copy(v) for key, v in state["cache"].items() if isinstance(v, SpillWriter)}
    state["cache"].update(own)
    state["xda-writers"] = list(own.values())


def _finish(graph: object, state: dict[str, Any], failed: bool) -> None:
    """Remove a failed computation's files, which a notebook's traceback would keep alive."""
    for spill_writer in state.get("xda-writers", ()) if failed else ():
        spill_writer.close()


_CLEAR_ON_FAILURE = Callback(start_state=_start, finish=_finish)
