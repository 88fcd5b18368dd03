"""Adaptive inflation (Miyoshi 2011): a scalar Kalman filter on each column's variance factor ρ.

An innovation d, over its error, should have the variance 1 + ρs, where s is the ensemble's variance
over the error's. The log-likelihood then has the slope and the expected curvature

    g = s (d² − 1 − ρs) / 2(1 + ρs)²,    h = s² / 2(1 + ρs)².

With taper weights w, and v the uncertainty of ρ, it moves by Σ w g / (1/v + Σ w h). For equal s
that is Miyoshi's update. A first step of this kind moves all columns together.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.tiling import clustered_tiles
from xda.grids.horizontal.metric import Metric, Tree
from xda.kernels.ensemble.neighbours import fill_groups, weighted_sums


class Uncertainty(NamedTuple):
    """The variance of ρ in the step for all columns, and in that for each."""

    common: float
    own: float


#: A lone analysis has only its own innovations to go by. A run gathers them over many cycles.
ALONE, IN_A_RUN = Uncertainty(4.0, 0.1), Uncertainty(0.02, 0.01)
#: The largest ρ, and the most that d² counts for, over its expected value.
_LARGEST, _GROSS = 25.0, 25.0
#: The share of ρ − 1 that a column with no observation in reach loses in a cycle.
_RELAXATION = 0.05


@dataclass(frozen=True, eq=False)
class InflationNodes:
    """The places at which ρ is kept. A global analysis has one."""

    metric: Metric
    points: np.ndarray

    @cached_property
    def _tree(self) -> Tree:
        return self.metric.tree(self.points)

    @cached_property
    def _tiles(self) -> list[np.ndarray]:
        return list(clustered_tiles(self.points, 1024))

    def interpolate(self, values: np.ndarray, points: np.ndarray | None) -> np.ndarray:
        """Interpolate `values` to `points` by inverse squared distance. None gives their mean."""
        if points is None or len(values) == 1:
            return np.full(1 if points is None else len(points), values.mean())
        count = list(range(1, min(4, len(values)) + 1))
        chord, nearest = self._tree.query(np.nan_to_num(points), count)
        weight = np.maximum(chord, 1e-9 * chord[:, -1:] + 1e-100) ** -2
        return np.vecdot(values[nearest], weight) / weight.sum(axis=1)

    def at(self, values: np.ndarray, footprints: Footprints | None) -> np.ndarray:
        """Interpolate `values` to each observation or, in a global analysis, give their mean."""
        if footprints is None:
            return self.interpolate(values, None)
        found = self.interpolate(values, footprints.points)
        return (
            found if footprints.placed.all() else np.where(footprints.placed, found, values.mean())
        )

    def sums(self, footprints: Footprints | None, terms: np.ndarray) -> np.ndarray:
        """Σ w · terms at each node, for `terms` (count, obs) and the horizontal weights w."""
        if footprints is None or len(self.points) == 1:
            return terms.sum(axis=1, keepdims=True)
        found = np.empty((len(terms), len(self.points)))
        for tile in self._tiles:
            points = self.points[fill_groups(tile)]
            near = footprints.near(points)
            neighbours = footprints.take(near).horizontal(points)
            for row, values in zip(found, terms, strict=True):
                row[tile] = weighted_sums(*neighbours, values[near])[: len(tile)]
        return found


def _terms(rho: np.ndarray, square: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """g, h and 1 for each observation."""
    expected = 1 + rho * variance
    share, excess = variance / expected, np.minimum(square / expected, _GROSS) - 1
    return np.stack([share * excess / 2, share**2 / 2, np.ones(len(share))])


def common_step(
    rho: np.ndarray, square: np.ndarray, variance: np.ndarray, uncertainty: Uncertainty
) -> float:
    """The change of ρ that all columns share. The arrays are ρ, d² and s at the observations."""
    slope, curvature, _ = _terms(rho, square, variance).sum(axis=1)
    return float(slope / (1 / uncertainty.common + curvature))


def learn(
    nodes: InflationNodes,
    rho: np.ndarray,
    seen: np.ndarray,
    square: np.ndarray,
    variance: np.ndarray,
    *,
    footprints: Footprints | None,
    uncertainty: Uncertainty,
) -> np.ndarray:
    """The nodes' `rho` after one analysis. `seen` is what it was at the observations."""
    common = common_step(seen, square, variance, uncertainty)
    slope, curvature, cover = nodes.sums(
        footprints, _terms(limited(seen + common), square, variance)
    )
    cover = np.minimum(cover, 1)
    moved = rho + cover * common + slope / (1 / uncertainty.own + curvature)
    return limited(moved - (1 - cover) * _RELAXATION * (rho - 1))


def limited(rho: np.ndarray) -> np.ndarray:
    """Clip ρ to its range. It never deflates, since too small a spread does far more harm."""
    return np.clip(rho, 1, _LARGEST)
