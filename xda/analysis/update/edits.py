"""Changes to members that are no analysis, but keep to the same land and bounds.

Each takes a variable's `Target`, the region that its arrays hold, and the arrays. As in an
analysis, a cell that is not changed comes back bit for bit, even from beyond its bounds.
"""

from collections.abc import Callable

import numpy as np

from xda.analysis.update.block import Block, Region
from xda.analysis.update.groups import Target
from xda.kernels.ensemble.transforms import centre

Edit = Callable[..., np.ndarray]


def bound(
    target: Target,
    region: Region,
    values: np.ndarray,
    increments: np.ndarray | None = None,
    before: np.ndarray | None = None,
) -> np.ndarray:
    """`values` within their bounds where there were `increments`, or everywhere. See `Block`."""
    if target.limits is None:
        return values
    block = Block(target, values, region)
    block.changed = block.real
    if increments is not None:
        block.changed = block.real & block.arranged(increments).any(axis=0)
    return block.finish(None if before is None else block.arranged(before))


def _off_land(target: Target, region: Region, values: np.ndarray) -> np.ndarray:
    """`values` with zero where the mask is false, since even an infinity may stand there."""
    if target.real is None:
        return values
    real = target.real.isel(region, missing_dims="ignore").set_dims(target.dims).values
    return np.where(real, values, 0)


def combine(
    share: float, target: Target, region: Region, values: np.ndarray, more: np.ndarray
) -> np.ndarray:
    """`values` plus a `share` of `more`. They need not be members, and so are not bounded."""
    return values + share * _off_land(target, region, more)


def add(
    target: Target,
    region: Region,
    values: np.ndarray,
    increments: np.ndarray,
    less: np.ndarray | None = None,
    *,
    share: float = 1.0,
    last: bool = True,
) -> np.ndarray:
    """`values` with a `share` of `increments`, or of their excess over `less`.

    Until the `last` share, a member that began beyond a bound may stay so. Its increment already
    brings it back, and clipping it too would do that twice.
    """
    increments = _off_land(target, region, increments)
    increments = increments if less is None else increments - _off_land(target, region, less)
    result = values + (increments if share == 1 else share * increments)
    return bound(target, region, result, increments, None if last else values)


def widen(factor: float, target: Target, region: Region, values: np.ndarray) -> np.ndarray:
    """`values` with their anomalies multiplied by `factor`."""
    if target.passive:
        return values
    if target.transform is not None or target.skips_gaps:
        block = Block(target, values, region, transformed=True)
        block.changed, members = block.real, block.values[:, block.real]
        block.values[:, block.real] = members + (factor - 1) * centre(members, axis=0)[0]
        return block.finish()
    axis = target.arrangement[0][0]
    # Differences from one member are exact where members are close, and zero where they agree.
    growth = _off_land(target, region, values)
    growth = growth - growth.take([0], axis)
    growth -= np.add.reduce(growth, axis, keepdims=True) / values.shape[axis]
    growth *= factor - 1
    return bound(target, region, values + growth, growth)


def add_at(
    cells: np.ndarray, increments: np.ndarray, target: Target, region: Region, values: np.ndarray
) -> np.ndarray:
    """`values` with `increments` (cells, N) at distinct flat indices into a whole member."""
    index = np.unravel_index(cells, tuple(target.sizes.values())) if target.sizes else ()
    inside, where = np.ones(len(cells), bool), []
    for (dim, size), along in zip(target.sizes.items(), index, strict=True):
        part = region.get(dim, slice(0, size))
        inside &= (along >= part.start) & (along < part.stop)
        where.append(along - part.start)
    spread = np.zeros(values.shape, values.dtype)
    members_last = np.moveaxis(spread, target.arrangement[0][0], -1)[None]
    members_last[np.zeros(inside.sum(), int), *(at[inside] for at in where)] = increments[inside]
    return add(target, region, values, spread)
