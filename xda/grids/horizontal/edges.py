"""Positions beyond the outermost centres of a grid, which its edge cells may still hold."""

from typing import NamedTuple

import numpy as np

from xda.grids.horizontal.metric import Metric

#: How many of the nearest cells are tried.
CANDIDATES = 6


class Foot(NamedTuple):
    """For each position, the nearest point on the sides of its candidate cells.

    Attributes
    ----------
    cell, gap
        Which of the cells, and the chord to that place.
    weight : (positions, corners)
        What interpolates to it.
    steps
        How far out the position is, in steps of the grid there.
    """

    cell: np.ndarray
    gap: np.ndarray
    weight: np.ndarray
    steps: np.ndarray


def nearest_side(corners: np.ndarray) -> Foot:
    """Find the nearest side, from `corners` (positions, cells, corners, 3) less each position."""
    count, _, width, _ = corners.shape
    sides = np.roll(corners, -1, axis=2) - corners
    share = (-np.vecdot(corners, sides) / np.maximum(np.vecdot(sides, sides), 1e-300)).clip(0, 1)
    gaps = np.linalg.norm(corners + share[..., None] * sides, axis=-1)
    ranks = gaps
    if width == 3:
        # Flat triangles fill the dents of a mesh's outline, and tell nothing of its step.
        lengths = np.sort(np.linalg.norm(sides, axis=-1))
        flat = lengths[..., 0] ** 2 + lengths[..., 1] ** 2 + 1.8 * lengths[..., :2].prod(axis=-1)
        ranks = np.where((flat < lengths[..., 2] ** 2)[..., None], np.inf, gaps)
    # Sides tie at a corner that they share. The shortest is on the outline, and no diagonal.
    nudged = ranks + 1e-9 * np.linalg.norm(sides, axis=-1)
    cell, first = np.divmod(nudged.reshape(count, -1).argmin(axis=1), width)
    rows, weight = np.arange(count), np.zeros((count, width))
    part = share[rows, cell, first]
    weight[rows, first], weight[rows, (first + 1) % width] = 1 - part, part

    start, end, after, before = (corners[rows, cell, (first + k) % width] for k in (0, 1, 2, -1))
    along = end - start
    out = -(start + part[:, None] * along)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The position less its foot is a · along, and b steps across.
        aa, oa = np.vecdot(along, along), np.vecdot(out, along)
        if width == 3:
            # A mesh has no lines to go on along. Its step is the shorter of the other two sides.
            step = np.minimum(*(np.linalg.norm(after - one, axis=1) for one in (start, end)))
            a = oa / aa
            b = np.linalg.norm(out - a[:, None] * along, axis=1) / step
        else:
            inward = (1 - part[:, None]) * (before - start) + part[:, None] * (after - end)
            ai, ii, oi = (np.vecdot(inward, other) for other in (along, inward, out))
            a, b = (oa * ii - oi * ai) / (aa * ii - ai**2), (oi * aa - oa * ai) / (aa * ii - ai**2)
    # On a skewed grid, only what overshoots a corner counts along the side.
    beyond = np.where((part == 0) | (part == 1), np.maximum(-a - part, a + part - 1), 0)
    return Foot(cell, ranks[rows, cell, first], weight, np.maximum(beyond, abs(b)))


def in_polygons(metric: Metric, vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether convex polygons (..., vertices, 3), padded with NaN, hold `points` (..., 3)."""
    vertices = np.where(np.isnan(vertices), vertices[..., :1, :], vertices)
    shape = metric.offset(vertices, vertices[..., :1, :])
    offsets = shape + metric.offset(vertices[..., 0, :], points)[..., None, :]
    turns = np.cross(offsets, np.roll(offsets, -1, axis=-2))
    normal = turns.sum(axis=-2, keepdims=True)
    area = np.vecdot(normal, normal)
    around = (np.vecdot(turns, normal) >= -1e-6 * area).all(axis=-1) & (area[..., 0] > 0)
    # Seen along its normal, a polygon also covers a place on the far side of the globe.
    size = np.linalg.norm(shape, axis=-1).max(axis=-1)
    return around & (np.linalg.norm(offsets[..., 0, :], axis=-1) <= 2 * size)
