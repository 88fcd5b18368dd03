"""The pass over the observations: screen, whiten, tune, localize and solve."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from xda.analysis.localization.depths import DepthField, LevelDepths
from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.land import Land
from xda.analysis.obs_space.errors import whiten
from xda.analysis.obs_space.screening import Screen
from xda.analysis.portion import Portion
from xda.analysis.screened import NOTHING, Screened
from xda.analysis.solution import Solution
from xda.analysis.tuning.tuner import Tuner
from xda.kernels.ensemble.transforms import Whitened
from xda.observing.network import Prediction
from xda.observing.status import Status


@dataclass(eq=False)
class ObservationPass:
    """Turns the ensemble's predictions into a `Solution`.

    Attributes
    ----------
    footprints
        None if no variable is localized.
    needs_transform
        Whether any variable takes the global analysis.
    warns
        Whether it tells of what it leaves out. If not, its solution does.
    repeated
        Whether there will be many like it, which repays loading a compiled kernel.
    """

    screen: Screen
    error_covariance: np.ndarray | None
    footprints: Footprints | None
    depth_fields: dict[Hashable, DepthField]
    needs_transform: bool
    tuner: Tuner | None
    warns: bool = True
    repeated: bool = False
    land: Land | None = None

    @property
    def averaged(self) -> list[Hashable]:
        """The variables whose ensemble means the pass needs."""
        names = [name for found in self.depth_fields.values() for name in found.terms]
        return list(dict.fromkeys(names + self.land.terms if self.land else names))

    def take(self, rows: slice) -> "ObservationPass":
        """For some of the rows of a run."""
        return ObservationPass(
            self.screen.take(rows),
            None if self.error_covariance is None else self.error_covariance[rows, rows],
            self.footprints and self.footprints.take(rows),
            {key: found.take(rows) for key, found in self.depth_fields.items()},
            self.needs_transform,
            self.tuner,
            warns=False,
            repeated=True,
            land=self.land,
        )

    def whiten(self, screened: Screened) -> Whitened | None:
        """The rows that are used, at their whole weight, or None if there are none."""
        used = _used(screened.status, 1.0)
        if not len(screened.status if used is None else used):
            return None
        return whiten(screened, self.screen, self.error_covariance, used)

    def __call__(
        self, prediction: Prediction, means: Mapping[Hashable, np.ndarray], portion: Portion
    ) -> Solution:
        """`means` has those that are `averaged`."""
        method, inflation, streams, weight, judged, memory, tuned = portion
        screened = self.screen(prediction, judged)
        if self.warns:
            self.screen.report(screened)
        used, footprints, depths = _used(screened.status, weight), self.footprints, {}
        empty = not len(screened.status if used is None else used)
        if footprints is not None and not empty:
            if self.depth_fields:
                depths = {key: found.compute(means) for key, found in self.depth_fields.items()}
                footprints = self._with_depths(footprints, depths)
            if self.land is not None:
                footprints = replace(footprints, sea=self.land.sea(means))
            footprints = footprints if used is None else footprints.take(used)
        if self.tuner is not None and tuned is None:
            tuned = self.tuner(self.whiten(screened), footprints, memory)
            if self.warns and len(screened.status):
                self.tuner.warn_if_unsure(tuned.memory)
            if inflation.adaptive and not empty:
                rows = None if footprints is None else used
                screened = screened.inflated(tuned.at_observations(footprints), rows)
        kept = NOTHING if self.warns else screened
        if empty:
            return Solution(method, inflation, streams, kept, tuned)
        if footprints is not None and tuned is not None and tuned.radius is not None:
            footprints = footprints.with_radius(tuned.radius)

        method = method._bound(streams)
        whitened = whiten(screened, self.screen, self.error_covariance, used, weight)
        whitened, transform, rotation = method._prepare(whitened, streams), None, None
        if self.needs_transform:
            transform = method._globally(whitened, streams, self.repeated)
        if method.rotate:
            rotation = streams.rotation(whitened.predicted.shape[1])
        if footprints is not None:
            whitened = method._localize(whitened, footprints, streams)
        return Solution(
            method,
            inflation,
            streams,
            kept,
            tuned,
            whitened,
            transform,
            footprints,
            rotation,
            depths,
        )

    def _with_depths(
        self, footprints: Footprints, depths: dict[Hashable, LevelDepths]
    ) -> Footprints:
        depth = footprints.depth.copy()
        for key, found in self.depth_fields.items():
            for probe in found.probes:
                depth[probe.rows] = probe.depths(depths[key].values, depths[key].pressures)
        return replace(footprints, depth=depth)


def _used(status: np.ndarray, weight: float | np.ndarray) -> np.ndarray | None:
    """The rows that count, or None if all do."""
    weightless = isinstance(weight, np.ndarray) and np.count_nonzero(weight) < len(weight)
    if not (weightless or np.count_nonzero(status)):
        return None
    return np.flatnonzero((status == Status.USED) & (weight > 0))
