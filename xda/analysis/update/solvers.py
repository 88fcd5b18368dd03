"""Finding the ensemble weights for the columns of one tile: globally, locally or with a stride."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.analysis.columns import update_columns
from xda.analysis.localization.stride import Lattice
from xda.analysis.localization.taper import by_correlation
from xda.analysis.methods.algorithm import SINGLE_PRECISION_TRACE
from xda.analysis.solution import Solution
from xda.analysis.update.groups import Group, Level, joined
from xda.kernels.ensemble.blend import apply_blended, by_panels
from xda.kernels.ensemble.neighbours import (
    GROUP,
    Neighbours,
    fill_groups,
    largest_trace,
    weighted_sums,
)

_EVERYWHERE = np.ones(1, bool)


class Weights(NamedTuple):
    """The analysis of one level of a tile.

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


class Solver:
    """Gives the weights of a tile's levels."""

    def solve(self, level: Level) -> Weights | None:
        """The weights of one level, or None if no observation reaches it."""
        raise NotImplementedError

    def solve_all(self, levels: list[Level]) -> Iterator[tuple[Level, Weights]]:
        """Yield each level that is reached, with its weights. Some may be joined into one."""
        return ((level, found) for level in levels if (found := self.solve(level)) is not None)


class GlobalSolver(Solver):
    """Gives the one global transform for every level and column."""

    def __init__(self, solution: Solution) -> None:
        self.transform = solution.transform

    def solve(self, level: Level) -> Weights | None:
        return self.transform and Weights(self.transform.apply, _EVERYWHERE, np.float32)


class Reach:
    """Which observations reach some columns, and with what weights. It holds no values.

    Attributes
    ----------
    obs
        The observations that may reach any of the columns, or None for all.
    """

    def __init__(self, solution: Solution, group: Group, columns: np.ndarray) -> None:
        assert solution.footprints is not None
        points = None if group.grid is None else group.grid.points(columns)
        self.depths = {key: solution.depths[key].at(columns) for key in group.depth_fields}
        obs = solution.footprints.near(points)
        self.obs = None if len(obs) == len(solution.footprints.points) else obs
        self.footprints = solution.footprints if self.obs is None else solution.footprints.take(obs)
        nowhere = np.zeros((len(columns) if group.by_column else GROUP, 3))
        self.horizontal = self.footprints.horizontal(
            nowhere if points is None else points, everywhere=points is None
        )
        self._last: tuple[Level, tuple[Neighbours, np.ndarray] | None] | None = None

    def weights(self, level: Level) -> tuple[Neighbours, np.ndarray] | None:
        """The taper weights on a level and the columns that they reach, or None if none."""
        if (last := self._last) is not None and last[0] is level:
            return last[1]
        if isinstance(level.depth, tuple):
            depth = self.depths[level.depth[0]][level.depth[1:]]
        else:
            depth = np.array([level.depth])
        fields = None if level.permitted is None else np.array(level.permitted)[:, None]
        time = np.array([level.time])
        neighbours = self.footprints.at_level(self.horizontal, depth, time, fields)
        reached = weighted_sums(*neighbours, np.ones(len(self.footprints.points))) > 0
        self._last = last = level, (neighbours, reached) if reached.any() else None
        return last[1]

    def shares(self, levels: list[Level]) -> np.ndarray | None:
        """Each level's vertical and time weight, if that is the same for all observations."""
        if self.depths or any(level.permitted is not None for level in levels):
            return None
        obs = self.horizontal.obs[self.horizontal.weight.any(axis=1)]
        depth, time = np.array([(level.depth, level.time) for level in levels]).T
        return self.footprints.common_weights(obs, depth, time)


class Reaches:
    """Gives the `Reach` of a group's columns. On a small grid it keeps the last."""

    def __init__(self, group: Group) -> None:
        self.group, self._last = group, dict[Hashable, Reach]()

    def __call__(self, solution: Solution, columns: np.ndarray) -> Reach:
        assert solution.footprints is not None
        if not self.group.remembers or (signature := solution.footprints.signature) is None:
            return Reach(solution, self.group, columns)
        key = signature, columns.tobytes()
        if (known := self._last.get(key)) is None:
            known = Reach(solution, self.group, columns)
            self._last = {key: known}
        return known


