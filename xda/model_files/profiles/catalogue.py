"""The profiles that come with xda, and finding the one for some files."""

import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.files import PathLike, existing
from xda.messages import keyword, listing, suggestion
from xda.model_files.profiles.schema import Names, Profile, When, parse_profile

ProfileLike = PathLike | Mapping[str, Any]

_FOLDER = Path(__file__).parent / "data"
#: The profile of files that are taken as they are.
PLAIN = Profile(name="none")


@cache
def built_in() -> dict[str, Profile]:
    """The profiles that come with xda, by name."""
    return {path.stem: _load(path) for path in sorted(_FOLDER.glob("*.toml"))}


def named(model: ProfileLike) -> Profile:
    """The profile that ``model=`` stands for."""
    if isinstance(model, Mapping):
        return parse_profile(_extended({"name": "custom", **model}))
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"model is a {type(model).__name__}. Give a model's name, the path of a profile, or a "
            "mapping with a profile's keys."
        )
    known = built_in() | {PLAIN.name: PLAIN}
    if isinstance(model, str) and model.lower() in known:
        return known[model.lower()]
    if isinstance(model, str) and not Path(model).suffix and not Path(model).is_file():
        raise ValueError(
            f"There is no profile for the model {model!r}.{suggestion(model, known)} Choose from "
            f"{listing(known)}, or give the path of your own TOML file."
        )
    return _load(existing(model))


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"The profile {path} is not valid TOML: {error}. Correct it.") from None


def _load(path: Path) -> Profile:
    entries = {"name": path.stem} | _read(path)
    try:
        return parse_profile(_extended(entries))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _extended(entries: dict[str, Any]) -> dict[str, Any]:
    """`entries` with those of the profile that it extends. Its own come first, and so prevail."""
    if (base := entries.pop("extends", None)) is None:
        return entries
    if not isinstance(base, str) or base not in built_in():
        raise ValueError(f"The profile's 'extends' is {base!r}. Give one of {listing(built_in())}.")
    for key, value in _read(_FOLDER / f"{base}.toml").items():
        own = entries.setdefault(key, value)
        if isinstance(own, Mapping) and isinstance(value, dict):
            first = own if key == "variables" else value
            entries[key] = dict.fromkeys(first) | value | dict(own)
    return entries


def recognised(datasets: Iterable[xr.Dataset]) -> Profile:
    """The profile of the first of `datasets` that bears a model's marks."""
    for data in datasets:
        present = [*data.variables, *data.dims]
        present += [f"{key}={value}".replace(" ", "_") for key, value in data.attrs.items()]
        found = [
            profile
            for profile in built_in().values()
            if any(all(Names([m]).among(present) for m in marks) for marks in profile.recognise)
        ]
        if len(found) > 1:
            raise ValueError(
                f"The files have the marks of {listing(p.name for p in found)}. Name the right "
                f"one with {keyword('model')}, or give {keyword('model', 'none')} to take them as "
                "they are."
            )
        if found:
            return found[0]
    return PLAIN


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
            return found is not None and fnmatchcase(str(found).lower(), wanted.lower())
        return np.array_equal(np.ravel(np.asarray(found)), [wanted])  # type: ignore[arg-type]

    def met(key: str, wanted: object) -> bool:
        return wanted in data.variables if key == "variable" else agrees(value_of(key), wanted)

    return not when or any(all(met(*entry) for entry in one.items()) for one in when)
