"""The file that describes a calibration. docs/reference/calibration.md has its keys."""

import contextlib
import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.archive.opening import open_run
from xda.calibrating.loop import REFUSED, Options
from xda.calibrating.outputs import Output
from xda.calibrating.program import NETCDF_SUFFIXES, ForwardProgram, write_field_file
from xda.cli.cycle.priors import read_priors
from xda.cli.cycle.runfile import failures_of, heed_strict, load, templates_of, timeout_of
from xda.cli.cycle.tables import Keys
from xda.cli.flags import ANALYSING, OBSERVING, as_key, keys_of
from xda.cli.inputs import analysis_keywords
from xda.cli.observations import controlled, read_tables
from xda.files import existing, matching
from xda.flags import as_list, parts
from xda.grids.fields import require_variables
from xda.kernels.random import Streams
from xda.keywords import is_number
from xda.messages import listing, warn
from xda.models.program.setup import ModelSetup
from xda.observing.readers.selection import join
from xda.observing.table import Table
from xda.threads import available_threads

_TABLES = ("parameters", "model", "observations", "analysis", "failures", "archive")
#: The reading keys that an output has too, with output_ before them.
_READING = ("column", "missing", "dayfirst", "date_format", "decimal", "encoding", "header")
_OF_OUTPUT = [
    replace(flag, key=f"output_{flag.name}") for flag in OBSERVING if flag.name in _READING
]
_KEYS = {
    "": ["members", "strict", *_TABLES],
    "model": [
        "folder",
        "command",
        "stdin",
        "before_analysis",
        "templates",
        "fields",
        "fill_value",
        "workers",
        "timeout",
    ],
    "observations": [*keys_of(OBSERVING), "output", "output_names", *keys_of(_OF_OUTPUT)],
    "analysis": [*keys_of(ANALYSING), "smoother", "iterations"],
    "archive": ["store", "storage_options", "work", "keep_runs"],
}


def _table(name: str, entries: object) -> Keys:
    return Keys(name, entries, _KEYS[name], _KEYS)


class CalibrationFile:
    """A calibration's `prior`, `program`, observations `obs` and `options`, checked and read.

    Paths count from the working folder, which must be the file's.
    """

    def __init__(
        self, path: Path, stack: contextlib.ExitStack, *, resume: bool, overwrite: bool
    ) -> None:
        top = _table("", load(path))
        heed_strict(top)
        top.get("model", bool, "a table [model]", ...)
        model, analysis, archive = (
            _table(name, top.entries.get(name, {})) for name in ("model", "analysis", "archive")
        )
        self.store: str = archive.text("store", "a path or a URL", f"{path.stem}.zarr")
        storage = archive.get("storage_options", lambda value: isinstance(value, dict), "a table")
        stored, flags = (
            self._stored_settings(storage, resume or overwrite),
            analysis.flags(ANALYSING),
        )
        if flags["rng"] is None:
            flags["rng"] = (
                int(stored["rng"]) if resume and "rng" in stored else Streams.from_rng(None).seed
            )
        members = top.positive("members", "a whole number", whole=True)
        self.prior = read_priors(top.entries.get("parameters"), members, flags["rng"])
        tables = as_list(top.get("observations", bool, "at least one table [[observations]]", ...))
        outputs = [
            _output(entries, number, len(tables)) for number, entries in enumerate(tables, 1)
        ]
        self.obs = join([output.table.dataset for output in outputs])
        self.program = self._program(model, archive, path, outputs)
        self._check_inputs(model)
        for name in (name for name in REFUSED if name in analysis.entries):
            analysis.refuse(name, f"none, since {REFUSED[name]}")
        keywords = analysis_keywords(flags, self.prior, stack, analysis.blamed_for)
        keywords |= {k: v for k, v in analysis.entries.items() if k in ("smoother", "iterations")}
        keywords |= {"store": self.store, "storage_options": storage, "resume": resume}
        keywords |= {"mode": "w" if overwrite else "w-", "failures": failures_of(top) or "raise"}
        workers = model.positive("workers", "how many members run at once", whole=True)
        self.options = Options.parse(
            keywords | {"workers": workers or available_threads(), "progress": False}
        )

    def _stored_settings(self, storage: Any, may_exist: bool) -> dict[str, str]:
        """The settings of what is in the store, if there is anything."""
        try:
            stored = open_run(self.store, storage_options=storage)
        except FileNotFoundError:
            return {}
        if not may_exist:
            raise FileExistsError(
                f"{self.store} exists. Give --resume to go on with its calibration, --overwrite to "
                "replace it, or another archive.store."
            )
        return dict(json.loads(stored.attrs.get("xda_settings", "{}")))

    def _program(
        self, model: Keys, archive: Keys, path: Path, outputs: list[Output]
    ) -> ForwardProgram:
        setup = ModelSetup(
            path.parent,
            model.command("command"),
            (),
            templates=templates_of(model),
            timeout=timeout_of(model),
            stdin=model.text("stdin", "the name of a file in the model's folder", ""),
            before_analysis=model.command("before_analysis")
            if "before_analysis" in model.entries
            else (),
        )
        work = Path(archive.text("work", "a folder", f"{path.stem}.work")).expanduser().resolve()
        store = Path(self.store).expanduser().resolve()
        if work.is_relative_to(store):
            archive.refuse("work", "a folder apart from archive.store")
        folder = None
        if given := model.text("folder", "the folder with the model's files"):
            with model.blamed("folder"):
                folder = existing(given).resolve()
            if not folder.is_dir() or folder.is_relative_to(work):
                model.refuse("folder", "a folder, which is not within archive.work")
        like = 'each file its parameters, as in { "k.txt" = "k" }'
        fields = {name: parts(names) for name, names in model.pairs("fields", like)}
        model.inside("fields", list(fields))
        keep = archive.get(
            "keep_runs", lambda value: isinstance(value, bool), "true or false", False
        )
        fill = model.get("fill_value", _is_float, "a number, without quotes", np.nan)
        return ForwardProgram(setup, folder, [work, store], fields, outputs, work, keep, fill)

    def _check_inputs(self, model: Keys) -> None:
        """Make every member's input in memory, and refuse a parameter that reaches none of it."""
        program, prior = self.program, self.prior
        setup, folder = program.setup, program.folder or program.work
        members = [
            program.words(prior.isel(member=number), 0, folder)
            for number in range(prior.sizes["member"])
        ]
        for words in members:
            setup.texts(words)
        for key in ("command", "before_analysis")[: 1 + bool(setup.before_analysis)]:
            setup.command_in(folder, words, key)
        for name in (str(name) for name in prior.data_vars if name in words):
            setup.require_digits(name, np.array([one[name] for one in members], float))
        written = [name for names in program.fields.values() for name in names]
        require_variables(written, prior, "model.fields")
        used = setup.placeholders()
        if gridded := [name for name in prior.data_vars if name in used and name not in words]:
            raise ValueError(
                f"{{{gridded[0]}}} is a field, which does not fit in a placeholder. Write it to a "
                f'file of its own, as in model.fields = {{ "{gridded[0]}.txt" = "{gridded[0]}" }}.'
            )
        setup.require_used([name for name in prior.data_vars if name not in written])
        if unknown := sorted(used - words.keys()):
            warn(
                f"The words {listing(unknown)} are in braces in the templates or the command, but "
                "are no parameters, and so stay as they are. Check their spelling."
            )
        for name, variables in program.fields.items():
            if name in setup.templates:
                model.refuse("fields", f"files that model.templates does not make, unlike {name}")
            masked = [one for one in variables if prior[one].isnull().any()]
            is_text = Path(name).suffix.lower() not in NETCDF_SUFFIXES
            if masked and is_text and "fill_value" not in model.entries:
                model.refuse(
                    "fill_value",
                    f"the number to write in {name} for the masked cells of {masked[0]!r}, such as "
                    "0, -9999 or nan",
                )
            _try_writing(
                prior[list(variables)].isel(member=0, drop=True, missing_dims="ignore"),
                folder / name,
            )


