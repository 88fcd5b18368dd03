"""What curvilinear grids and meshes share: columns with their own positions, joined into cells."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda import kernels
from xda.grids.horizontal.grid import Corners, Grid, Rectilinear
from xda.grids.horizontal.metric import Metric, Tree
from xda.messages import keyword, listing

#: A position may lie outside a cell by this share of its size, if no other cell holds it.
_MARGIN = 2e-3
#: How many of the nearest cells are tried for a position beyond the outermost centres.
CANDIDATES = 6
#: Larger coordinates are fill values.
FILL = {"longitude": 998.0, "latitude": 998.0, "x": 1e19, "y": 1e19}


class CellGrid(Grid):
    """A grid whose coordinates give every column a position of its own."""

    def __getstate__(self) -> dict[str, object]:
        """Pickle only the coordinates. A worker rebuilds the cached trees and cells."""
        return {key: value for key, value in vars(self).items() if not self._is_derived(key)}

    @classmethod
    def _is_derived(cls, key: str) -> bool:
        return isinstance(getattr(cls, key, None), cached_property)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates (columns, 2), NaN where a column has no position."""
        nodes = np.zeros((self.size, 2))
        sizes = dict(zip(self.dims, self.shape, strict=True))
        for role, coordinate in self.coordinates.items():
            self._require_numbers(role)
            values = coordinate.set_dims(sizes).values.ravel()
            nodes[:, _axis(role)] = np.where(abs(values) < FILL[role], values, np.nan)
        # NEMO leaves 0 or −1 where it did not run a subdomain that is all land.
        for fill in (0, -1):
            blank = (nodes[:, 0] == fill) & (nodes[:, 1] == fill)
            if self.metric.spherical and 8 < blank.sum() < self.size:
                nodes[blank] = np.nan
        nodes[np.isnan(nodes).any(axis=1)] = np.nan
        return nodes

    def embed(self, nodes: np.ndarray) -> np.ndarray:
        """Turn coordinates (count, 2) into the metric's points in three dimensions."""
        return self.metric.embed({role: nodes[:, _axis(role)] for role in self.names}, len(nodes))

    @cached_property
    def _known(self) -> np.ndarray:
        return ~np.isnan(self.nodes[:, 0])

    @cached_property
    def placed(self) -> xr.Variable | None:
        known = self._known
        mixed = known.any() and not known.all()
        return xr.Variable(self.dims, known.reshape(self.shape)) if mixed else None

    def check(self) -> None:
        nodes = self.nodes[self._known]
        if not len(nodes) or (self.size > 1 and (nodes == nodes[0]).all()):
            found = f"({nodes[0, 0]:g}, {nodes[0, 1]:g})" if len(nodes) else "missing"
            raise ValueError(
                f"The coordinates {listing(self.names.values())} are degenerate: every position "
                f"is {found}, so no distance can be measured on them. Assign their true values, "
                f"or leave out the variables on them with {keyword('variables')}."
            )
        if "latitude" in self.names:
            self._require_latitudes(nodes[:, 1])

    @cached_property
    def spacing(self) -> float:
        points = self.embed(self.nodes[self._known])
        chords, _ = self.metric.tree(points).query(points[:: 1 + len(points) // 1000], k=[2])
        return float(self.metric.distance(np.median(chords)))

    def cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Sets of cells, the most trusted first: the nodes' coordinates, and each cell's nodes."""
        raise NotImplementedError

    def extents(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each cell, and the chord from it to the furthest corner."""
        first = points[cells[:, 0]]
        offsets = [self.metric.offset(points[corner], first) for corner in cells.T[1:]]
        middle = sum(offsets) / cells.shape[1]
        squares = [np.einsum("ci,ci->c", o - middle, o - middle) for o in (0, *offsets)]
        return self.metric.wrap(first + middle), np.sqrt(np.maximum.reduce(squares))

    @cached_property
    def _classes(self) -> list[tuple[np.ndarray, np.ndarray, Tree, float]]:
        """The cells grouped by size, small first: nodes, cells, tree of centres, search radius.

        A cell that holds a point has its centre within that radius, so the search is exact, and a
        few huge cells do not slow it.
        """
        classes, largest = [], np.inf
        for nodes, cells in self.cells():
            centres, radii = self.extents(self.embed(nodes), cells)
            kept = (radii > 0) & (radii <= 3 * largest)
            if not kept.any():
                continue
            largest = min(largest, radii[kept].max())
            typical = np.median(radii[kept][:: 1 + kept.sum() // 1000])
            rank = np.ceil(np.log2(np.maximum(radii / typical, 1 / 16)) - 0.5)
            for size in np.unique(rank[kept]):
                chosen = np.flatnonzero(kept & (rank == size))
                tree = self.metric.tree(centres[chosen])
                classes.append((nodes, cells[chosen], tree, 1.1 * radii[chosen].max()))
        return classes

    def locate(self, position: dict[str, np.ndarray]) -> Corners:
        self.check()
        if self.mapping is not None and isinstance(self.projection, Rectilinear):
            x, y = self.mapping.to_plane(position["longitude"], position["latitude"])
            return self.projection.locate({"x": x, "y": y})
        count = len(next(iter(position.values())))
        where = np.zeros((count, 2))
        for role, values in position.items():
            where[:, _axis(role)] = values
        points, spherical, periods = self.embed(where), self.metric.spherical, self._periods
        width = self._classes[0][1].shape[1] if self._classes else 1
        excess, given = np.full(count, np.inf), ~np.isnan(where).any(axis=1)
        columns, weight = np.zeros((count, width), np.int64), np.zeros((count, width))
        polygons = kernels.interpolation.polygons
        for nodes, cells, tree, reach in self._classes:
            rows = np.flatnonzero(given & (excess > polygons.ON_EDGE))
            tried = 0
            while len(rows):
                ranks = range(tried + 1, 4 * tried + 2)
                _, near = tree.query(points[rows], ranks, distance_upper_bound=reach)
                polygons.try_cells(
                    nodes, cells, periods, spherical, where, rows, near, excess, columns, weight
                )
                unplaced = excess[rows] > polygons.ON_EDGE
                rows, tried = rows[unplaced & (near[:, -1] < len(cells))], ranks[-1]
        inside = excess <= _MARGIN
        weight[~inside] = 0
        if (rows := np.flatnonzero(given & ~inside)).size:
            self._add_edge_cells(rows, where[rows], Corners(columns, weight, inside))
        if self._has_lone_nodes and (rows := np.flatnonzero(given & ~inside)).size:
            column, chord = self.nearest(points[rows])
            on = chord <= _MARGIN * self.spacing if self.size > 1 else chord == 0
            columns[rows[on]], weight[rows[on], 0], inside[rows[on]] = column[on, None], 1, True
        return Corners(columns, weight, inside)

    @property
    def _periods(self) -> np.ndarray:
        metric = self.metric
        return np.array([metric.circle, np.inf] if metric.spherical else metric.periods[:2])

    def polygons(self) -> np.ndarray:
        found = [cells for _, cells, _, _ in self._classes]
        return np.concatenate(found) if found else np.empty((0, 3), np.int64)

    def _add_edge_cells(self, rows: np.ndarray, where: np.ndarray, corners: Corners) -> None:
        """Interpolate to positions beyond the outermost centres but within the edge cells."""
        points, metric = self.embed(where), self.metric
        bounded = self.bounds.keys() == self.names.keys()
        within = np.zeros(len(rows), bool)
        if bounded:
            placed = np.flatnonzero(self._known)
            ranks = range(1, min(CANDIDATES, len(placed)) + 1)
            near = placed[metric.tree(self.points(placed)).query(points, ranks)[1]]
            holds = in_polygons(metric, self._vertices(near), points[:, None])
            within[:] = holds.any(axis=1)
            own = near[within, holds[within].argmax(axis=1)]
            corners.columns[rows[within]], corners.weight[rows[within], 0] = own[:, None], 1
        gap = np.full(len(rows), np.inf)
        for nodes, cells, tree, reach in self._classes:
            _, near = tree.query(points, range(1, CANDIDATES + 1), distance_upper_bound=3 * reach)
            if not (some := np.flatnonzero(near[:, 0] < len(cells))).size:
                continue
            tried = cells[np.where(near[some] < len(cells), near[some], near[some, :1])]
            vertices = self.embed(nodes[tried.ravel()]).reshape(*tried.shape, 3)
            foot = nearest_side(metric.offset(vertices, points[some, None, None]))
            better = (foot.gap < gap[some]) & (within[some] | (not bounded))
            chosen, some = tried[np.arange(len(some)), foot.cell][better], some[better]
            gap[some] = foot.gap[better]
            corners.columns[rows[some]], corners.weight[rows[some]] = chosen, foot.weight[better]
            if not bounded:
                within[some] = foot.steps[better] <= 0.5 + _MARGIN
        corners.inside[rows] = within
        corners.weight[rows[~within]] = 0

    def _vertices(self, columns: np.ndarray) -> np.ndarray:
        """The CF bounds of some columns, as points (..., vertices, 3)."""
        sizes, position = dict(zip(self.dims, self.shape, strict=True)), {}
        for role, bounds in self.bounds.items():
            every = bounds.set_dims(sizes | {bounds.dims[-1]: bounds.shape[-1]}).values
            values = every.reshape(self.size, -1)[columns].astype(float)
            position[role] = np.where(abs(values) < FILL[role], values, np.nan).ravel()
        count = len(next(iter(position.values())))
        return self.metric.embed(position, count).reshape(*columns.shape, -1, 3)

    @cached_property
    def _has_lone_nodes(self) -> bool:
        """Whether some column is the corner of no cell, and can be observed only where it is."""
        lone = self._known.copy()
        for _, cells, _, _ in self._classes:
            lone[cells] = False
        return bool(lone.any())


def _axis(role: str) -> int:
    return int(role in ("latitude", "y"))


class Foot(NamedTuple):
    """For each position, the nearest point on the sides of its candidate cells.

    Attributes
    ----------
    cell, gap
        The index of the nearest cell, and the chord to the nearest point on its sides.
    weight : (positions, corners)
        The weights of that cell's corners, which interpolate to that point.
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
