"""What the archive's format fixes in its metadata. docs/archive.md describes the format."""

from typing import Any

#: The latest format. An archive has the earliest one that can describe it.
FORMAT = 2
METADATA = "zarr.json"
#: The root's attributes that format 2 adds.
RENAMED, WRITER = "xda_names", "xda_writer"
#: The root's attribute that marks a calibration, two of its groups, and their first dimension.
CALIBRATION, PARAMETERS, PREDICTED, ITERATION = (
    "xda_calibration",
    "parameters",
    "predicted",
    "iteration",
)
#: The codec that ends each chunk in a checksum, of 4 bytes.
CHECKSUM = {"name": "crc32c"}


Node = dict[str, Any]
_USUAL = ("standard", "gregorian", "proleptic_gregorian")
_ASIDE = {"units": "xda_units", "calendar": "xda_calendar"}


def set_aside(node: Node) -> Node:
    """An array's metadata, hiding an empty array's unusual calendar so that xarray opens it."""
    calendar = node.get("attributes", {}).get("calendar", _USUAL[0])
    return _renamed(node, _ASIDE) if 0 in node.get("shape", ()) and calendar not in _USUAL else node


def restored(node: Node) -> Node:
    """An array's metadata, with the attributes that `set_aside` hid put back."""
    return _renamed(node, {new: old for old, new in _ASIDE.items()})


def _renamed(node: Node, names: dict[str, str]) -> Node:
    return node | {
        "attributes": {names.get(k, k): v for k, v in node.get("attributes", {}).items()}
    }


#: The attribute that names the levels of each stacked dimension, which zarr holds one by one.
STACKED = "xda_stacked"
