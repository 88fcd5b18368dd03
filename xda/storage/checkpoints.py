"""Telling whether a checkpoint is whole. zarr would read a lost chunk as NaN, which is land."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xda.storage.names import CHECKPOINT

#: An attribute of a checkpoint's group: how many files each array has. Blank chunks have none.
CHUNK_COUNTS = "xda_chunks"


def chunk_files(array: Path) -> list[Path]:
    """The chunks that an array of a checkpoint has on disk."""
    return [*array.glob("c"), *(file for file in array.glob("c.*") if file.suffix[1:].isdigit())]


def damage(store: Path, nodes: Mapping[str, Mapping[str, Any]]) -> str | None:
    """What is wrong with the checkpoint that the consolidated metadata `nodes` describes."""
    for key, node in nodes.items():
        if not key.startswith(f"{CHECKPOINT}/") or node["node_type"] != "array":
            continue
        group, _, label = key.rpartition("/")
        files = chunk_files(store / key)
        written = nodes[group]["attributes"].get(CHUNK_COUNTS, {}).get(label, len(files))
        cells = math.prod(node["chunk_grid"]["configuration"]["chunk_shape"])
        size = cells * np.dtype(node["data_type"]).itemsize
        if lost := written - sum(file.stat().st_size == size for file in files):
            return (
                f"The checkpoint of {store} is damaged: {lost} of the {written} chunks of "
                f"{label!r} are lost or cut short. Copy the archive again, or start a new run "
                "from its last analysis."
            )
    return None
