"""Finding the ensemble weights for the columns of one tile: globally, locally or with a stride."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from xda.analysis.groups import Group, Sheet
from xda.analysis.methods import Method
from xda.analysis.space import ObservationSpace
from xda.analysis.stride import Lattice
from xda.kernels.blend import apply_blended
from xda.kernels.neighbours import GROUP, Neighbours, fill_groups, weighted_sums

#: Single precision loses up to trace · 10⁻⁷ of the spread, so larger traces get double.
SINGLE_PRECISION_TRACE = 1e3
_EVERYWHERE = np.ones(1, bool)


class Solution(NamedTuple):
    """The analysis of one sheet of a tile.

    Attributes
    ----------
    apply
        Updates anomalies (rows, N, columns) in place.
    reached
        The columns that have an observation in reach, or (1,) for all alike.
    precision
        The least that `apply` needs.
    """

    apply: Callable[[np.ndarray], None]
    reached: np.ndarray
    precision: type


class Solver(Protocol):
    """Gives the solution for each sheet, or None where no observation reaches."""

    def solve(self, sheet: Sheet) -> Solution | None: ...


class GlobalSolver:
    """One transform for everything."""

    def __init__(self, space: ObservationSpace) -> None:
        self.transform = space.transform

    def solve(self, sheet: Sheet) -> Solution | None:
        return self.transform and Solution(self.transform.apply, _EVERYWHERE, np.float32)


class LocalSolver:
    """An analysis for each of `columns` or, with no horizontal radius, one for them all."""

    def __init__(
        self, method: Method, space: ObservationSpace, group: Group, columns: np.ndarray
    ) -> None:
        self.method, self.alike = method, not group.by_column
        points = None if group.grid is None else group.grid.points(columns)
        self.depths = {key: space.depths[key].at(columns) for key in group.depth_fields}
        space = space.near(points)
        assert space.evidence is not None
        assert space.footprints is not None
        self.evidence, self.footprints = space.evidence, space.footprints
        self.strength = np.einsum("om,om->o", self.evidence.predicted, self.evidence.predicted)
        nowhere = np.zeros((GROUP if self.alike else len(columns), 3))
        self.horizontal = self.footprints.horizontal(
            nowhere if points is None else points, everywhere=points is None
        )

    def weights(self, sheet: Sheet) -> tuple[Neighbours, np.ndarray]:
        """The taper weights on a sheet, and the columns that they reach."""
        if isinstance(sheet.depth, tuple):
            depth = self.depths[sheet.depth[0]][sheet.depth[1:]]
        else:
            depth = np.array([sheet.depth])
        neighbours = self.footprints.at_level(self.horizontal, depth, sheet.time)
        return neighbours, weighted_sums(neighbours, np.ones(len(self.strength))) > 0

    def solve(self, sheet: Sheet) -> Solution | None:
        neighbours, reached = self.weights(sheet)
        if not reached.any():
            return None
        trace = float(weighted_sums(neighbours, self.strength).max())
        apply = partial(
            self.method.update, neighbours=neighbours, evidence=self.evidence, trace=trace
        )
        precision = np.float32 if trace < SINGLE_PRECISION_TRACE else np.float64
        if self.alike:
            return Solution(partial(_apply_alike, apply), reached[:1], precision)
        return Solution(apply, reached, precision)


def _apply_alike(apply: Callable[[np.ndarray], None], tile: np.ndarray) -> None:
    """Treat every cell of `tile` as a row of one column, spread over the lanes of one group."""
    rows, members, columns = tile.shape
    cells = fill_groups(tile.transpose(0, 2, 1).reshape(-1, members))
    packed = np.ascontiguousarray(cells.reshape(-1, GROUP, members).transpose(0, 2, 1))
    apply(packed)
    cells = packed.transpose(0, 2, 1).reshape(-1, members)[: rows * columns]
    tile[:] = cells.reshape(rows, columns, members).transpose(0, 2, 1)


class StridedSolver:
    """Analyses at the lattice's nodes, interpolated to `columns` (Yang et al. 2009)."""

    def __init__(
        self,
        method: Method,
        space: ObservationSpace,
        group: Group,
        columns: np.ndarray,
        lattice: Lattice,
    ) -> None:
        self.nodes = lattice.around(columns)
        self.at_nodes = LocalSolver(method, space, group, fill_groups(self.nodes.columns))
        self.at_columns = LocalSolver(method, space, group, columns)

    def solve(self, sheet: Sheet) -> Solution | None:
        _, reached = self.at_columns.weights(sheet)
        if not reached.any():
            return None
        solution = self.at_nodes.solve(sheet)
        if solution is None:
            return Solution(lambda tile: None, reached, np.float32)
        return Solution(partial(self._apply, solution), reached, solution.precision)

    def _apply(self, solution: Solution, tile: np.ndarray) -> None:
        # The update is linear in the anomalies, so that of the identity is its matrix.
        identity = np.eye(tile.shape[1], dtype=tile.dtype)
        transforms = np.repeat(identity[:, :, None], len(solution.reached), axis=2)
        solution.apply(transforms)
        transforms = np.ascontiguousarray(transforms.transpose(2, 0, 1))
        apply_blended(tile, transforms, self.nodes.which, self.nodes.shares.astype(tile.dtype))
