"""Single objects on any of fsspec's file systems, and on that in memory."""

import contextlib
import hashlib
import threading
import uuid

from fsspec import AbstractFileSystem

from xda.archive.media.protocol import PARTIAL

#: Besides an object's version, a change may expect that there is no object, or nothing at all.
ABSENT, ANYTHING = "absent", "anything"
#: These have no folders, and an object appears whole. On others, a file is renamed into place.
_WHOLE = {"memory", "gs", "gcs", "az", "abfs", "abfss", "oss"}


class Objects:
    """The objects under one path. This base class has no conditional writes, and ignores them."""

    def __init__(self, fs: AbstractFileSystem, path: str) -> None:
        self.fs, self.path = fs, path.rstrip("/")

    def _at(self, key: str) -> str:
        return f"{self.path}/{key}" if self.path else key

    def greet(self) -> None:
        """Fail soon, if the server cannot be used."""

    def read(self, key: str) -> bytes | None:
        """The contents, or None if there is no such object."""
        self.fs.invalidate_cache()
        try:
            return bytes(self.fs.cat_file(self._at(key)))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def version(self, key: str) -> str:
        """An object's version: text that changes whenever its contents do."""
        return _version(self.read(key))

    def versions(self, prefix: str, most: int | None = None) -> dict[str, str]:
        """The keys under `prefix`, each with what its removal is to expect.

        An object at the path itself has the empty key. The listing may end after `most` keys.
        """
        self.fs.invalidate_cache()
        found = (name.lstrip("/") for name in self.fs.find(self._at(prefix).rstrip("/")))
        top = self._at("").lstrip("/")
        return {name[len(top) :]: ANYTHING for name in found if f"{name}/".startswith(top)}

    def write(self, key: str, contents: bytes, expected: str) -> str | None:
        """Write an object and return its version, or None if it was not as `expected`."""
        path = self._at(key)
        if protocols(self.fs) & _WHOLE:
            self.fs.pipe_file(path, contents)
        else:
            self.fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self.fs.pipe_file(unfinished := f"{path}.{uuid.uuid4().hex}{PARTIAL}", contents)
            self.fs.mv(unfinished, path)
        return _version(contents)

    def remove(self, key: str, expected: str) -> None:
        """Remove an object, if it is as `expected`."""
        with contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self._at(key))
        if protocols(self.fs) & _WHOLE:
            return
        # Otherwise each checkpoint would leave its folders. Another thread may get there first.
        with contextlib.suppress(OSError):
            while (key := key.rpartition("/")[0]) and not self.fs.ls(self._at(key)):
                self.fs.rmdir(self._at(key))


class MemoryObjects(Objects):
    """Objects in memory. Only this process sees them, so a lock gives conditional writes."""

    _lock = threading.RLock()

    def read(self, key: str) -> bytes | None:
        with self._lock:
            return super().read(key)

    def versions(self, prefix: str, most: int | None = None) -> dict[str, str]:
        with self._lock:
            return {key: self.version(key) for key in super().versions(prefix)}

    def write(self, key: str, contents: bytes, expected: str) -> str | None:
        with self._lock:
            allowed = expected in (ANYTHING, self.version(key))
            return super().write(key, contents, expected) if allowed else None

    def remove(self, key: str, expected: str) -> None:
        with self._lock:
            if expected in (ANYTHING, self.version(key)):
                super().remove(key, expected)


def protocols(fs: AbstractFileSystem) -> set[str]:
    """The names that a file system has in URLs."""
    return {fs.protocol} if isinstance(fs.protocol, str) else set(fs.protocol)


def _version(contents: bytes | None) -> str:
    return ABSENT if contents is None else hashlib.sha256(contents).hexdigest()