def _is_float(value: object) -> bool:
    """Whether a value is a number, be it TOML's nan."""
    return isinstance(value, float) or is_number(value)


def _try_writing(fields: xr.Dataset, original: Path) -> None:
    """Refuse fields that do not fit the model's own netCDF file, by writing them to a copy."""
    if original.suffix.lower() in NETCDF_SUFFIXES and original.is_file():
        with tempfile.TemporaryDirectory() as folder:
            write_field_file(fields, shutil.copyfile(original, Path(folder, original.name)))


def _output(entries: object, number: int, count: int) -> Output:
    """One table of observations, with the model's output that predicts them."""
    table = _table("observations", entries)
    table.name += f"[{number}]" * (count > 1)
    name = table.text("output", "the model's netCDF or CSV file that predicts them", ...)
    table.inside("output", [name])
    names = dict(table.pairs("output_names", 'each field its name there, as in { head = "H" }'))
    patterns = table.texts("files", 'files or patterns, as in "wells.csv"', ...)
    with table.blamed("files"):
        files = [path for pattern in patterns for path in matching(pattern)]
    flags = table.flags(OBSERVING)
    with table.blamed():
        obs = Table(controlled(read_tables(flags | {"obs": [files]}), flags, None))
    if unknown := [field for field in names if field not in obs.fields]:
        table.refuse(
            "output_names", f"the observed fields {listing(obs.fields)}, and not {unknown[0]!r}"
        )
    return Output(name, obs, names, _reading(table, flags), flags["column"] or {}, _as_output_key)


def _reading(table: Keys, observed: dict[str, Any]) -> dict[str, Any]:
    """How to read the output: by its own keys, or with the observations' codes and dayfirst."""
    own = table.flags(_OF_OUTPUT)
    reading = {key: own[key] for key in _READING}
    reading |= {key: observed[key] for key in ("missing", "dayfirst") if own[key] is None}
    reading["columns"] = reading.pop("column") or {}
    reading["header"] = own["header"] and tuple(name.strip() for name in own["header"].split(","))
    return reading


def _as_output_key(name: str, value: object) -> str | None:
    """Spell a reading keyword as the key that applies to the output. See `Spelling`."""
    if name == "value":
        return "observations.output_names"
    key = as_key(name, value)
    return key.replace(".", ".output_", 1) if key and name in _READING else key
