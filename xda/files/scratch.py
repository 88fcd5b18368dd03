"""Temporary folders that are removed even if the process that made them is killed."""

import contextlib
import os
import re
import shutil
import socket
import tempfile
from pathlib import Path

import psutil


def this_process() -> str:
    """This host and process id, which mark a temporary folder's owner in its name."""
    return f"{socket.gethostname()}-{os.getpid()}"


def make_folder(parent: Path, prefix: str, owner: str) -> Path:
    """Make a temporary folder in `parent`, and remove any with that prefix whose owner is dead."""
    parent.mkdir(parents=True, exist_ok=True)
    local = re.compile(re.escape(f"{prefix}{socket.gethostname()}-") + r"(\d+)-\w+(\.removed)?")
    for path in parent.iterdir():
        if (match := local.fullmatch(path.name)) and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(path, ignore_errors=True)
    return Path(tempfile.mkdtemp(prefix=f"{prefix}{owner}-", dir=parent))


def remove_folder(path: Path) -> None:
    """Remove a folder, if it is still there."""
    # Renamed first, so that a task which is still running cannot add a file meanwhile.
    with contextlib.suppress(OSError):
        path = path.rename(path.with_name(path.name + ".removed"))
    shutil.rmtree(path, ignore_errors=True)


def temporary_directory() -> Path:
    """The folder for temporary files: dask's ``temporary-directory``, or else the system's."""
    import dask

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
