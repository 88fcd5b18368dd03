"""G and b in double precision, from products in single, which run twice as fast.

Batches of observations have independent errors, so a sum of many is more accurate than each. A
vector of single precision holds the columns of two of double.
"""

import numpy as np

from xda.kernels.compiling import part
from xda.kernels.ensemble.neighbours import Parts, pick_lanes
from xda.kernels.ensemble.transforms import Whitened
from xda.kernels.simd.gram import BATCH, among_members, panel_start
from xda.kernels.simd.lanes import load, store, workspaces
from xda.kernels.simd.products import padded


def room_for_products(whitened: Whitened, most: int) -> Parts:
    """For groups with up to `most` observations."""
    predicted, innovation, _ = whitened.astype(np.dtype(np.float32))
    wide = padded(predicted.shape[1])
    weight, scaled, sums = workspaces(predicted, most + 1, 4 * BATCH, panel_start(wide) + wide)
    batch, obs = np.zeros((BATCH, wide), np.float32), np.empty(most + 1, np.int64)
    return predicted, innovation, obs, weight, batch, scaled, sums, np.empty(sums.shape)


@part
def sum_products(neighbours: Parts, first: int, room: Parts) -> None:
    """G and then b of a vector of single precision, summed in double into the last of `room`."""
    predicted, innovation, obs, weight, batch, scaled, sums, total = room
    count, split = pick_lanes(neighbours, first, obs, weight), panel_start(batch.shape[1])
    for start in range(0, count, 4 * BATCH):
        near, own = obs[start : min(start + 4 * BATCH, count)], weight[start:]
        among_members(predicted, innovation, near, own, sums[:split], sums[split:], batch, scaled)
        for i in range(len(sums)):
            for lane in range(sums.shape[1]):
                total[i, lane] = sums[i, lane] + (total[i, lane] if start else 0.0)


@part
def copy_lanes(source: np.ndarray, first: int, out: np.ndarray) -> None:
    """The half of the sums `source` whose lanes start at `first`."""
    for i in range(len(out)):
        store(out, i, load(source, 2 * i + (first > 0)))
