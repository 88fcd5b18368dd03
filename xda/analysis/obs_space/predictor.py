"""What the ensemble predicts for each observation: the plan, and carrying it out in memory."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.analysis.obs_space.screening import Screen, errors_from_covariance
from xda.analysis.settings import Settings
from xda.grids.fields import check_mask, real_cells
from xda.grids.state import State, as_given
from xda.observing.network import Network, Prediction, place
from xda.observing.operators import Operator, call_operator
from xda.observing.table import Table


@dataclass(frozen=True, eq=False)
class OperatorCall:
    """A user's operator, and how a batch of members is made ready for it.

    Attributes
    ----------
    factor, inflated
        The prior inflation, and the variables that get it.
    real
        The masks. An operator sees NaN on land.
    """

    operator: Operator
    obs: xr.Dataset
    member: Hashable | None
    factor: float
    inflated: list[Hashable]
    real: dict[Hashable, xr.Variable]
    is_array: bool
    anonymous: bool

    def __call__(self, members: xr.Dataset, means: dict[Hashable, xr.Variable]) -> np.ndarray:
        """The predictions (members, obs). `means` are those of the whole ensemble."""
        ready = members.copy(deep=False)
        for name in ready.data_vars:
            variable = ready.variables[name]
            values = variable.to_base_variable()
            if name in self.inflated:
                values = values + (self.factor - 1) * (values - means[name])
            if name in self.real:
                values = values.where(self.real[name])
            # Read-only, so that an operator which writes to its input cannot change the prior.
            view = values.transpose(*variable.dims).values.view()
            view.flags.writeable = False
            variable.data = view
        state = as_given(ready, self.is_array, self.anonymous)
        return call_operator(self.operator, state, self.obs.copy(), self.member)


@dataclass(eq=False)
class Predictor:
    """Everything about the observations that can be known without the ensemble's values."""

    network: Network
    call: OperatorCall | None
    screen: Screen

    @classmethod
    def plan(cls, state: State, table: Table, settings: Settings) -> Self:
        """Check the observations against the state, bring them to its units, and locate them."""
        geometry, operator, factor = state.geometry, settings.operator, settings.inflation.factor
        check_mask(settings.mask, state.dataset)
        stated_errors = table.error_std.copy()
        network = place(
            table, geometry, settings.mask, interpolate=operator is None, anonymous=state.anonymous
        )
        if settings.error_covariance is not None:
            scale = np.divide(
                table.error_std, stated_errors, out=np.ones(table.count), where=table.present
            )
            std = errors_from_covariance(settings.error_covariance, table.present)
            table.error_std = std * scale
        call = None
        if operator is not None and table.count:
            names = state.dataset.data_vars
            varying = [
                name
                for name in names
                if geometry.variables[name].dtype.kind == "f"
                and geometry.member in geometry.variables[name].dims
            ]
            masks = {name: real_cells(settings.mask, geometry, name) for name in varying}
            call = OperatorCall(
                operator,
                table.dataset,
                geometry.member,
                factor,
                varying if factor != 1 else [],
                {name: real for name, real in masks.items() if real is not None},
                state.is_array,
                state.anonymous,
            )
        # Interpolation is linear, so it may as well be followed by inflation as follow it.
        screen = Screen(table.value, table.error_std, 1.0 if call else factor, settings.outliers)
        return cls(network, call, screen)

    @property
    def linear(self) -> bool:
        """Whether the predictions are known to be linear in the state."""
        return self.call is None and all(len(s.reads) == 1 for s in self.network.stencils)

    def take(self, rows: slice) -> "Predictor":
        """For some of the rows."""
        call = None
        if self.call is not None and rows.stop > rows.start:
            call = replace(self.call, obs=self.call.obs.isel(obs=rows))
        return Predictor(self.network.take(rows), call, self.screen.take(rows))

    def predict(self, state: State) -> Prediction:
        """The predictions of a state. If that is on dask, they are computed now."""
        if state.is_lazy:
            from xda.analysis.backends.lazy.predict import predict_lazily
            from xda.analysis.backends.lazy.sources import Sources

            sources = Sources(state)
            return sources.graph.compute(predict_lazily(state, self, sources))  # type: ignore[no-any-return]
        geometry, network = state.geometry, self.network
        if self.call is not None:
            means = {
                name: ensemble_mean(geometry.variables[name], geometry.member)
                for name in self.call.inflated
            }
            return network.collect_operator([self.call(state.dataset, means)])
        return network.predict({name: geometry.variables[name].values for name in network.axes})


def ensemble_mean(variable: xr.Variable, member: Hashable, **options: Any) -> xr.Variable:
    """The mean in the variable's precision, but summed in double."""
    if member not in variable.dims:
        return variable
    mean = variable.data.mean(axis=variable.dims.index(member), dtype=float, **options)
    return xr.Variable([dim for dim in variable.dims if dim != member], mean.astype(variable.dtype))
