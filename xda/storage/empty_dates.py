"""xarray cannot open an empty array of dates in a model's calendar, so its units wait aside."""

from typing import Any

Node = dict[str, Any]
_USUAL = ("standard", "gregorian", "proleptic_gregorian")
_ASIDE = {"units": "xda_units", "calendar": "xda_calendar"}


def set_aside(node: Node) -> Node:
    """An array's metadata, as xarray can open it."""
    calendar = node.get("attributes", {}).get("calendar", _USUAL[0])
    return _renamed(node, _ASIDE) if 0 in node.get("shape", ()) and calendar not in _USUAL else node


def restored(node: Node) -> Node:
    """The inverse."""
    return _renamed(node, {new: old for old, new in _ASIDE.items()})


def _renamed(node: Node, names: dict[str, str]) -> Node:
    return node | {
        "attributes": {names.get(k, k): v for k, v in node.get("attributes", {}).items()}
    }
