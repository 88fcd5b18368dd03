"""What a task returns in place of the values that it wrote to disk."""

import weakref
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dask.typing import Key

from xda.files.scratch import make_folder, remove_folder, this_process

_HELD: weakref.WeakValueDictionary[Path, "SpillFolder"] = weakref.WeakValueDictionary()


class SpillFolder:
    """A temporary folder, which goes when this object does.

    A folder that is made on behalf of another process, its `owner`, is handed over by pickling.
    """

    def __init__(self, path: Path, owner: str, held: bool) -> None:
        self.path, self._owner = path, owner
        self._finalizer = weakref.finalize(self, remove_folder, path) if held else None
        if held:
            _HELD[path] = self

    @classmethod
    def within(cls, parent: Path, owner: str) -> "SpillFolder":
        """Make a new spill folder within `parent`."""
        return cls(make_folder(parent.absolute(), "xda-spill-", owner), owner, True)

    def remove(self) -> None:
        """Remove the folder and its files now."""
        remove_folder(self.path)

    def __reduce__(self) -> tuple[object, ...]:
        if self._finalizer is not None and self._owner != this_process():
            self._finalizer.detach()
        return _arrived, (self.path, self._owner)


def _arrived(path: Path, owner: str) -> SpillFolder:
    return _HELD.get(path) or SpillFolder(path, owner, owner == this_process())


class SpillFile(NamedTuple):
    """A file in a `folder` of this machine, or else one that a cluster's `worker` holds.

    Attributes
    ----------
    writer
        The task that wrote it there, or the one that it is kept for.
    kept
        Whether it outlives its graph, and so cannot be written again.
    """

    name: str
    folder: SpillFolder | None
    worker: str | None = None
    writer: Key | None = None
    kept: bool = False


def read_file(path: Path, offset: int, target: np.ndarray) -> None:
    """Fill `target`, in C order, from a file's bytes at `offset`."""
    buffer = target if target.flags.c_contiguous else np.empty_like(target, order="C")
    try:
        with path.open("rb") as file:
            file.seek(offset)
            count = file.readinto(buffer.reshape(-1).view(np.uint8).data)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"The spill file {path} is missing. Set dask's 'temporary-directory' to a folder that "
            "nothing else clears."
        ) from None
    if count != buffer.nbytes:
        raise OSError(f"The spill file {path} is cut short. Check that its disk is not full.")
    if buffer is not target:
        target[...] = buffer


class MembersLost(OSError):
    """A worker has gone, with members that were computed in an earlier graph."""
