"""The only uses of what `xarray.Variable` does not make public."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr


def held_array(variable: xr.Variable) -> Any:
    """What a variable wraps. The public ``.data`` would read one that is still in its file."""
    return variable._data


def unconverted(dims: Sequence[Hashable], values: np.ndarray, *labels: Any) -> xr.Variable:
    """A variable of `values` as they are, with any attributes and encoding as `labels`.

    xarray would otherwise make every string anew, and change the type of dates.
    """
    return xr.Variable(dims, values, *labels, fastpath=True)  # type: ignore[misc]
