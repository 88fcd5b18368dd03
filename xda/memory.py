"""Knowing what work can fit, before any of it is done."""

import contextlib
from pathlib import Path

import psutil


def require_memory(needed: float, what: str, remedy: str) -> None:
    """`what` would take `needed` bytes."""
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
