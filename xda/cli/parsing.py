"""Declaring flags, and reading what was typed after them."""

import importlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from xda.keywords import is_auto

Decorator = Callable[[Any], Any]
#: A command may put a function under this key of click's ``meta``, to reword its messages.
SPELLING = "xda.spelling"


def together(*options: Decorator) -> Decorator:
    """Several flags as one decorator."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def many(name: str, metavar: str, text: str, **more: Any) -> Decorator:
    """A flag that may be repeated."""
    return click.option(name, multiple=True, metavar=metavar, help=text, **more)


def number_or_text(text: str) -> float | str:
    """A number, if that is what was typed."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def number(flag: str, text: str) -> float:
    """Anything else is refused."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"--{flag} has {text!r} where a number belongs. See --help.") from None


def number_or_auto(flag: str, text: str) -> float | str:
    """Anything else is refused."""
    return text if is_auto(text) else number(flag, text)


def by_name(flag: str, entries: tuple[str, ...], read: Callable[[str], Any]) -> Any:
    """None, one value for all, or a mapping from entries such as NAME=VALUE."""
    pairs = [entry.partition("=") for entry in entries]
    if len(pairs) == 1 and not pairs[0][1]:
        return read(entries[0])
    if not all(name and sign for name, sign, _ in pairs):
        raise ValueError(f"Give --{flag} once, or each time as NAME=VALUE.")
    return {name: read(text) for name, _, text in pairs} or None


def named(flag: str, entries: tuple[str, ...], read: Callable[[str], Any], like: str) -> Any:
    """None, or a mapping from entries that are all NAME=VALUE, as the example `like` is."""
    if not all("=" in entry for entry in entries):
        raise ValueError(f"--{flag} needs a name and a value, as in --{flag} {like}")
    return by_name(flag, entries, read)


def limits(
    text: str, flag: str = "bounds", form: str = "LOW:HIGH, of which one may be empty"
) -> tuple[float | None, ...]:
    """Two numbers, in the `form` of a pair."""
    parts = text.replace(",", ":").split(":")
    if len(parts) != 2:
        raise ValueError(f"--{flag} has {text!r}. Give {form}.")
    return tuple(None if part.lower() in ("", "none") else number(flag, part) for part in parts)


def imported(flag: str, text: str) -> object:
    """What MODULE:NAME names. The module may be in the working folder."""
    module, _, name = text.partition(":")
    sys.path.append(str(Path.cwd()))
    found = getattr(importlib.import_module(module.removesuffix(".py")), name, None)
    if found is None:
        raise ValueError(f"--{flag} {text} names nothing in that module. Give MODULE:NAME.")
    return found


def listed(entries: Sequence[str]) -> list[str]:
    """The names in a flag that may be repeated, and may have several with commas between."""
    return [name for entry in entries for name in map(str.strip, entry.split(",")) if name]
