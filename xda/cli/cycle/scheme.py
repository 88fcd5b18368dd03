"""The keys of ``[analysis]`` that only a run has."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from xda.cli.cycle.tables import Keys
from xda.cycling.ensemble import SMOOTHERS
from xda.cycling.options import RunOptions
from xda.cycling.schemes.filter import Smoother, parse_smoother
from xda.cycling.schemes.gradual.options import Gradual, parse_update
from xda.keywords import is_number
from xda.perturbing.model_error import ModelError

#: Each key, with the others that are its options.
SCHEME_KEYS = {
    "smoother": ("lag", "iterations"),
    "update": ("window", "shape", "steps"),
    "model_error": ("model_error_length",),
    "bias": (),
}


def scheme_of(table: Keys) -> tuple[Smoother | None, Gradual | None, dict[str, Any]]:
    """The smoother, the gradual update, and the keywords of `cycle` for the model's errors."""
    entries, smoother = table.entries, None
    for leader, keys in SCHEME_KEYS.items():
        for key in entries.keys() & keys if leader not in entries else ():
            raise ValueError(
                f"{table.path(key)} is an option of {table.path(leader)}. Give that too."
            )
    if "smoother" in entries:
        lag, iterations = (
            table.positive(key, "a whole number", True) for key in ("lag", "iterations")
        )
        with table.blamed("smoother"):
            smoother = parse_smoother(SMOOTHERS, entries["smoother"], lag, iterations)
    with table.blamed("update"):
        update = parse_update(entries.get("update", "instantaneous"))
    for key in entries.keys() & SCHEME_KEYS["update"]:
        with table.blamed(key):
            update = update and dataclasses.replace(update, **{key: entries[key]})
    error = table.get(
        "model_error", _is_variance, "a variance, or a table of one for each variable"
    )
    with table.blamed("model_error"):
        length = table.positive("model_error_length", "a length")
        error = None if error is None else ModelError(error, length_scale=length)
    with table.blamed("bias"):
        RunOptions.parse(bias=entries.get("bias"))
    return smoother, update, {"model_error": error, "bias": entries.get("bias")}


def _is_variance(value: object) -> bool:
    return all(
        is_number(v) and v >= 0 for v in (value.values() if isinstance(value, Mapping) else [value])
    )
