"""Whether a checkpoint is whole. zarr reads a chunk that is absent as NaN, which means land."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry

#: The codec that ends each chunk in a checksum, of 4 bytes.
CHECKSUM = {"name": "crc32c"}
#: Arrays that always hold a number, besides the members.
_NEVER_BLANK = ("extra mean", "extra root")


def require_whole(
    store: Path, key: str, nodes: Mapping[str, Mapping[str, Any]], groups: Mapping[str, xr.Dataset]
) -> None:
    """Refuse the checkpoint `key` if a chunk of it is absent, of the wrong size, or altered."""
    for label, variable in groups[key].variables.items():
        node = nodes[f"{key}/{label}"]
        shape = node["chunk_grid"]["configuration"]["chunk_shape"]
        summed = CHECKSUM in node["codecs"]
        size = math.prod(shape) * variable.dtype.itemsize + 4 * summed
        for name, region in _chunks(variable, shape):
            if not (file := store / key / str(label) / name).is_file():
                if summed or _had_values(str(label), region, groups):
                    _refuse(store, file, "is missing")
            elif (found := file.stat().st_size) != size:
                _refuse(store, file, f"has {found:,} bytes, and not {size:,}")
            elif summed:
                try:
                    variable.isel(region).compute(scheduler="synchronous")
                except ValueError:
                    _refuse(store, file, "does not match its checksum")


def _chunks(variable: xr.Variable, shape: list[int]) -> Iterator[tuple[str, dict[Any, slice]]]:
    counts = (-(-size // max(step, 1)) for size, step in zip(variable.shape, shape, strict=True))
    for index in itertools.product(*map(range, counts)):
        parts = (slice(i * step, (i + 1) * step) for i, step in zip(index, shape, strict=True))
        yield ".".join(["c", *map(str, index)]), dict(zip(variable.dims, parts, strict=True))


def _had_values(label: str, region: dict[Any, slice], groups: Mapping[str, xr.Dataset]) -> bool:
    """A checkpoint with no checksums omits its blank chunks. The last analysis tells which are."""
    part, _, name = label.partition(" ")
    if part == "extra" or "analysis" not in groups or name not in groups["analysis"]:
        return label in _NEVER_BLANK
    analysis, time = groups["analysis"][name], Geometry(groups["analysis"]).time_dim
    cells = analysis.variable.isel(region | {time: slice(-1, None)}, missing_dims="ignore")
    return analysis.dtype.kind == "f" and bool(np.isfinite(cells).any())


def _refuse(store: Path, file: Path, fault: str) -> NoReturn:
    raise ValueError(
        f"The run in {store} cannot be resumed, because its checkpoint is damaged: "
        f"{file.relative_to(store)} {fault}. Restore that file from a copy, or start a new run "
        "in another store from this one's last analysis."
    )
