"""Checks on plain keywords."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xda.messages import listing, suggestion


def choose(keyword: str, value: object, choices: Any) -> str:
    """The one of `choices` that `value` is, in any case and with or without a dash."""
    for choice in choices:
        if str(value).lower().replace("_", "").replace("-", "") == choice.replace("-", ""):
            return str(choice)
    raise ValueError(
        f"{keyword}={value!r} is not understood.{suggestion(value, choices)} Choose from "
        f"{listing(choices)}."
    )


def require_known(keywords: Iterable[str], known: list[str]) -> None:
    """Refuse a keyword that a call which collects them does not have."""
    for key in keywords:
        if key not in known:
            raise TypeError(
                f"There is no keyword {key!r} here.{suggestion(key, known)} The keywords are "
                f"{listing(known, 30)}."
            )


def whole_number(keyword: str, value: Any, least: int) -> int | None:
    """`value`, which is None or a whole number from `least` up."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{keyword} is {value!r}. Give a whole number from {least} up.")
    return int(value)


def is_auto(value: object) -> bool:
    """Whether a setting is left for xda to choose."""
    return isinstance(value, str) and value.lower() == "auto"
