"""Relaxation towards the observations, with a gain that is prescribed."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.analysis.inflation import Inflation
from xda.analysis.methods import Method
from xda.analysis.obs_space.screening import Screen, Screened
from xda.analysis.update import edits
from xda.cycling.schemes.gradual.forcing import Forcing
from xda.cycling.schemes.gradual.options import Nudging
from xda.forecasting.frame import Arrays
from xda.kernels.ensemble.transforms import Whitened
from xda.observing.network import Prediction
from xda.observing.profiles import ProfileStencil
from xda.observing.status import Status
from xda.observing.stencil import Stencil

if TYPE_CHECKING:
    from xda.kernels.ensemble.neighbours import Neighbours


@dataclass(frozen=True)
class _Spreading(Method):
    """Adds Σ w (d − S) / max(1, Σ w), for the taper weights w."""

    def _update(
        self, tile: np.ndarray, neighbours: "Neighbours", whitened: Whitened, trace: float
    ) -> None:
        sums = partial(kernels.ensemble.neighbours.weighted_sums, *neighbours)
        total = np.maximum(sums(np.ones(len(whitened.innovation))), 1)
        for member, anomalies in enumerate(whitened.predicted.T):
            tile[:, member] += sums(whitened.innovation - anomalies) / total


class Relaxing(Forcing):
    """Moves each observed variable towards its observations, by the gain."""

    update: Nudging

    def analysed(self, rows: range, prediction: Prediction, shares: list[np.ndarray]) -> Arrays:
        predictor, arrays = self.steps.batch.predictor(rows), self.arrays
        screened = replace(predictor.screen, outliers=None)(prediction)
        share = np.concatenate(shares)
        owner = np.repeat(np.arange(len(shares)), list(map(len, shares)))
        for name in dict.fromkeys(stencil.name for stencil in predictor.network.stencils):
            stencils = [stencil for stencil in predictor.network.stencils if stencil.name == name]
            rate = np.zeros(len(rows))
            for stencil in stencils:
                rate[stencil.rows] = 1 - (1 - self._gain(name)) ** share[stencil.rows]
            rate[screened.status != Status.USED] = 0
            # Windows that overlap act one beside the other, and are not averaged.
            for number in np.unique(owner[rate > 0]):
                arrays = self._relax(arrays, rows, stencils, screened, rate * (owner == number))
        return arrays

    def _gain(self, name: Hashable) -> float:
        gain = self.update.gain
        if name not in self.steps.batch.updated or (isinstance(gain, Mapping) and name not in gain):
            raise ValueError(
                f"{name!r} is observed, and nudging can change only what is. Give it members, a "
                "gain and a place in variables=, or leave out its observations."
            )
        return gain[name] if isinstance(gain, Mapping) else gain

    def _relax(
        self,
        arrays: Arrays,
        rows: range,
        stencils: list[Stencil],
        screened: Screened,
        rate: np.ndarray,
    ) -> Arrays:
        steps, name = self.steps, stencils[0].name
        updater = next(u.only(name) for u in steps.batch.plan.updaters if name in u.names)
        first_pass = steps.batch.observation_pass(rows, self.number)
        footprints, value = first_pass.footprints, first_pass.screen.value
        local = footprints is not None and updater.group.local
        layered = local and steps.batch.geometry[name].vertical is not None
        if (layered and footprints and footprints.vertical_radius is None) or (
            not local and any(isinstance(stencil, ProfileStencil) for stencil in stencils)
        ):
            raise ValueError(
                f"Nudging must be told which levels of {name!r} an observation acts on. Give "
                "localization=xda.Localization(radius, vertical=...)."
            )
        if local:
            # The errors that make S and d come out as the rate times what they are.
            errors = 1 / (np.where(rate > 0, rate, 1) * math.sqrt(len(updater.labels) - 1))
            screen, method = Screen(value, errors, 1.0, None), _Spreading()
            first_pass = replace(first_pass, screen=screen, method=method, needs_transform=False)
            status = np.where(rate > 0, Status.USED, Status.MISSING)
            space = steps.solve(first_pass, screened._replace(status=status), arrays)
            updater = replace(updater, method=method, inflation=Inflation(1.0, ()), lattice=None)
            return steps.backend.update(arrays, [updater], steps.at(space, self.now))
        own = np.concatenate([stencil.rows for stencil in stencils])
        cells = np.concatenate([stencil.nearest_cells() for stencil in stencils])[rate[own] > 0]
        own = own[rate[own] > 0]
        cells, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
        misfits = (value - screened.mean)[own, None] - screened.anomalies[own]
        increments = np.zeros((len(cells), misfits.shape[1]))
        np.add.at(increments, which, misfits * (rate[own] / counts[which])[:, None])
        return steps.backend.edit(partial(edits.add_at, cells, increments), [updater], arrays)
