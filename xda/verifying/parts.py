"""Splitting the increment of the ensemble mean into the parts that groups of observations made.

The mean moves by K d. Each group's part is K times the innovations of that group alone, with the
gain of the whole analysis, so the parts add up to the increment.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis import gain
from xda.analysis.backend import Prior
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.request import AnalysisRequest
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.step import Step
from xda.diagnostics.grouping import Key
from xda.execution.analyze import backend_for
from xda.forecasting.frame import Arrays
from xda.grids.state import Labelled, State, as_given
from xda.grids.values import naming_gaps
from xda.history import history_line
from xda.memory import require_memory
from xda.observing.network import Prediction
from xda.observing.status import Status


@dataclass(eq=False)
class SplittingPass(ObservationPass):
    """A pass whose solution adds to member j the part of the observations whose `slot` is j.

    There are so many `slots`. It reports what was left out if it `tells`.
    """

    slot: np.ndarray = field(default_factory=lambda: np.empty(0, int), kw_only=True)
    slots: int = field(default=1, kw_only=True)
    tells: bool = field(default=True, kw_only=True)

    def can_split_by_region(self, request: AnalysisRequest, members: int) -> bool:
        return False

    def __call__(
        self,
        prediction: Prediction,
        means: Mapping[Hashable, np.ndarray],
        request: AnalysisRequest,
        others: Sequence[Prediction] = (),
    ) -> Solution:
        solution = self.weigh(prediction, means, request, others)
        if self.tells:
            self.screen.report(solution.screened)
        if solution.whitened is None:
            return solution
        parts = self.whitened_parts(solution, self.slot[:, None] == np.arange(self.slots))
        return gain.for_innovations(solution, parts, self.needs_transform)

    def whitened_parts(self, solution: Solution, belongs: np.ndarray) -> np.ndarray:
        """The whitened innovations (used, parts) of the observations that belong to each part.

        Whitening may mix observations. It treats the predicted anomalies as it does the
        innovations, so the parts go through it in their place. They may be no more than those.
        """
        screened, footprints = solution.screened, solution.footprints
        used, parts = (
            np.flatnonzero(screened.status == Status.USED),
            np.zeros(screened.sample.shape),
        )
        parts[:, : belongs.shape[1]] = belongs * (self.screen.value - screened.expected)[:, None]
        as_anomalies = screened._replace(anomalies=parts, augmented=None)
        later = None if footprints is None else footprints.errors
        return self._whiten(as_anomalies, used, 1.0, None, later).predicted[:, : belongs.shape[1]]


def splitting(step: Step, **options: Any) -> SplittingPass:
    """The step's pass over the observations, as one that splits their innovations."""
    fields: dict[str, Any] = {**vars(step.observation_pass), "warns": False}
    return SplittingPass(**fields, **options)


def parts_by_group(state: State, step: Step, key: Key, settings: Settings) -> Labelled:
    """The change of the mean that each group of `key` makes, along that dimension."""
    step, key = gain.without_rules(step), with_the_rest(key)
    names = [name for updater in step.updaters for name in updater.names]
    variables, member = state.geometry.variables, state.geometry.member
    if not state.is_lazy:
        size = sum(variables[name].nbytes for name in names) / len(state.geometry.member_labels)
        remedy = "Explain prior.chunk(), which is lazy, or give fewer groups or variables."
        require_memory(2 * key.size * size, f"The parts of {key.size} groups", remedy)
    width, group = gain.products_per_pass(step), key.number.values

    def moved(first: int, slots: int) -> Arrays:
        own = splitting(step, slot=group - first, slots=slots, tells=first == 0)
        own_step = replace(step, observation_pass=own)
        backend = backend_for(state, step.extra_members, updating=own_step)
        with naming_gaps(state.dataset, member):
            return own_step(backend, Prior({}), step.whole)[0]

    before = {name: variables[name].data for name in names}
    before = moved(key.size, 1) if gain.inflates(settings) else before
    parts: dict[Hashable, list[xr.Variable]] = {name: [] for name in names}
    for first in range(0, key.size, width):
        after = moved(first, slots := min(width, key.size - first))
        for name in names:
            change = xr.Variable(variables[name].dims, after[name] - before[name])
            if settings.skips_gaps(name):
                change = change.fillna(0 * change.max([member], skipna=True))
            parts[name].append(change.isel({member: slice(slots)}).transpose(member, ...))
    return _labelled(state, parts, key, history_line("da.explain", settings.summary()))


def with_the_rest(key: Key) -> Key:
    """A key with one more group for the observations that have none, so that nothing is lost."""
    if (key.number >= 0).all():
        return key
    coords = {}
    for name, labels in key.coords.items():
        padded = pd.Series(labels.values).reindex(range(key.size + 1)).to_numpy()
        padded = np.append(padded[:-1], "") if labels.dtype.kind in "OUT" else padded
        coords[name] = xr.Variable(labels.dims, padded, labels.attrs)
    return Key(key.name, key.number.where(key.number >= 0, key.size), coords)


def _labelled(
    state: State, parts: Mapping[Hashable, list[xr.Variable]], key: Key, note: str
) -> Labelled:
    data, member = state.dataset, state.geometry.member
    coords = {name: c for name, c in data.coords.variables.items() if member not in c.dims}
    result = xr.Dataset(coords=coords | key.coords, attrs={"history": note})
    for name, pieces in parts.items():
        joined, attrs = xr.Variable.concat(pieces, member), data[name].attrs
        own = {"long_name": f"change of the mean of {name}"}
        own |= {"units": attrs["units"]} if "units" in attrs else {}
        result[name] = xr.Variable((key.name, *joined.dims[1:]), joined.data, own)
    return as_given(result, state.is_array, state.anonymous)
