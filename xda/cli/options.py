"""The flags that mirror the keywords of `open_ensemble` and `read_observations`."""

import contextlib
import warnings
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.cli.parsing import (
    Decorator,
    limits,
    listed,
    many,
    named,
    number,
    number_or_text,
    together,
)
from xda.cli.selecting import select
from xda.files import PathLike, existing, matching
from xda.model_files.members import Member, open_members
from xda.model_files.opening import as_ensemble
from xda.model_files.profiles.catalogue import built_in
from xda.model_files.stacked import Bands
from xda.observing.readers import read_observations
from xda.observing.readers.lists import read_list
from xda.observing.readers.selection import join

ensemble_flags = together(
    click.argument("inputs", nargs=-1, required=True),
    many("--grid", "FILE", "A file of the model's positions, masks or depths. May be repeated."),
    click.option(
        "--model",
        metavar="NAME|FILE",
        help="A model's name, such as mom6, or your own profile, or none. By default, recognised.",
    ),
    click.option("--group", metavar="NAME", help="The group of each file that holds the state."),
    many("--select", "DIM=VALUE", "Take one time of several: time=2020-01-02T06, or time=0."),
    many("--drop-variables", "NAME,...", "Do not read these."),
    many("--filter-by-keys", "KEY=VALUE", "The GRIB messages to read: typeOfLevel=surface"),
)

