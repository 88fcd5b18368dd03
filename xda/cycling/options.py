"""The keywords of a run that an analysis does not have, parsed in one place."""

import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from xda.analysis.settings import Settings
from xda.cycling.iterative import IterativeEnKS, MultipleDataAssimilation
from xda.cycling.schemes import EnKS, EnsembleSmoother, Smoother
from xda.files import PathLike
from xda.messages import listing, suggestion
from xda.models.noise import ModelError, parse_model_error

SMOOTHERS: dict[str, Any] = {
    "enks": EnKS,
    "es": EnsembleSmoother,
    "es-mda": MultipleDataAssimilation,
    "ienks": IterativeEnKS,
}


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


def parse_analysis(keywords: dict[str, Any]) -> Settings:
    """The keywords that a run shares with `analyze`."""
    known = [
        name
        for parse in (Settings.parse, RunOptions.parse)
        for name in inspect.signature(parse).parameters
    ]
    for key in keywords:
        if key not in known:
            raise TypeError(
                f"There is no keyword {key!r} here.{suggestion(key, known)} The keywords are "
                f"{listing(known)}."
            )
    return Settings.parse(**keywords)


def parse_smoother(smoother: str, lag: int | None, iterations: int | None) -> Smoother:
    """The keywords of `smooth`."""
    kind = SMOOTHERS[choose("smoother", smoother, SMOOTHERS)]
    given = {"lag": whole_number("lag", lag, int(kind is not EnKS))}
    given["iterations"] = whole_number("iterations", iterations, 1)
    if iterations is not None and not hasattr(kind, "iterations"):
        raise ValueError(f"{smoother!r} makes one pass. For iterations, use 'es-mda' or 'ienks'.")
    return kind(**{key: value for key, value in given.items() if value is not None})  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class RunOptions:
    """See `.enkf.cycle` for the meanings."""

    times: Any
    model_error: ModelError | None
    keep: str
    keep_steps: int | None
    store: Path | None
    overwrite: bool
    resume: bool
    progress: bool | None

    @classmethod
    def split(cls, keywords: dict[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The options among `keywords`, and the keywords that are left."""
        own = inspect.signature(cls.parse).parameters
        rest = {key: value for key, value in keywords.items() if key not in own}
        return cls.parse(**{key: keywords[key] for key in keywords.keys() - rest.keys()}), rest

    @classmethod
    def parse(
        cls,
        *,
        times: Any = None,
        model_error: Any = None,
        keep: str = "members",
        keep_steps: bool | int = False,
        store: PathLike | None = None,
        mode: str = "w-",
        resume: bool = False,
        progress: bool | None = None,
    ) -> Self:
        """Check the keywords, and bring each to one form."""
        if store is not None and (not isinstance(store, str | os.PathLike) or "://" in str(store)):
            raise TypeError(
                f"store={store!r} is not a path. A run is committed by renaming files, so it "
                "needs a local or mounted folder. Copy it elsewhere afterwards."
            )
        if mode not in ("w", "w-"):
            raise ValueError(
                f"mode={mode!r} is not understood. Give 'w' to replace a store, or resume=True to "
                "add to it."
            )
        if resume and (store is None or mode == "w"):
            raise ValueError("resume=True continues a store, so it needs store= and no mode='w'.")
        return cls(
            times,
            parse_model_error(model_error),
            choose("keep", keep, ("members", "moments")),
            whole_number("keep_steps", 1 if keep_steps is True else keep_steps or None, 1),
            None if store is None else Path(store).expanduser(),
            mode == "w",
            bool(resume),
            progress,
        )
