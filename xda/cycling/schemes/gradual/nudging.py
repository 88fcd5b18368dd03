"""Relaxation towards the observations, with a gain that is prescribed."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.analysis.backend import Prior
from xda.analysis.inflation import NO_INFLATION
from xda.analysis.methods.algorithm import Algorithm
from xda.analysis.request import AnalysisRequest
from xda.analysis.step import Step
from xda.analysis.update import edits
from xda.cycling.schemes.gradual.forcing import Forcing, Shares, with_outliers
from xda.cycling.schemes.gradual.options import Nudging
from xda.forecasting.frame import Arrays
from xda.kernels.ensemble.transforms import Whitened
from xda.messages import keyword
from xda.observing.network import Prediction
from xda.observing.profiles import ProfileStencil
from xda.observing.quantities.stencil import Composite
from xda.observing.status import Status
from xda.observing.stencil import Stencil

if TYPE_CHECKING:
    from xda.kernels.ensemble.neighbours import Neighbours


class _Spreading(Algorithm):
    """Adds Σ w (d − S) / max(1, Σ w), for the taper weights w."""

    def update(
        self, tile: np.ndarray, neighbours: "Neighbours", whitened: Whitened, trace: float
    ) -> None:
        sums = partial(kernels.ensemble.neighbours.weighted_sums, *neighbours)
        total = np.maximum(sums(np.ones(len(whitened.innovation))), 1)
        for member, anomalies in enumerate(whitened.predicted.T):
            tile[:, member] += sums(whitened.innovation - anomalies) / total


class NudgingUpdate(Forcing):
    """Nudging: moves each observed variable towards its observations, by the gain."""

    options: Nudging

    def analysed(
        self, step: Step, prior: Prior, shares: Shares, outliers: np.ndarray | None
    ) -> Arrays:
        prediction = with_outliers(outliers, self.run.backend.predict(prior, step.predictor, 1.0))
        sizes, network = [len(window.rows) for window in shares.windows], step.predictor.network
        owner = np.repeat(np.arange(len(sizes)), sizes)
        moved = [
            plain
            for one in network.stencils
            for plain in (one.uncorrected() if isinstance(one, Composite) else [one])
        ]
        if derived := [s.name for s in moved if isinstance(s, Composite)]:
            raise ValueError(
                f"Some observations are averages or functions of {derived[0]!r}, and nudging has "
                "no covariance to tell which values they should move. Use update='iau'."
            )
        share = np.broadcast_to(shares.each, len(owner))
        for name in dict.fromkeys(stencil.name for stencil in moved):
            stencils = [stencil for stencil in moved if stencil.name == name]
            rate = np.zeros(len(share))
            for stencil in stencils:
                rate[stencil.rows] = 1 - (1 - self._gain(name)) ** share[stencil.rows]
            rate[prediction.status != Status.USED] = 0
            # Windows that overlap act one beside the other, and are not averaged.
            for number in np.unique(owner[rate > 0]):
                own = step.only([name]), prior, stencils, prediction, rate * (owner == number)
                prior = prior._replace(arrays=self._relax(*own))
        return prior.arrays

    @cached_property
    def _wet(self) -> Arrays:
        means = self.run.mean_increments(self.arrays)
        return {name: ~np.isnan(mean).ravel() for name, mean in means.items()}

    def _gain(self, name: Hashable) -> float:
        gain = self.options.gain
        if name not in self.run.batch.updated or (isinstance(gain, Mapping) and name not in gain):
            raise ValueError(
                f"{name!r} is observed, and nudging can change only what is. Give it members, a "
                f"gain and a place in {keyword('variables')}, or leave out its observations."
            )
        return gain[name] if isinstance(gain, Mapping) else gain

    def _relax(
        self,
        step: Step,
        prior: Prior,
        stencils: list[Stencil],
        prediction: Prediction,
        rate: np.ndarray,
    ) -> Arrays:
        backend, name, (updater,) = self.run.backend, stencils[0].name, step.updaters
        footprints, screen = step.observation_pass.footprints, step.observation_pass.screen
        local = footprints is not None and updater.group.local
        layered = local and self.run.batch.geometry[name].vertical is not None
        if (layered and footprints and footprints.vertical_radius is None) or (
            not local and any(isinstance(stencil, ProfileStencil) for stencil in stencils)
        ):
            raise ValueError(
                f"Nudging must be told which levels of {name!r} an observation acts on. Give "
                f"localization=xda.Localization(radius, {keyword('vertical')}...)."
            )
        if local:
            # The weights that make S and d come out as the rate times what they are.
            weight = (screen.error_std * rate) ** 2 * (updater.members - 1)
            request = AnalysisRequest(
                _Spreading(), NO_INFLATION, step.whole.streams, weight, judged=True
            )
            every_column = replace(step, updaters=[replace(updater, lattice=None)])
            return every_column(backend, prior, request, prediction)[0]
        own = np.concatenate([stencil.rows for stencil in stencils])
        cells = np.concatenate([s.nearest_wet_cells(self._wet[name]) for s in stencils])[
            rate[own] > 0
        ]
        own = own[rate[own] > 0]
        cells, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
        misfits = screen.value[own, None] - prediction.values[own]
        increments = np.zeros((len(cells), misfits.shape[1]))
        np.add.at(increments, which, misfits * (rate[own] / counts[which])[:, None])
        return backend.edit(partial(edits.add_at, cells, increments), [updater], prior.arrays)
