"""The observations as a covariance model needs them: each of one variable, at one place."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import Screen
from xda.analysis.screened import Screened
from xda.covariances.domain import Key, Places
from xda.grids.detect.layout import Geometry
from xda.messages import listing, warn
from xda.observing.network import Prediction
from xda.observing.positions import Positions
from xda.observing.quantities.stencil import Composite
from xda.observing.status import Status
from xda.observing.table import Table

Arrays = Mapping[Hashable, np.ndarray]
#: An observation must follow its variable one for one, to within this share.
_SLACK = 0.03


@dataclass(frozen=True, eq=False)
class Observed:
    """Located observations, with their horizontal `points` (obs, 3). It holds no state."""

    predictor: Predictor
    screen: Screen
    points: np.ndarray

    @classmethod
    def of(cls, table: Table, geometry: Geometry, predictor: Predictor, screen: Screen) -> Self:
        """Find the positions of the observations that `predictor` has located."""
        found = cls(predictor, screen, np.zeros((table.count, 3)))
        for name in found.variables:
            if (grid := geometry[name].grid) is None:
                continue
            observes = found.observes(name)
            for field, rows in table.fields.items():
                if (own := observes[rows]).any():
                    position = Positions(table, field, geometry).horizontal(grid)
                    found.points[rows[own]] = grid.metric.embed(position, len(rows))[own]
        stencils = (s for s in predictor.network.stencils if isinstance(s, Composite))
        if averaged := sum(np.count_nonzero(np.diff(s.start) > 1) for s in stencils):
            warn(
                f"{averaged} observations are averages over a footprint or a span. Each is "
                "compared with that average, but a covariance model takes it for a point. "
                "That is sound if the averages are small beside the model's scales."
            )
        return found

    @property
    def variables(self) -> list[Hashable]:
        """The variables that have observations which may be used."""
        network = self.predictor.network
        usable = (s for s in network.stencils if (network.status[s.rows] == Status.USED).any())
        return list(dict.fromkeys(stencil.name for stencil in usable))

    def observes(self, name: Hashable) -> np.ndarray:
        """Which observations are of a variable."""
        found = np.zeros(len(self.points), bool)
        for stencil in self.predictor.network.stencils:
            found[stencil.rows] |= stencil.name == name
        return found

    def take(self, rows: slice) -> Self:
        """Some of the observations."""
        return type(self)(self.predictor.take(rows), self.screen.take(rows), self.points[rows])

    def predict(self, arrays: Arrays) -> Prediction:
        """What one state predicts. The first column of the values holds that."""
        samples = self.predictor.interpolate(
            lambda n, cells: (arrays[n].reshape(1, -1), cells), 1.0
        )
        return self.predictor.collect(samples, [], 1.0)

    def unscreened(self, prediction: Prediction) -> Screened:
        """A record of all observations, for each variable's screening to fill in."""
        mean, errors = prediction.values[:, 0].copy(), self.screen.error_std.copy()
        return Screened(mean, np.zeros((len(mean), 1)), prediction.status.copy(), errors=errors)

    def places(
        self, name: Hashable, rows: np.ndarray, arrays: Arrays, labels: Mapping[Key, np.ndarray]
    ) -> Places:
        """The places of the observations `rows` of a variable, whose cells have some `labels`.

        A label, such as a depth, is interpolated by adding a little of it to the variable and
        predicting again. That serves every kind of level and of time, and keeps off the land.
        """
        stencils = [s for s in self.predictor.network.stencils if s.name == name]
        if not len(rows) or not (labels or any(isinstance(s, Composite) for s in stencils)):
            return Places(self.points[rows], {key: np.empty(0) for key in labels})
        before = self.predict(arrays).values[rows, 0]
        step = 1e-4 * (abs(before).max() or 1.0)

        def response(change: np.ndarray | float) -> np.ndarray:
            moved = {**arrays, name: arrays[name] + step * change}
            return (self.predict(moved).values[rows, 0] - before) / step

        slope, found = response(1.0), {}
        if (odd := ~(abs(slope - 1) < _SLACK)).any():
            names, numbers = self.screen.fields.take(rows[odd])
            raise ValueError(
                f"The observations of {listing(names[n] for n in np.unique(numbers))} "
                f"are worked out from {name!r}, but are not {name!r} itself. A covariance model "
                "maps a variable from direct observations. Add the observed quantity to the state "
                "as a variable, or use an ensemble with .enkf."
            )
        for key, label in labels.items():
            low, span = label.min(), np.ptp(label) or 1.0
            found[key] = low + span * np.round(response((label - low) / span) / slope, 9)
        return Places(self.points[rows], found)
