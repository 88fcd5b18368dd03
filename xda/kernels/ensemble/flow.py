"""The analysis as a flow in pseudo-time s from 0 to 1 (Bergemann and Reich 2010).

With S and d scaled as in `Whitened`, and ρ the taper, every row x of the ensemble follows

    dx/ds = Σₒ ρₒ (x · Sₒ) (dₒ − Sₒ / 2),

and so do the observations' own rows. A step of length h adds Σₒ ρₒ (x · Sₒ) δₒ. With
G = ρ ∘ SSᵀ among the observations,

    δ = h (I + hG)⁻¹ d − h φ(hG) S,    φ(z) = (1 − (1 + z)^−½) / z.

That is the square-root analysis with the errors R / h, so with no taper it is exact for any h.
Both functions are summed as power series, whose first terms alone are Euler's step.
"""

from typing import NamedTuple

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.ensemble.neighbours import Parts, pick_lanes
from xda.kernels.simd.lanes import load, store, workspace
from xda.kernels.simd.rows import read_block, regress, write_block

#: A step is as long as lets this many terms reach this relative accuracy: h‖G‖ is about 0.3.
TERMS, _TOLERANCE = 12, 1e-6


class Pairs(NamedTuple):
    """Observation o is reached by ``source[start[o]:start[o + 1]]``, with the taper `weight`."""

    start: np.ndarray
    source: np.ndarray
    weight: np.ndarray


@kernel
def _multiply(pairs: Parts, values: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> float:
    """out = G vectors, where G has `values` at the pairs. Returns the largest entry's size."""
    (start, source, _), largest = pairs, 0.0
    for o in range(len(out)):
        row = out[o]
        row[:] = 0
        for pair in range(start[o], start[o + 1]):
            value, other = values[pair], vectors[source[pair]]
            for i in range(len(row)):
                row[i] += value * other[i]
        for i in range(len(row)):
            largest = max(largest, abs(row[i]))
    return largest


@kernel
def step(
    pairs: Parts,
    predicted: np.ndarray,
    innovation: np.ndarray,
    noise: np.ndarray,
    length: float,
    terms: int,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """One step of at most `length`, or Euler's of just that if `terms` is 1.

    With `noise` E, which is otherwise empty, δ = (I + hG)⁻¹ (h (d − S) + √h E).
    Returns h, δ, and the new S and d.
    """
    (count, members), (start, source, weight) = predicted.shape, pairs
    values, unit = np.empty(len(source)), 1e-300
    for o in range(count):
        for pair in range(start[o], start[o + 1]):
            product = 0.0
            for i in range(members):
                product += predicted[o, i] * predicted[source[pair], i]
            values[pair] = weight[pair] * product
            unit = max(unit, values[pair])
    values /= unit

    # powers[j] is (G / unit)ʲ [d S E]. Each part is scaled to 1, so that one test serves them all.
    powers = np.empty((terms, count, 1 + members + noise.shape[1]))
    sizes = np.full(2, 1e-300)
    for o in range(count):
        sizes[0] = max(sizes[0], abs(innovation[o]))
        for i in range(members):
            sizes[1] = max(sizes[1], abs(predicted[o, i]))
    for o in range(count):
        powers[0, o, 0] = innovation[o] / sizes[0]
        for i in range(members):
            powers[0, o, 1 + i] = predicted[o, i] / sizes[1]
        for i in range(noise.shape[1]):
            powers[0, o, 1 + members + i] = noise[o, i]
    used, allowed = 1, length
    while used < terms:
        size = _multiply(pairs, values, powers[used - 1], powers[used])
        allowed = (_TOLERANCE / size) ** (1 / used) / unit
        used += 1
        if allowed >= length:
            break
    length = min(length, allowed)

    delta = np.zeros((count, members))
    whole, half = length, length / 2
    for j in range(used):
        of_anomalies = (whole if noise.size else half) * sizes[1]
        for o in range(count):
            shift = whole * sizes[0] * powers[j, o, 0]
            for i in range(members):
                delta[o, i] += shift - of_anomalies * powers[j, o, 1 + i]
            for i in range(noise.shape[1]):
                delta[o, i] += whole / np.sqrt(length) * powers[j, o, 1 + members + i]
        whole *= -length * unit
        half *= -length * unit * (2 * j + 3) / (2 * j + 4)

    moved, left = np.empty((count, members)), np.empty(count)
    _multiply(pairs, values, delta, moved)
    for o in range(count):
        shift = moved[o].mean()
        left[o] = innovation[o] - unit * shift
        for i in range(members):
            moved[o, i] = predicted[o, i] + unit * (moved[o, i] - shift)
    return length, delta, moved, left


@kernel
def flow_tile(
    tile: np.ndarray, neighbours: Parts, predicted: np.ndarray, increments: np.ndarray
) -> None:
    """Update the anomalies `tile` (rows, N, columns), given S and δ of each step side by side."""
    rows, members, columns = tile.shape
    obs, weight = np.empty(len(predicted) + 1, np.int64), workspace(len(predicted) + 1, tile)
    block, before = workspace(4 * members, tile), workspace(4 * members, tile)
    for column in range(0, columns, weight.shape[1]):
        near = obs[: pick_lanes(neighbours, column, obs, weight)]
        for row in range(0, rows if len(near) else 0, 4):
            read_block(tile, row, column, block)
            for first in range(0, predicted.shape[1], members):
                for i in range(len(block)):
                    store(before, i, load(block, i))
                part = slice(first, first + members)
                regress(before, block, predicted[:, part], increments[:, part], near, weight)
            write_block(tile, row, column, block)
