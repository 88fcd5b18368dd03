"""The profiles of xda and of plug-ins, and finding the one for some files."""

import glob
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cache
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda import plugins
from xda.files import PathLike, existing
from xda.messages import keyword, listing, suggestion, warn
from xda.model_files.profiles.schema import Names, Profile, When, parse_profile

ProfileLike = PathLike | Mapping[str, Any]

_FOLDER = Path(__file__).parent / "data"
#: The profile of files that are taken as they are.
PLAIN = Profile(name="none")


@cache
def built_in() -> dict[str, Profile]:
    """All installed profiles by name: those of plug-ins, and those that come with xda."""
    added = {}
    for name in plugins.names(plugins.PROFILES):
        if (first := _installed_name(name)) != name or name in (*_own_files(), PLAIN.name):
            warn(
                f"The plug-in {name!r} in {plugins.PROFILES} has the name of the profile "
                f"{first!r}, so it is not used. Rename its entry point."
            )
            continue
        try:
            added[name] = _installed(name)
        except (ImportError, ValueError) as error:
            warn(f"{error} Until then it is not used.")
    # xda's own come last, so that they prevail wherever profiles are indexed by a shared key.
    return added | {name: _installed(name) for name in _own_files()}


def own_names() -> list[str]:
    """The names of the profiles that come with xda."""
    return list(_own_files())


def _own_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def _installed_name(name: str) -> str | None:
    """The name of an installed profile, given in any case. None if there is no such profile."""
    names = (*_own_files(), PLAIN.name, *plugins.names(plugins.PROFILES))
    return next((one for one in names if one.lower() == name.lower()), None)


def _installed(name: str) -> Profile:
    if path := _own_files().get(name):
        return _load(path)
    try:
        return parse_profile(_extended(_entries(name), (name,)))
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(
            f"The plug-in {name!r} in {plugins.PROFILES} is no valid profile ({error}). Mend or "
            "uninstall its package."
        ) from error


def _entries(name: str) -> dict[str, Any]:
    """The keys of an installed profile, without those that it inherits."""
    source = _own_files().get(name) or plugins.load(plugins.PROFILES, name)
    if isinstance(source, str | os.PathLike):
        source = Path(source)
    if not isinstance(source, Mapping | Traversable):
        raise TypeError(f"it is a {type(source).__name__}, and neither a mapping nor a path")
    # Marks are not inherited, or a plug-in would claim all the files of the model that it extends.
    entries = source if isinstance(source, Mapping) else _read(source)
    return {"recognise": [], **entries, "name": name}


def named(model: ProfileLike) -> Profile:
    """The profile that ``model=`` stands for."""
    if isinstance(model, Mapping):
        return parse_profile(_extended({"name": "custom", **model}))
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model is a {type(model).__name__}. Give a model's name, the path of a profile, or a "
            "mapping with a profile's keys."
        )
    if isinstance(model, str) and (name := _installed_name(model)):
        if name == PLAIN.name:
            return PLAIN
        if name not in _own_files():
            _installed(name)  # raises the cause if the plug-in is broken
        return built_in()[name]
    if isinstance(model, str) and not Path(model).suffix and not Path(model).is_file():
        known = [*sorted(built_in()), PLAIN.name]
        raise ValueError(
            f"There is no profile for the model {model!r}.{suggestion(model, known)} Choose from "
            f"{listing(known)}, or give the path of your own TOML file."
        )
    return _load(existing(model))


def _read(path: Traversable) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"The profile {path} is not valid TOML: {error}. Correct it.") from None


def _load(path: Path) -> Profile:
    entries = {"name": path.stem} | _read(path)
    try:
        return parse_profile(_extended(entries))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _extended(entries: dict[str, Any], heirs: tuple[str, ...] = ()) -> dict[str, Any]:
    """Add to a profile's `entries` those that it inherits. Its own come first, and so prevail.

    `heirs` are the installed profiles that led here, none of which it may extend.
    """
    if (base := entries.pop("extends", None)) is None:
        return entries
    name = _installed_name(base) if isinstance(base, str) else None
    if name is None or name in (PLAIN.name, *heirs):
        names = dict.fromkeys([*_own_files(), *plugins.names(plugins.PROFILES)])
        others = (one for one in names if one not in heirs)
        raise ValueError(f"The profile's 'extends' is {base!r}. Give one of {listing(others)}.")
    for key, value in _extended(_entries(name), (*heirs, name)).items():
        own = entries.setdefault(key, value)
        if isinstance(own, Mapping) and isinstance(value, Mapping):
            first = own if key == "variables" else value
            entries[key] = dict.fromkeys(first) | dict(value) | dict(own)
    return entries


def _ancestors(name: str) -> Iterator[str]:
    """The profile that an installed one extends, the one that this extends, and so on."""
    if base := _installed_name(_entries(name).get("extends") or ""):
        yield base
        yield from _ancestors(base)


def marked(data: xr.Dataset) -> list[Profile]:
    """The profiles whose marks `data` bears. A profile wins over any that it extends."""
    present = [*data.variables, *data.dims]
    present += [f"{key}={value}".replace(" ", "_") for key, value in data.attrs.items()]
    names = set(present)

    def has(mark: str) -> bool:
        return bool(Names([mark]).among(present)) if glob.has_magic(mark) else mark in names

    found = [p for p in built_in().values() if any(all(map(has, marks)) for marks in p.recognise)]
    extended = {name for one in found for name in _ancestors(one.name)} if found[1:] else ()
    return [profile for profile in found if profile.name not in extended]


def recognised(datasets: Iterable[xr.Dataset]) -> Profile:
    """The profile of the first of `datasets` that bears a model's marks."""
    for data in datasets:
        found = marked(data)
        if len(found) > 1:
            raise ValueError(
                f"The files have the marks of {listing(p.name for p in found)}. Name the right "
                f"one with {keyword('model')}, or give {keyword('model', 'none')} to take them as "
                "they are."
            )
        if found:
            return found[0]
    return PLAIN


def _squeezed(text: object) -> str:
    """Text in lower case, with each run of spaces and line breaks as one space."""
    return re.sub(r"\s+", " ", str(text).lower())


def holds(
    when: When,
    data: xr.Dataset,
    own: Mapping[Any, object] | None = None,
    grids: Sequence[xr.Dataset] = (),
) -> bool:
    """Whether a condition holds of a variable's `own` attributes, its file or its `grids`."""

    def value_of(key: str) -> object:
        for attrs in (own or {}, data.attrs):
            if key in attrs:
                return attrs[key]
        if key == "filename":
            return Path(data.encoding.get("source", "")).name
        if (owner := key.partition(".")[0]) != key and owner in data.variables:
            return data.variables[owner].attrs.get(key.partition(".")[2])
        if (setting := data.variables.get(key)) is not None:
            return setting[(0,) * setting.ndim].values
        return next((grid.attrs[key] for grid in grids if key in grid.attrs), None)

    def agrees(found: object, wanted: object) -> bool:
        if isinstance(wanted, str):
            return found is not None and fnmatchcase(_squeezed(found), _squeezed(wanted))
        return np.array_equal(np.ravel(np.asarray(found)), [wanted])  # type: ignore[arg-type]

    def met(key: str, wanted: object) -> bool:
        return wanted in data.variables if key == "variable" else agrees(value_of(key), wanted)

    return not when or any(all(met(*entry) for entry in one.items()) for one in when)
