"""Filling in the dates and names of a command, a namelist or a file's name."""

import contextlib
import datetime
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xda.messages import listing, suggestion, warn
from xda.models.process import spelled

Words = Mapping[str, object]

#: A placeholder in braces. A shell's ${NAME} is not one.
_PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+)(?::([^{}\n]*))?\}")
_STEPS = ("steps", "first_step", "last_step")
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


def leg_words(start: object, stop: object, length: float, dated: bool) -> dict[str, object]:
    """The placeholders of one forecast. Its `length` is in seconds if it is `dated`."""
    lengths = {unit: length / size for unit, size in _UNITS.items()} if dated else {}
    return {"start": start, "stop": stop, "length": length} | lengths


def step_words(first: float, last: float) -> dict[str, object]:
    """The placeholders that count the model's steps from number `first` to `last`."""
    return dict(zip(_STEPS, (last - first, first + 1, last), strict=True)) | {"step": first}


def parameter_words(parameters: Mapping[Hashable, Any], others: Words) -> dict[str, object]:
    """The placeholders `others`, and one for each of a member's parameters that is one number."""
    # As text and back, so that 0.1 in single precision is not written as 0.10000000149.
    own = {
        str(name): float(str(np.asarray(value).ravel()[0]))
        for name, value in parameters.items()
        if np.size(value) == 1
    }
    if taken := [name for name in own if name in others]:
        raise ValueError(f"{{{taken[0]}}} is one of xda's own placeholders. Rename that parameter.")
    return own | dict(others)


def placeholders_in(text: str) -> set[str]:
    """The words that a text has in braces."""
    return {match[1] for match in _PLACEHOLDER.finditer(text)}


def filled(text: str, words: Words, key: str) -> str:
    """Fill the placeholders in the setting `key`. Unknown ones stay, unless they seem misspelt."""

    def one(match: re.Match[str]) -> str:
        if (name := match[1]) in words:
            if text[: match.start()].endswith("{") and text[match.end() :].startswith("}"):
                raise ValueError(f"{key} has {{{match[0]}}}. Write single braces: {match[0]}.")
            try:
                return _formatted(words[name], match[2])
            except ValueError:
                example = "%Y%m%d" if hasattr(_plain(words[name]), "strftime") else "03d"
                raise ValueError(
                    f"{key} has {match[0]}, but {name} is {spelled(words[name])}, which that "
                    f"format does not fit. Give one such as {{{name}:{example}}}, or none."
                ) from None
        if name in (*_STEPS, "step") and "start" in words:
            raise ValueError(f"{key} has {match[0]}, which needs the model's step. Give model.dt.")
        if name in _UNITS and "start" in words:
            raise ValueError(
                f"{key} has {match[0]}, but the run's times are no dates. Use {{length}}."
            )
        if (hint := suggestion(name, words)) or "%" in (match[2] or ""):
            raise ValueError(f"{key} has the unknown {match[0]}.{hint} There are {listing(words)}.")
        return match[0]

    return _PLACEHOLDER.sub(one, text)


def check_digits(text: str, name: str, values: np.ndarray) -> None:
    """Refuse a format in `text` that makes most members' `values` equal, and doubt a coarse one."""
    if len(distinct := np.unique(values)) < 2:
        return
    spread = np.ptp(np.quantile(distinct, [0.25, 0.75]))
    remedy = f"Give more digits, as in {{{name}:.6e}}, or no format."
    for spec in sorted({m[2] for m in _PLACEHOLDER.finditer(text) if m[1] == name and m[2]}):
        written = [_formatted(float(value), spec).strip() for value in distinct]
        # A few among many members agree by chance, however fine the format is.
        commonest, count = Counter(written).most_common(1)[0]
        if 2 * count > len(distinct):
            raise ValueError(
                f"{{{name}:{spec}}} writes {commonest} for {count} members that differ, so the "
                f"model cannot tell them apart. {name} is from {distinct[0]:.7g} to "
                f"{distinct[-1]:.7g}. {remedy}"
            )
        # Some formats, such as that of percentages, do not read back as the value.
        with contextlib.suppress(ValueError):
            if (error := abs(np.array(written, float) - distinct).max()) > spread / 20:
                warn(
                    f"{{{name}:{spec}}} rounds {name} by up to {error:.2g}, which is coarse beside "
                    f"the members' interquartile range of {spread:.2g}. {remedy}"
                )


def _plain(value: object) -> object:
    if isinstance(value, np.datetime64):
        return value.astype("M8[us]").item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _formatted(value: object, spec: str | None) -> str:
    value = _plain(value)
    if not spec:
        return spelled(value)
    if not hasattr(value, "strftime"):
        return format(value, spec)
    if "%" not in spec:
        raise ValueError
    if isinstance(value, datetime.date):
        # The C library leaves out the zeros of an early year.
        spec = re.sub("%.", lambda code: f"{value.year:04}" if code[0] == "%Y" else code[0], spec)
    return str(value.strftime(spec))
