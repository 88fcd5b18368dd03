"""Refusing a state whose numbers cannot be used."""

from collections.abc import Hashable
from typing import NoReturn

import numpy as np
import xarray as xr

from xda.messages import listing


def refuse_members(what: str, members: np.ndarray) -> NoReturn:
    """Raise the error for values that are not finite in some members."""
    raise ValueError(
        f"{what} is infinite, or is NaN where other members have values, in members "
        f"{listing(members.tolist())}. Land must be NaN in every member, or false in mask=. "
        "Repair or drop these members."
    )


def check_decoded(name: Hashable, variable: xr.Variable) -> None:
    """Refuse a variable whose numbers are not yet the physical values."""
    if variable.dtype.kind not in "fiub":
        raise TypeError(f"The variable {name!r} holds {variable.dtype} values, not real numbers.")
    for key in ("scale_factor", "add_offset", "_FillValue", "missing_value"):
        value = variable.attrs.get(key)
        neutral = {"scale_factor": 1, "add_offset": 0}.get(key, np.nan)
        if value is not None and not np.array_equal(np.ravel(value), [neutral], equal_nan=True):
            raise ValueError(
                f"The variable {name!r} is not decoded: it has the attribute {key}={value}. "
                "Call xr.decode_cf on the ensemble, or remove that attribute if it is stale."
            )
