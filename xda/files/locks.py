"""Keeping a second run out of a store or a folder, also where the file system has no locks."""

import contextlib
import os
import re
import socket
import tempfile
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path

import filelock
import psutil

from xda.files.scratch import this_process


class InUse(Exception):
    """Another run has the lock. The message is empty, or tells what to do if that run is dead."""


class RunLock:
    """The lock on a path, which is held in a hidden file beside it.

    The system's lock ends with its process. Where there is none, as on some clusters, each run
    leaves a claim that names its machine and process, and goes on only if it sees no other.
    """

    def __init__(self, path: Path) -> None:
        """Take the lock, or raise `InUse`."""
        self._file = path.with_name(f".{path.name}.lock")
        if _has_locks(path.parent):
            # A machine that has no locks on this file system may have left a claim.
            self._refuse_other_claims(None)
            lock = filelock.FileLock(self._file, thread_local=False)
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                raise InUse from None
            self._release = weakref.finalize(self, _in_process, os.getpid(), lock.release)
            return
        claim = path.with_name(f"{self._file.name}.{this_process()}-{uuid.uuid4().hex}")
        # Made before looking, so that of two runs which start together at least one sees the other.
        claim.touch(exist_ok=False)
        self._release = weakref.finalize(self, _in_process, os.getpid(), claim.unlink)
        try:
            self._refuse_other_claims(claim)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        """Let other runs in."""
        self._release()

    def _refuse_other_claims(self, own: Path | None) -> None:
        """Raise `InUse` for a claim, unless its process is known to have ended."""
        pattern = re.compile(re.escape(self._file.name) + r"\.(.+)-(\d+)-[0-9a-f]{32}")
        for claim in self._file.parent.iterdir():
            if claim == own or not (match := pattern.fullmatch(claim.name)):
                continue
            host, process = match[1], int(match[2])
            if host == socket.gethostname() and not psutil.pid_exists(process):
                claim.unlink(missing_ok=True)
                continue
            raise InUse(
                f" It is process {process} on {host}. The file system has no locks, so a run that "
                f"was killed leaves its claim behind. If that one has ended, remove {claim}."
            )


def _in_process(owner: int, release: Callable[[], None]) -> None:
    """Call `release`, unless this is a fork of the process that took the lock."""
    if os.getpid() == owner:
        with contextlib.suppress(FileNotFoundError):
            release()


def _has_locks(folder: Path) -> bool:
    """Whether files in a folder can be locked. Clusters refuse with ENOSYS, ENOLCK and others."""
    if os.name != "posix":
        return True
    import fcntl

    try:
        file = tempfile.TemporaryFile(prefix=".xda-", dir=folder)  # noqa: SIM115
    except OSError:  # Taking the lock will tell why, and name its file.
        return True
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
