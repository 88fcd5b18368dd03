"""The radius, by cross-validation: each observation is predicted from its neighbours alone.

The summed squares of those misfits, over their variance, are −2 ln of each candidate's likelihood.
The radius is the geometric mean of the candidates under it. With much evidence that is the best
one, and with little it does not leap about. Analyses that no model links start from the global one.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from xda.analysis.localization.footprints import Footprints
from xda.analysis.sites import analyse_at
from xda.kernels.ensemble.neighbours import GROUP
from xda.kernels.ensemble.transforms import Whitened

#: At most this many observations are predicted, in clusters that share their neighbours.
_SAMPLE = 1024
#: Candidates are tried out to the first whose −2 ln likelihood is this far above the best's.
_IMPLAUSIBLE = 8.0
#: What a step away from the most tried candidates adds to −2 ln likelihood, if it was never
#: measured. On Lorenz-96, this comes closest to trying every candidate in every cycle.
_UNMEASURED = 16.0
#: A first search goes on at least until about this many observations are in reach of each.
_CROWD = 100
#: Evidence is kept for about this many cycles, or places, whichever comes first.
_CYCLES, _PLACES = 2000, 100_000
#: A run does best with a longer radius than one analysis does, since the ensemble that it leaves
#: is then smoother. This was set on Lorenz-96, where a larger factor risks losing track.
IN_A_RUN = 1.2
#: Where no model links the analyses, each step down in the candidates costs so much −2 ln
#: likelihood, and that is divided by `_OVERCOUNT`, since neighbours' misfits are not independent. A
#: choice within `_NEAR_TOP` steps of the longest is global. These were set on station temperatures
#: and on sea-surface temperatures, with 5 to 40 observations and 20 to 90 members.
_RELUCTANCE, _OVERCOUNT, _NEAR_TOP = 2.0, 2.0, 1.25
#: With fewer places than this, the choice is mostly chance.
ENOUGH = 30
#: With fewer than this, not even the misfits' variance is known, and so no likelihood either.
_FEWEST = 5

#: The rows of the evidence, each a fading sum for every candidate: of the scores and their weights,
#: and of the rises from the candidate before and their weights. Rises are compared like for like.
_SCORE, _WEIGHT, _RISE, _RISE_WEIGHT = range(4)


@dataclass(frozen=True, eq=False)
class RadiusSearch:
    """A search among `candidates`, which rise by √2. Observations within `apart` are one place."""

    candidates: np.ndarray
    apart: float
    #: Whether a model carries each analysis on to the next, and with it any sampling error.
    linked: bool = False

    @classmethod
    def on(cls, step: float, points: np.ndarray) -> Self:
        """A search over radii from about one grid `step` to twice the extent of `points`."""
        extent = extent_of(points) or 1.0
        step = step if step < np.inf else extent / 100
        lowest = math.ceil(2 * math.log2(max(1.2 * step, 1e-5 * extent)))
        highest = max(math.ceil(2 * math.log2(2 * extent)), lowest + 4)
        return cls(2 ** (np.arange(lowest, highest + 1) / 2), 0.499 * step)

    def no_evidence(self) -> np.ndarray:
        """The empty evidence that a first analysis starts from."""
        return np.zeros((4, len(self.candidates)))

    def curve(self, pooled: np.ndarray) -> np.ndarray:
        """Each candidate's mean of (misfit / error_std)², or NaN if it has not been tried."""
        tried = pooled[_WEIGHT] > 0
        curve = np.cumsum(pooled[_RISE] / np.maximum(pooled[_RISE_WEIGHT], 1e-300))
        surest = pooled[_WEIGHT].argmax()
        level = pooled[_SCORE, surest] / max(pooled[_WEIGHT, surest], 1e-300)
        return np.where(tried, curve - curve[surest] + level, np.nan)

    def choose(self, pooled: np.ndarray, places: float) -> float:
        """The radius, from the evidence of so many `places`. Infinity is the global analysis."""
        if not pooled[_RISE].any() or (places < _FEWEST and not self.linked):
            quarter = float(self.candidates[max(len(self.candidates) - 7, 2)])
            return quarter if self.linked else np.inf
        deviance, numbers = self._deviance(pooled), np.arange(len(self.candidates))
        likelihood = np.exp(-deviance / (2 if self.linked else 2 * _OVERCOUNT))
        number = likelihood @ numbers / likelihood.sum()
        radius = float(self.candidates[0] * 2 ** (number / 2))
        if self.linked:
            return IN_A_RUN * radius
        last = numbers[np.isfinite(deviance)][-1]
        # A dense cluster tells nothing of the far field, where a global analysis would do harm.
        cluster = places >= ENOUGH and last < len(numbers) - 3
        unopposed = deviance[last] < _IMPLAUSIBLE and number >= last - _NEAR_TOP
        return np.inf if unopposed and not cluster else radius

    def _deviance(self, pooled: np.ndarray) -> np.ndarray:
        total = _deviance(pooled) - _RELUCTANCE * np.arange(pooled.shape[1]) * (not self.linked)
        return total - total.min()

    def _plausible(self, pooled: np.ndarray) -> tuple[int, int]:
        """The first and the last candidate that are worth trying."""
        limit = _IMPLAUSIBLE * (1 if self.linked else _OVERCOUNT)
        numbers = np.flatnonzero(self._deviance(pooled) < limit)
        return int(numbers[0]) - 1, int(numbers[-1]) + 1

    def learn(
        self, pooled: np.ndarray, cycles: float, whitened: Whitened, footprints: Footprints
    ) -> tuple[np.ndarray, int]:
        """Add an analysis to the evidence of so many `cycles`. Also counts the places tried."""
        targets, weight = self._sample(footprints)
        if (places := round(weight.sum())) < 2:
            return pooled, 0
        scale = weight * (whitened.predicted.shape[1] - 1) / weight.sum()
        # Early cycles fade sooner, since the filter is then still settling.
        past = pooled * (1 - max(1 / (cycles + 2), 1 / _CYCLES, places / _PLACES))

        def score(number: int) -> float:
            trial = footprints.with_radius(self.candidates[number])
            moved = analyse_at(targets, whitened, trial, self.apart)
            return float((whitened.innovation[targets] - moved.mean(axis=1)) ** 2 @ scale)

        # Observations cannot tell of radii far beyond their own extent.
        top = max(int(self.candidates.searchsorted(2 * extent_of(footprints.points))), 2)
        top, scores = min(top, len(self.candidates) - 1), dict[int, float]()
        low, high = self._first_range(pooled, footprints, targets)
        while wanted := [
            k for k in range(max(min(low, top), 0), min(high, top) + 1) if k not in scores
        ]:
            scores |= {number: score(number) for number in wanted}
            pooled = past + places / max(min(scores.values()), 1) * self._as_evidence(scores)
            first, last = self._plausible(pooled)
            low, high = min(low, first), max(high, last)
        return pooled, places

    def _first_range(
        self, pooled: np.ndarray, footprints: Footprints, targets: np.ndarray
    ) -> tuple[int, int]:
        if pooled[_RISE].any():
            return self._plausible(pooled)
        tree = footprints.metric.tree(footprints.points)
        chords = tree.query(footprints.points[targets[::GROUP]], [min(_CROWD, tree.n)])[0]
        return 0, int(self.candidates.searchsorted(np.median(chords)))

    def _as_evidence(self, scores: dict[int, float]) -> np.ndarray:
        found, numbers = self.no_evidence(), sorted(scores)
        found[_SCORE, numbers], found[_WEIGHT, numbers] = [scores[k] for k in numbers], 1
        found[_RISE, numbers[1:]] = np.diff(found[_SCORE, numbers])
        found[_RISE_WEIGHT, numbers[1:]] = 1
        return found

    def _sample(self, footprints: Footprints) -> tuple[np.ndarray, np.ndarray]:
        """The observations to predict, and weights that make each place count once."""
        tree = footprints.metric.tree(footprints.points)
        order = tree.indices
        if len(order) > _SAMPLE:
            starts = np.linspace(0, len(order) - GROUP, _SAMPLE // GROUP).astype(int)
            order = order[(starts[:, None] + np.arange(GROUP)).ravel()]
        own = tree if len(order) == tree.n else footprints.metric.tree(footprints.points[order])
        crowd = own.query_ball_point(footprints.points[order], self.apart, return_length=True)
        return order, 1 / crowd


def extent_of(points: np.ndarray) -> float:
    """The diagonal of the box around `points`."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))


def _deviance(pooled: np.ndarray) -> np.ndarray:
    """−2 ln likelihood above its least, and infinite for a candidate that was never tried.

    A rise gathers nothing in the cycles that skip it, which are those in which it is implausible.
    To count them as ties would leave all the far candidates level with the nearest, so that a few
    lucky cycles could make any of them the best. Each rise is thus charged for the share of the
    evidence that it missed. Its own mean cannot stand in, as that may rest on a single cycle.
    """
    weight = pooled[_RISE_WEIGHT, 1:]
    missed = 1 - weight / max(weight.max(), 1e-300)
    outwards = np.sign(np.arange(len(weight)) - weight.argmax())
    rises = np.append(0, pooled[_RISE, 1:] + _UNMEASURED * missed * outwards)
    total = np.where(pooled[_WEIGHT] > 0, np.cumsum(rises), np.inf)
    return total - total.min()
