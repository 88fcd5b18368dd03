"""Names of arrays that are distinct, and allowed, as folders on Linux, macOS and Windows."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

from xda.archive.format import METADATA

#: Windows keeps these for devices, whatever extension follows.
_DEVICE = re.compile(r"(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)", re.IGNORECASE)
#: Windows forbids the first, drops the second, and makes short names that end in the third.
_UNSAFE = re.compile(r'[<>:"/\\|?*]|[. ]$|~(?=\d)')
#: In bytes. File systems allow 255, and HFS+ counts those of the decomposed form.
_LONGEST = 240


def require_storable(names: Iterable[object]) -> None:
    """Refuse a name that zarr cannot give an array."""
    for name in names:
        if not isinstance(name, str) or re.search(r"[/\\]|^\.*$|^__|^zarr\.json$", name):
            raise ValueError(f"zarr cannot store a variable called {name!r}. Rename it.")


def portable_names(new: Iterable[str], taken: Iterable[str], dims: Iterable[str]) -> dict[str, str]:
    """The name to store each of `new` under, beside those `taken`. Most keep their own.

    None is given the name of one of `dims`, which would make it that dimension's coordinate.
    """
    used, stored, names = {*map(_folded, taken), _folded(METADATA)}, {}, list(new)
    for name in names:
        if _allowed(name) == name and _folded(name) not in used:
            stored[name] = name
            used.add(_folded(name))
    used |= set(map(_folded, dims))
    for name in names:
        if name not in stored:
            stem = _allowed(name)
            numbered = (f"{stem}_{number}" for number in itertools.count(2))
            choices = itertools.chain([stem], numbered)
            stored[name] = next(one for one in choices if _folded(one) not in used)
            used.add(_folded(stored[name]))
    return stored


def _folded(name: str) -> str:
    """A key that is equal for names that macOS or Windows would take for the same."""
    decomposed = unicodedata.normalize("NFD", name)
    return unicodedata.normalize("NFD", decomposed.casefold().upper().casefold())


def _allowed(name: str) -> str:
    # Control characters are forbidden, and macOS ignores the invisible ones.
    name = "".join("_" if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in name)
    while len(unicodedata.normalize("NFD", name).encode()) > _LONGEST:
        name = name[:-1]
    name = _UNSAFE.sub("_", name)
    # zarr keeps names that begin with two underscores for itself.
    return f"x{name}" if _DEVICE.match(name) or name.startswith("__") else name
