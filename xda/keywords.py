"""Checks on plain keywords."""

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


def whole_number(keyword: str, value: Any, least: int) -> int | None:
    """`value`, which is None or a whole number from `least` up."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{keyword} is {value!r}. Give a whole number from {least} up.")
    return int(value)
