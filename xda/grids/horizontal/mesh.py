"""Unstructured lists of cells."""

from collections.abc import Hashable, Iterator

import numpy as np

from xda.grids.horizontal.cells import CellGrid


class Mesh(CellGrid):
    """The columns are joined by their Delaunay triangles, less those that bridge a gap."""

    kind = "unstructured"
    structured = False

    def order_along(self, dim: Hashable) -> np.ndarray:
        raise ValueError(f"A stride needs rows and columns, but the grid is {self}. Use stride=1.")

    def cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        from scipy.spatial import QhullError

        known = np.flatnonzero(~np.isnan(self.nodes[:, 0]))
        points = self.embed(self.nodes[known])
        try:
            triangles = self._triangulate(points)
        except QhullError:  # too few columns, or all in a line
            return
        if len(triangles):
            yield self.nodes, known[triangles[self._are_short(points, triangles)]]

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
        """The points and their nearer periodic images, and which point each of those is."""
        origin = np.arange(len(points))
        for axis, period in enumerate(periods):
            if period < np.inf:
                images = points.copy()
                images[:, axis] += np.where(points[:, axis] < period / 2, period, -period)
                points, origin = np.concatenate([points, images]), np.tile(origin, 2)
        return points, origin

    def _are_short(self, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """False for triangles across land that was left out of the mesh, or along its outline.

        A node's scale is the median of the edges that meet there. A triangle is long if it is,
        by its nodes' scale, twice as long as nine in ten are. Long triangles raise the scale
        along a coast, so this is repeated without them.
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
        return short
