"""The file that describes a run. docs/reference/outside-models.md explains its keys."""

import contextlib
import dataclasses
import itertools
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from xda.archive.location import Location
from xda.cli.cycle.tables import Keys
from xda.cli.flags import TABLES, as_key, keys_of
from xda.cli.warning import be_strict
from xda.cycling.ensemble import SMOOTHERS
from xda.cycling.options import RunOptions
from xda.cycling.schemes.filter import Smoother, parse_smoother
from xda.cycling.schemes.gradual.options import Gradual, parse_update
from xda.files import existing, matching
from xda.flags import as_list
from xda.forecasting.failures import Replace, parse_failures
from xda.grids.times import seconds
from xda.keywords import is_number
from xda.messages import listing, spelled_by
from xda.model_files.profiles.catalogue import named
from xda.models.program.files import Reading
from xda.models.program.setup import COMMANDS, ModelSetup
from xda.observing.readers.decoding import as_utf8
from xda.observing.readers.unpack import Source
from xda.perturbing.model_error import ModelError

#: Each key, with the others that are its options.
SCHEME_KEYS = {
    "smoother": ("lag", "iterations"),
    "update": ("window", "shape", "steps"),
    "model_error": ("model_error_length",),
    "bias": (),
}


def scheme_of(table: Keys) -> tuple[Smoother | None, Gradual | None, dict[str, Any]]:
    """The smoother, the gradual update, and the keywords of `cycle` for the model's errors."""
    entries, smoother = table.entries, None
    for leader, keys in SCHEME_KEYS.items():
        for key in entries.keys() & keys if leader not in entries else ():
            raise ValueError(
                f"{table.path(key)} is an option of {table.path(leader)}. Give that too."
            )
    if "smoother" in entries:
        lag, iterations = (
            table.positive(key, "a whole number", True) for key in ("lag", "iterations")
        )
        with table.blamed("smoother"):
            smoother = parse_smoother(SMOOTHERS, entries["smoother"], lag, iterations)
    with table.blamed("update"):
        update = parse_update(entries.get("update", "instantaneous"))
    for key in entries.keys() & SCHEME_KEYS["update"]:
        with table.blamed(key):
            update = update and dataclasses.replace(update, **{key: entries[key]})
    error = table.get(
        "model_error", _is_variance, "a variance, or a table of one for each variable"
    )
    with table.blamed("model_error"):
        length = table.positive("model_error_length", "a length")
        error = None if error is None else ModelError(error, length_scale=length)
    with table.blamed("bias"):
        RunOptions.parse(bias=entries.get("bias"))
    return smoother, update, {"model_error": error, "bias": entries.get("bias")}


def _is_variance(value: object) -> bool:
    return all(
        is_number(v) and v >= 0 for v in (value.values() if isinstance(value, Mapping) else [value])
    )


_LARGEST = 2**20
_TABLES = ("parameters", "model", "observations", "analysis", "failures", "archive")
_KEYS = {
    "": ["start", "stop", "every", "times", "calendar", "strict", *_TABLES],
    "model": [
        *(field.name for field in dataclasses.fields(ModelSetup) if field.name != "here"),
        *("members", "own_clock", *keys_of(TABLES["model"])),
    ],
    "observations": [*keys_of(TABLES["observations"])],
    "analysis": [
        *keys_of(TABLES["analysis"]),
        *SCHEME_KEYS,
        *itertools.chain(*SCHEME_KEYS.values()),
    ],
    "failures": ["retries", "limit", "ranges"],
    "archive": ["store", "work", "keep", "variables", "storage_options"],
}


