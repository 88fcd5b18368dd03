"""Unstructured lists of cells, and which of their columns touch, where a file says so."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from xda.grids.horizontal.cells import CellGrid
from xda.messages import keyword


class Mesh(CellGrid):
    """An unstructured mesh, whose cells are Delaunay triangles that bridge no wide gap."""

    kind = "unstructured"
    structured = False
    #: The data's tables of cells' vertices. They may belong to this mesh or to another.
    connectivity: Sequence[xr.Variable] = ()

    def order_along(self, dim: Hashable) -> np.ndarray:
        raise ValueError(
            f"A stride needs rows and columns, but the grid is {self}. Use {keyword('stride', 1)}."
        )

    def cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if len(triangles := self._delaunay()):
            yield self.nodes, triangles[self._are_short(self.embed(self.nodes), triangles)]

    def polygons(self) -> np.ndarray:
        """The mesh's triangles that cross no land. One that repeats a column is a line."""
        if not len(triangles := self._delaunay()):
            return triangles
        ends = np.roll(triangles, 1, axis=1)
        for pairs in self._memberships():
            joined = touching(pairs, self.size, triangles, ends)
            # A table no longer fits columns that were sorted or selected.
            if joined.mean() > 0.6:
                lone = joined & ~joined.all(axis=1, keepdims=True)
                lines = np.column_stack([triangles[lone], ends[lone], ends[lone]])
                return np.concatenate([triangles[joined.all(axis=1)], lines])
        return triangles[self._are_short(self.embed(self.nodes), triangles, strictly=True)]

    def _memberships(self) -> Iterator[np.ndarray]:
        for table in self.connectivity if len(self.dims) == 1 else ():
            if (pairs := memberships(table, self.dims[0], self.size)) is not None:
                yield pairs
        if self.bounds.keys() == self.names.keys():
            vertices = self._vertices(np.arange(self.size))
            column, corner = np.nonzero(~np.isnan(vertices).any(axis=-1))
            places = np.rint(vertices[column, corner] / (0.01 * self.spacing)) + 0.0
            yield np.stack([column, np.unique(places, axis=0, return_inverse=True)[1].ravel()])

    def _delaunay(self) -> np.ndarray:
        from scipy.spatial import QhullError

        known = np.flatnonzero(~np.isnan(self.nodes[:, 0]))
        try:
            return known[self._triangulate(self.embed(self.nodes[known]))]
        except QhullError:  # too few columns, or all in a line
            return np.empty((0, 3), np.int64)

    def _triangulate(self, points: np.ndarray) -> np.ndarray:
        from scipy.spatial import ConvexHull, Delaunay

        if not self.metric.spherical or self.metric.rolled:
            plane, periods = points[:, :2], self.metric.periods[:2]
            if self.metric.rolled:
                # Mercator's projection keeps small circles, and so the triangles.
                lon, lat = self.metric.coordinates(points)
                north = np.degrees(np.arcsinh(np.tan(np.radians(lat.clip(-89.9, 89.9)))))
                periods = self.metric.circle, np.inf
                plane = np.column_stack([lon % self.metric.circle, north])
            copies, origin = self._with_images(plane, periods)
            triangles = Delaunay(copies - copies.mean(axis=0)).simplices
            return origin[triangles[(triangles < len(points)).any(axis=1)]]
        unit = points / np.linalg.norm(points, axis=1, keepdims=True)
        pole = np.linalg.svd(unit.mean(axis=0, keepdims=True))[2]
        local = unit @ (pole * np.sign(pole[0] @ unit.mean(axis=0) + 1e-300)).T
        if local[:, 0].min() < 0.1:
            hull = ConvexHull(unit)
            return hull.simplices[hull.equations[:, 3] < 0]
        # The stereographic projection keeps circles, and so the triangles. Unlike the hull, it
        # also keeps the digits of a mesh that is only metres wide.
        return Delaunay(local[:, 1:] / (1 + local[:, :1])).simplices

    def _with_images(
        self, points: np.ndarray, periods: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the nearest periodic image of each point. Also returns each one's original index."""
        origin = np.arange(len(points))
        for axis, period in enumerate(periods):
            if period < np.inf:
                images = points.copy()
                images[:, axis] += np.where(points[:, axis] < period / 2, period, -period)
                points, origin = np.concatenate([points, images]), np.tile(origin, 2)
        return points, origin

    def _are_short(
        self, points: np.ndarray, triangles: np.ndarray, strictly: bool = False
    ) -> np.ndarray:
        """Which triangles to keep: not the long ones across land, or along the mesh's outline.

        A node's scale is the median of the edges that meet there. A triangle is long if it is,
        by its nodes' scale, twice as long as nine in ten are. Long triangles raise the scale
        along a coast, so this is repeated without them. `strictly` also finds a gap of one cell,
        in a mesh that is regular enough for that to stand out.
        """
        ends = np.roll(triangles, 1, axis=1)
        edges = np.linalg.norm(self.metric.offset(points[triangles], points[ends]), axis=2)
        owner, length = np.concatenate([triangles.ravel(), ends.ravel()]), np.tile(edges.ravel(), 2)
        order = np.lexsort((length, owner))
        owner, length, triangle = owner[order], length[order], order % triangles.size // 3
        short, longest = np.ones(len(triangles), bool), edges.max(axis=1)
        for _ in range(3):
            counted = short[triangle]
            counts = np.bincount(owner[counted], minlength=len(points))
            scale = length[counted][np.cumsum(counts) - 1 - counts // 2]
            ratio = longest / np.median(scale[triangles], axis=1)
            short &= ratio <= 2 * np.quantile(ratio[short], 0.9 if len(ratio) > 50 else 1)
        if strictly:
            shortest = length[np.searchsorted(owner, triangles)]
            ratio = longest / np.median(shortest, axis=1)
            usual, high = np.quantile(ratio[short], [0.5, 0.8])
            short &= ratio <= 1.2 * high + 12 * (high - usual)
        return short


#: The lists of each cell's vertices in FVCOM, MPAS, ICON and FESOM, which count from 1.
_NAMES = ("nv", "verticesOnCell", "vertex_of_cell", "face_nodes")


def find_connectivity(
    variables: Mapping[Hashable, xr.Variable], copied: set[Hashable]
) -> list[xr.Variable]:
    """The tables of cells' vertices, not yet read, each with its ``start_index``.

    They tell which columns touch, where positions alone would miss a thin isthmus.
    """
    found = []
    for name, variable in variables.items():
        by_ugrid = variable.attrs.get("cf_role") == "face_node_connectivity"
        if (by_ugrid or name in _NAMES) and len(set(variable.dims) - copied) == 2:
            table = variable.isel(dict.fromkeys(copied & set(variable.dims), 0)).copy(deep=False)
            table.attrs = {"start_index": variable.attrs.get("start_index", int(not by_ugrid))}
            found.append(table)
    return found


def memberships(table: xr.Variable, dim: Hashable, size: int) -> np.ndarray | None:
    """The pairs (2, count) of a column along `dim` and a cell or vertex that it touches.

    Returns None if the connectivity table belongs to another mesh.
    """
    on_cells = dim in table.dims
    values = table.transpose(dim if on_cells else max(table.dims, key=table.sizes.__getitem__), ...)
    entries = values.values.astype(float) - float(table.attrs["start_index"])
    row, place = np.nonzero((entries >= 0) & (entries < 2**31 - 2))
    listed = entries[row, place].astype(np.int64)
    if on_cells:
        return np.stack([row, listed])
    return np.stack([listed, row]) if listed.max(initial=-1) == size - 1 else None


def touching(pairs: np.ndarray, size: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether the columns `one` and `other` have a cell or vertex of `pairs` in common."""
    from scipy.sparse import csr_array

    groups = np.unique(pairs[1], return_inverse=True)[1]
    parts = csr_array((np.ones(len(groups)), (pairs[0], groups)), (size, groups.max() + 1))
    return parts[one.ravel()].multiply(parts[other.ravel()]).sum(axis=1).reshape(one.shape) > 0
