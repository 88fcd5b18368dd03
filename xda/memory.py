"""Memory: how much there is, how large a block may be, and having glibc reuse what is freed.

The system is slow to give new pages, so freed memory is better kept for the next array.
"""

import contextlib
import ctypes
import itertools
import math
import os
import sys
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a job, called `what`, whose `needed` bytes exceed the machine's memory."""
    if needed > (total := psutil.virtual_memory().total):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and the machine has "
            f"{total / 2**30:.1f} GiB. {remedy}"
        )


def free_memory() -> int:
    """The bytes that this process may still take, also within a batch job or a container."""
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            root, name = Path("/sys/fs/cgroup"), "memory.max"
            if controllers:
                root, name = root / controllers, "memory.limit_in_bytes"
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int((root / folder.relative_to("/") / name).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limits.append(most - process.memory_info().vms)
    return min(limits)


def chunk_bytes() -> int:
    """The size of a large block: dask's ``array.chunk-size``."""
    import dask.config
    from dask.utils import parse_bytes

    return parse_bytes(dask.config.get("array.chunk-size"))


def slab_shape(shape: Sequence[int], itemsize: int) -> list[int]:
    """The shape of the largest contiguous block of a C-ordered array within half `chunk_bytes`."""
    cells = max(chunk_bytes() // 2 // itemsize, 1)
    return [
        max(1, min(size, cells // max(math.prod(shape[axis + 1 :]), 1)))
        for axis, size in enumerate(shape)
    ]


class Buffers:
    """Memory for a series of `count` large arrays, of which each takes over from one that is gone.

    A page that is new to the process costs more than filling it does. After the last array of the
    series, nothing is held.
    """

    def __init__(self, count: int) -> None:
        self._count, self._taken, self._spare = count, itertools.count(1), list[np.ndarray]()

    def __reduce__(self) -> tuple[object, ...]:
        return Buffers, (self._count,)

    def empty(self, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
        """An array whose values are not set."""
        size, spare, raw = math.prod(shape) * dtype.itemsize, self._spare, np.empty(0, np.uint8)
        with contextlib.suppress(IndexError):
            raw = spare.pop()
        raw = raw if len(raw) >= size else np.empty(size, np.uint8)
        # Every view of this array keeps it alive, since its own base is no array.
        flat = np.frombuffer(raw[:size].data, dtype)
        weakref.finalize(flat, spare.append, raw)
        if not next(self._taken) % self._count:
            self._spare = []
        return flat.reshape(shape)


#: The options of `mallopt`, with dask's values and with those that glibc comes to by itself.
_TRIM, _MMAP = -1, -3
_DASKS, _USUAL = {_TRIM: 2**16, _MMAP: 2**17}, {_TRIM: 2**26, _MMAP: 2**25}
_lock, _users = threading.RLock(), 0


def reuse_memory() -> None:
    """Bring glibc to its usual thresholds now, unless the process has chosen its own.

    The thresholds follow the largest block that has been freed. Until then, the 8 MiB that the
    netCDF library takes to open a file are new each time, which is most of what opening costs.
    """
    np.empty(_USUAL[_MMAP] - 2**20, np.uint8)


def reuse_memory_during(user: object) -> None:
    """Suspend dask's malloc thresholds while `user` exists. Thresholds set by others are kept.

    Under dask's thresholds, a worker returns every array above 128 KiB, and a run takes a quarter
    longer.
    """
    chosen = {name: value for name, value in os.environ.items() if name.startswith("MALLOC_")}
    if sys.platform == "linux" and chosen == {"MALLOC_TRIM_THRESHOLD_": str(_DASKS[_TRIM])}:
        library = ctypes.CDLL(None)
        if hasattr(library, "gnu_get_libc_version"):
            _count(library, 1)
            weakref.finalize(user, _count, library, -1)


def _count(library: ctypes.CDLL, more: int) -> None:
    global _users
    with _lock:
        _users += more
        for option, value in (_USUAL if _users else _DASKS).items():
            library.mallopt(option, value)
        if not _users:
            library.malloc_trim(0)
