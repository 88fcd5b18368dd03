"""Where observations are, and the taper weights that follow from it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from xda.analysis.correlation import Correlation
from xda.analysis.localization.boxes import Boxes
from xda.analysis.localization.sea import Sea
from xda.analysis.localization.taper import Taper
from xda.grids.horizontal.metric import Metric, Tree
from xda.kernels.ensemble.flow import Pairs
from xda.kernels.ensemble.neighbours import GROUP, Neighbours, fill_groups, find_neighbours
from xda.kernels.ensemble.tapers import EDGE
from xda.kernels.ensemble.transforms import rows_at

#: With no more observations than this, looking at them all is quicker than a search.
_FEW = 256
#: The serial filters hold at most this many pairs of observations at a time.
_PAIRS = 2**23
_RECENT_PAIRS: dict[Hashable, Pairs] = {}


@dataclass(eq=False)
class Footprints:
    """The region that each observation reaches.

    Attributes
    ----------
    vertical_radius, time_radius
        None if that direction is not localized.
    points : (obs, 3)
        Positions, as points of `metric`.
    placed : (obs,)
        False for one that has no position. It reaches everywhere, and all others reach it.
    radius : (obs,)
    depth, time : (obs,)
        NaN where there is none, which means no taper in that direction.
    sea
        What distance is measured through, or None for the plain distance.
    field : (obs,), permits : (fields, fields)
        If not all fields update all variables: each one's number, and whether the field of a row
        updates what that of a column observes.
    errors
        The correlations that are yet to be whitened, since their taper differs within a block.
    """

    metric: Metric
    taper: Taper
    vertical_radius: float | None
    time_radius: float | None
    points: np.ndarray
    placed: np.ndarray
    radius: np.ndarray
    depth: np.ndarray
    time: np.ndarray
    sea: Sea | None = None
    field: np.ndarray | None = None
    permits: np.ndarray | None = None
    errors: Correlation | None = None

    def take(self, obs: np.ndarray | slice) -> Self:
        """The footprints of some of the observations."""
        arrays = rows_at(self.points, obs), self.placed[obs], self.radius[obs], self.depth[obs]
        radii = self.vertical_radius, self.time_radius
        found = self._like(self.metric, self.taper, *radii, *arrays, self.time[obs], self.sea)
        if self.field is not None:
            found.field, found.permits = self.field[obs], self.permits
        found.errors = self.errors and self.errors.take(obs)
        return found

    def _like(self, *fields: Any) -> Self:
        """Footprints of the same kind, with other values for their first fields."""
        return type(self)(*fields)

    @property
    def description(self) -> np.ndarray:
        """Numbers (obs, any) that are the same for observations with the same taper."""
        columns = [self.points, self.placed, self.radius]
        columns += [self.depth] * (self.vertical_radius is not None)
        columns += [self.time] * (self.time_radius is not None)
        columns += [] if self.field is None else [self.field]
        return np.nan_to_num(np.column_stack(columns), nan=-np.inf)

    def with_radius(self, radius: float) -> Self:
        """A copy in which all observations have the same horizontal radius."""
        return replace(self, radius=np.full(len(self.radius), radius))

    @cached_property
    def _cutoff(self) -> np.ndarray:
        return self.metric.chord(self.radius) * EDGE**2

    @cached_property
    def _search(self) -> tuple[Tree, float]:
        return self.metric.tree(self.points), self._cutoff.max(initial=0)

    @cached_property
    def _boxes(self) -> Boxes:
        return Boxes(self.metric, self.points, self._cutoff)

    @cached_property
    def _nodes(self) -> np.ndarray:
        assert self.sea is not None
        return np.where(self.placed, self.sea.nodes_of(self.points), -1)

    def near(self, points: np.ndarray | None) -> np.ndarray:
        """The observations that may reach any of `points`, in order. None is everywhere."""
        if points is None or len(self.points) <= _FEW:
            return np.arange(len(self.points))
        return self._boxes.reaching(points)

    def extent(self, obs: np.ndarray) -> tuple[np.ndarray, float]:
        """The centre and the half side of a cube that holds all that some observations reach."""
        points = rows_at(self.points, obs)
        low, high = points.min(axis=0), points.max(axis=0)
        slack = 1e-9 * max(abs(low).max(), abs(high).max())
        return (low + high) / 2, (high - low).max() / 2 + self._cutoff[obs].max() + slack

    def _weigh(self, distance: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
        """Turn `distance` into taper weights in place, and return it."""
        # With a radius of zero, this leaves zero for the same place and infinity for any other.
        with np.errstate(over="ignore"):
            distance /= np.maximum(radius, 1e-300)
        self.taper(distance.reshape(-1))
        return distance

    def horizontal(
        self, points: np.ndarray, everywhere: bool = False, apart: float | None = None
    ) -> Neighbours:
        """The horizontal weights at `points`, which fill whole groups; 0 if within `apart`."""
        radius = np.full_like(self.radius, np.inf) if everywhere else self.radius
        cutoff = radius if everywhere else self._cutoff
        periods = np.array(self.metric.periods)
        start, obs, chord = find_neighbours(points, self.points, cutoff, periods)
        kept = None if apart is None else chord > apart
        distance = self.metric.distance(chord)
        if not everywhere and (self.metric.rolled or self.sea is not None):
            lanes = np.repeat(np.arange(len(points)).reshape(-1, GROUP), np.diff(start), axis=0)
            if self.metric.rolled:
                distance = self.metric.between(self.points, obs[:, None], points, lanes)
            if self.sea is not None:
                self.sea.lengthen(
                    distance, obs, self.sea.nodes_of(points)[lanes], self.points, radius
                )
        weight = self._weigh(distance, radius[obs, None])
        return Neighbours(start, obs, weight if kept is None else weight * kept)

    def _across(self, obs: np.ndarray, depth: np.ndarray, time: np.ndarray) -> np.ndarray | float:
        """The vertical and time weights of `obs` at `depth` and `time`, broadcast together."""
        weight: np.ndarray | float = 1.0
        for own, other, radius in (
            (self.depth, depth, self.vertical_radius),
            (self.time, time, self.time_radius),
        ):
            if radius is not None:
                weight = weight * self._weigh(np.fmax(abs(own[obs] - other), 0.0), radius)
        return weight

    def common_weights(
        self, obs: np.ndarray, depth: np.ndarray, time: np.ndarray
    ) -> np.ndarray | None:
        """The vertical and time weights at each `depth` and `time`, or None if `obs` differ."""
        tapered = (self.depth, self.vertical_radius), (self.time, self.time_radius)
        places = (np.nan_to_num(own[obs], nan=np.inf) for own, r in tapered if r is not None)
        if not len(obs) or any((place != place[0]).any() for place in places):
            return None
        return np.broadcast_to(self._across(obs[:1], depth, time), depth.shape)

    def at_level(
        self,
        horizontal: Neighbours,
        depth: np.ndarray,
        time: np.ndarray,
        permitted: np.ndarray | None = None,
    ) -> Neighbours:
        """Weights at a `depth` and a `time`, where only some fields may be `permitted`.

        The last axis of each has one entry for all columns, or one for each.
        """
        start, obs, weight = horizontal
        if permitted is not None and self.field is not None:
            lanes = np.repeat(np.arange(len(start) - 1), np.diff(start))[:, None] * GROUP
            lanes = np.minimum(lanes + np.arange(GROUP), permitted.shape[1] - 1)
            weight = weight * permitted[self.field[obs, None], lanes]
        if self.vertical_radius is None and self.time_radius is None:
            return Neighbours(start, obs, weight)
        if len(depth) == len(time) == 1:
            # Most observations are then too far above or below, and need not be listed.
            shares = np.asarray(self._across(np.arange(len(self.points)), depth, time))[obs]
            kept = np.flatnonzero(shares)
            weight = weight.take(kept, axis=0)
            weight *= shares[kept, None]
            return Neighbours(kept.searchsorted(start), obs[kept], weight)
        depth, time = (
            np.repeat(own.reshape(len(start) - 1, -1), np.diff(start), 0) if len(own) > 1 else own
            for own in (depth, time)
        )
        return Neighbours(start, obs, weight * self._across(obs[:, None], depth, time))

    def permitted_at(self, targets: np.ndarray) -> np.ndarray | None:
        """Whether each field may update what each of some observations sees."""
        if self.permits is None or self.field is None:
            return None
        return self.permits[:, self.field[targets]]

    def sums_at(self, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Σ ρ · `values` (obs, any) over the observations in reach of each of some others."""
        sums = []
        for first in range(0, len(targets), GROUP):
            own = fill_groups(targets[first : first + GROUP])
            near = self.take(found := self.near(self.points[own]))
            horizontal, where = near.horizontal(self.points[own]), (self.depth[own], self.time[own])
            _, obs, weight = near.at_level(horizontal, *where, self.permitted_at(own))
            sums.append(weight.T @ values[found[obs]])
        return np.concatenate(sums)[: len(targets)]

    @cached_property
    def signature(self) -> Hashable | None:
        """A key for caching, or None for many observations. A run often repeats its footprints."""
        if len(self.points) > _FEW or self.errors is not None:
            return None
        arrays = [self.points, self.placed, self.radius, self.depth, self.time]
        arrays += [one for one in (self.field, self.permits) if one is not None]
        settings = self.metric, self.taper, self.vertical_radius, self.time_radius
        return self.sea and self.sea.key, *settings, *(array.tobytes() for array in arrays)

    def _between(self, source: np.ndarray, target: np.ndarray, chord: np.ndarray) -> np.ndarray:
        """The taper weight of each observation `source` at the place of its `target`."""
        distance = self.metric.distance(chord * self.placed[target])
        if self.metric.rolled:
            distance = self.metric.between(self.points, source, self.points, target)
            distance *= self.placed[target]
        if self.sea is not None:
            nodes = self._nodes[target, None]
            self.sea.lengthen(distance.reshape(-1, 1), source, nodes, self.points, self.radius)
        return self._tapered(source, target, distance)

    def _tapered(self, source: np.ndarray, target: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The taper weights between observations that are a horizontal `distance` apart."""
        weight = self._weigh(distance, self.radius[source])
        weight *= self._across(source, self.depth[target], self.time[target])
        if self.permits is not None and self.field is not None:
            weight *= self.permits[self.field[source], self.field[target]]
        return weight

    def pairs(self) -> Pairs:
        """Each observation's weights at all the others, and at itself."""
        if (known := _RECENT_PAIRS.get(self.signature)) is not None:
            return known
        tree, longest = self._search
        found = tree.sparse_distance_matrix(tree, longest, output_type="ndarray")
        found = found[np.lexsort((found["j"], found["i"]))]
        target, source = found["i"], found["j"].astype(np.int64)
        weight = self._between(source, target, found["v"])
        target, source, weight = (array[weight > 0] for array in (target, source, weight))
        pairs = Pairs(np.searchsorted(target, np.arange(tree.n + 1)), source, weight)
        if self.signature is not None:
            _RECENT_PAIRS.clear()
            _RECENT_PAIRS[self.signature] = pairs
        return pairs

    def later_pairs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each observation's weights at the later ones, in runs, for `sweep_observations`."""
        count = len(self.points)
        tree, longest = self._search
        first, step = 0, max(1, _PAIRS // count)
        while first < count:
            run = self.metric.tree(self.points[first : first + step])
            pairs = run.sparse_distance_matrix(tree, longest, output_type="ndarray")
            found = len(pairs)
            pairs = pairs[pairs["j"] > pairs["i"] + first]
            pairs = pairs[np.argsort(pairs["i"].astype(np.min_scalar_type(step)), kind="stable")]
            obs, later = pairs["i"] + first, pairs["j"].astype(np.int64)
            weight = self._between(obs, later, pairs["v"])
            yield first, np.searchsorted(pairs["i"], np.arange(run.n + 1)), later, weight
            first += run.n
            step = max(1, min(2 * step, step * _PAIRS // (4 * found)))
