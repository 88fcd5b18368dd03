"""One commit of an archive, as a zarr store in which every array has the user's name."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import MemoryStore

from xda.archive.format import CHECKSUM, METADATA, RENAMED, set_aside
from xda.archive.media.protocol import Medium
from xda.run_names import CHECKPOINT


class Snapshot(Store):
    """A read-only store, fixed by one commit's consolidated metadata, whatever follows it."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, medium: Medium, root: dict[str, Any]) -> None:
        super().__init__(read_only=True)
        renamed, inline = root["attributes"].get(RENAMED, {}), root["consolidated_metadata"]
        shown = {key: f"{key.rpartition('/')[0]}/{name}" for key, name in renamed.items()}
        nodes = {shown.get(key, key): set_aside(node) for key, node in inline["metadata"].items()}
        self.medium, self._stored = medium, {path: key for key, path in shown.items()}
        self._root = json.dumps(root | {"consolidated_metadata": inline | {"metadata": nodes}})
        self._whole = {path for path, node in nodes.items() if CHECKSUM in node.get("codecs", ())}

    def __eq__(self, other: object) -> bool:
        return other is self

    def __repr__(self) -> str:
        return str(self.medium.location)

    def _read(self, key: str) -> bytes | None:
        if key == METADATA:
            return self._root.encode()
        parts = key.split("/")
        depth = 3 if parts[0] == CHECKPOINT else 2
        array = "/".join(parts[:depth])
        stored = "/".join([self._stored.get(array, array), *parts[depth:]])
        found = self.medium.read(stored)
        if found is None and parts[0] == CHECKPOINT and array in self._whole:
            raise FileNotFoundError(
                f"The checkpoint of {self.medium.location} lacks {stored}. If the run has gone "
                "on since it was opened, open it again. Otherwise restore that file from a copy."
            )
        return found

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if (found := await asyncio.to_thread(self._read, key)) is None:
            return None
        whole = MemoryStore({key: prototype.buffer.from_bytes(found)})
        return await whole.get(key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self._read, key) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        raise TypeError("A snapshot is not listed. Open it with its consolidated metadata.")

    list_prefix = list_dir

    def list(self) -> AsyncIterator[str]:
        return self.list_dir("")
