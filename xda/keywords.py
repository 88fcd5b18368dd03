"""Checks on plain keywords."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from xda.messages import listing, suggestion


def _bare(name: object) -> str:
    return str(name).lower().replace("_", "").replace("-", "")


def choose(keyword: str, value: object, choices: Any, note: str = "") -> str:
    """The one of `choices` that `value` is, in any case and with or without a dash."""
    for choice in choices:
        if _bare(value) == _bare(choice):
            return str(choice)
    raise ValueError(
        f"{keyword}={value!r} is not understood.{suggestion(value, choices)} Choose from "
        f"{listing(choices)}. {note}".rstrip()
    )


def require_known(keywords: Iterable[str], known: list[str], named: Iterable[str] = ()) -> None:
    """Refuse a keyword that a call which collects them does not have.

    `named` are those that such calls may take by name, and so may have been meant.
    """
    for key in keywords:
        if key not in known:
            raise TypeError(
                f"There is no keyword {key!r} here.{suggestion(key, {*known, *named} - {key})} "
                f"Besides those in its signature, it takes {listing(known, 30)}."
            )


def whole_number(keyword: str, value: Any, least: int) -> int:
    """`value`, which is a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{keyword} is {value!r}. Give a whole number from {least} up.")
    return int(value)


def whole_or_none(keyword: str, value: Any, least: int) -> int | None:
    """The same, where None is allowed."""
    return None if value is None else whole_number(keyword, value, least)


def is_auto(value: object) -> bool:
    """Whether a setting is left for xda to choose."""
    return isinstance(value, str) and value.lower() == "auto"


def is_number(value: object) -> bool:
    """Whether `value` is a real number, and not a truth value or a duration."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def unboxed(value: Any) -> Any:
    """A single number in an array, such as a radius that was chosen, as a plain one."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value
