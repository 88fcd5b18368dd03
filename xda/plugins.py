"""The parts that other packages add by entry points. docs/plugins.md describes each group."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from xda.messages import listing, warn

READERS, PROFILES = "xda.readers", "xda.profiles"
METHODS, STATE_WRITERS = "xda.methods", "xda.state_writers"


@cache
def _entry_points(group: str) -> dict[str, list[EntryPoint]]:
    found: dict[str, list[EntryPoint]] = {}
    for point in entry_points(group=group):
        found.setdefault(point.name, []).append(point)
    return dict(sorted(found.items()))


def names(group: str) -> list[str]:
    """The names of a group's plug-ins, found without importing them."""
    return list(_entry_points(group))


def load(group: str, name: str) -> Any:
    """The object that a plug-in's entry point names."""
    points = _entry_points(group)[name]
    if len({point.value for point in points}) > 1:
        raise ImportError(
            f"The packages {listing(map(_package, points))} each offer {name!r} in {group}. "
            "Uninstall all but one."
        )
    try:
        return points[0].load()
    except Exception as error:
        raise ImportError(
            f"The plug-in {name!r} in {group} cannot be loaded ({type(error).__name__}: {error}). "
            f"Mend or uninstall the package {_package(points[0])!r}."
        ) from error


def load_all(group: str, *methods: str) -> dict[str, Any]:
    """A group's plug-ins by name. One that is broken gets a warning, and stops no other work.

    Each must have the `methods`, and a class that is to have any is made with no arguments.
    """
    found = {}
    for name in names(group):
        try:
            part = load(group, name)
        except ImportError as error:
            warn(f"{error} Until then it is not used.")
            continue
        if lacking := [method for method in methods if not hasattr(part, method)]:
            warn(f"The plug-in {name!r} in {group} lacks {listing(lacking)}, so it is not used.")
        else:
            found[name] = part() if methods and isinstance(part, type) else part
    return found


def _package(point: EntryPoint) -> str:
    return point.module if point.dist is None else point.dist.name
