"""How much memory there is, and how large a block of an array may be."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path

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
