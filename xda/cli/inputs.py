"""Opening the ensemble that the flags name, and the other files that its analysis reads."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.keywords import KEYWORDS
from xda.analysis.update.groups import updatable
from xda.cli.observations import observation_files
from xda.files import PathLike, existing, matching, open_labelled
from xda.files.domains import grid_files
from xda.flags import Flag, Given, as_text, named
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import State
from xda.messages import keyword, listing, suggestion, warn
from xda.model_files.members import Member, member_files, open_members
from xda.model_files.opening import as_ensemble
from xda.model_files.profiles.catalogue import built_in


def members_of(
    flags: Given, paths: Sequence[PathLike], stack: contextlib.ExitStack
) -> list[Member]:
    """Open the members' files as the flags say, for `stack` to close."""
    options = {"drop_variables": flags["drop_variables"] or []}
    if flags["filter_by_keys"]:
        options["filter_by_keys"] = flags["filter_by_keys"]
    return open_members(paths, stack, flags["group"], options)


def ensemble_of(members: list[Member], flags: Given) -> xr.Dataset:
    """Join the open member files into one lazy, labelled ensemble."""
    if flags["mask"]:
        # Then the land is known. The command restores the filters when it ends.
        warnings.filterwarnings("ignore", r"In these \S+ files, land seems")
    ensemble = as_ensemble(members, flags["grid"], flags["model"])
    for dim, text in (flags["select"] or {}).items():
        ensemble = _select(ensemble, dim, text)
    return ensemble


def _select(data: xr.Dataset, dim: str, text: str) -> xr.Dataset:
    """The data at the label `text` or, where the labels are no numbers, at that position."""
    if dim not in data.dims:
        raise ValueError(
            f"--select names {dim!r}, but the dimensions are {listing(data.dims)}."
            f"{suggestion(dim, data.dims)} Name one of those."
        )
    # The label that stays behind tells which record of the files to write.
    data = data if dim in data.coords else data.assign_coords({dim: np.arange(data.sizes[dim])})
    labels = data[dim]
    places, numeric = labels.copy(data=np.arange(labels.size)), labels.dtype.kind in "fiu"
    found = np.empty(0, int)
    with contextlib.suppress(KeyError, IndexError, ValueError, TypeError):
        if numeric or text in labels.values.astype(str) or not re.fullmatch(r"\d+", text):
            found = places.sel({dim: float(text) if numeric else text}).values
        else:
            found = places.values[[int(text)]]
    if found.size != 1:
        position = "" if numeric else f", or a position from 0 to {labels.size - 1}"
        raise ValueError(
            f"--select has {text!r}, which fits {found.size} of the labels of {dim!r}: "
            f"{listing(labels.values, 6)}. Give one of them{position}."
        )
    return data.isel({dim: found.item()})


def files_read(flags: Given) -> list[Path]:
    """All files that the flags name, none of which an output may replace."""
    model = flags["model"]
    own = [model] if model and model.lower() not in built_in() and Path(model).is_file() else []
    patterns = [
        *own,
        *(path for _, path, _ in _masks(flags)),
        flags["bias_start"],
    ]
    found = [path for pattern in patterns if pattern for path in matching(pattern)]
    members = [
        path for key in ("inputs", "static") if flags[key] for path in member_files(flags[key])
    ]
    grids = grid_files(path for pattern in flags["grid"] or () for path in matching(pattern))
    return [*members, *grids, *found, *observation_files(flags)]


def analysis_keywords(
    flags: Given,
    prior: xr.Dataset,
    stack: contextlib.ExitStack,
    blamed: Callable[[Iterable[Flag]], AbstractContextManager[None]] = lambda flags: nullcontext(),
) -> dict[str, Any]:
    """The keywords of `.enkf.analyze` that the flags stand for, with their files opened.

    An error is raised within what is `blamed` for its keyword's flags.
    """
    opened, keywords = dict(flags), dict[str, Any]()
    for name, row in KEYWORDS.items():
        with blamed(row.flags):
            if name == "mask" and flags["mask"]:
                opened["mask"] = _open_masks(flags, prior)
            if name == "static" and flags["static"]:
                opened["static"] = _open_static(flags, stack)
            if name == "obs_bias" and flags["bias_start"]:
                opened["bias_start"] = open_labelled(existing(flags["bias_start"]))
            row.parse(keywords.setdefault(name, row.from_flags(opened)))
    return keywords


def _masks(flags: Given) -> list[tuple[str | None, str, str]]:
    """Each mask's variable in the state if it has one, its file if it has one, and its name."""
    found = []
    for entry in flags["mask"] or ():
        # A path may have an equals sign in it.
        is_path = isinstance(entry, str) and Path(entry.rpartition(":")[0]).is_file()
        variable, text = (None, entry) if is_path else named(entry)
        found.append((variable, *as_text(text).rpartition(":")[::2]))
    return found


def _open_masks(flags: Given, prior: xr.Dataset) -> object:
    masks = {}
    for variable, path, name in (entries := _masks(flags)):
        if not variable and len(entries) > 1:
            raise ValueError(f"Give {keyword('mask')} once, or each time as NAME=VALUE.")
        data = open_labelled(existing(path), decode_times=False) if path else prior
        if name not in data.variables:
            raise ValueError(
                f"{keyword('mask')} names {name!r}, but {path or 'the ensemble'} has "
                f"{listing(data.variables, 60)}.{suggestion(name, data.variables)}"
            )
        masks[variable] = data[name]
    return masks.get(None, masks)


def _open_static(flags: Given, stack: contextlib.ExitStack) -> xr.Dataset:
    """The static members. Their files are read as the ensemble's are, but with no time selected."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is for another time than")
        static = ensemble_of(members_of(flags, flags["static"], stack), {**flags, "select": None})
    member, along = find_member_dim(static), flags["static_along"]
    others = [dim for dim in static.dims if dim != member]
    if along is None:
        if static.sizes.get(member, 1) == 1:
            raise ValueError(
                f"{keyword('static')} is one member, on the dimensions {listing(others)}. Give a "
                "quoted pattern for several files, or name the members' dimension with "
                f"{keyword('static_along')}."
            )
        return static
    if along not in others:
        raise ValueError(
            f"{keyword('static_along')} is {along!r}, but the static files have the dimensions "
            f"{listing(others)}.{suggestion(along, others)}"
        )
    static = static[[name for name, one in static.items() if along in one.dims]]
    labels = [name for name, one in static.coords.items() if {member, along} & set(one.dims)]
    files = [static.drop_vars(labels).isel({member: n}) for n in range(static.sizes[member])]
    return xr.concat(files, along, "all", "minimal", "override").rename_dims({along: "member"})


def with_parameters(state: xr.Dataset, static: xr.Dataset, flags: Given) -> xr.Dataset:
    """A single `state`, with a member for all that --variables names.

    One file cannot tell a parameter from the model's clock, which also varies over past states.
    """
    member, chosen = find_member_dim(state), flags["variables"] or ()
    single = [name for name in state.data_vars if member not in state[name].dims]
    varying = [] if chosen else updatable(State(static))
    if left := [name for name in single if name in varying]:
        warn(
            f"{listing(left)} may be parameters or the model's settings, and so stay as they are. "
            "To decide, name all that is to be updated with --variables."
        )
    return state.assign({n: state[n].expand_dims([member]) for n in single if n in chosen})
