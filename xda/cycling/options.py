"""The keywords of a run that an analysis does not have, parsed in one place."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from xda.analysis.keywords import KEYWORDS
from xda.analysis.settings import Settings
from xda.archive.location import Location
from xda.files import PathLike
from xda.forecasting.failures import Replace, parse_failures
from xda.grids.state import Labelled
from xda.keywords import choose, is_number, require_known, whole_or_none
from xda.perturbing.model_error import ModelError, parse_model_error
from xda.perturbing.sampling import Amount


@dataclass(frozen=True, eq=False)
class RunOptions:
    """The parsed keywords of a run. `.enkf.cycle` explains them."""

    times: ArrayLike | None
    model_error: ModelError | None
    bias: float | None
    keep: str
    keep_steps: int | None
    store: Location | None
    overwrite: bool
    resume: bool
    progress: bool | None
    failures: Replace | None
    forcing: Labelled | None

    @classmethod
    def parse(
        cls,
        *,
        times: ArrayLike | None = None,
        model_error: ModelError | Amount | None = None,
        bias: float | None = None,
        keep: str = "members",
        keep_steps: bool | int = False,
        store: PathLike | None = None,
        storage_options: Mapping[str, Any] | None = None,
        mode: str = "w-",
        resume: bool = False,
        progress: bool | None = None,
        failures: str | Replace = "raise",
        forcing: Labelled | None = None,
    ) -> Self:
        """Check the keywords, and bring each to one form."""
        if store is None and storage_options:
            raise ValueError("storage_options= is for a store. Give its URL as store= too.")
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
            None if store is None else Location.parse(store, storage_options),
            mode == "w",
            bool(resume),
            progress,
            parse_failures(failures),
            forcing,
        )


def parse_run(keywords: Mapping[str, Any], *named: str) -> tuple[Settings, RunOptions]:
    """Parse the keywords of `cycle` or `smooth`. `named` are their others, for hints."""
    own = inspect.signature(RunOptions.parse).parameters
    require_known(keywords, [*KEYWORDS, *own, *named])
    settings = Settings.parse(**{key: value for key, value in keywords.items() if key not in own})
    return settings, RunOptions.parse(**{key: keywords[key] for key in own if key in keywords})