class LocalSolver(Solver):
    """An analysis for each of `columns` or, with no horizontal radius, one for them all."""

    def __init__(self, solution: Solution, reaches: Reaches, columns: np.ndarray) -> None:
        assert solution.whitened is not None
        self.algorithm, self.alike = solution.algorithm, not reaches.group.by_column
        self.reach, self.correlation = reaches(solution, columns), reaches.group.correlation
        obs = self.reach.obs
        self.whitened = solution.whitened if obs is None else solution.whitened.take(obs)

    def solve(self, level: Level) -> Weights | None:
        if (found := self.reach.weights(level)) is None:
            return None
        neighbours, reached = found
        trace = largest_trace(neighbours, self.whitened.predicted)
        precision = self._precision(neighbours, trace)
        if self.correlation is not None:
            apply = partial(self._by_correlation, self.correlation, neighbours, trace)
            return Weights(apply, reached[:1] if self.alike else reached, precision)
        apply = partial(self._update, neighbours, trace)
        if self.alike:
            return Weights(partial(_apply_alike, apply), reached[:1], precision)
        return Weights(apply, reached, precision)

    def solve_all(self, levels: list[Level]) -> Iterator[tuple[Level, Weights]]:
        """Solve once for all levels if the observations share a depth and time, as a satellite's.

        Each level then has the horizontal weights times one number, its share.
        """
        footprints, horizontal = self.reach.footprints, self.reach.horizontal
        special = self.alike or self.correlation is not None or footprints.errors is not None
        shares = None if special or len(levels) < 2 else self.reach.shares(levels)
        if shares is None or not (strongest := shares.max()):
            return super().solve_all(levels)
        trace = strongest * largest_trace(horizontal, self.whitened.predicted)
        reached = weighted_sums(*horizontal, np.ones(len(footprints.points))) > 0
        if not (reached.any() and self.algorithm.takes_lanes(horizontal, self.whitened, trace)):
            return super().solve_all(levels)
        level, shares = joined(levels, shares)
        apply = partial(
            self.algorithm.by_lanes,
            neighbours=horizontal,
            whitened=self.whitened,
            trace=trace,
            shares=shares,
        )
        return iter([(level, Weights(apply, reached, self._precision(horizontal, trace)))])

    def _precision(self, neighbours: Neighbours, trace: float) -> type:
        if trace >= SINGLE_PRECISION_TRACE and self.reach.footprints.errors is not None:
            return np.float64
        return self.algorithm.precision(neighbours, self.whitened, trace)

    def _update(self, neighbours: Neighbours, trace: float, tile: np.ndarray) -> None:
        errors = self.reach.footprints.errors
        update_columns(tile, self.algorithm, neighbours, self.whitened, errors, trace)

    def _by_correlation(
        self, threshold: float, neighbours: Neighbours, trace: float, tile: np.ndarray
    ) -> None:
        """Update a tile with the taper by correlation, which gives each cell its own weights."""

        def apply(packed: np.ndarray) -> None:
            for number, cells in enumerate(packed):
                own = neighbours.of_group(number % (len(neighbours.start) - 1))
                own = by_correlation(own, cells, self.whitened.predicted, threshold)
                self._update(own, trace, cells[None])

        _apply_alike(apply, tile)


def _apply_alike(apply: Callable[[np.ndarray], None], tile: np.ndarray) -> None:
    """Treat every cell of `tile` as a row of one column, spread over the lanes of one group."""
    rows, members, columns = tile.shape
    cells = fill_groups(tile.transpose(0, 2, 1).reshape(-1, members))
    packed = np.ascontiguousarray(cells.reshape(-1, GROUP, members).transpose(0, 2, 1))
    apply(packed)
    cells = packed.transpose(0, 2, 1).reshape(-1, members)[: rows * columns]
    tile[:] = cells.reshape(rows, columns, members).transpose(0, 2, 1)


class StridedSolver(Solver):
    """Analyses at the lattice's nodes, interpolated to `columns` (Yang et al. 2009)."""

    def __init__(
        self, solution: Solution, reaches: Reaches, columns: np.ndarray, lattice: Lattice
    ) -> None:
        assert solution.footprints is not None
        self.nodes = lattice.around(columns, solution.footprints.sea)
        self.at_nodes = LocalSolver(solution, reaches, fill_groups(self.nodes.columns))
        self.at_columns = Reach(solution, reaches.group, columns)

    def solve(self, level: Level) -> Weights | None:
        if (found := self.at_columns.weights(level)) is None:
            return None
        reached, weights = found[1], self.at_nodes.solve(level)
        if weights is None:
            return Weights(lambda tile: None, reached, np.float32)
        return Weights(partial(self._apply, weights), reached, weights.precision)

    def _apply(self, weights: Weights, tile: np.ndarray) -> None:
        # The update is linear in the anomalies, so that of the identity is its matrix.
        identity = np.eye(tile.shape[1], dtype=tile.dtype)
        transforms = np.repeat(identity[:, :, None], len(weights.reached), axis=2)
        weights.apply(transforms)
        wide = -(-len(identity) // 4) * 4
        by_node = np.empty((len(weights.reached), wide // 4, wide, 4), tile.dtype)
        by_panels(transforms, by_node)
        apply_blended(tile, by_node, self.nodes.which, self.nodes.shares.astype(tile.dtype))
