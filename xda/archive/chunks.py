"""Writing parts of an archive's arrays, from the client or from dask's workers."""

import itertools
import json
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.buffer import default_buffer_prototype

from xda.archive.media.protocol import Medium, concurrently
from xda.threads import available_threads

#: Chunks are read or written so many bytes at a time.
BATCH_BYTES = 2**27
#: Begins a frame that every zstd decoder skips (RFC 8878, section 3.1.2).
_SKIPPABLE = 0x184D2A50

Node = Mapping[str, Any]
Slices = tuple[slice, ...]


class Rows(NamedTuple):
    """The end of the array `key`, from row `first` on. Without `values`, they are blank."""

    key: str
    node: Node
    first: int
    values: Any


class _Chunk(NamedTuple):
    """The part of one chunk that `values` fill."""

    key: str
    node: Node
    position: tuple[int, ...]
    region: Slices
    values: np.ndarray | None


def write_rows(medium: Medium, arrays: Sequence[Rows]) -> None:
    """Write every chunk that the rows touch. Those on dask are computed together."""
    chunks: list[_Chunk] = []
    sources, targets, regions = [], [], []
    for key, node, first, values in arrays:
        shape, steps = node["shape"], chunk_shape(node)
        region = tuple(slice(0 if axis else first, size) for axis, size in enumerate(shape))
        if hasattr(values, "dask"):
            # No two tasks may share a chunk.
            cuts = (_cuts(part, step) for part, step in zip(region, steps, strict=True))
            sizes = tuple(tuple(cut.stop - cut.start for cut in axis) or (0,) for axis in cuts)
            sources.append(values.rechunk(sizes))
            targets.append(_Target(medium, key, node))
            regions.append(region)
        else:
            chunks += _chunks(key, node, region, values)
    _write(medium, chunks)
    if sources:
        import dask.array as da
        import dask.config

        # Each task waits for its chunk to reach the disk, and meanwhile another can use its core.
        threads = dask.config.get("num_workers", None) or available_threads() + 1
        with dask.config.set(num_workers=threads):
            da.store(sources, targets, lock=False, regions=regions)  # type: ignore[arg-type]


def chunk_shape(node: Node) -> list[int]:
    """The shape of the chunks, from an array's metadata."""
    return list(node["chunk_grid"]["configuration"]["chunk_shape"])


def signed(contents: bytes, node: Node, writer: str) -> bytes:
    """A chunk that differs from any other writer's, and so has another ETag, whatever it holds."""
    if not writer or node["codecs"][-1]["name"] != "zstd":
        return contents
    return contents + struct.pack("<II", _SKIPPABLE, len(writer)) + writer.encode()


def signed_metadata(node: Node, writer: str) -> bytes:
    """An array's metadata as bytes, signed with the writer in the white space after the JSON."""
    bits = f"{int(writer, 16):b}" if writer else ""
    return (json.dumps(node) + bits.replace("0", " ").replace("1", "\t")).encode()


class _Target:
    """What dask stores an array's blocks in."""

    def __init__(self, medium: Medium, key: str, node: Node) -> None:
        self.medium, self.key, self.node = medium, key, node

    def __setitem__(self, region: Slices, values: np.ndarray) -> None:
        _write(self.medium, list(_chunks(self.key, self.node, region, values)))


def _cuts(part: slice, step: int) -> list[slice]:
    edges = [part.start, *range((part.start // step + 1) * step, part.stop, step), part.stop]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges) if start < stop]


def _chunks(key: str, node: Node, region: Slices, values: Any) -> Iterator[_Chunk]:
    steps = chunk_shape(node)
    for cut in itertools.product(*map(_cuts, region, steps)):
        index = tuple(part.start // step for part, step in zip(cut, steps, strict=True))
        pairs = zip(cut, region, strict=True)
        within = (slice(part.start - of.start, part.stop - of.start) for part, of in pairs)
        yield _Chunk(key, node, index, cut, None if values is None else values[(*within, ...)])


def _write(medium: Medium, chunks: list[_Chunk]) -> None:
    batch, size = [], 0
    for chunk in chunks:
        batch.append(chunk)
        itemsize = 8 if chunk.values is None else chunk.values.itemsize
        size += math.prod(chunk_shape(chunk.node)) * itemsize
        if size >= BATCH_BYTES or chunk is chunks[-1]:
            medium.put(dict(concurrently(lambda one: _encode(medium, one), batch)))
            batch, size = [], 0


def _encode(medium: Medium, chunk: _Chunk) -> tuple[str, bytes]:
    """Encode a chunk as (key, bytes). Earlier rows are kept, but not what a stopped run left."""
    held: dict[str, Buffer] = {}
    place = zarr.storage.StorePath(zarr.storage.MemoryStore(held))
    # A blank chunk is written too: it must replace a leftover, and one that is absent is lost.
    config = {"write_empty_chunks": True}
    array = zarr.Array(zarr.AsyncArray(dict(chunk.node), place, config))  # type: ignore[call-overload]
    name = array.metadata.encode_chunk_key(chunk.position)
    key = f"{chunk.key}/{name}"
    shared = chunk.region and chunk.region[0].start % array.chunks[0]
    if shared and (earlier := medium.read(key)) is not None:
        held[name] = default_buffer_prototype().buffer.from_bytes(earlier)
    array[chunk.region] = array.fill_value if chunk.values is None else chunk.values
    return key, signed(held.pop(name).to_bytes(), chunk.node, medium.writer)
