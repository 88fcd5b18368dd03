"""A record of what became of each column of the files that are read, and of the doubts raised."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from xda.messages import XdaWarning, is_doubt


@dataclass
class Heard:
    """What was done with each column or variable of some `files`, and the `doubts` that came up."""

    files: dict[str, dict[str, str]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)


_open: ContextVar[Heard | None] = ContextVar("account", default=None)


@contextmanager
def keeping_account() -> Iterator[Heard]:
    """A context that records what the readers do, and collects doubts in place of showing them."""
    token = _open.set(heard := Heard())
    try:
        with warnings.catch_warnings():
            show = warnings.showwarning

            def collect(message: Any, category: type[Warning], *where: Any) -> None:
                if is_doubt(category):
                    heard.doubts.append(str(message))
                else:
                    show(message, category, *where)

            warnings.simplefilter("always", XdaWarning)
            warnings.showwarning = collect  # type: ignore[assignment]
            yield heard
    finally:
        _open.reset(token)


def is_account_kept() -> bool:
    """Whether anyone will read the entries."""
    return _open.get() is not None


def enter(source: str, uses: Mapping[str, str]) -> None:
    """Note what was done with some columns of a file. An earlier entry for a column stands."""
    if (heard := _open.get()) is not None:
        heard.files[source] = dict(uses) | heard.files.get(source, {})
