"""Keeping analysed values within their limits."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda.analysis.settings import Bound, BoundsLike
from xda.grids.detect.layout import Geometry
from xda.grids.fields import fit, require_variables
from xda.grids.state import State
from xda.grids.units import in_units_of
from xda.grids.values import stated_bounds
from xda.grids.vertical.varying import is_thickness
from xda.keywords import is_number

Limits = tuple[xr.Variable, xr.Variable]


def parse_bounds(bounds: BoundsLike, state: State) -> dict[Hashable, Limits]:
    """The lower and upper limit of each bounded variable, infinite where there is none."""
    names = list(state.dataset.data_vars)
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        if not state.is_array:
            raise TypeError(
                f"bounds={bounds!r} does not say which variable it limits. Give a mapping, such "
                f"as {{{names[0]!r}: (0, None)}}."
            )
        bounds = {names[0]: bounds}
    require_variables(bounds, state.dataset, "bounds")
    limits: dict[Hashable, Limits] = {}
    for name, pair in bounds.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"The bounds of {name!r} are {pair!r}. Give (lower, upper), with None for no limit."
            )
        lower = _limit(pair[0], -np.inf, name, state.geometry)
        upper = _limit(pair[1], np.inf, name, state.geometry)
        if (lower > upper).any():
            raise ValueError(f"The lower bound of {name!r} is above the upper one. Swap them.")
        limits[name] = lower, upper
    return limits


def limits_of(bounds: BoundsLike, state: State) -> dict[Hashable, Limits]:
    """The given bounds, plus those that follow from labels. No thickness is ever negative."""
    limits, variables = parse_bounds(bounds, state), state.geometry.variables
    for name in state.dataset.data_vars:
        if (stated := stated_bounds(name, variables)) is not None and name not in limits:
            limits[name] = xr.Variable((), stated[0]), xr.Variable((), stated[1])
        if is_thickness(name, variables[name].attrs):
            limits[name] = limits[name][0].clip(0, None), limits[name][1]
    return limits


def _limit(bound: Bound, default: float, name: Hashable, geometry: Geometry) -> xr.Variable:
    if isinstance(bound, xr.DataArray):
        bound = in_units_of(bound, geometry.data[name], what := f"A bound of {name!r}")
        return fit(bound, geometry, name, what).astype(float).fillna(default)
    if bound is not None and (not is_number(bound) or np.isnan(bound)):
        raise TypeError(f"A bound of {name!r} is {bound!r}. Give a number, a DataArray or None.")
    return xr.Variable((), default if bound is None else float(bound))


def round_inwards(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """Limits in the state's precision, such that a value within them is within the originals."""
    rounded = []
    for limit, inwards in ((lower, np.inf), (upper, -np.inf)):
        with np.errstate(over="ignore"):
            near = limit.astype(dtype)
        outside = near < limit if inwards > 0 else near > limit
        rounded.append(np.where(outside, np.nextafter(near, dtype.type(inwards)), near))
    # Equal limits that the precision cannot hold would cross.
    return [np.minimum(*rounded), rounded[1]]


def restore_layers(thickness: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Thicknesses (layers, columns) raised to `lower`, with each column's total kept.

    A layer that is too thin has crossed interfaces. They are uncrossed once from above and once
    from below, and the two averaged, so only nearby layers pay and the order does not matter.
    """
    interfaces = np.cumsum(thickness - lower, axis=0)
    total = np.maximum(interfaces[-1], 0)
    interfaces = np.clip(interfaces, 0, total)
    from_above = np.maximum.accumulate(interfaces, axis=0)
    from_below = np.minimum.accumulate(interfaces[::-1], axis=0)[::-1]
    return lower + np.diff((from_above + from_below) / 2, axis=0, prepend=0)