@dataclass(frozen=True)
class RunFile:
    """A run's file: its tables, and what follows from them without the members' files."""

    top: Keys
    model: Keys
    observations: list[Keys]
    analysis: Keys
    archive: Keys
    folders: list[Path]
    setup: ModelSetup
    reading: Reading
    failures: Replace | None
    store: str
    #: The work folder or, if none is named, the two that it may be.
    work: list[Path]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a run's file. Paths count from the working folder, which must be the file's."""
        top = _table("", load(path))
        top.get("model", bool, "a table [model]", ...)
        model, analysis, archive = (
            _table(n, top.entries.get(n, {})) for n in ("model", "analysis", "archive")
        )
        tables = as_list(top.get("observations", bool, "at least one table [[observations]]", ...))
        observations = [_table("observations", entries) for entries in tables]
        for number, table in enumerate(observations if len(tables) > 1 else (), 1):
            table.name += f"[{number}]"
        store = archive.text("store", "a path or a URL", f"{path.stem}.zarr")
        beside = Path(store.rstrip("/").rpartition("/")[2] if "://" in store else store)
        given = archive.text("work", "a folder")
        # The second is for stores such as run.a and run.b, whose first is the same.
        usual = [beside.with_suffix(".work"), beside.with_name(f"{beside.name}.work")]
        work = [Path(one).expanduser().absolute() for one in ([given] if given else usual)]
        if work[0].resolve().is_relative_to(Path(store).expanduser().resolve()):
            archive.refuse("work", "a folder apart from archive.store")
        folders = _folders(model)
        if any(work[0].resolve().is_relative_to(folder.resolve()) for folder in folders):
            archive.refuse("work", "a folder that is not among model.members")
        parts = folders, _model_setup(model, path.parent), _reading(model), failures_of(top)
        return cls(top, model, observations, analysis, archive, *parts, store, work)


def _table(name: str, entries: object) -> Keys:
    return Keys(name, entries, _KEYS[name], _KEYS)


def entered(file: Path, stack: contextlib.ExitStack) -> Path:
    """A run's file. Until `stack` closes, paths count from it and messages name its keys."""
    stack.enter_context(spelled_by(as_key))
    path = existing(file).absolute()
    stack.enter_context(contextlib.chdir(path.parent))
    return path


def heed_strict(top: Keys) -> None:
    """Make every doubt an error from now on, if a run's file asks for that."""
    if top.get("strict", lambda value: isinstance(value, bool), "true or false"):
        be_strict()


def shown_store(file: Path, store: str) -> object:
    """The store that a run's file names, as seen from where the command was given."""
    is_relative = "://" not in store and not store.startswith("~")
    return file.parent / store if is_relative else Location.parse(store)


