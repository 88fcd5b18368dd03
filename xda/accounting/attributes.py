"""Attributes that seem meant to change a variable's numbers, but that no convention defines."""

import re
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

#: For each attribute of CF, how files misspell it, in lower case and without underscores.
_MISSPELT = {
    "units": "units?|unitsofmeasure|uom",
    "scale_factor": "scale|scal(e|ing)factor|scaling|slope|multiplier",
    "add_offset": "(add)?offset|intercept",
    "_FillValue": "fill(value)?|missing(value|data)?|nodata(value)?|badvalue|undef",
    "calendar": "calendar(type)?",
    "positive": "positive",
}
_NEUTRAL = {"scale_factor": 1.0, "add_offset": 0.0}


def misspelt(attrs: Mapping[Hashable, object], meant: str) -> Hashable | None:
    """The attribute that seems to stand for CF's attribute `meant`, if that itself is absent."""
    if str(attrs.get(meant, "")).strip():
        return None
    others = (key for key, value in attrs.items() if key != meant and str(value).strip())
    plain = ((key, re.sub("[_ -]", "", str(key).lower())) for key in others)
    return next((key for key, spelling in plain if re.fullmatch(_MISSPELT[meant], spelling)), None)


def number_in(attribute: object) -> float | None:
    """The one number that an attribute holds, also as text."""
    try:
        (value,) = np.ravel(np.asarray(attribute))
        return float(value)
    except (TypeError, ValueError):
        return None


def with_usual_spelling(attrs: Mapping[str, object]) -> dict[str, object]:
    """Attributes, with `units`, `calendar` and `positive` taken from their other spellings."""
    found = dict(attrs)
    for meant in ("units", "calendar", "positive"):
        if (key := misspelt(found, meant)) is not None:  # type: ignore[arg-type]
            found[meant] = found[str(key)]
    return found


def packing_doubts(
    name: Hashable, attrs: Mapping[Hashable, object], encoding: Mapping[Hashable, object]
) -> Iterator[str]:
    """Name each attribute that looks like a scale or an offset, and was not applied."""
    for meant, neutral in _NEUTRAL.items():
        key = None if meant in encoding else misspelt(attrs, meant)
        if key is not None and number_in(attrs[key]) not in (None, neutral):
            yield (
                f"{name!r} has the attribute {key}={attrs[key]}, which was not applied. If the "
                f"stored numbers need it, rename it {meant!r} and call xr.decode_cf. Otherwise "
                "remove it."
            )
