"""The flags that mirror the keywords of `open_ensemble`, `analyze` and `read_observations`."""

import contextlib
import importlib
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.analysis.inflation import RTPP, RTPS, AdditiveInflation, PosteriorInflation
from xda.analysis.localization.options import Localization
from xda.analysis.methods import METHODS
from xda.cli.selecting import select
from xda.files import PathLike, existing, matching, open_labelled
from xda.keywords import is_auto
from xda.messages import listing, suggestion
from xda.obs_tools.quality.control import quality_control
from xda.observing.readers import read_observations
from xda.observing.readers.lists import read_list
from xda.observing.readers.selection import join
from xda.profiles.catalogue import built_in
from xda.storage.members import open_ensemble

Decorator = Callable[[Any], Any]


def _flags(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _many(name: str, metavar: str, text: str, **more: Any) -> Decorator:
    return click.option(name, multiple=True, metavar=metavar, help=text, **more)


ensemble_flags = _flags(
    click.argument("inputs", nargs=-1, required=True),
    _many("--grid", "FILE", "A file of the model's positions, masks or depths. May be repeated."),
    click.option(
        "--model",
        metavar="NAME|FILE",
        help="A model's name, such as mom6, or your own profile, or none. By default, recognised.",
    ),
    click.option("--group", metavar="NAME", help="The group of each file that holds the state."),
    _many("--select", "DIM=VALUE", "Take one time of several: time=2020-01-02T06, or time=0."),
    _many("--drop-variables", "NAME,...", "Do not read these."),
    _many("--filter-by-keys", "KEY=VALUE", "The GRIB messages to read: typeOfLevel=surface"),
)

_reading_flags = _flags(
    _many("--field", "NAME", "The state variable that was observed."),
    _many("--value", "NAME", "The column or variable that holds the observations."),
    _many("--error-std", "STD|NAME", "The errors' standard deviation, or its column."),
    _many("--units", "UNITS", "The units of the values, in place of the file's."),
    _many("--column", "NAME=VALUE", "Add a column (layer=0), or name the file's (lon=X_POS)."),
    _many("--missing", "CODE", "A code for no value. 'none' says that all numbers are real."),
    _many("--qc", "FLAG", "A quality flag to keep."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    click.option("--date-format", metavar="FORMAT", help="The spelling of times, as in %d/%m/%y."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding."),
    click.option("--header", metavar="NAME,...", help="The columns of a file that has no header."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--time-window", metavar="START,STOP", help="Keep these times. One may be empty."),
    click.option("--region", metavar="WEST,EAST,SOUTH,NORTH", help="Keep this box, in degrees."),
)

_quality_flags = _flags(
    _many("--exclude", "[COLUMN=]ID,...", "Leave out these platforms, or those listed in @FILE."),
    _many("--range", "FIELD=LOW:HIGH", "Leave out values beyond these, in the table's units."),
    click.option("--drop-duplicates", is_flag=True, help="Leave out repeated rows."),
    click.option("--buddy", type=float, metavar="RADIUS", help="Check rows against those near."),
)


def observation_flags(required: bool) -> Decorator:
    """Those that read observations, and control their quality."""
    text = "A file of observations, or a quoted pattern. May be repeated."
    return _flags(_many("--obs", "FILE", text, required=required), _reading_flags, _quality_flags)


comparing_flags = _flags(
    _many("--operator", "[FIELD=]MODULE:FUNCTION", "Predicts all observations, or one field's."),
    _many("--mask", "[NAME=][FILE:]MASK", "A variable that is true where the state is real."),
    click.option(
        "--outliers", type=float, metavar="K", help="Reject beyond K standard deviations."
    ),
)

analysis_flags = _flags(
    click.option(
        "--method", default="etkf", metavar="NAME", help=f"{', '.join(METHODS)}, or MODULE:CLASS."
    ),
    _many("--localization", "[FIELD=]RADIUS", "The radius: km on longitude and latitude, or auto."),
    click.option(
        "--taper", metavar="NAME", help="gaspari_cohn, uniform, gaussian or MODULE:FUNCTION."
    ),
    click.option("--vertical", type=float, metavar="RADIUS", help="The vertical radius in metres."),
    click.option("--time", metavar="RADIUS", help="The radius in time, such as 6h."),
    click.option("--stride", type=int, metavar="N", help="Solve at every Nth column only."),
    click.option(
        "--through-land/--no-through-land",
        default=None,
        help="Measure the radius straight, as by default, or by sea.",
    ),
    click.option("--inflation", metavar="FACTOR", help="Inflate the prior anomalies, or auto."),
    click.option("--rtpp", type=float, metavar="ALPHA", help="Relax to the prior perturbations."),
    click.option("--rtps", type=float, metavar="ALPHA", help="Relax to the prior spread."),
    click.option("--posterior-inflation", type=float, metavar="FACTOR", help="Inflate afterwards."),
    _many("--additive-inflation", "[NAME=]STD", "Add white noise afterwards."),
    _many("--variables", "NAME,...", "The variables to update. By default, all."),
    _many("--bounds", "NAME=LOW:HIGH", "Limits, either of which may be empty: salt=0:"),
    comparing_flags,
    click.option("--rng", "--seed", type=int, metavar="SEED", help="The seed of random draws."),
)


def _number_or_text(text: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--{flag} has {text!r} where a number belongs. See --help.") from None


def _setting(flag: str, text: str) -> float | str:
    return text if is_auto(text) else _number(flag, text)


def _by_name(flag: str, entries: tuple[str, ...], read: Callable[[str], Any]) -> Any:
    """None, one value for all, or a mapping from entries such as NAME=VALUE."""
    pairs = [entry.partition("=") for entry in entries]
    if len(pairs) == 1 and not pairs[0][1]:
        return read(entries[0])
    if not all(name and sign for name, sign, _ in pairs):
        raise ValueError(f"Give --{flag} once, or each time as NAME=VALUE.")
    return {name: read(text) for name, _, text in pairs} or None


def _named(flag: str, entries: tuple[str, ...], read: Callable[[str], Any], like: str) -> Any:
    if not all("=" in entry for entry in entries):
        raise ValueError(f"--{flag} needs a name and a value, as in --{flag} {like}")
    return _by_name(flag, entries, read)


def open_inputs(flags: dict[str, Any], paths: Sequence[PathLike] | None = None) -> xr.Dataset:
    """The ensemble that `ensemble_flags` describe, or the one in `paths` that is like it."""
    if flags.get("mask"):
        # Then the land is known. The command restores the filters when it ends.
        warnings.filterwarnings("ignore", r"In these \S+ files, land seems")
    selection = _named("select", flags["select"], str, "time=2020-01-02T06") or {}
    ensemble = opened = open_ensemble(
        flags["inputs"] if paths is None else paths,
        grid=list(flags["grid"]) or None,
        model=flags["model"],
        group=flags["group"],
        **reading_options(flags),
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(opened)
        for dim, text in selection.items():
            ensemble = select(ensemble, dim, text)
        ensemble = ensemble.copy()
        ensemble.set_close(stack.pop_all().close)
    return ensemble


def reading_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `xarray.open_dataset`."""
    dropped = [name for entry in flags["drop_variables"] for name in entry.split(",")]
    if not flags["filter_by_keys"]:
        return {"drop_variables": dropped}
    keys = _named("filter-by-keys", flags["filter_by_keys"], _number_or_text, "level=500")
    return {"drop_variables": dropped, "filter_by_keys": keys}


def static_files(flags: dict[str, Any]) -> list[Path]:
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
    shared |= _named("column", flags["column"], _number_or_text, "layer=0") or {}
    shared |= {
        "missing": flags["missing"] or None,
        "qc": [*map(_number_or_text, flags["qc"])] or None,
    }
    shared |= _selection(flags)
    tables = []
    for number in range(count):
        own = {key: entries[number % len(entries)] for key, entries in paired.items() if entries}
        if "error_std" in own:
            own["error_std"] = _number_or_text(own["error_std"])
        tables.append(read_observations(own.pop("obs"), **shared | own))
    return join(tables)


def _selection(flags: dict[str, Any]) -> dict[str, Any]:
    """Only the flags that were given, since --column may add a column of the same name."""
    found = {"header": flags["header"], "sheet": flags["sheet"] and _number_or_text(flags["sheet"])}
    if (window := flags["time_window"]) is not None:
        edges = (edge.strip() for edge in window.replace("/", ",").split(","))
        found["time_window"] = tuple(_number_or_text(edge) if edge else None for edge in edges)
    if (box := flags["region"]) is not None:
        found["region"] = tuple(_number("region", e) for e in box.replace("/", ",").split(","))
    return {key: value for key, value in found.items() if value is not None}


def controlled(obs: xr.Dataset, flags: dict[str, Any], prior: xr.Dataset) -> xr.Dataset:
    """The observations after the quality control that the flags ask for, if any."""
    if not any(flags[key] for key in ("exclude", "range", "drop_duplicates", "buddy")):
        return obs
    exclude: dict[Hashable, list[str]] = {}
    for column, _, listed in (entry.rpartition("=") for entry in flags["exclude"]):
        names = read_list(existing(listed[1:])) if listed.startswith("@") else listed.split(",")
        exclude.setdefault(column or "platform", []).extend(names)
    return quality_control(
        obs,
        exclude=exclude or None,
        ranges=_named("range", flags["range"], partial(_limits, flag="range"), "sst=-2:40"),
        duplicates=flags["drop_duplicates"],
        buddy=flags["buddy"],
        background=prior if flags["buddy"] and not flags["operator"] else None,
    )


def other_files(flags: dict[str, Any]) -> list[Path]:
    """The files that are read, besides the members."""
    lists = (entry.rpartition("=")[2] for entry in flags["exclude"])
    excluded = [existing(entry[1:]) for entry in lists if entry.startswith("@")]
    return [*observation_files(flags), *mask_files(flags), *static_files(flags), *excluded]


def observation_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --obs reads."""
    return [path for pattern in flags["obs"] for path in matching(pattern)]


def mask_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --mask reads."""
    specs = (entry.rpartition("=")[2].rpartition(":")[0] for entry in flags["mask"])
    return [existing(path) for path in specs if path]


def analysis_keywords(flags: dict[str, Any], prior: xr.Dataset) -> dict[str, Any]:
    """The keywords of `.enkf.analyze`."""
    radius = _by_name("localization", flags["localization"], partial(_setting, "localization"))
    more = {key: flags[key] for key in ("taper", "vertical", "time", "stride", "through_land")}
    more = {key: value for key, value in more.items() if value is not None}
    if ":" in more.get("taper", ""):
        more["taper"] = _import("taper", more["taper"])
    method = _import("method", flags["method"]) if ":" in flags["method"] else flags["method"]
    if "time" in more:
        more["time"] = _number_or_text(more["time"])
    if radius is None and more and not {"vertical", "time"} & more.keys():
        flag = next(iter(more)).replace("through_land", "no-through-land")
        raise ValueError(f"--{flag} needs a radius. Give --localization too.")
    noise = _by_name(
        "additive-inflation",
        flags["additive_inflation"],
        lambda t: _number("additive-inflation", t),
    )
    steps: list[tuple[Any, Any]] = [
        (partial(_setting, "inflation"), flags["inflation"]),
        (RTPP, flags["rtpp"]),
        (RTPS, flags["rtps"]),
        (PosteriorInflation, flags["posterior_inflation"]),
        (AdditiveInflation, noise),
    ]
    return {
        "method": method() if isinstance(method, type) else method,
        "localization": Localization(radius, **more) if radius is not None or more else None,
        "inflation": [kind(value) for kind, value in steps if value is not None],
        "variables": [n for entry in flags["variables"] for n in entry.split(",")] or None,
        "bounds": _named("bounds", flags["bounds"], _limits, "salt=0:"),
        "rng": flags["rng"],
        **comparing_keywords(flags, prior),
    }


def comparing_keywords(flags: dict[str, Any], prior: xr.Dataset) -> dict[str, Any]:
    """Those that decide what each observation sees."""
    return {
        "operator": _by_name("operator", flags["operator"], partial(_import, "operator")),
        "mask": _by_name("mask", flags["mask"], lambda text: _mask(text, prior)),
        "outliers": flags["outliers"],
    }


def _limits(text: str, flag: str = "bounds") -> tuple[float | None, ...]:
    parts = text.replace(",", ":").split(":")
    if len(parts) != 2:
        raise ValueError(f"--{flag} has {text!r}. Give LOW:HIGH, of which one may be empty.")
    return tuple(None if part.lower() in ("", "none") else _number(flag, part) for part in parts)


def _mask(text: str, prior: xr.Dataset) -> xr.DataArray:
    path, _, name = text.rpartition(":")
    data = open_labelled(existing(path), decode_times=False) if path else prior
    if name not in data.variables:
        raise ValueError(
            f"--mask names {name!r}, but {path or 'the ensemble'} has "
            f"{listing(data.variables, 60)}.{suggestion(name, data.variables)}"
        )
    return data[name]


def _import(flag: str, text: str) -> object:
    module, _, name = text.partition(":")
    sys.path.append(str(Path.cwd()))
    found = getattr(importlib.import_module(module.removesuffix(".py")), name, None)
    if found is None:
        raise ValueError(f"--{flag} {text} names nothing in that module. Give MODULE:NAME.")
    return found
