"""Changes to members that are no analysis, but keep to the same land and bounds.

Each takes a variable's `Updater` and `Target`, and the region that its arrays hold.
"""

import numpy as np

from xda.analysis.update.block import Block, Region
from xda.analysis.update.groups import Target
from xda.analysis.update.updater import Updater


def _bounded(updater: Updater, target: Target, region: Region, values: np.ndarray) -> np.ndarray:
    if target.limits is None:
        return values
    block = Block(target, values, region, updater.labels)
    block.changed = block.real
    return block.finish()


def difference(
    updater: Updater, target: Target, region: Region, after: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """The increments."""
    return after - before


def add(
    share: float,
    updater: Updater,
    target: Target,
    region: Region,
    values: np.ndarray,
    increments: np.ndarray,
    less: np.ndarray | None = None,
) -> np.ndarray:
    """`values` with a `share` of `increments`, or of their excess over `less`."""
    increments = increments if less is None else increments - less
    return _bounded(
        updater, target, region, values + (increments if share == 1 else share * increments)
    )


def widen(
    factor: float, updater: Updater, target: Target, region: Region, values: np.ndarray
) -> np.ndarray:
    """`values` with their anomalies multiplied by `factor`."""
    axis = target.arrangement[0][0]
    # Differences from one member are exact where members are close, and zero where they agree.
    growth = values - values.take([0], axis)
    growth -= np.add.reduce(growth, axis, keepdims=True) / values.shape[axis]
    growth *= factor - 1
    if target.real is not None:
        real = target.real.isel(region, missing_dims="ignore").set_dims(target.dims).values
        growth = np.where(real, growth, 0)
    return _bounded(updater, target, region, values + growth)


def add_at(
    cells: np.ndarray,
    increments: np.ndarray,
    updater: Updater,
    target: Target,
    region: Region,
    values: np.ndarray,
) -> np.ndarray:
    """`values` with `increments` (cells, N) at distinct flat indices into a whole member."""
    index = np.unravel_index(cells, tuple(target.sizes.values())) if target.sizes else ()
    inside, where = np.ones(len(cells), bool), []
    for (dim, size), along in zip(target.sizes.items(), index, strict=True):
        part = region.get(dim, slice(0, size))
        inside &= (along >= part.start) & (along < part.stop)
        where.append(along - part.start)
    result = values.copy()
    members_last = np.moveaxis(result, target.arrangement[0][0], -1)[None]
    members_last[np.zeros(inside.sum(), int), *(along[inside] for along in where)] += increments[
        inside
    ]
    return _bounded(updater, target, region, result)
