"""How kernels are compiled and cached."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import numba

F = TypeVar("F", bound=Callable[..., object])


@cache
def _checksum(module: str) -> int:
    """Of a module's source, and that of every module of kernels which it imports."""
    source = Path(__file__).parent.joinpath(*module.split(".")[2:]).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from (xda\.kernels\.[\w.]+) import", source, re.MULTILINE)
    return zlib.crc32(source + str([_checksum(name.decode()) for name in imported]).encode())


def kernel(function: F) -> F:
    """Compile a function on its first call, release the GIL in it, and cache it on disk."""
    # numba notices a change to a function's own file, but not to the files of what it calls.
    # It names the cache after the function, so a checksum in the name covers them all.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)
