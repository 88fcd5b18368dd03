"""The flags of a static ensemble, for EnOI and hybrid covariances."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.analysis.options.static import Static
from xda.analysis.update.groups import updatable
from xda.cli.options import open_inputs
from xda.cli.parsing import listed, many, together
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import State
from xda.messages import listing, suggestion, warn
from xda.model_files.members import member_files

static_flags = together(
    many("--static", "FILE", "A static ensemble: one file, or a quoted pattern. May be repeated."),
    click.option("--static-along", metavar="DIM", help="Its members lie along this, such as time."),
    click.option("--static-weight", type=float, metavar="SHARE", help="Its share, from 0 to 1."),
    click.option("--static-scale", type=float, metavar="FACTOR", help="Multiplies its anomalies."),
    click.option(
        "--ensemble-weight", type=float, metavar="SHARE", help="In place of 1 - its share."
    ),
)
_KEYWORDS = {
    "static_weight": "weight",
    "static_scale": "scale",
    "ensemble_weight": "ensemble_weight",
}


def static_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --static reads."""
    return member_files(flags["static"]) if flags["static"] else []


@contextlib.contextmanager
def open_static(flags: dict[str, Any]) -> Iterator[Static | None]:
    """The `static` keyword. Its files are read as the members are, but for --select."""
    given = {key: flags[key] for key in (*_KEYWORDS, "static_along") if flags[key] is not None}
    if not flags["static"]:
        if given:
            raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --static FILE too.")
        yield None
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is for another time than")
        history = open_inputs(flags | {"select": ()}, flags["static"])
    with history:
        members = _members(history, given.pop("static_along", None))
        yield Static(members, **{_KEYWORDS[key]: value for key, value in given.items()})


def loaded(static: Static | None) -> Static | None:
    """With its members in memory."""
    return static and dataclasses.replace(static, history=static.history.compute())


def _members(history: xr.Dataset, along: str | None) -> xr.Dataset:
    member = find_member_dim(history)
    others = [dim for dim in history.dims if dim != member]
    if along is None:
        if history.sizes.get(member, 1) == 1:
            raise ValueError(
                f"--static is one member, on the dimensions {listing(others)}. Give a quoted "
                "pattern for several files, or name the members' dimension with --static-along."
            )
        return history
    if along not in others:
        raise ValueError(
            f"--static-along is {along!r}, but the static files have the dimensions "
            f"{listing(others)}.{suggestion(along, others)}"
        )
    history = history[[name for name, one in history.items() if along in one.dims]]
    labels = [name for name, one in history.coords.items() if {member, along} & set(one.dims)]
    history = history.drop_vars(labels)
    files = [history.isel({member: number}) for number in range(history.sizes[member])]
    return xr.concat(files, along, "all", "minimal", "override").rename_dims({along: "member"})


def with_parameters(state: xr.Dataset, static: Static | None, flags: dict[str, Any]) -> xr.Dataset:
    """A single `state`, with a member for all that --variables names.

    One file cannot tell a parameter from the model's clock, which also varies over past states.
    """
    member, chosen = find_member_dim(state), listed(flags["variables"])
    single = [name for name in state.data_vars if member not in state[name].dims]
    varying = [] if static is None or chosen else updatable(State(static.history))
    if left := [name for name in single if name in varying]:
        warn(
            f"{listing(left)} may be parameters or the model's settings, and so stay as they are. "
            "To decide, name all that is to be updated with --variables."
        )
    return state.assign({n: state[n].expand_dims([member]) for n in single if n in chosen})
