"""The types behind the tables of keywords. Each flag is also a key of a run's TOML file.

A flag's entries are text on the command line. In TOML they may also be numbers, lists and tables,
so the functions that read them take both.
"""

import datetime
import enum
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from xda.messages import keyword

#: The values of some flags by their names, with None for one that was not given.
Given = Mapping[str, Any]


class Form(enum.Enum):
    """How a flag is given, and so what its value is."""

    ONE = "one entry"
    SWITCH = "true or false"
    REPEATED = "a list of entries, of which a TOML table's are pairs"
    NAMES = "a list of names, of which one entry may have several with commas between"
    BY_NAME = "one entry for all, or a mapping from entries NAME=VALUE"
    NAMED = "a mapping from entries NAME=VALUE"


class BadEntry(ValueError):
    """A bad entry of a flag. The message is worded to follow the flag's name."""


def as_text(entry: object) -> str:
    """An entry as it would be typed after a flag."""
    if isinstance(entry, list | tuple):
        return ",".join(map(as_text, entry))
    if isinstance(entry, datetime.date):
        return entry.isoformat()
    return str(entry).lower() if isinstance(entry, bool) else str(entry)


@dataclass(frozen=True)
class Flag:
    """The flag ``--name``, with dashes, and the key ``name``.

    Attributes
    ----------
    read
        Turns one entry into its value.
    kind
        float, int or some choices, if the front end is to check the entry for that first.
    alias
        Another name for the flag or, for a switch, the name that turns it off.
    keyword, key
        What Python and a run's file call it, if not `name`. The key "" is for no key at all.
    """

    name: str
    metavar: str
    help: str
    read: Callable[[Any], Any] = as_text
    form: Form = Form.ONE
    _: KW_ONLY
    kind: type | Sequence[str] = str
    alias: str = ""
    keyword: str = ""
    key: str | None = None

    def value(self, given: Any) -> Any:
        """Parse what a front end was `given` for this flag. None means that nothing was."""
        if given is None or self.form is Form.SWITCH:
            return given
        try:
            return self.read(given) if self.form is Form.ONE else self._several(given) or None
        except BadEntry as error:
            raise ValueError(f"{keyword(self.name)} {error}") from None

    def _several(self, given: Any) -> Any:
        entries = list(given.items()) if isinstance(given, Mapping) else as_list(given)
        if self.form is Form.REPEATED:
            return list(map(self.read, entries))
        if self.form is Form.NAMES:
            return [name for entry in entries for name in parts(entry) if name]
        pairs = list(map(named, entries))
        if self.form is Form.BY_NAME and len(pairs) == 1 and pairs[0][0] is None:
            return self.read(pairs[0][1])
        if not all(name for name, _ in pairs):
            once = "is given once for all, or else " * (self.form is Form.BY_NAME)
            raise BadEntry(f"{once}needs a name and a value, as in {self.metavar}. {self.help}")
        return {name: self.read(entry) for name, entry in pairs}


def amount(name: str, metavar: str, text: str, read: Callable[[float], Any] = float) -> Flag:
    """A flag that takes one number."""
    return Flag(name, metavar, text, read, kind=float)


def switch(name: str, text: str, off: str = "", **more: Any) -> Flag:
    """A flag that takes no value. The flag named `off`, if any, turns it off."""
    return Flag(name, "", text, form=Form.SWITCH, alias=off, **more)


def unchanged(value: Any) -> Any:
    """Return `value` as it is: the default wherever a keyword needs no conversion."""
    return value


@dataclass(frozen=True)
class Keyword:
    """One keyword of the Python calls, with all that the other front ends and a run need of it.

    Attributes
    ----------
    parse
        Checks a value, and brings it to the one form that the code uses.
    build
        Makes the value from those of the `flags`. By default it is the first flag's value.
    shown, stored
        From the parsed value, what the ``history`` attribute tells, and what a resumed run must
        have the same.
    """

    name: str
    flags: tuple[Flag, ...]
    _: KW_ONLY
    default: object = None
    parse: Callable[[Any], Any] = unchanged
    build: Callable[[Given], object] | None = None
    shown: Callable[[Any], object] = unchanged
    stored: Callable[[Any], object] = unchanged

    def from_flags(self, given: Given) -> object:
        """The value that the flags stand for, or the default if none of them was `given`."""
        if all(given[flag.name] is None for flag in self.flags):
            return self.default
        return given[self.flags[0].name] if self.build is None else self.build(given)


def as_list(entries: Any) -> list[Any]:
    """A list or tuple of entries as a list, and a single entry as a list of one."""
    return list(entries) if isinstance(entries, list | tuple) else [entries]


def parts(entry: Any, separators: str = ",") -> list[str]:
    """Split an entry into the items of a list, or into the text between `separators`."""
    text = as_text(entry)
    for separator in separators:
        text = text.replace(separator, ",")
    return [part.strip() for part in text.split(",")]


def named(entry: Any) -> tuple[str | None, Any]:
    """The name and the value of a pair, or of NAME=VALUE. Any other entry has no name."""
    if isinstance(entry, tuple):
        return entry[0], entry[1]
    name, sign, value = entry.partition("=") if isinstance(entry, str) else ("", "", "")
    return (name, value) if sign else (None, entry)


def number_or_text(entry: Any) -> float | str:
    """A number, if the entry is one, and otherwise its text."""
    for kind in (int, float):
        try:
            return kind(as_text(entry))
        except ValueError:
            pass
    return as_text(entry)


def number(entry: Any) -> float:
    """Parse an entry that must be a number."""
    if isinstance(value := number_or_text(entry), str):
        raise BadEntry(f"has {value!r} where a number belongs. See --help.")
    return float(value)


def limits(entry: Any, form: str = "LOW:HIGH, of which one may be empty") -> tuple[Any, ...]:
    """The two numbers of an entry that has the `form` of a pair. One that is empty is None."""
    if len(pair := parts(entry, ":")) != 2:
        raise BadEntry(f"has {as_text(entry)!r}. Give {form}.")
    return tuple(None if part.lower() in ("", "none") else number(part) for part in pair)


def imported(entry: Any) -> object:
    """Import the object that MODULE:NAME names. The module may be in the working folder."""
    module, _, name = as_text(entry).partition(":")
    sys.path.append(str(Path.cwd()))
    found = getattr(importlib.import_module(module.removesuffix(".py")), name, None)
    if found is None:
        raise BadEntry(f"{entry} names nothing in that module. Give MODULE:NAME.")
    return found


def present(given: Given, **names: str) -> dict[str, Any]:
    """The values of the flags that were given, by keyword. `names` maps keywords to flags."""
    return {key: given[name] for key, name in names.items() if given[name] is not None}
