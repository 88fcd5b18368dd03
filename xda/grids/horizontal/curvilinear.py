"""Grids of quadrilaterals with two-dimensional coordinates."""

from collections.abc import Hashable, Iterator

import numpy as np

from xda.grids.horizontal.cells import CellGrid
from xda.grids.horizontal.grid import quadrilaterals


class Curvilinear(CellGrid):
    """A curvilinear grid. Its cells also span a periodic seam and a tripolar grid's fold."""

    kind = "curvilinear"

    def order_along(self, dim: Hashable) -> np.ndarray:
        return np.arange(self.shape[self.dims.index(dim)])

    def cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        index, known = np.arange(self.size).reshape(self.shape), ~np.isnan(self.nodes[:, 0])
        points = self.embed(self.nodes)
        sheets = [index]
        for lines in (index, index.T):
            if self._continues(points, lines[:, -2], lines[:, -1], lines[:, 0]):
                sheets.append(lines[:, [-1, 0]])
                sheets += self._folds(points, lines) + self._folds(points, lines[::-1])
        cells = np.concatenate([quadrilaterals(sheet) for sheet in sheets])
        if known.all():
            yield self.nodes, cells
            return
        whole = known[cells].all(axis=1)
        yield self.nodes, cells[whole]
        # Columns with no position are land. With one guessed, a coastal cell is like any other.
        nodes = self._guess_positions(points)
        yield nodes, cells[~whole & ~np.isnan(nodes[cells, 0]).any(axis=1)]

    def _continues(
        self, points: np.ndarray, inner: np.ndarray, edge: np.ndarray, beyond: np.ndarray
    ) -> bool:
        """Whether `beyond` lies about one step further on, in most places along an edge."""
        step = self.metric.offset(points[edge], points[inner])
        miss = self.metric.offset(points[beyond], points[edge]) - step
        errors, steps = (np.einsum("ci,ci->c", v, v) for v in (miss, step))
        return bool((errors < 0.6 * steps).sum() > np.isfinite(errors).sum() / 2)

    def _folds(self, points: np.ndarray, lines: np.ndarray) -> list[np.ndarray]:
        """The strip of cells across a tripolar fold, if the grid folds at its last line."""
        inner, edge = lines[-2], lines[-1]
        for shift in (0, 1, -1):
            mirror = np.roll(edge[::-1], shift)
            if self._continues(points, inner, edge, mirror):
                return [np.pad([edge, mirror], ((0, 0), (0, 1)), "wrap")]
        return []

    def _guess_positions(self, points: np.ndarray) -> np.ndarray:
        """The nodes, with missing positions interpolated linearly along the grid's lines."""
        grid = points.reshape(*self.shape, 3).copy()
        for lines in (grid, grid.swapaxes(0, 1)):
            for line in lines:
                have, lack = (np.flatnonzero(np.isnan(line[:, 0]) == flag) for flag in (0, 1))
                if len(have) > 1 and len(lack):
                    slot = np.searchsorted(have, lack).clip(1, len(have) - 1)
                    left, right = have[slot - 1], have[slot]
                    share = ((lack - left) / (right - left))[:, None]
                    line[lack] = line[left] + share * self.metric.offset(line[right], line[left])
        guessed = np.column_stack(self.metric.coordinates(grid.reshape(-1, 3)))
        return np.where(np.isnan(self.nodes), guessed, self.nodes)
