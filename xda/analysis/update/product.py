"""A global analysis as one matrix product, where nothing in it differs from cell to cell."""

import math
from functools import partial

import numpy as np

from xda.analysis.inflation import Inflation, PosteriorInflation
from xda.analysis.solution import Solution
from xda.analysis.update.block import Block, Region
from xda.analysis.update.groups import Target
from xda.kernels.ensemble.transforms import centring_matrix
from xda.threads import run_each

#: With more members than this, the factors of a low-rank transform are cheaper than its matrix.
_MOST_MEMBERS = 256
#: The values that are multiplied at a time, which should stay in the processor's cache.
_SLAB = 2**16


def is_product(inflation: Inflation, members: int) -> bool:
    """Whether a global update is the same linear map in every cell."""
    linear = not inflation.steps or all(
        isinstance(step, PosteriorInflation) for step in inflation.steps
    )
    return linear and members <= _MOST_MEMBERS


def increments_of(solution: Solution) -> np.ndarray:
    """The matrix that takes a cell's members, less any constant, to their increments."""
    assert solution.transform is not None
    (basis, spread), inflation, rotation = solution.transform, solution.inflation, solution.rotation
    centring = centring_matrix(len(basis))
    matrix = spread.dot(basis.T).dot(centring)
    if not inflation.spent and (factor := solution.factor(None)) != 1:
        matrix = factor * matrix + (factor - 1) * centring
    if inflation.steps or rotation is not None:
        after = centring * inflation.posterior_factor
        after = after if rotation is None else rotation.dot(after)
        matrix += (after - centring).dot(matrix + centring)
    return matrix


def multiply(
    target: Target,
    array: np.ndarray,
    region: Region,
    matrix: np.ndarray,
    threads: int,
) -> np.ndarray:
    """The analysed `array`, which holds a variable within `region`."""
    if target.real is None and target.limits is None and target.turn is None:
        order, back, _ = target.arrangement
        arranged = array.transpose(order)
        result, sound = _product(arranged.reshape(len(matrix), -1), matrix, threads)
        if sound:
            return result.reshape(arranged.shape).transpose(back)
    # A block knows masks and bounds, and names the members that are broken.
    block = Block(target, array, region)
    result, _ = _product(block.values.reshape(len(matrix), -1), matrix, threads)
    np.copyto(block.values, result.reshape(block.values.shape), where=block.real)
    block.changed = block.real
    return block.finish()


def _product(values: np.ndarray, matrix: np.ndarray, threads: int) -> tuple[np.ndarray, bool]:
    """The analysed `values` (N, cells), and whether each cell is finite or NaN in all members."""
    result = np.empty(values.shape, values.dtype)
    if values.dtype.itemsize <= 4:
        matrix = matrix.astype(np.float32)
    broken: list[slice] = []
    if values.size <= _SLAB:
        _multiply_slab(values, matrix, result, broken, slice(None))
    else:
        step = _SLAB // len(matrix)
        slabs = [slice(first, first + step) for first in range(0, values.shape[1], step)]
        run_each(partial(_multiply_slab, values, matrix, result, broken), slabs, threads)
    return result, not broken


def _multiply_slab(
    values: np.ndarray, matrix: np.ndarray, result: np.ndarray, broken: list[slice], slab: slice
) -> None:
    part = values[:, slab]
    # Differences from one member are exact where members are close, as in 10⁵ ± 1.
    with np.errstate(invalid="ignore", over="ignore"):
        increments = matrix.dot(part - part[0])
        np.add(part, increments, out=result[:, slab])
    # A NaN or an infinity in any member reaches every increment of its cell.
    if not math.isfinite(np.vdot(increments[0], increments[0])):
        odd = ~np.isfinite(increments[0])
        if not np.isnan(part[:, odd]).all():
            broken.append(slab)
        result[:, slab][:, odd] = part[:, odd]
