"""Checks on plain keyword values, and hints for keywords that do not exist."""

import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import TypeGuard, TypeVar

import numpy as np

from xda.messages import listing, suggestion

T = TypeVar("T")

#: Keywords that people try, by the one that they need and an example of it.
_MEANT = {
    ("localization", "localization=300"): "radius loc loc_rad loc_radius localization_radius "
    "cutoff roi sradius locrad",
    (
        "localization",
        "localization=xda.Localization(300, {key}=...)",
    ): "taper vertical time stride updates correlation",
    ("inflation", "inflation=1.05"): "infl inflate inflation_factor factor forget",
    ("inflation", "inflation=xda.RTPS(0.9)"): "rtps alpha relaxation",
    ("inflation", "inflation=xda.RTPP(0.5)"): "rtpp",
    ("inflation", "inflation=xda.AdditiveInflation(0.1)"): "additive_inflation",
    ("inflation", "inflation=xda.PosteriorInflation(1.05)"): "posterior_inflation",
    ("method", "method=xda.ETKF(rotate=True)"): "rotate rot",
    ("method", "method='etkf'"): "filter algorithm scheme",
    ("operator", "operator=f"): "H h obs_operator observation_operator forward_operator",
    ("error_covariance", "error_covariance=matrix"): "R obs_covariance",
    ("static", "static=history"): "enoi hybrid climatology static_ensemble history",
    ("static", "static=xda.Static(history, weight=0.5, scale=0.3)"): "weight scale beta",
    ("outliers", "outliers=xda.Moderated(2.0)"): "kfactor k_factor moderation",
    ("obs_bias", "obs_bias=xda.ObservationBias(by='platform')"): "varbc observation_bias",
    ("model_error", "model_error=0.01"): "Q",
    ("covariance", "covariance=1.0"): "B P",
    ("rng", "rng=0"): "seed random_state random_seed",
    ("update", "update=xda.IAU({key}=...)"): "window shape steps",
    ("variables", "variables=['temp']"): "variable vars fields",
}
#: Keywords that belong to other calls, by where they belong.
_ELSEWHERE = {
    ".enkf.cycle and .enkf.smooth": "update",
    "smooth": "smoother lag iterations",
    "cycle and smooth": "times model_error bias keep keep_steps store resume forcing",
    "the table, as in xda.observations(..., error_std=0.5)": "error_std obs_error",
}


def _bare(name: object) -> str:
    return str(name).lower().replace("_", "").replace("-", "")


def choose(keyword: str, value: object, choices: Collection[str], note: str = "") -> str:
    """The entry of `choices` that `value` names, ignoring case, dashes and underscores."""
    for choice in choices:
        if _bare(value) == _bare(choice):
            return str(choice)
    raise ValueError(
        f"{keyword}={value!r} is not understood.{suggestion(value, choices)} Choose from "
        f"{listing(choices)}. {note}".rstrip()
    )


def require_known(keywords: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword that a call does not have, and name the one that was meant."""
    for key in keywords:
        if key in known:
            continue
        hints = [
            f" Did you mean {meant!r}, as in {example.format(key=key)}?"
            for (meant, example), tried in _MEANT.items()
            if meant in known and key in tried.split()
        ]
        hints += [f" It belongs to {at}." for at, its in _ELSEWHERE.items() if key in its.split()]
        raise TypeError(
            f"There is no keyword {key!r} here.{hints[0] if hints else suggestion(key, known)} "
            f"The keywords are {listing(known, 30)}."
        )


def options_of(value: object) -> dict[str, object] | None:
    """The arguments that an options object was made with, or None if `value` is no such object.

    Those are a dataclass's fields or, for a user's method, the arguments that it keeps by name.
    """
    if isinstance(value, type) or not (
        dataclasses.is_dataclass(value) or callable(getattr(value, "weights", None))
    ):
        return None
    kind: type = type(value)
    return {name: getattr(value, name) for name in _arguments(kind) if hasattr(value, name)}


@functools.lru_cache
def _arguments(kind: type) -> list[str]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [*(field.name for field in fields), *inspect.signature(kind).parameters]


def require_unshadowed(value: T) -> T:
    """Return `value`, but refuse a subclass whose attribute a dataclass's ``__init__`` hid."""
    kind = type(value)
    for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
        written = inspect.getattr_static(kind, field.name, field.default)
        if written is field.default:
            continue
        meant = written.__get__(value, kind) if hasattr(written, "__get__") else written
        if meant is not (found := getattr(value, field.name)) and not np.array_equal(meant, found):
            raise TypeError(
                f"The subclass {kind.__name__} defines {field.name}, but the argument of that "
                f"name, {found!r}, takes its place. Pass yours as {field.name}=, or make it a "
                "field, with an annotation and @dataclass(frozen=True)."
            )
    return value


def require_number(what: str, value: float, valid: Callable[[float], bool], wanted: str) -> None:
    """Refuse anything but a finite number that is `valid`. `wanted` words that for the message."""
    if not is_number(value):
        raise TypeError(f"{what} is {value!r}. Give a number {wanted}.")
    if not (math.isfinite(value) and valid(value)):
        raise ValueError(f"{what} is {value}. Give a finite number {wanted}.")


def whole_number(keyword: str, value: object, least: int) -> int:
    """`value` as an int. Anything but a whole number from `least` up is refused."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{keyword} is {value!r}. Give a whole number from {least} up.")
    return int(value)


def whole_or_none(keyword: str, value: object, least: int) -> int | None:
    """Check `value` as `whole_number` does, but let None through."""
    return None if value is None else whole_number(keyword, value, least)


def is_auto(value: object) -> bool:
    """Whether a setting is left for xda to choose."""
    return isinstance(value, str) and value.lower() == "auto"


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is a real number, and not a truth value or a duration."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def unboxed(value: T) -> T:
    """Turn an array with no dimensions, such as a chosen radius, into a plain number."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value
