"""The local transform in two halves, for methods that change its matrices in between.

Both work on one group of columns, whose G = SᵀWS is (GROUP, N, N), and b = SᵀWd is (GROUP, N).
"""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.neighbours import GROUP, Parts, pick_lanes
from xda.kernels.ensemble.rational import Rational
from xda.kernels.simd.gram import BATCH, among_members, panel_start
from xda.kernels.simd.lanes import load4, store, workspace, workspaces
from xda.kernels.simd.products import padded
from xda.kernels.simd.rows import read_block, write_block
from xda.kernels.simd.system import System, apply, factor, path_for, room_for


@kernel
def local_grams(
    neighbours: Parts, first: int, predicted: np.ndarray, innovation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """G and b of the columns from `first` on."""
    members, wide, group = predicted.shape[1], padded(predicted.shape[1]), first // GROUP
    most = neighbours[0][group + 1] - neighbours[0][group]
    obs, weight = np.empty(most + 1, np.int64), workspace(most + 1, predicted)
    panels, sums = workspace(panel_start(wide), predicted), workspace(wide, predicted)
    batch, scaled = np.zeros((BATCH, wide), predicted.dtype), workspace(4 * BATCH, predicted)
    grams = np.empty((GROUP, members, members), predicted.dtype)
    projected, lanes = np.empty((GROUP, members), predicted.dtype), weight.shape[1]
    for column in range(0, GROUP, lanes):
        near = obs[: pick_lanes(neighbours, first + column, obs, weight)]
        among_members(predicted, innovation, near, weight, panels, sums, batch, scaled)
        for i in range(members):
            row = panels[panel_start(i & ~3) + (i & 3) :]
            for lane in range(lanes):
                own, projected[column + lane, i] = grams[column + lane, i], sums[i, lane]
                for j in range(i + 1):
                    own[j] = row[np.uint64(4 * j), lane]
    for gram in grams:
        for i in range(members):
            for j in range(i):
                gram[j, i] = gram[i, j]
    return grams, projected


def transform_by_grams(
    tile: np.ndarray, first: int, grams: np.ndarray, projected: np.ndarray, function: Rational
) -> None:
    """What `transform_tile` does to the columns from `first` on, given their G and b."""
    members, (constant, gains, shifts) = tile.shape[1], function
    room = workspaces(tile, *room_for(members, len(shifts)), *[4 * padded(members)] * 2, 4)
    _by_grams(tile, first, grams, projected, constant, gains, *path_for(shifts), room)


@kernel
def _by_grams(
    tile: np.ndarray,
    first: int,
    grams: np.ndarray,
    projected: np.ndarray,
    constant: float,
    gains: np.ndarray,
    shifts: np.ndarray | None,
    plain: bool | None,
    room: Parts,
) -> None:
    (rows, members, _), system, (block, result, shift) = tile.shape, System(*room[:8]), room[8:]
    own_rows, lanes = block[: 4 * members], shift.shape[1]
    for column in range(0, GROUP, lanes):
        system.gram[:] = 0
        for i in range(members):
            row = system.gram[panel_start(i & ~3) + (i & 3) :]
            for lane in range(lanes):
                own, system.projected[i, lane] = (
                    grams[column + lane, i],
                    projected[column + lane, i],
                )
                for j in range(min(padded(i + 1), members)):
                    row[np.uint64(4 * j), lane] = own[j]
        factor(system, shifts, plain, result[: 4 * members])
        for top in range(0, rows, 4):
            read_block(tile, top, first + column, block)
            apply(system, constant, gains, shifts, plain, None, top, own_rows, result, shift)
            for i in range(members):
                store(block, 4 * i, load4(result, 4 * i) + load4(shift, 0))
            write_block(tile, top, first + column, block)


@kernel
def substitute(lower: np.ndarray, values: np.ndarray) -> None:
    """Replace each of `values` (count, n, K) by L⁻¹ times it, for its L in `lower`."""
    for b in range(len(values)):
        for i in range(values.shape[1]):
            row = values[b, i]
            for j in range(i):
                known, gain = values[b, j], lower[b, i, j]
                for k in range(len(row)):
                    row[k] -= gain * known[k]
            for k in range(len(row)):
                row[k] /= lower[b, i, i]
