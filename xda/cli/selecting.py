"""`--select`: one entry along a dimension of the inputs."""

import contextlib
import re

import numpy as np
import xarray as xr

from xda.messages import listing, suggestion


def select(data: xr.Dataset, dim: str, text: str) -> xr.Dataset:
    """At the label `text` or, where the labels are no numbers, at that position."""
    if dim not in data.dims:
        raise ValueError(
            f"--select names {dim!r}, but the dimensions are {listing(data.dims)}."
            f"{suggestion(dim, data.dims)} Name one of those."
        )
    # The label that stays behind tells which record of the files to write.
    data = data if dim in data.coords else data.assign_coords({dim: np.arange(data.sizes[dim])})
    labels = data[dim]
    places, numeric = labels.copy(data=np.arange(labels.size)), labels.dtype.kind in "fiu"
    found = np.empty(0, int)
    with contextlib.suppress(KeyError, IndexError, ValueError, TypeError):
        if numeric or text in labels.values.astype(str) or not re.fullmatch(r"\d+", text):
            found = places.sel({dim: float(text) if numeric else text}).values
        else:
            found = places.values[[int(text)]]
    if found.size != 1:
        position = "" if numeric else f", or a position from 0 to {labels.size - 1}"
        raise ValueError(
            f"--select has {text!r}, which fits {found.size} of the labels of {dim!r}: "
            f"{listing(labels.values, 6)}. Give one of them{position}."
        )
    return data.isel({dim: found.item()})
