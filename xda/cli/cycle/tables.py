"""Reading a TOML table's values, with each mistake named by its key."""

import contextlib
import shlex
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import PurePath
from typing import Any, NoReturn

from xda.keywords import is_number
from xda.messages import listing, suggestion


class Keys:
    """The table called `name`."""

    def __init__(
        self,
        name: str,
        entries: object,
        known: Collection[str],
        others: Mapping[str, Collection[str]],
    ) -> None:
        """`others` has the keys of all the tables, to tell where a stray one belongs."""
        if not isinstance(entries, Mapping):
            raise ValueError(f"{name} is {entries!r}. Make it a table, under the line [{name}].")
        self.name, self.entries = name, {key.replace("-", "_"): v for key, v in entries.items()}
        for key in (key for key in self.entries if key not in known):
            homes = [
                f"under [{t}]" if t else "before the first table"
                for t in others
                if key in others[t]
            ]
            hint = f" It belongs {homes[0]}." if homes else suggestion(key, known)
            hint = hint or f" The keys here are {listing(known, 60)}."
            raise ValueError(f"There is no key {self.path(key)}.{hint}")

    def path(self, key: str) -> str:
        """A key's whole name."""
        return f"{self.name}.{key}" if self.name else key

    def refuse(self, key: str, wanted: str) -> NoReturn:
        """Say what to give in place of a key's value."""
        found = repr(self.entries[key]) if key in self.entries else "missing"
        raise ValueError(f"{self.path(key)} is {found}. Give {wanted}.")

    def get(self, key: str, good: Callable[[Any], object], wanted: str, default: Any = None) -> Any:
        """A value that is `good`. With a `default` of ``...``, it must be there."""
        if key not in self.entries and default is not ...:
            return default
        return (
            self.entries[key]
            if key in self.entries and good(self.entries[key])
            else self.refuse(key, wanted)
        )

    def text(self, key: str, wanted: str = "text in quotes", default: Any = None) -> Any:
        """One that is not empty."""
        return self.get(key, _is_text, wanted, default)

    def positive(self, key: str, wanted: str, whole: bool = False) -> Any:
        """None if it is absent."""
        if isinstance(self.entries.get(key), str):
            wanted += ", without quotes"
        return self.get(
            key, lambda v: is_number(v) and v > 0 and (type(v) is int or not whole), wanted
        )

    def texts(self, key: str, wanted: str, default: Any = ()) -> list[str]:
        """One or a list."""
        found = self.get(key, lambda v: all(map(_is_text, as_list(v))), wanted, default)
        return [*as_list(found)] if found or default is not ... else self.refuse(key, wanted)

    def inside(self, key: str, names: list[str]) -> list[str]:
        """`names`, which must be within a member's folder."""
        if any(PurePath(name).is_absolute() or ".." in PurePath(name).parts for name in names):
            self.refuse(key, "paths within a member's folder")
        return names

    def pairs(self, key: str, wanted: str, default: Any = ()) -> list[tuple[str, str]]:
        """A table of texts. In a list, a text alone stands for both."""
        found = []
        for entry in as_list(self.get(key, bool, wanted, default)):
            for one, other in entry.items() if isinstance(entry, Mapping) else [(entry, entry)]:
                if isinstance(other, Mapping):
                    self.refuse(
                        key,
                        "each name that has a dot in quotes, as in "
                        + wanted.rpartition("as in ")[2],
                    )
                if not _is_text(one) or not isinstance(other, str):
                    self.refuse(key, wanted)
                found.append((one, other))
        return found

    def command(self, key: str) -> list[str]:
        """A list, or a line that is split as a shell would."""
        wanted = 'the program and its arguments, as in "srun ./ocean"'
        given = self.get(
            key, lambda v: v and all(_is_text(p) or is_number(p) for p in as_list(v)), wanted, ...
        )
        if not isinstance(given, str):
            return list(map(str, as_list(given)))
        with self.blamed(key):
            bare = shlex.shlex(given, punctuation_chars=True)
            bare.whitespace_split, bare.commenters = True, ""
            if any(set(word) <= set("<>|&;") or word.startswith("$") for word in bare):
                raise ValueError(
                    "no shell reads the command, so it cannot redirect, chain or expand. Its "
                    "output is logged anyway. For the rest, run a script."
                )
            return shlex.split(given)

    @contextlib.contextmanager
    def blamed(self, key: str) -> Iterator[None]:
        """Errors within this are put down to a key."""
        try:
            yield
        except (ValueError, TypeError, KeyError, OSError, ImportError) as error:
            message = str(error.args[0] if isinstance(error, KeyError) else error)
            named = message.startswith(f"{self.name}.") and self.name
            raise ValueError(
                message if named else f"{self.path(key).rstrip('.')}: {message}"
            ) from error


def as_list(value: Any) -> Any:
    """One value as a list of it."""
    return value if isinstance(value, list | tuple) else [value]


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
