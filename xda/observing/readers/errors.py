"""Bringing a file's errors to standard deviations in the units of its values."""

import re

import numpy as np
import pandas as pd

from xda.accounting.topics import heading_words
from xda.grids.units import conversion, is_percent_of_value, is_salinity, salinity_units
from xda.messages import keyword, warn
from xda.observing.readers.records import Column, Records

#: The words that make a column of errors something other than a standard deviation.
_OTHER_KINDS = {
    "a variance": r"\b(variance|(err|error|obs) var|var (err|error)|mse)\b|^var\b|\bvar $",
    "a confidence interval": r"\b(ci ?\d*|confidence|9[059] ?(%|pct|ci)|2 ?(sigma|sd))(\b|$)",
    "a relative error": r"\b(relative|fractional|rel (err|unc)\w*|percent (err|unc)\w*)\b",
}


def doubt_kind_of_error(name: str, column: Column, *, has_units: bool) -> None:
    """Warn if the name of a column of errors says that they are no standard deviations."""
    words = f"{heading_words(name)} {str(column.attrs.get('long_name', ''))[:200].lower()}"
    if not has_units and is_percent_of_value(column.units, "m"):
        words += " relative"
    for kind, pattern in _OTHER_KINDS.items():
        if re.search(pattern, words) and "standard dev" not in words:
            warn(
                f"The errors {name!r} look like {kind}, but were taken as standard deviations in "
                "the units of the values. If they are not, convert them, and give those as "
                f"{keyword('error_std')}."
            )


def error_scale(records: Records, name: str, units: str | np.ndarray) -> np.ndarray:
    """The factor from the errors `name` to the values' `units`, which may differ by row."""
    stated, value = records.columns[name].units, str(records.value)
    which, distinct = pd.factorize(np.atleast_1d(np.asarray(units, object)))
    scales = []
    for own in distinct:
        if is_percent_of_value(stated, own):
            raise ValueError(
                f"In {records.source}, the errors {name!r} are in {stated!r}, but the values in "
                f"{own!r}. If they are a share of each value, work that out, and give it as "
                f"{keyword('error_std')}."
            )
        saline = any(is_salinity(value, {"units": one}) for one in (own, stated))
        pair = map(salinity_units, (stated, own)) if saline else (stated, own)
        if (rule := conversion(*pair)) is None:
            raise ValueError(
                f"In {records.source}, the errors {name!r} are in {stated!r}, but the values in "
                f"{own!r}. Choose another {keyword('error_std')}, or state the units of both with "
                f"{keyword('units')}."
            )
        scales.append(abs(rule[0]))
    return np.array([*scales, 1.0])[which]
