"""The pass over the observations. What it leaves is all that any tile needs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xda.analysis.localization.depths import DepthField, LevelDepths
from xda.analysis.localization.footprints import Footprints
from xda.analysis.methods import Method
from xda.analysis.obs_space.screening import Screen, Screened, correlation_root
from xda.analysis.tuning.tuner import Memory, Tuned, Tuner
from xda.kernels.ensemble.transforms import Transform, Whitened
from xda.kernels.interpolation.sampling import standardise
from xda.kernels.random import Streams
from xda.observing.network import Prediction
from xda.observing.status import Status


@dataclass(eq=False)
class Solution:
    """The observations that are used, ready to update tiles.

    Attributes
    ----------
    transform
        The global analysis, if any variable takes it.
    whitened, footprints
        For the variables that are localized, if any.
    rotation : (N, N) or None
    depths
        For a vertical radius, the levels whose depths differ from column to column.
    tuned
        What was chosen, if anything was ``"auto"``.
    """

    transform: Transform | None = None
    whitened: Whitened | None = None
    footprints: Footprints | None = None
    rotation: np.ndarray | None = None
    depths: dict[Hashable, LevelDepths] = field(default_factory=dict)
    streams: Streams = Streams(0)  # noqa: RUF009  (it is frozen)
    tuned: Tuned | None = None

    def __sizeof__(self) -> int:
        """dask weighs a transfer between workers by this."""
        parts = (*(self.transform or ()), *(self.whitened or ()))
        parts += tuple(depths.values for depths in self.depths.values())
        return sum(array.nbytes for array in parts) + object.__sizeof__(self)

    def later_by(self, elapsed: float) -> Self:
        """For a state that is valid so much later than the one that was planned for."""
        if self.footprints is None or self.footprints.time_radius is None:
            return self
        return replace(
            self, footprints=replace(self.footprints, time=self.footprints.time - elapsed)
        )

    def as_inflated(self, screened: Screened) -> Screened:
        """`screened` with the adaptive inflation that the analysis gave it."""
        if self.tuned is None or not len(self.tuned.seen):
            return screened
        factors = np.ones(len(screened.status))
        factors[screened.status == Status.USED] = self.tuned.seen
        return screened._replace(anomalies=screened.anomalies * factors[:, None])

    def near(self, points: np.ndarray | None) -> Self:
        """Only the observations that may reach `points`."""
        if self.whitened is None or self.footprints is None:
            return self
        obs = self.footprints.near(points)
        if len(obs) == len(self.footprints.points):
            return self
        return replace(self, whitened=self.whitened.take(obs), footprints=self.footprints.take(obs))


@dataclass(eq=False)
class ObservationPass:
    """Turns the ensemble's predictions into an `Solution`."""

    screen: Screen
    method: Method
    streams: Streams
    error_covariance: np.ndarray | None
    footprints: Footprints | None
    depth_fields: dict[Hashable, DepthField]
    needs_transform: bool
    tuner: Tuner | None = None
    #: What the tuner has learnt in a run's earlier cycles.
    memory: Memory | None = None
    #: Whether there will be many like it, which repays loading a compiled kernel.
    repeated: bool = False

    @property
    def averaged(self) -> list[Hashable]:
        """The variables whose ensemble means the pass needs."""
        return list({name: None for found in self.depth_fields.values() for name in found.terms})

    def take(self, rows: slice, streams: Streams) -> "ObservationPass":
        """For some of the rows, with other random streams."""
        fields = self.depth_fields.items()
        return ObservationPass(
            self.screen.take(rows),
            self.method,
            streams,
            None if self.error_covariance is None else self.error_covariance[rows, rows],
            self.footprints and self.footprints.take(rows),
            {key: replace(f, probes=[probe.take(rows) for probe in f.probes]) for key, f in fields},
            self.needs_transform,
            self.tuner,
            repeated=True,
        )

    def __call__(self, prediction: Prediction, means: Mapping[Hashable, np.ndarray]) -> Solution:
        screened = self.screen(prediction)
        screened.report()
        space = self.solve(screened, means)
        if self.tuner is not None and space.tuned is not None and len(screened.status):
            self.tuner.warn_if_unsure(space.tuned.memory)
        return space

    def choices(self, space: Solution) -> dict[Hashable, Any]:
        """The tuner's results, if there is one."""
        return self.tuner.results(space.tuned.memory) if self.tuner and space.tuned else {}

    def whitened(self, screened: Screened) -> Whitened | None:
        """The rows that are used, with their errors whitened, or None if there are none."""
        (mean, anomalies, status), screen = screened, self.screen
        value, error_std = screen.value, screen.error_std
        used: slice | np.ndarray = slice(None)
        if np.count_nonzero(status):
            used = np.flatnonzero(status == Status.USED)
            mean, anomalies, value, error_std = (
                a[used] for a in (mean, anomalies, value, error_std)
            )
        if not len(mean):
            return None
        anomalies, innovation, finite = standardise(anomalies, mean, value, error_std)
        if not finite:
            raise ValueError(
                "The spread or the innovations overflow when divided by error_std, which is as "
                f"small as {error_std.min():g}. Give realistic errors."
            )
        if self.error_covariance is not None:
            from scipy.linalg import solve_triangular

            root = correlation_root(self.error_covariance[used][:, used])
            anomalies = np.ascontiguousarray(solve_triangular(root, anomalies, lower=True))
            innovation = solve_triangular(root, innovation, lower=True)
        return Whitened(anomalies, innovation, np.empty((len(mean), 0)))

    def solve(self, screened: Screened, means: Mapping[Hashable, np.ndarray]) -> Solution:
        """The pass itself, once the predictions are screened."""
        whitened, footprints, tuned = self.whitened(screened), None, None
        if whitened is not None:
            depths = {key: found.compute(means) for key, found in self.depth_fields.items()}
            footprints = self.footprints and self._with_depths(self.footprints, depths)
            if footprints and len(whitened.innovation) < len(screened.status):
                footprints = footprints.take(screened.status == Status.USED)
        if self.tuner is not None:
            whitened, footprints, tuned = self.tuner(whitened, footprints, self.memory)
        if whitened is None:
            return Solution(tuned=tuned)
        members = whitened.predicted.shape[1]
        whitened = self.method._prepare(whitened, self.streams)
        return Solution(
            self.method._globally(whitened, self.streams, self.repeated)
            if self.needs_transform
            else None,
            self.method._localize(whitened, footprints, self.streams) if footprints else None,
            footprints,
            self.streams.rotation(members) if self.method.rotate else None,
            depths,
            self.streams,
            tuned,
        )

    def _with_depths(
        self, footprints: Footprints, depths: dict[Hashable, LevelDepths]
    ) -> Footprints:
        if not depths:
            return footprints
        depth = footprints.depth.copy()
        for key, found in self.depth_fields.items():
            for probe in found.probes:
                depth[probe.rows] = probe.depths(depths[key])
        return replace(footprints, depth=depth)
