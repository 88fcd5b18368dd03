"""The keywords of a run that an analysis does not have, parsed in one place."""

import inspect
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from xda.analysis.settings import Settings
from xda.cycling.schemes.filter import EnKS, EnsembleSmoother, Smoother
from xda.cycling.schemes.ienks import IterativeEnKS, MultipleDataAssimilation
from xda.files import PathLike
from xda.keywords import choose, is_number, require_known, whole_or_none
from xda.messages import listing
from xda.perturbing.model_error import ModelError, parse_model_error

SMOOTHERS: dict[str, Any] = {
    "enks": EnKS,
    "es": EnsembleSmoother,
    "es-mda": MultipleDataAssimilation,
    "ienks": IterativeEnKS,
}


_ELSEWHERE = {
    "update": ".enkf.cycle",
    **dict.fromkeys(("smoother", "lag", "iterations"), "smooth"),
    **dict.fromkeys(("window", "shape", "steps"), "an update, as in update=xda.IAU(window=...)"),
    **dict.fromkeys(("radius", "taper", "vertical"), "localization=xda.Localization(...)"),
}


def parse_analysis(keywords: dict[str, Any], in_run: bool = True) -> Settings:
    """The keywords that all verbs share with `.enkf.analyze`."""
    parsers = (Settings.parse, RunOptions.parse)[: 1 + in_run]
    known = [name for parse in parsers for name in inspect.signature(parse).parameters]  # type: ignore[arg-type]
    for key in keywords.keys() & _ELSEWHERE.keys():
        raise TypeError(f"There is no keyword {key!r} here. It belongs to {_ELSEWHERE[key]}.")
    require_known(keywords, known, ("update", "smoother", "lag", "iterations", "covariance"))
    return Settings.parse(**keywords)


def parse_smoother(
    smoother: str, lag: int | None, iterations: int | None, kinds: dict[str, Any] = SMOOTHERS
) -> Smoother:
    """The keywords of `smooth`."""
    kind = kinds[choose("smoother", smoother, kinds)]
    given = {"lag": whole_or_none("lag", lag, int(not kind.one_pass))}
    given["iterations"] = whole_or_none("iterations", iterations, 1)
    if iterations is not None and not hasattr(kind, "iterations"):
        others = [name for name, other in kinds.items() if hasattr(other, "iterations")]
        raise ValueError(
            f"{smoother!r} makes one pass. For iterations, choose from {listing(others)}."
        )
    return kind(**{key: value for key, value in given.items() if value is not None})  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class RunOptions:
    """See `.enkf.cycle` for the meanings."""

    times: Any
    model_error: ModelError | None
    bias: float | None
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
        bias: float | None = None,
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
        if bias is not None and not (is_number(bias) and 0 <= bias < 1):
            raise ValueError(
                f"bias={bias!r} is not a share. Give the share of each increment that is put down "
                "to the model's bias, such as 0.01."
            )
        if resume and (store is None or mode == "w"):
            raise ValueError("resume=True continues a store, so it needs store= and no mode='w'.")
        return cls(
            times,
            parse_model_error(model_error),
            bias or None,
            choose("keep", keep, ("members", "moments")),
            whole_or_none("keep_steps", 1 if keep_steps is True else keep_steps or None, 1),
            None if store is None else Path(store).expanduser(),
            mode == "w",
            bool(resume),
            progress,
        )
