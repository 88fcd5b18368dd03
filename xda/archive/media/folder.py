"""An archive in a folder. A lock keeps writers apart, and syncs make a commit last."""

import contextlib
import errno
import os
import sys
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from xda.archive.format import METADATA
from xda.archive.location import Location
from xda.archive.media.protocol import PARTIAL, another_writer, concurrently, out_of_sight
from xda.files.locks import InUse, RunLock


class Folder:
    """A `Medium` on a local or mounted file system."""

    writer = ""

    def __init__(self, location: Location, path: Path) -> None:
        self.location, self.path = location, path.resolve()
        self._lock: RunLock | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None}

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def holds_anything(self) -> bool:
        if not self.path.is_dir():
            return self.path.exists()
        return any(not entry.name.endswith(PARTIAL) for entry in self.path.iterdir())

    def acquire(self) -> None:
        for folder in reversed([folder for folder in self.path.parents if not folder.exists()]):
            folder.mkdir(exist_ok=True)
            _sync_folder(folder.parent)
        try:
            self._lock = RunLock(self.path)
        except InUse as error:
            raise another_writer(self.location, str(error)) from None

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def commit(self, root: bytes) -> None:
        if not (self.path / METADATA).exists():
            self.path.mkdir(exist_ok=True)
            _sync_folder(self.path.parent)
        self._replace((METADATA, root))
        _sync_folder(self.path)

    def put(self, contents: Mapping[str, bytes]) -> None:
        if not (self.path / METADATA).exists():
            raise out_of_sight(self.location)
        concurrently(self._replace, contents.items())
        # All the way up, since whoever made a folder may have been killed before syncing it.
        folders = {self.path / parent for key in contents for parent in Path(key).parents}
        concurrently(_sync_folder, folders)

    def _replace(self, item: tuple[str, bytes]) -> None:
        path = self.path / item[0]
        path.parent.mkdir(parents=True, exist_ok=True)
        # Two workers may be given the same chunk, but only the client writes metadata.
        own = "" if path.name == METADATA else f".{uuid.uuid4().hex}"
        unfinished = path.with_name(f"{path.stem}{own}{PARTIAL}")
        try:
            with unfinished.open("wb") as file:
                file.write(item[1])
                file.flush()
                _sync(file.fileno())
            unfinished.replace(path)
        except BaseException:
            unfinished.unlink(missing_ok=True)
            raise

    def sweep(self, prefix: str, is_stale: Callable[[str], bool]) -> None:
        for folder, _, names in os.walk(top := self.path / prefix, topdown=False):
            within = Path(folder).relative_to(self.path)
            # A reader on Windows or NFS can hold a file. The next sweep takes it.
            with contextlib.suppress(OSError):
                for key in filter(is_stale, ((within / name).as_posix() for name in names)):
                    (self.path / key).unlink()
                if Path(folder) != top and is_stale(f"{within.as_posix()}/{METADATA}"):
                    Path(folder).rmdir()


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's cache. Network volumes have only fsync.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(path: Path) -> None:
    """Sync a folder's entries to disk. Windows and some network file systems cannot."""
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            _sync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
                raise
