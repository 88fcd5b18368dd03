"""A doubt about the data, and what would settle it."""

import shlex
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from xda.messages import by_front_end, listing, warn

#: How to give the file of a grid, in Python and on the command line.
GRID_FILE = "ds = xda.label(ds, grid='GRID.nc')", "--grid GRID.nc"


class Doubt(NamedTuple):
    """A possible problem with the data, and any one-line remedy in `python` and for a `shell`."""

    text: str
    python: str = ""
    shell: str = ""


def relabel(text: str, *names: Hashable, **attributes: str) -> Doubt:
    """A doubt whose remedy is to set some attributes of the variables `names`."""
    given = ", ".join(f"{key}={value!r}" for key, value in attributes.items())
    edits = (f"{key},{name},o,c,{value}" for name in names for key, value in attributes.items())
    return Doubt(
        text,
        "; ".join(f"ds[{name!r}].attrs.update({given})" for name in names),
        f"ncatted {' '.join(f'-a {shlex.quote(edit)}' for edit in edits)} FILE",
    )


def named(names: Iterable[Hashable], verb: str, plural: str) -> str:
    """Join names to a verb that agrees with them, as in "'u' has" or "'u', 'v' have"."""
    names = list(names)
    return f"{listing(names, 8)} {verb if len(names) == 1 else plural}"


def raise_doubt(doubt: Doubt | None) -> None:
    """Warn of a doubt, if there is one, with its remedy."""
    if doubt is not None:
        remedy = by_front_end(python=doubt.python, command=doubt.shell)
        warn(f"{doubt.text} To settle it: {remedy}" if remedy else doubt.text)
