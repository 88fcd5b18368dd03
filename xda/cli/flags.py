"""The one table of flags, from which the commands' options and a run's keys are both made.

An analysis's rows are those of `xda.analysis.keywords`. Messages spell keywords by it too.
"""

import json
import shlex
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import click

from xda.analysis.keywords import KEYWORDS
from xda.flags import (
    Flag,
    Form,
    amount,
    as_text,
    limits,
    number,
    number_or_text,
    parts,
    switch,
    unchanged,
)


def _window(entry: Any) -> tuple[object, ...]:
    return tuple(number_or_text(edge) if edge else None for edge in parts(entry, "/"))


def _many(name: str, metavar: str, text: str, read: Any = as_text, **more: Any) -> Flag:
    return Flag(name, metavar, text, read, Form.REPEATED, **more)


# fmt: off
OPENING = (
    _many("grid", "FILE",
          "A file of the model's positions, masks or depths, or MITgcm's folder. May be repeated."),
    Flag("model", "NAME|FILE",
         "A model's name, such as mom6, or your own profile, or none. By default, recognised.",
         key="profile"),
    Flag("group", "NAME", "The group of each file that holds the state."),
    Flag("select", "DIM=VALUE", "Take one time of several: time=2020-01-02T06, or time=0.",
         form=Form.NAMED, key=""),
    Flag("drop_variables", "NAME,...", "Do not read these.", form=Form.NAMES),
    Flag("filter_by_keys", "KEY=VALUE", "The GRIB messages to read: typeOfLevel=surface",
         number_or_text, Form.NAMED, key=""),
)
OBSERVING = (
    _many("obs", "FILE", "A file of observations, or a quoted pattern. May be repeated.",
          key="files"),
    _many("field", "NAME", "The state variable that was observed."),
    _many("value", "NAME", "The column or variable that holds the observations."),
    _many("error_std", "STD|NAME", "The errors' standard deviation, or its column.",
          number_or_text),
    _many("units", "UNITS", "The units of the values, in place of the file's."),
    Flag("column", "NAME=VALUE", "Add a column (layer=0), or name the file's (lon=X_POS).",
         number_or_text, Form.NAMED),
    _many("missing", "CODE", "A code for no value. 'none' says that all numbers are real."),
    _many("qc", "FLAG", "A quality flag to keep.", number_or_text),
    switch("dayfirst", "How to read 03/04/2020.", off="monthfirst"),
    Flag("date_format", "FORMAT", "The spelling of times, as in %d/%m/%y."),
    Flag("decimal", "[.|,]", "The decimal mark.", kind=(".", ",")),
    Flag("encoding", "NAME", "The text encoding."),
    Flag("header", "NAME,...", "The columns of a file that has no header."),
    Flag("sheet", "NAME", "The sheet of a workbook.", number_or_text),
    Flag("time_window", "START,STOP", "Keep these times. One may be empty.", _window),
    Flag("region", "WEST,EAST,SOUTH,NORTH", "Keep this box, in degrees.",
         lambda entry: tuple(map(number, parts(entry, "/")))),
    _many("exclude", "[COLUMN=]ID,...", "Leave out these platforms, or those listed in @FILE.",
          unchanged),
    Flag("range", "FIELD=LOW:HIGH", "Leave out values beyond these, in the table's units.",
         limits, Form.NAMED, keyword="ranges"),
    switch("drop_duplicates", "Leave out repeated observations.", keyword="duplicates"),
    amount("buddy", "RADIUS", "Check observations against those near them."),
)
# fmt: on
ANALYSING = tuple(flag for row in KEYWORDS.values() for flag in row.flags)
#: The keywords and flags that decide what each observation sees, which `xda inspect` has too.
COMPARED = ("operator", "mask", "outliers", "terrain")
COMPARING = tuple(
    flag for name in COMPARED for flag in KEYWORDS[name].flags if flag.name != "moderate"
)
#: The table of a run's file in which each flag is a key.
TABLES = {"model": OPENING, "observations": OBSERVING, "analysis": ANALYSING}

_BY_KEYWORD = {
    name: (table, flag)
    for table, flags in TABLES.items()
    for flag in flags
    for name in (flag.name, flag.keyword)
}


#: The keywords that some commands have as options of their own.
_OF_ONE_COMMAND = (
    "overwrite",
    "bias_output",
    "covariance",
    "freq",
    "draws",
    "fraction",
    "members",
    "window",
)


def _dashed(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def click_type(flag: Flag) -> Any:
    """The click type that checks an entry for a flag's `kind`."""
    if isinstance(flag.kind, type):
        return {float: click.FLOAT, int: click.INT}.get(flag.kind, click.STRING)
    return click.Choice(flag.kind)


def options(*flags: Flag, required: str = "") -> Callable[[Any], Any]:
    """A decorator that gives a command some flags, of which one may be `required`."""

    def decorate(command: Any) -> Any:
        for flag in reversed(flags):
            names = [_dashed(name) for name in (flag.name, flag.alias) if name]
            more: dict[str, Any] = {"is_flag": True, "default": None}
            if flag.form is Form.SWITCH:
                names = ["/".join(names)]
            else:
                more = {"metavar": flag.metavar, "type": click_type(flag)}
                more |= {"multiple": flag.form is not Form.ONE, "required": flag.name == required}
            command = click.option(*names, flag.name, help=flag.help, **more)(command)
        return command

    return decorate


def values_of(typed: Mapping[str, Any]) -> dict[str, Any]:
    """Parse all flags in the table from what was `typed`. A command's own options pass through."""
    flags = (flag for flags in TABLES.values() for flag in flags)
    return dict(typed) | {flag.name: flag.value(typed.get(flag.name)) for flag in flags}


def keys_of(flags: Iterable[Flag]) -> dict[str, Flag]:
    """Some flags by their keys in a run's file."""
    keys = {flag.name if flag.key is None else flag.key: flag for flag in flags if flag.key != ""}
    return keys | {f.alias: f for f in keys.values() if f.alias and f.form is not Form.SWITCH}


def as_flag(name: str, value: object) -> str | None:
    """Spell a keyword as a flag of the command line. See `Spelling`."""
    if name not in _BY_KEYWORD:
        own = _dashed(name) if value is ... else f"{_dashed(name)} {shlex.quote(as_text(value))}"
        return (_dashed(name) if value is True else own) if name in _OF_ONE_COMMAND else None
    flag = _BY_KEYWORD[name][1]
    if value is None:
        return f"no {_dashed(flag.name)}"
    if value is ... or flag.form is Form.SWITCH:
        return _dashed(flag.alias if value is False else flag.name)
    entries = (
        [f"{k}={as_text(v)}" for k, v in value.items()] if isinstance(value, dict) else [value]
    )
    return " ".join(f"{_dashed(flag.name)} {shlex.quote(as_text(entry))}" for entry in entries)


def as_key(name: str, value: object) -> str | None:
    """Spell a keyword as a key of a run's file. See `Spelling`."""
    if name not in _BY_KEYWORD or _BY_KEYWORD[name][1].key == "":
        return as_flag(name, value)
    table, flag = _BY_KEYWORD[name]
    key = f"{table}.{flag.key or flag.name}"
    if value is None:
        return f"no {key}"
    return key if value is ... else f"{key} = {_as_toml(value)}"


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{name} = {_as_toml(entry)}' for name, entry in value.items())} }}"
    if isinstance(value, str) and value.isprintable() and "'" not in value:
        return f"'{value}'"
    return json.dumps(value, default=str, ensure_ascii=False)
