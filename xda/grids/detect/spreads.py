"""A mean that is stored beside its spread, in place of members."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

#: The attribute by which a stored spread names the variable that it belongs to.
SPREAD_OF = "xda_spread_of"


T = TypeVar("T", bound=xr.Dataset | xr.DataArray)
#: The attribute by which a mean names the variable that holds its spread.
HAS_SPREAD = "xda_spread"


def with_spreads(data: T, spreads: Mapping[Hashable, np.ndarray]) -> T:
    """Store each spread in `data` as NAME_spread: a variable, or a coordinate of a DataArray."""
    result: Any = data.copy(deep=False)
    for name, values in spreads.items():
        if (label := f"{name}_spread") in (
            data.coords if isinstance(data, xr.DataArray) else data.variables
        ):
            raise ValueError(
                f"The spread of {name!r} is stored as {label!r}, which the state already has. "
                "Rename that."
            )
        mean = result.variable if isinstance(result, xr.DataArray) else result.variables[name]
        units = {"units": mean.attrs["units"]} if "units" in mean.attrs else {}
        attrs = units | {"long_name": f"spread of {name}", SPREAD_OF: str(name)}
        owner = result if isinstance(result, xr.DataArray) else mean
        owner.attrs = mean.attrs | {HAS_SPREAD: label}
        spread = xr.Variable(mean.dims, values.astype(mean.dtype), attrs)
        (result.coords if isinstance(result, xr.DataArray) else result)[label] = spread
    return result


def without_spreads(data: T) -> T:
    """Drop the stored spreads from `data`, and the attributes that name them."""
    variables = data.coords.variables if isinstance(data, xr.DataArray) else data.variables
    result: Any = data.drop_vars([name for name, v in variables.items() if SPREAD_OF in v.attrs])
    result = result.copy(deep=False)
    for mean in [result] if isinstance(result, xr.DataArray) else result.variables.values():
        mean.attrs = {key: value for key, value in mean.attrs.items() if key != HAS_SPREAD}
    return result
