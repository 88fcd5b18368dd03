"""Reading a TOML table's values, with each mistake named by its key."""

import contextlib
import shlex
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import PurePath
from typing import Any, NoReturn

import click

from xda.cli.flags import click_type, keys_of, values_of
from xda.flags import Flag, Form, as_list, as_text
from xda.keywords import is_number
from xda.messages import listing, suggestion


class Keys:
    """One table of a run's file, which is called `name`."""

    def __init__(
        self,
        name: str,
        entries: object,
        known: Collection[str],
        others: Mapping[str, Collection[str]],
    ) -> None:
        """Check the table's keys. `others` has all tables' keys, to tell where a stray belongs."""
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
        """Raise a ValueError that says what to give in place of a key's value."""
        found = repr(self.entries[key]) if key in self.entries else "missing"
        raise ValueError(f"{self.path(key)} is {found}. Give {wanted}.")

    def get(self, key: str, good: Callable[[Any], object], wanted: str, default: Any = None) -> Any:
        """A key's value, which must be `good`. With a `default` of ``...``, it is required."""
        if key not in self.entries and default is not ...:
            return default
        return (
            self.entries[key]
            if key in self.entries and good(self.entries[key])
            else self.refuse(key, wanted)
        )

    def text(self, key: str, wanted: str = "text in quotes", default: Any = None) -> Any:
        """A key's text, which is not empty."""
        return self.get(key, _is_text, wanted, default)

    def positive(self, key: str, wanted: str, whole: bool = False) -> Any:
        """A key's number, which is above zero, or None if the key is absent."""
        if isinstance(self.entries.get(key), str):
            wanted += ", without quotes"
        return self.get(
            key, lambda v: is_number(v) and v > 0 and (type(v) is int or not whole), wanted
        )

    def texts(self, key: str, wanted: str, default: Any = ()) -> list[str]:
        """A key's texts, of which there may be one or a list."""
        found = self.get(key, lambda v: all(map(_is_text, as_list(v))), wanted, default)
        return [*as_list(found)] if found or default is not ... else self.refuse(key, wanted)

    def inside(self, key: str, names: list[str]) -> list[str]:
        """Return `names`, but refuse any that is not a path within a member's folder."""
        if any(name.startswith(("{here}", "{folder}")) for name in names) or any(
            PurePath(name).is_absolute() or ".." in PurePath(name).parts for name in names
        ):
            self.refuse(key, "paths within a member's folder")
        return names

    def pairs(self, key: str, wanted: str, default: Any = ()) -> list[tuple[str, str]]:
        """A key's table of texts, as pairs. In a list, a lone text is paired with itself."""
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
        """A command's words: a list, or a line that is split as a shell would."""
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
                    "output is logged anyway, and model.stdin is its input. For the rest, run a "
                    "script."
                )
            return shlex.split(given)

    def flags(self, flags: Iterable[Flag]) -> dict[str, Any]:
        """The values of all flags, if this table's entries are given for those among `flags`."""
        values = values_of({})
        for key, flag in keys_of(flags).items():
            if (entry := self.entries.get(key)) is None:
                continue
            if isinstance(entry, bool) != (flag.form is Form.SWITCH):
                wanted = "true or false" if flag.form is Form.SWITCH else f"a value. {flag.help}"
                self.refuse(key, wanted.rstrip("."))
            if isinstance(entry, Mapping) and flag.form in (Form.ONE, Form.NAMES):
                self.refuse(key, f"no table. {flag.help}".rstrip("."))
            with self.blamed(key):
                try:
                    checked = entry if flag.kind is str else click_type(flag)(as_text(entry))
                except click.BadParameter as error:
                    raise ValueError(error.message) from None
                values[flag.name] = flag.value(checked)
        return values

    def blamed_for(self, flags: Iterable[Flag]) -> contextlib.AbstractContextManager[None]:
        """A context whose errors are put down to the `flags` that this table has keys for."""
        return self.blamed(*(key for key in keys_of(flags) if key in self.entries))

    @contextlib.contextmanager
    def blamed(self, *keys: str) -> Iterator[None]:
        """A context whose errors are put down to some keys or, with none, to the table."""
        try:
            yield
        except (ValueError, TypeError, KeyError, OSError, ImportError) as error:
            message = str(error.args[0] if isinstance(error, KeyError) else error)
            if not (keys and self.name and message.startswith(f"{self.name}.")):
                message = f"{', '.join(map(self.path, keys)) or self.name}: {message}"
            raise ValueError(message) from error


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())
