"""Letting a worker reuse the memory of its temporary arrays, while it works on an ensemble.

dask starts its workers with a setting under which glibc hands every array above 128 KiB back to
the system when it is freed. Faulting those pages in again made a cycled run a quarter slower.
"""

import ctypes
import os
import sys
import threading
import weakref

#: The options of `mallopt`, with dask's values and with those that glibc comes to by itself.
_TRIM, _MMAP = -1, -3
_DASKS, _USUAL = {_TRIM: 2**16, _MMAP: 2**17}, {_TRIM: 2**26, _MMAP: 2**25}
_lock, _users = threading.RLock(), 0


def reuse_memory_during(user: object) -> None:
    """For as long as `user` exists. A setting that is not dask's own is left as it is."""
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
