"""Distance by sea: the plain distance, plus the detour that land forces.

The sea is the triangles and lines between the centres of wet columns. Any other place counts as
being off the nearest of those, so staggered grids and observations share one sea.
"""

import hashlib
import threading
from functools import cached_property

import numpy as np

from xda import kernels
from xda.grids.horizontal.grid import Grid, Rectilinear
from xda.grids.horizontal.metric import Tree

#: A way that is longer than the plain distance by less than this share is round-off.
_STRAIGHT = 2e-3
#: The detours that are remembered, since neighbouring tiles and later cycles want the same.
_KEPT_DETOURS = 2**25
_LOCK = threading.Lock()


class Sea:
    """The wet columns of a grid, joined where they share a side of a cell.

    Attributes
    ----------
    key
        Equal for equal land on one grid.
    points : (nodes, 3)
    shore
        The nodes that a way may have to turn at.
    """

    def __init__(self, grid: Grid, wet: np.ndarray) -> None:
        self.metric, self.key = grid.metric, hashlib.sha256(wet.tobytes()).digest()
        points, polygons = grid.points(np.arange(grid.size)), grid.polygons()
        if not len(polygons):
            raise ValueError(
                f"through_land=False needs cells to find a way through, but the columns of the "
                f"grid ({grid}) are too few, or all in a line. Use through_land=True."
            )
        same = _first_at_same_place(grid, points)
        columns = np.unique(same[wet])
        node = np.full(grid.size, -1, np.int32)
        node[columns] = np.arange(len(columns))
        polygons = node[same[polygons]]
        self.points, self.triangles = points[columns], _wet_triangles(polygons).astype(np.uint32)
        ends = (self.points[np.roll(self.triangles, -turn, axis=1)] for turn in (1, 2))
        self.sides = np.linalg.norm(self.metric.offset(*ends), axis=-1)
        order = np.argsort(self.triangles.ravel(), kind="stable")
        self.corners = (order + order // 3).astype(np.uint32)
        self.start = np.searchsorted(self.triangles.flat[order], np.arange(len(columns) + 1))
        self.step = np.zeros(len(columns))
        np.maximum.at(self.step, self.triangles, self.sides.max(axis=1, keepdims=True))
        shore = polygons[(polygons < 0).any(axis=1)].ravel()
        if not isinstance(grid, Rectilinear):
            lines = polygons[polygons[:, 1] == polygons[:, 2]].ravel()
            shore = np.concatenate(
                [shore, lines, _outline(polygons), np.flatnonzero(self.step == 0)]
            )
        self.shore = np.unique(shore[shore >= 0])
        self._known: dict[int, tuple[float, np.ndarray, np.ndarray]] = {}
        self._count = 0

    def __getstate__(self) -> dict[str, object]:
        """Pickle without the search trees and the cached detours."""
        kept = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return kept | {"_known": {}, "_count": 0}

    @cached_property
    def _tree(self) -> Tree:
        return self.metric.tree(self.points)

    @cached_property
    def _shore_tree(self) -> Tree:
        return self.metric.tree(self.points[self.shore])

    def nodes_of(self, points: np.ndarray) -> np.ndarray:
        """The node that is nearest to each point."""
        return self._tree.query(np.nan_to_num(points))[1]

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """How far each point is from the shore. Within that, all is in plain sight."""
        return self.metric.distance(self._shore_tree.query(np.nan_to_num(points))[0])

    def is_open(self, points: np.ndarray, distance: float) -> np.ndarray:
        """Whether each point has only sea within `distance`."""
        chord, nodes = self._tree.query(points)
        return (self.clearance(points) > distance) & (chord <= self.step[nodes])

    def lengthen(
        self,
        distance: np.ndarray,
        source: np.ndarray,
        targets: np.ndarray,
        points: np.ndarray,
        radius: np.ndarray,
    ) -> None:
        """Turn plain distances (rows, lanes) into those by sea, in place.

        Each row is from one of `points`, which `source` tells, to the nodes `targets`. Beyond
        that point's `radius`, the result may be any longer distance.
        """
        rows = np.flatnonzero(
            (distance.min(axis=1) <= radius[source] * 1.001) & (radius < np.inf)[source]
        )
        used = np.flatnonzero(np.bincount(source[rows], minlength=len(points)))
        chord, nodes = self._tree.query(points[used])
        # The way runs between nodes, and either end may be half a cell from its own.
        half = 0.55 * self.step[nodes]
        limit = radius[used] * (1 + _STRAIGHT) + np.maximum(chord, half) + half
        near = self.clearance(self.points[nodes]) < limit
        if not near.any():
            return
        rows = rows[np.argsort(source[rows], kind="stable")]
        first, last = np.searchsorted(source[rows], [used[near], used[near] + 1])
        way, passed = np.full(len(self.points), np.inf), np.zeros(len(self.points), bool)
        for node, most, begin, end in zip(
            nodes[near].tolist(), limit[near].tolist(), first, last, strict=True
        ):
            found = self._detours(node, most, way, passed)
            kernels.interpolation.marching.add_detours(
                distance, rows[begin:end], targets, *found, way
            )

    def _detours(
        self, node: int, limit: float, way: np.ndarray, passed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes within `limit` by sea, and how much longer than plain the way to each is."""
        if (known := self._known.get(node)) is not None and known[0] >= limit:
            return known[1:]
        nodes, lengths = kernels.interpolation.marching.march(
            node, limit, self.start, self.corners, self.triangles, self.sides, way, passed
        )
        plain = self.metric.between(self.points[[node]], 0, self.points[nodes], slice(None))
        detours = np.maximum(lengths - plain * (1 + _STRAIGHT), 0)
        found = nodes.astype(np.int32), detours.astype(np.float32)
        with _LOCK:
            self._count += len(nodes) - len(self._known.pop(node, (0, ()))[1])
            self._known[node] = limit, *found
            while self._count > _KEPT_DETOURS:
                self._count -= len(self._known.pop(next(iter(self._known)))[1])
        return found


def _first_at_same_place(grid: Grid, points: np.ndarray) -> np.ndarray:
    """For each column, the first that is in the same place, as at a pole or in a halo."""
    same, placed = np.arange(grid.size), np.flatnonzero(~np.isnan(points).any(axis=1))
    tree = grid.metric.tree(points[placed])
    first, later = placed[tree.query_pairs(1e-3 * grid.spacing, output_type="ndarray")].T
    np.minimum.at(same, later, first)
    while (same != same[same]).any():
        same = same[same]
    return same


def _wet_triangles(polygons: np.ndarray) -> np.ndarray:
    """Split cells, whose corners are −1 on land, into wet triangles and lines.

    Wet corners that only face each other across a cell are not joined.
    """
    count = (polygons >= 0).sum(axis=1)
    whole = polygons[count == polygons.shape[1]]
    parts = [whole[:, :3]]
    if polygons.shape[1] == 4:
        three = polygons[count == 3]
        parts += [whole[:, [0, 2, 3]], three[three >= 0].reshape(-1, 3)]
    one, other = polygons[count == 2], np.roll(polygons[count == 2], 1, axis=1)
    joined = (one >= 0) & (other >= 0)
    return np.concatenate([*parts, np.column_stack([one[joined], other[joined], other[joined]])])


def _outline(polygons: np.ndarray) -> np.ndarray:
    """The nodes of the sides that only one cell has."""
    one, other = polygons.astype(np.int64), np.roll(polygons, 1, axis=1).astype(np.int64)
    keys = np.minimum(one, other) << 32 | np.maximum(one, other)
    sides, counts = np.unique(keys[(one >= 0) & (other >= 0)], return_counts=True)
    return np.concatenate([sides[counts == 1] >> 32, sides[counts == 1] & (2**32 - 1)])
