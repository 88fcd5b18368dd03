"""Have glibc keep freed memory for the next array, since the system is slow to give new pages."""

import ctypes
import os
import sys
import threading
import weakref

import numpy as np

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
