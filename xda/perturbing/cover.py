"""Keeping the ice of a changed state from covering more than its cell."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.grids.values import category_dim, full_cover


def within_full_cover(new: xr.Variable, name: Hashable, before: Geometry) -> xr.Variable:
    """New values of a variable, scaled down if they are areas of ice categories that overfill.

    A cell that was over full `before`, as unmasked land may be, may stay as full as it was.
    """
    old = before.variables[name]
    if (full := full_cover(old)) is None or (dim := category_dim(old, before.variables)) is None:
        return new
    most, total = np.maximum(old.sum([dim], dtype=float), full), new.sum([dim], dtype=float)
    return new.copy(data=(new * (most / np.maximum(total, most))).data.astype(new.dtype))
