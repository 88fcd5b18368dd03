"""The keys of a run's file that are flags of `xda analyze`, which are read by those flags."""

import datetime
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from xda.cli import options, settings
from xda.cli.cycle.tables import Keys, as_list
from xda.cli.parsing import Decorator
from xda.models.program.members import RESTART

T = TypeVar("T")


class Flags:
    """Some flags, by their keys."""

    def __init__(self, decorator: Decorator, renamed: Mapping[str, str] = {}) -> None:
        self._command = click.command()(decorator(lambda **flags: None))
        named = ((flag, p) for p in self._command.params for flag in p.opts)
        keys = {flag[2:].replace("-", "_"): p for flag, p in named if isinstance(p, click.Option)}
        self.keys = {renamed.get(k, k): p for k, p in keys.items() if renamed.get(k) != ""}

    def parse(self, table: Keys, without: str = "") -> dict[str, Any]:
        """What the command would get for the entries of a table."""
        words, given = [], {}
        for key, value in table.entries.items():
            if key in self.keys and key != without:
                words += _words(table, key, self.keys[key], value)
                given[self.keys[key].name] = key
        try:
            return self._command.make_context("", words).params
        except click.BadParameter as error:
            raise ValueError(
                f"{table.path(given[str(error.param and error.param.name)])}: {error.message}"
            ) from None

    def use(self, table: Keys, read: Callable[[dict[str, Any]], T]) -> T:
        """What `read` makes of them. An error is put down to the key that brings it on."""
        flags = self.parse(table)
        try:
            return read(flags)
        except (ValueError, TypeError, KeyError, OSError, ImportError) as error:
            keys = (key for key in table.entries if key in self.keys)
            culprits = [
                key for key in keys if not _fails_alike(read, self.parse(table, key), error)
            ]
            told = [
                key for key in culprits if key.replace("_", "-") in str(error).replace("_", "-")
            ]
            with table.blamed(next(iter(told or culprits[-1:]), "")):
                raise


def _fails_alike(
    read: Callable[[dict[str, Any]], object], flags: dict[str, Any], error: Exception
) -> bool:
    try:
        read(flags)
    except Exception as other:
        return str(other) == str(error)
    return False


def _words(table: Keys, key: str, option: click.Option, value: object) -> list[str]:
    if option.is_flag:
        table.get(key, lambda v: isinstance(v, bool), "true or false")
        return option.opts[:1] if value else option.secondary_opts[:1]
    if isinstance(value, bool):
        table.refuse(key, f"a value. {option.help}".rstrip("."))
    if isinstance(value, Mapping):
        texts = [f"{name}={_text(entry)}" for name, entry in value.items()]
    else:
        texts = list(map(_text, as_list(value))) if option.multiple else [_text(value)]
    if len(texts) > 1 and not option.multiple:
        table.refuse(key, f"one value. {option.help}".rstrip("."))
    return [f"{option.opts[0]}={text}" for text in texts]


def _text(value: object) -> str:
    if isinstance(value, list):
        return ",".join(map(_text, value))
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(value).lower() if isinstance(value, bool) else str(value)


ANALYSIS = Flags(settings.analysis_flags, {"bias_output": ""})
OBSERVATIONS = Flags(options.observation_flags(required=False), {"obs": ""})
_OTHERS = {"grid": "model.grid", "model": "model.profile", "group": "model.group"}
_OTHERS |= {"drop_variables": "model.drop_variables", "obs": "observations.files"}


def as_keys(message: str) -> str:
    """A message that names flags, with the keys in their place."""

    def one(match: re.Match[str]) -> str:
        key = match[1].replace("-", "_")
        if key == "monthfirst":
            return "observations.dayfirst = false"
        homes = (("analysis", ANALYSIS), ("observations", OBSERVATIONS))
        return next(
            (f"{t}.{key}" for t, flags in homes if key in flags.keys), _OTHERS.get(key, match[0])
        )

    # It is listed among the state's variables, but is in no file of the user's.
    message = message.replace(f", {RESTART!r}", "")
    return re.sub(r"(?<![\w-])--([a-z][a-z-]*)", one, message)