_reading_flags = together(
    many("--field", "NAME", "The state variable that was observed."),
    many("--value", "NAME", "The column or variable that holds the observations."),
    many("--error-std", "STD|NAME", "The errors' standard deviation, or its column."),
    many("--units", "UNITS", "The units of the values, in place of the file's."),
    many("--column", "NAME=VALUE", "Add a column (layer=0), or name the file's (lon=X_POS)."),
    many("--missing", "CODE", "A code for no value. 'none' says that all numbers are real."),
    many("--qc", "FLAG", "A quality flag to keep."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    click.option("--date-format", metavar="FORMAT", help="The spelling of times, as in %d/%m/%y."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding."),
    click.option("--header", metavar="NAME,...", help="The columns of a file that has no header."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--time-window", metavar="START,STOP", help="Keep these times. One may be empty."),
    click.option("--region", metavar="WEST,EAST,SOUTH,NORTH", help="Keep this box, in degrees."),
)

_quality_flags = together(
    many("--exclude", "[COLUMN=]ID,...", "Leave out these platforms, or those listed in @FILE."),
    many("--range", "FIELD=LOW:HIGH", "Leave out values beyond these, in the table's units."),
    click.option("--drop-duplicates", is_flag=True, help="Leave out repeated rows."),
    click.option("--buddy", type=float, metavar="RADIUS", help="Check rows against those near."),
)


def observation_flags(required: bool) -> Decorator:
    """Those that read observations, and control their quality."""
    text = "A file of observations, or a quoted pattern. May be repeated."
    return together(many("--obs", "FILE", text, required=required), _reading_flags, _quality_flags)


def open_inputs(flags: dict[str, Any], paths: Sequence[PathLike] | None = None) -> xr.Dataset:
    """The ensemble that `ensemble_flags` describe, or the one in `paths` that is like it."""
    with contextlib.ExitStack() as stack:
        ensemble = ensemble_of(members_of(flags, stack, paths), flags).copy()
        ensemble.set_close(stack.pop_all().close)
    return ensemble


def members_of(
    flags: dict[str, Any], stack: contextlib.ExitStack, paths: Sequence[PathLike] | None = None
) -> list[Member]:
    """Its files, for `stack` to close."""
    given = flags["inputs"] if paths is None else paths
    return open_members(given, stack, flags["group"], reading_options(flags))


def ensemble_of(
    members: list[Member], flags: dict[str, Any], load: bool = False, bands: Bands | None = None
) -> xr.Dataset:
    """Those, labelled. See `as_ensemble`."""
    if flags.get("mask"):
        # Then the land is known. The command restores the filters when it ends.
        warnings.filterwarnings("ignore", r"In these \S+ files, land seems")
    selection = named("select", flags["select"], str, "time=2020-01-02T06") or {}
    ensemble = as_ensemble(members, list(flags["grid"]) or None, flags["model"], load, bands)
    for dim, text in selection.items():
        ensemble = select(ensemble, dim, text)
    return ensemble


def reading_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `xarray.open_dataset`."""
    dropped = listed(flags["drop_variables"])
    if not flags["filter_by_keys"]:
        return {"drop_variables": dropped}
    keys = named("filter-by-keys", flags["filter_by_keys"], number_or_text, "level=500")
    return {"drop_variables": dropped, "filter_by_keys": keys}


def model_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --grid and --model read."""
    model = flags["model"]
    own = [model] if model and model.lower() not in built_in() and Path(model).is_file() else []
    return [path for given in (*flags["grid"], *own) for path in matching(given)]


def read_tables(flags: dict[str, Any]) -> xr.Dataset:
    """The observations. The k-th --obs goes with the k-th --field, and so on."""
    paired = {key: flags[key] for key in ("obs", "field", "value", "error_std", "units")}
    count = max(map(len, paired.values()))
    for key, entries in paired.items():
        if len(entries) not in (0, 1, count):
            flag = key.replace("_", "-")
            raise ValueError(f"--{flag} is given {len(entries)} times. Give it once, or {count}.")
    shared = {key: flags[key] for key in ("dayfirst", "date_format", "decimal", "encoding")}
    shared |= named("column", flags["column"], number_or_text, "layer=0") or {}
    shared |= {
        "missing": flags["missing"] or None,
        "qc": [*map(number_or_text, flags["qc"])] or None,
    }
    shared |= _selection(flags)
    tables = []
    for index in range(count):
        own = {key: entries[index % len(entries)] for key, entries in paired.items() if entries}
        if "error_std" in own:
            own["error_std"] = number_or_text(own["error_std"])
        tables.append(read_observations(own.pop("obs"), **shared | own))
    return join(tables)


def _selection(flags: dict[str, Any]) -> dict[str, Any]:
    """Only the flags that were given, since --column may add a column of the same name."""
    found = {"header": flags["header"], "sheet": flags["sheet"] and number_or_text(flags["sheet"])}
    if (window := flags["time_window"]) is not None:
        edges = (edge.strip() for edge in window.replace("/", ",").split(","))
        found["time_window"] = tuple(number_or_text(edge) if edge else None for edge in edges)
    if (box := flags["region"]) is not None:
        found["region"] = tuple(number("region", e) for e in box.replace("/", ",").split(","))
    return {key: value for key, value in found.items() if value is not None}


def controlled(obs: xr.Dataset, flags: dict[str, Any], prior: xr.Dataset | None) -> xr.Dataset:
    """The observations after the quality control that the flags ask for, if any."""
    if not any(flags[key] for key in ("exclude", "range", "drop_duplicates", "buddy")):
        return obs
    from xda.obs_tools.quality.control import quality_control

    exclude: dict[Hashable, list[str]] = {}
    for column, _, given in (entry.rpartition("=") for entry in flags["exclude"]):
        names = read_list(existing(given[1:])) if given.startswith("@") else given.split(",")
        exclude.setdefault(column or "platform", []).extend(names)
    return quality_control(
        obs,
        exclude=exclude or None,
        ranges=named("range", flags["range"], partial(limits, flag="range"), "sst=-2:40"),
        duplicates=flags["drop_duplicates"],
        buddy=flags["buddy"],
        background=prior if flags["buddy"] and not flags.get("operator") else None,
    )


def other_files(flags: dict[str, Any]) -> list[Path]:
    """The files that are read, besides the members."""
    lists = (entry.rpartition("=")[2] for entry in flags["exclude"])
    excluded = [existing(entry[1:]) for entry in lists if entry.startswith("@")]
    return [*observation_files(flags), *mask_files(flags), *model_files(flags), *excluded]


def observation_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --obs reads."""
    return [path for pattern in flags["obs"] for path in matching(pattern)]


def mask_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --mask reads."""
    specs = (entry.rpartition("=")[2].rpartition(":")[0] for entry in flags["mask"])
    return [existing(path) for path in specs if path]