def load(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in whatever encoding it was saved."""
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path.name} has over 1 MiB, so it is no run's file. Give the TOML file.")
    if b"\0" in (raw := path.read_bytes())[:1000] and raw[:2] not in (b"\xff\xfe", b"\xfe\xff"):
        raise ValueError(f"{path.name} is not text. Give the run's TOML file.")
    text = as_utf8(Source(path.name, raw), None).decode().replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = 'Text needs quotes, as in every = "6h".'
        if re.search("[“”‘’]", line):
            hint = "Type straight quotes."
        elif "\\" in line:
            hint = "Write paths with /, or in 'single quotes'."
        elif "overwrite" in str(error) or "twice" in str(error):
            hint = "Give each key once, and head each table of observations [[observations]]."
        raise ValueError(f"{path.name} is not valid TOML: {error}: {line[:200]}\n{hint}") from None


def _folders(model: Keys) -> list[Path]:
    patterns = model.texts("members", 'the members\' folders, as in "members/*"', ...)
    with model.blamed("members"):
        found = [path for one in patterns for path in matching(one) if path.is_dir()]
        if not found or len({path.resolve() for path in found}) < len(found):
            raise ValueError(f"this gives {listing(map(str, found))}. Give each member one folder.")
    return found


def _model_setup(model: Keys, here: Path) -> ModelSetup:
    like = 'what the model reads and writes, as in { "in.nc" = "out.nc" }'
    restarts, carried = model.pairs("restarts", like, ...), model.pairs("carried", like)
    for key, pairs in (("restarts", restarts), ("carried", carried)):
        model.inside(key, [name for pair in pairs for name in pair])
        if any(not written or read.count("*") > written.count("*") for read, written in pairs):
            model.refuse(key, "each pattern one with its stars too, for what the model writes")
    if len({Path(read) for read, _ in restarts + carried}) < len(restarts + carried):
        model.refuse("restarts", "each file once, here or in model.carried")
    patterns = {
        key: model.inside(key, model.texts(key, "files' names or patterns"))
        for key in ("history", "output")
    }
    own_commands = {key: model.command(key) if key in model.entries else () for key in COMMANDS}
    return ModelSetup(
        here,
        model.command("command"),
        restarts,
        carried,
        templates_of(model),
        patterns["history"],
        dict(model.pairs("history_names", 'each field its name there, as in { Temp = "thetao" }')),
        patterns["output"],
        model.positive("workers", "how many members run at once", whole=True),
        timeout_of(model),
        model.get(
            "dt", lambda v: isinstance(v, str) or is_number(v), 'a time step, such as "20min"'
        ),
        model.get("step", lambda v: type(v) is int, "the number of steps before the start", 0),
        model.text("stdin", "the name of a file in a member's folder", ""),
        own_commands["before_analysis"],
        own_commands["after_analysis"],
        _increments(model, restarts),
        _forcing(model),
    )


def templates_of(model: Keys) -> dict[str, Path]:
    """Each file that is made for the model, with the path of its template."""
    pairs = model.pairs(
        "templates", 'each file its template, as in { "input.nml" = "input.nml.in" }'
    )
    model.inside("templates", [name for name, _ in pairs])
    with model.blamed("templates"):
        return {str(Path(name)): existing(source).absolute() for name, source in pairs}


def timeout_of(model: Keys) -> float | None:
    """The seconds that one run of the model may take, if there is a limit."""
    timeout: float | None = model.get(
        "timeout", lambda v: isinstance(v, str) or is_number(v), 'seconds, or such as "2h"'
    )
    with model.blamed("timeout"):
        timeout = None if timeout is None else seconds(timeout, "timeout")
    if timeout is not None and not timeout >= 1e-3:
        model.refuse("timeout", 'seconds above 0, or such as "2h"')
    return timeout


def _forcing(model: Keys) -> dict[str, str]:
    wanted = 'each file its source, as in { "rain.nc" = "forcing/{member}/{start:%Y%m%d}.nc" }'
    pairs = dict(model.pairs("forcing", wanted))
    model.inside("forcing", list(pairs))
    return pairs


def _increments(model: Keys, restarts: list[tuple[str, str]]) -> dict[str, str]:
    wanted = 'each of model.restarts another file, as in { "in.nc" = "increment.nc" }'
    pairs, names = dict(model.pairs("increments", wanted)), [n for pair in restarts for n in pair]
    model.inside("increments", list(pairs.values()))
    fits = all(
        name and name not in names and name.count("*") == read.count("*")
        for read, name in pairs.items()
    )
    if pairs and not (fits and pairs.keys() == dict(restarts).keys()):
        model.refuse("increments", wanted)
    return pairs


def _reading(model: Keys) -> Reading:
    flags = model.flags(TABLES["model"])
    with model.blamed("grid"):
        grid = [path.absolute() for one in flags["grid"] or () for path in matching(one)]
    with model.blamed("profile"):
        if (profile := flags["model"]) is not None and named(profile) and Path(profile).is_file():
            profile = Path(profile).absolute()
    return Reading(grid, profile, flags["group"], flags["drop_variables"] or ())


def failures_of(top: Keys) -> Replace | None:
    """What a run's file says is to be done about members that fail."""
    if isinstance(given := top.entries.get("failures", "raise"), str):
        return parse_failures(given)
    table = _table("failures", given)
    for key, value in table.entries.items():
        with table.blamed(key):
            Replace(**{key: value})
    return Replace(**table.entries)
