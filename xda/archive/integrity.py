"""Whether a checkpoint is whole. zarr reads a chunk that is absent as NaN, which means land."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr

from xda.archive.chunks import BATCH_BYTES, chunk_shape
from xda.archive.format import CHECKSUM, RENAMED
from xda.archive.media.protocol import Medium, concurrently
from xda.grids.detect.layout import Geometry

#: Arrays that always hold a number, besides the members.
_NEVER_BLANK = ("extra mean", "extra root")
#: The CRC-32C of any bytes that end in their own.
_RESIDUE = 0x48674BC7


def find_damage(
    medium: Medium, checkpoint: str, root: Mapping[str, Any], groups: Mapping[str, xr.Dataset]
) -> str | None:
    """The first chunk of a checkpoint that is absent, of the wrong size or altered, and how."""
    nodes, renamed = root["consolidated_metadata"]["metadata"], root["attributes"].get(RENAMED, {})
    chunks = []
    for key in nodes:
        if key.startswith(f"{checkpoint}/"):
            label = renamed.get(key, key.rpartition("/")[2])
            variable = groups[checkpoint].variables[label]
            chunks += [(key, label, *one) for one in _chunks(variable, chunk_shape(nodes[key]))]

    def fault(chunk: tuple[str, str, str, dict[Any, slice]]) -> str | None:
        key, label, name, region = chunk
        summed, found = CHECKSUM in nodes[key]["codecs"], medium.read(file := f"{key}/{name}")
        itemsize = np.dtype(nodes[key]["data_type"]).itemsize
        size = math.prod(chunk_shape(nodes[key])) * itemsize + 4 * summed
        if found is None:
            return f"{file} is missing" if summed or _had_values(label, region, groups) else None
        if len(found) != size:
            return f"{file} has {len(found):,} bytes, and not {size:,}"
        if summed and google_crc32c.value(found) != _RESIDUE:
            return f"{file} does not match its checksum"
        return None

    cells = max((math.prod(chunk_shape(nodes[chunk[0]])) for chunk in chunks), default=1)
    at_once = max(1, BATCH_BYTES // (8 * cells))
    for first in range(0, len(chunks), at_once):
        if faults := list(filter(None, concurrently(fault, chunks[first : first + at_once]))):
            return faults[0]
    return None


def _chunks(variable: xr.Variable, shape: list[int]) -> Iterator[tuple[str, dict[Any, slice]]]:
    counts = (-(-size // max(step, 1)) for size, step in zip(variable.shape, shape, strict=True))
    for index in itertools.product(*map(range, counts)):
        parts = (slice(i * step, (i + 1) * step) for i, step in zip(index, shape, strict=True))
        yield ".".join(["c", *map(str, index)]), dict(zip(variable.dims, parts, strict=True))


def _had_values(label: str, region: dict[Any, slice], groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether an absent chunk held values, as the last analysis tells.

    A checkpoint with no checksums omits its blank chunks.
    """
    part, _, name = label.partition(" ")
    if part == "extra" or "analysis" not in groups or name not in groups["analysis"]:
        return label in _NEVER_BLANK
    analysis, time = groups["analysis"][name], Geometry(groups["analysis"]).time_dim
    cells = analysis.variable.isel(region | {time: slice(-1, None)}, missing_dims="ignore")
    return analysis.dtype.kind == "f" and bool(np.isfinite(cells).any())
