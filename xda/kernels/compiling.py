"""How kernels are compiled and cached."""

import gc
import re
import sys
import time
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


@cache
def _checksum(module: str) -> int:
    """The checksum of a module's source, and of every module of kernels which it imports."""
    source = Path(__file__).parent.joinpath(*module.split(".")[2:]).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from (xda\.kernels\.[\w.]+) import", source, re.MULTILINE)
    return zlib.crc32(source + str([_checksum(name.decode()) for name in imported]).encode())


def kernel(function: F) -> F:
    """Compile a function on its first call, release the GIL in it, and cache it on disk."""
    # numba notices a change to a function's own file, but not to the files of what it calls.
    # It names the cache after the function, so a checksum in the name covers them all.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(nogil=True, **_OPTIONS)(function)


def part(function: F) -> F:
    """A function that kernels call, and that makes no array. It compiles in half the time.

    To Python it stays a plain function.
    """
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def _tell() -> None:
    from tqdm import tqdm

    # Clear of any progress bar, and in a notebook not on the error stream, which is shown in red.
    notebook = type(sys.stdout).__module__.startswith("ipykernel")
    notice = "xda is compiling its kernels. They are kept for the next time."
    tqdm.write(notice, file=sys.stdout if notebook else sys.stderr)


class _Compiling(event.Listener):
    """Says once why there is a wait. numba holds a lock while it calls this."""

    #: The seconds of compiling that pass without a word.
    PATIENCE = 1.0

    def __init__(self) -> None:
        self.depth, self.spent, self.since, self.collects, self.told = 0, 0.0, 0.0, False, False

    def on_start(self, started: event.Event) -> None:
        if not self.depth:
            if not started.data["dispatcher"].py_func.__module__.startswith("xda."):
                return
            # The compiler makes objects so fast that looking for garbage takes much of its time.
            self.since, self.collects = time.monotonic(), gc.isenabled()
            gc.disable()
        self.depth += 1
        if not self.told and self.spent + time.monotonic() - self.since > self.PATIENCE:
            self.told = True
            _tell()

    def on_end(self, ended: event.Event) -> None:
        if self.depth == 1:
            self.spent += time.monotonic() - self.since
            if self.collects:
                gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _Compiling())
