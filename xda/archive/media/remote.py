"""An archive on an object store, where conditional writes take the place of a lock.

The root names its writer, and is only ever replaced on condition that it is as last seen. Any other
change expects a version that was seen while the root still named this writer. Once a successor
has written an object, no request of an earlier writer matches it, however long that was delayed.
"""

import json
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from xda.archive.format import METADATA, WRITER
from xda.archive.location import Location, explained
from xda.archive.media.objects import ABSENT, ANYTHING, Objects
from xda.archive.media.protocol import PARTIAL, another_writer, concurrently, out_of_sight
from xda.messages import warn

#: Each of an earlier writer's last requests can get in the way once.
_ATTEMPTS = 8


class Remote:
    """A `Medium` on a file system of fsspec's."""

    def __init__(self, location: Location, objects: Objects) -> None:
        self.location, self._objects, self.writer = location, objects, uuid.uuid4().hex[:16]
        self._root, self._owned = ABSENT, False
        self._guards_writes = self._guards_removals = False
        #: The versions of what was written since the last commit, and in the one before.
        self._recent: dict[str, str] = {}
        self._earlier: dict[str, str] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_recent": {}, "_earlier": {}}

    def read(self, key: str) -> bytes | None:
        with explained(self.location):
            return self._objects.read(key)

    def _version(self, key: str) -> str:
        with explained(self.location):
            return self._objects.version(key)

    def holds_anything(self) -> bool:
        if self._version(METADATA) != ABSENT:
            return True
        with explained(self.location):
            return any(not key.endswith(PARTIAL) for key in self._objects.versions("", 100))

    def acquire(self) -> None:
        # Before the root is read, so that no commit that this writer has not seen is replaced.
        self._root = self._version(METADATA)

    def release(self) -> None:
        """Do nothing: no lock is held, which is why a killed writer is in nobody's way."""

    def confirm(self) -> None:
        """Stop, unless the root is this writer's or, before that, as it was found."""
        if (version := self._version(METADATA)) == self._root:
            return
        if (root := self.read(METADATA)) is None:
            raise out_of_sight(self.location)
        if json.loads(root).get("attributes", {}).get(WRITER) == self.writer:
            # A commit went through, though its answer was lost.
            self._root = version
        elif self._owned:
            raise ValueError(
                f"Another run is writing to {self.location}, and has taken it over from this one, "
                "which stops here. What this one committed was handed over whole. To run both, "
                "give each its own store."
            )
        else:
            raise another_writer(self.location)

    def commit(self, root: bytes) -> None:
        if not self._owned:
            self._try_conditions()
        if not self._guards_writes:
            self.confirm()
        for _ in range(_ATTEMPTS):
            if (version := self._write(METADATA, root, self._root)) is not None:
                self._root, self._owned = version, True
                self._earlier, self._recent = self._recent, {}
                return
            self.confirm()
        raise self._contested(METADATA)

    def put(self, contents: Mapping[str, bytes]) -> None:
        self.confirm()
        concurrently(self._put, contents.items())

    def _put(self, item: tuple[str, bytes]) -> None:
        key, contents = item
        expected = self._recent.get(key) or self._earlier.get(key, ABSENT)
        for _ in range(_ATTEMPTS):
            if (version := self._write(key, contents, expected)) is not None:
                self._recent[key] = version
                return
            # In this order, the version cannot be that of a successor's object.
            expected = self._version(key)
            self.confirm()
        raise self._contested(key)

    def _write(self, key: str, contents: bytes, expected: str) -> str | None:
        with explained(self.location):
            return self._objects.write(key, contents, expected if self._guards_writes else ANYTHING)

    def sweep(self, prefix: str, is_stale: Callable[[str], bool]) -> None:
        with explained(self.location):
            found = self._objects.versions(prefix)
        stale = list(filter(is_stale, found))
        if not stale:
            return
        # After the listing, so that nothing in it is a successor's.
        self.confirm()
        # Checkpoints need no condition, because no two writers give theirs the same name.
        if not prefix and self._guards_writes and not self._guards_removals:
            warn(
                f"The store {self.location} has no conditional removal, so a run that starts "
                "there while this one clears it could lose chunks. Start no other until this one "
                "has completed a cycle."
            )
        expected = found if self._guards_removals else dict.fromkeys(stale, ANYTHING)
        with explained(self.location):
            concurrently(lambda key: self._objects.remove(key, expected[key]), stale)

    def _try_conditions(self) -> None:
        """Test whether conditions are enforced. Servers that lack them mostly ignore them."""
        objects, key = self._objects, f"{self.writer}{PARTIAL}"
        with explained(self.location):
            old = objects.write(key, b"old", ANYTHING) or ABSENT
            self._guards_writes = (
                objects.write(key, b"new", old) is not None
                and objects.write(key, b"late", old) is None
                and objects.write(key, b"late", ABSENT) is None
            )
            objects.remove(key, old)
            kept = objects.version(key)
            if self._guards_writes and kept != ABSENT:
                objects.remove(key, kept)
                self._guards_removals = objects.version(key) == ABSENT
            objects.remove(key, ANYTHING)
        if not self._guards_writes:
            warn(
                f"The store {self.location} has no conditional write that xda can use, so two "
                "runs that write there at once could damage the archive. Make sure that only one "
                "does, or use a folder, or S3 on a server that enforces If-Match."
            )

    def _contested(self, key: str) -> OSError:
        return OSError(
            f"The store {self.location} declined {_ATTEMPTS} times to replace {key}, which "
            "something else keeps changing. Stop whatever writes there, and give resume=True."
        )
