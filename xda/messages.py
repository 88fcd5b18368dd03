"""Warnings, and the pieces that error messages are made of."""

import difflib
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)

#: Spells a keyword and an example of its value, which is ``...`` for none. It gives None for a
#: keyword that its front end lacks.
Spelling = Callable[[str, object], str | None]
#: Empty for Python. It is no ContextVar, because a command's other threads write messages too.
_spellings: list[Spelling] = []


class XdaWarning(UserWarning):
    """The call went through, but probably not as meant: observations were left out, say.

    Examples
    --------
    >>> import warnings, xda
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xda.XdaWarning)  # stop at the first
    """


class LeftOutWarning(XdaWarning):
    """Some observations were left out, for reasons that xda understands, such as a bad flag.

    Every other `XdaWarning` is a doubt. Strict mode makes those errors, and not these.

    Examples
    --------
    >>> import warnings, xda
    >>> with warnings.catch_warnings():  # strict mode, in Python
    ...     warnings.simplefilter("error", xda.XdaWarning)
    ...     warnings.simplefilter("default", xda.LeftOutWarning)
    """


def is_doubt(category: type[Warning]) -> bool:
    """Whether a kind of warning is a doubt of xda's, and no mere count of what was left out."""
    return issubclass(category, XdaWarning) and not issubclass(category, LeftOutWarning)


def warn(message: str, category: type[XdaWarning] = XdaWarning) -> None:
    """Warn at the caller's line, or at the client when this runs on a dask worker."""
    if _silent.get():
        return
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    if distributed := sys.modules.get("distributed"):
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, category)
            return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def tell_left_out(message: str, *, doubtful: bool = False) -> None:
    """Tell of observations that were left out. It is `doubtful` if, say, none is left."""
    warn(message, XdaWarning if doubtful else LeftOutWarning)


@contextmanager
def once_each() -> Iterator[None]:
    """A context in which a warning that repeats is given only the first time."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """A context, in this thread alone, for work whose warnings have been given already."""
    token = _silent.set(silent or _silent.get())
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def spelled_by(spelling: Spelling) -> Iterator[None]:
    """Have messages name keywords as a command's flags, or as the keys of a run's file."""
    _spellings.append(spelling)
    try:
        yield
    finally:
        _spellings.remove(spelling)


def keyword(name: str, value: object = ...) -> str:
    """A keyword for a message, as the user would type it: ``grid=``, ``--grid`` or ``model.grid``.

    Messages are written with this, and are never reworded, so that the user's own text stays whole.
    """
    if _spellings and (spelled := _spellings[-1](name, value)) is not None:
        return spelled
    return f"{name}=" if value is ... else f"{name}={value!r}"


def by_front_end(*, python: str, command: str) -> str:
    """One of two wordings, for a remedy that differs by more than a keyword's spelling."""
    return command if _spellings else python


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join items for a message, with strings quoted and a long list cut short."""
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    words = [word if len(word) <= 300 else f"{word[:300]}…" for word in words]
    if len(words) > most:
        words = [*words[:most], f"and {len(words) - most} more"]
    return ", ".join(words) or "none"


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the closest of `choices`, or nothing if none is close."""
    spellings = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), spellings, n=1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
