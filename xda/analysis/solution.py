"""The result of the pass over the observations, which is all that any tile needs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xda.analysis.inflation import NO_INFLATION, AfterAnalysis, Inflation
from xda.analysis.localization.depths import LevelDepths
from xda.analysis.localization.footprints import Footprints
from xda.analysis.methods.algorithm import Algorithm, Deflated
from xda.analysis.screened import NOTHING, Screened
from xda.analysis.tuning.tuner import Tuned
from xda.kernels.ensemble.transforms import Transform, Whitened
from xda.kernels.random import Streams


@dataclass(eq=False, slots=True)
class Solution:
    """An analysis in observation space, ready to update any members.

    Attributes
    ----------
    screened
        What every row saw, for a run to record.
    tuned
        What was chosen, if anything was ``"auto"``.
    whitened
        The rows that are used, or None if there are none.
    transform
        The global analysis, if any variable takes it.
    footprints
        For the variables that are localized, if any.
    rotation : (N, N) or None
    depths
        For a vertical radius, the levels whose depths differ from column to column.
    """

    algorithm: Algorithm
    inflation: Inflation
    streams: Streams
    screened: Screened = NOTHING
    tuned: Tuned | None = None
    whitened: Whitened | None = None
    transform: Transform | None = None
    footprints: Footprints | None = None
    rotation: np.ndarray | None = None
    depths: Mapping[Hashable, LevelDepths] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        """The bytes held, by which dask weighs a transfer between workers."""
        parts = (*(self.transform or ()), *(self.whitened or ()))
        parts += tuple(depths.values for depths in self.depths.values())
        return sum(array.nbytes for array in parts) + object.__sizeof__(self)

    @property
    def is_empty(self) -> bool:
        """Whether no observation is used, so that nothing changes."""
        return self.whitened is None and self.transform is None

    def factor(self, points: np.ndarray | None) -> float | np.ndarray:
        """The prior inflation at `points` or, for None, where there is no position."""
        if not self.inflation.adaptive or self.tuned is None:
            return self.inflation.factor
        return self.inflation.factor * self.tuned.factors(points)

    def later_by(self, elapsed: float) -> Self:
        """The solution for a state that is valid `elapsed` later than the one planned for."""
        if self.footprints is None or self.footprints.time_radius is None:
            return self
        return replace(
            self, footprints=replace(self.footprints, time=self.footprints.time - elapsed)
        )

    def for_the_past(self) -> Self:
        """The solution without inflation, for earlier states, which were inflated in their time."""
        algorithm, transform = self.algorithm, self.transform
        if algorithm.traits.inflates and self.whitened is not None:
            algorithm = Deflated(algorithm)
            if transform is not None:
                errors, rows = self.footprints and self.footprints.errors, self.whitened
                transform = algorithm.transform(errors.whitened(rows) if errors else rows)
        return replace(self, algorithm=algorithm, inflation=NO_INFLATION, transform=transform)

    def unfinished(self, *steps: AfterAnalysis) -> Self:
        """The solution for an iteration before the last: no rotation, and only `steps` after it."""
        return replace(self, inflation=self.inflation._replace(steps=steps), rotation=None)

    def near(self, points: np.ndarray | None) -> Self:
        """The solution with only the observations that may reach `points`."""
        if self.whitened is None or self.footprints is None:
            return self
        obs = self.footprints.near(points)
        if len(obs) == len(self.footprints.points):
            return self
        return replace(self, whitened=self.whitened.take(obs), footprints=self.footprints.take(obs))
