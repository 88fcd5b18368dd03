"""What the members predict for each observation, once their anomalies are inflated."""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xda.analysis.inflation import inflate
from xda.analysis.obs_space.transformed import FieldTransforms
from xda.analysis.options.predicted import given_predictions
from xda.analysis.settings import Settings
from xda.grids.fields import check_mask, real_cells
from xda.grids.state import State, as_given
from xda.grids.values import refuse_members
from xda.observing.network import Network, Prediction, place
from xda.observing.operators import OperatorCall, Returned
from xda.observing.status import Status, flag
from xda.observing.stencil import Prepare, Rows, Sample
from xda.observing.table import Table
from xda.observing.unused import warn_of_unused_columns

#: Reads some cells of a variable. It gives an array (members, any), and the cells' places in that.
Read = Callable[[Hashable, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: Some rows, and what an operator predicts for them, as (rows, N).
Operated = tuple[np.ndarray, np.ndarray]


class OperatorInput(NamedTuple):
    """How members are made ready for an operator.

    Attributes
    ----------
    varying
        The variables that are inflated.
    real
        The masks. An operator sees NaN on land.
    """

    member: Hashable | None
    varying: list[Hashable]
    real: dict[Hashable, xr.Variable]
    is_array: bool
    anonymous: bool


@dataclass(eq=False)
class Predictor:
    """How each row is predicted: by interpolation, or by an operator. It holds no members.

    Attributes
    ----------
    linear
        Which rows are known to be linear in the state, or None if all are. Inflation may as well
        follow their prediction. For the others it must come first.
    defers
        Whether it leaves all inflation to the `Screen`, since members must keep to their bounds.
    supplied : (obs, N)
        The predictions themselves, if they come from runs that were made elsewhere.
    transforms
        What is done to the predictions of some fields, as it was to their observed values.
    gappy
        The variables whose cells count as missing where only some members have a value.
    """

    network: Network
    calls: list[OperatorCall]
    given: OperatorInput
    linear: np.ndarray | None
    defers: bool = False
    supplied: np.ndarray | None = None
    transforms: FieldTransforms | None = None
    gappy: frozenset[Hashable] = frozenset()

    @classmethod
    def plan(cls, state: State, table: Table, settings: Settings) -> Self:
        """Check the observations against the state, bring them to its units, and locate them."""
        geometry, operators, mask = state.geometry, settings.operator, settings.mask
        check_mask(mask, state.dataset)
        operated: Container[str] = operators if isinstance(operators, Mapping) else table.fields
        operated = operated if operators or settings.predicted is not None else ()
        network = place(table, geometry, mask, state.anonymous, operated, settings.terrain)
        warn_of_unused_columns(table, geometry, operated, settings.columns)
        calls = OperatorCall.plan(operators, table, state.dataset)
        varying = [
            name
            for name, variable in state.dataset.data_vars.variables.items()
            if calls and variable.dtype.kind == "f" and geometry.member in variable.dims
        ]
        real = {n: r for n in varying if (r := real_cells(mask, geometry, n)) is not None}
        linear = np.ones(table.count, bool)
        for rows in (*(c.rows for c in calls), *(s.rows for s in network.stencils if not s.linear)):
            linear[rows] = False
        given = OperatorInput(geometry.member, varying, real, state.is_array, state.anonymous)
        defers = settings.ranks or bool(settings.transform)
        found = cls(network, calls, given, None if linear.all() else linear, defers)
        floats = (name for name, one in geometry.variables.items() if one.dtype.kind == "f")
        found.gappy = frozenset(filter(settings.skips_gaps, floats))
        if settings.predicted is not None:
            found.supplied = given_predictions(settings.predicted, state, table)
        return found

    def take(self, rows: slice) -> "Predictor":
        """The predictor of some of the observations."""
        calls = [part for call in self.calls if len((part := call.take(rows)).rows)]
        return self._part(rows, calls, self.given)

    def without_calls(self, rows: Rows) -> "Predictor":
        """The predictor of some observations, less its operators, which are called elsewhere."""
        return self._part(rows, [], self.given._replace(real={}))

    def _part(self, rows: Rows, calls: list[OperatorCall], given: OperatorInput) -> "Predictor":
        linear = None if self.linear is None or self.linear[rows].all() else self.linear[rows]
        supplied = None if self.supplied is None else self.supplied[rows]
        network = self.network.take(rows)
        transforms = self.transforms and self.transforms.take(rows)
        return Predictor(
            network, calls, given, linear, self.defers, supplied, transforms, self.gappy
        )

    def without_weights(self) -> Self:
        """A copy without the interpolation weights, which is light enough to send to a worker."""
        return replace(self, network=self.network.without_weights())

    def interpolate(self, read: Read, factor: float) -> list[list[Sample]]:
        """Each stencil's samples of the whole ensemble."""
        samples, members = [], len(self.network.members)
        for stencil in self.network.stencils:
            sources, reads, means = [], [], []
            for name, cells in stencil.reads:
                source, places = read(name, cells)
                if name in self.gappy:
                    source, places = _without_gaps(source, places)
                sources.append(source)
                reads.append(places)
            if factor != 1 and not stencil.linear:
                means = [total(s, cells) / len(s) for s, cells in zip(sources, reads, strict=True)]
            samples.append(stencil.predict(sources, reads, members, inflating(means, factor)))
        return samples

    def operate(
        self, members: xr.Dataset, factor: float, means: Mapping[Hashable, xr.Variable]
    ) -> list[Returned]:
        """What each operator gives for some `members`. `means` are those of the whole ensemble."""
        ready, (member, _, real, *kind) = members.copy(deep=False), self.given
        for name in ready.data_vars:
            variable = ready.variables[name]
            values = variable.to_base_variable()
            if name in means:
                mean = means[name].set_dims(values.dims).values
                values = values.copy(data=inflate(values.values, mean, factor))
            if name in real:
                values = values.where(real[name])
            # Read-only, so that an operator which writes to its input cannot change the prior.
            view = values.transpose(*variable.dims).values.view()
            view.flags.writeable = False
            variable.data = view
        return [call(as_given(ready.copy(deep=False), *kind), member) for call in self.calls]

    def join(self, returned: Sequence[list[Returned]]) -> list[Operated]:
        """Join what `operate` gave for each batch of members."""
        pairs = zip(self.calls, zip(*returned, strict=True), strict=True)
        return [(call.rows, call.join(batches)) for call, batches in pairs]

    def collect(
        self, samples: list[list[Sample]], operated: Sequence[Operated], factor: float
    ) -> Prediction:
        """Put each stencil's samples and each operator's results in their rows."""
        values, status = self.network.collect(samples)
        if self.supplied is not None:
            operated = [(np.arange(len(status)), self.supplied)]
        for rows, found in operated:
            values[rows], status[rows] = found, self._judged(found, status[rows])
        if self.linear is not None:
            part = values[self.linear]
            values[self.linear] = inflate(part, part.mean(axis=1, keepdims=True), factor)
        return self.transformed(Prediction(values, status, factor if self.linear is None else 1.0))

    def transformed(self, prediction: Prediction) -> Prediction:
        """A prediction in the observations' own units, with the fields' transforms applied."""
        return prediction if self.transforms is None else self.transforms(prediction)

    def _judged(self, found: np.ndarray, status: np.ndarray) -> np.ndarray:
        """The `status` of some observations, once their predictions have been `found`."""
        gaps = np.isnan(found)
        flag(status, gaps.any(axis=1) if self.gappy else gaps.all(axis=1), Status.MISSING)
        if (odd := (~np.isfinite(found) & (status == Status.USED)[:, None]).any(axis=0)).any():
            what = "The operator's result" if self.supplied is None else "A prediction"
            refuse_members(what, self.network.members[odd])
        return status


def _without_gaps(source: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are read, with NaN in all members wherever any member has NaN."""
    values = source[:, places]
    values[:, np.isnan(values).any(axis=0)] = np.nan
    return np.ascontiguousarray(values), np.arange(len(places))


def total(source: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The sum over the members of `source` (members, any), at some cells."""
    return sum((member[cells] for member in source), np.zeros(len(cells)))


def inflating(means: Iterable[np.ndarray], factor: float) -> Prepare:
    """Functions that inflate the values that a stencil reads, each about one of `means`."""
    return [partial(inflate, mean=mean, factor=factor) for mean in means]


def ensemble_mean(variable: xr.Variable, member: Hashable) -> xr.Variable:
    """The mean in the variable's precision, but summed in double."""
    if member not in variable.dims:
        return variable
    # In pairs, so that dask holds few members at a time.
    pairs = {} if variable.chunks is None else {"split_every": 2}
    mean = variable.data.mean(axis=variable.dims.index(member), dtype=float, **pairs)
    return xr.Variable([dim for dim in variable.dims if dim != member], mean.astype(variable.dtype))
