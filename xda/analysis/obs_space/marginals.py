"""Observations of bounded or skewed variables, whose predictions are taken as histograms."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xda import kernels
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.settings import Settings
from xda.grids.state import State
from xda.grids.values import category_dim, full_cover
from xda.kernels.ensemble.transforms import Whitened
from xda.observing.network import variable_of
from xda.observing.quantities.stencil import Composite
from xda.observing.table import Table


@dataclass(eq=False)
class Marginals:
    """Which rows are `ranked`, and the `limits` (obs, 2) of their predictions."""

    ranked: np.ndarray
    limits: np.ndarray

    @classmethod
    def plan(
        cls,
        state: State,
        table: Table,
        predictor: Predictor,
        settings: Settings,
        bounds: Mapping[Hashable, tuple[xr.Variable, xr.Variable]],
    ) -> Self:
        """Find the ranked rows. Each has its variable's bounds, unless an operator changes it."""
        ranked, limits = np.zeros(table.count, bool), np.full((table.count, 2), [-np.inf, np.inf])
        for field, rows in table.fields.items():
            ranked[rows] = settings.is_ranked(table.variables.get(field))
        named = {
            variable_of(field, state.geometry, state.anonymous): rows
            for field, rows in table.fields.items()
        }
        for stencil in predictor.network.stencils:
            if stencil.name in bounds:
                rows, (lower, upper) = stencil.rows, bounds[stencil.name]
                if isinstance(stencil, Composite):
                    if _is_total(stencil, state) and (lower.values >= 0).all():
                        limits[rows] = (
                            0,
                            full_cover(state.geometry.variables[stencil.name]) or np.inf,
                        )
                        continue
                    # Of composite observations, only an average of the variable itself is known to
                    # keep to its bounds.
                    rows = np.intersect1d(rows, named.get(stencil.name, rows[:0]))
                limits[rows] = lower.values.min(), upper.values.max()
        return cls(ranked, limits)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The marginals of some of the observations."""
        return type(self)(self.ranked[rows], self.limits[rows])

    def _within(self, values: np.ndarray) -> np.ndarray:
        """`values` (obs, any), with those beyond a bound or within round-off of it put on it."""
        lower, upper = self.limits[:, :1], self.limits[:, 1:]
        slack = kernels.ensemble.histogram.ROUND_OFF * abs(values).max(axis=1, keepdims=True)
        return np.where(
            values <= lower + slack, lower, np.where(values >= upper - slack, upper, values)
        )

    def inflate(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Predictions (obs, N) with their anomalies, or their probits', multiplied by `factors`."""
        result = values + (factors[:, None] - 1) * (values - values.mean(axis=1, keepdims=True))
        rows = self.ranked & (factors != 1) & np.isfinite(values).all(axis=1)
        if rows.any():
            histogram, own = kernels.ensemble.histogram, self.take(rows)
            limits = np.ascontiguousarray(own.limits.T)
            probits, ordered = histogram.probits_of(own._within(values[rows]), *limits)
            probits += (factors[rows, None] - 1) * (probits - probits.mean(axis=1, keepdims=True))
            tables = histogram.tables_for(values.shape[1])
            result[rows] = histogram.values_of(probits, ordered, *limits, tables)
        return result

    def raw(self, values: np.ndarray, observed: np.ndarray, error_std: np.ndarray) -> Whitened:
        """The predictions and each row's value, error and bounds, for a method that ranks them."""
        for limit in self.limits.T:
            observed = np.where(np.isclose(observed, limit, 1e-6, 0), limit, observed)
        data = np.column_stack([observed, error_std, self.limits])
        return Whitened(self._within(values), np.zeros(len(values)), data)

    def match(self, whitened: Whitened, raw: Whitened) -> None:
        """Make the ranked rows of `whitened` Gaussian observations of the probits."""
        rows, scalar = self.ranked, kernels.ensemble.scalar
        tables = kernels.ensemble.histogram.tables_for(raw.predicted.shape[1])
        values, _, data = raw.take(rows)
        found = scalar.match(values, data, tables, scalar.fine_cells())
        whitened.predicted[rows], whitened.innovation[rows] = found


def _is_total(stencil: Composite, state: State) -> bool:
    """Whether a stencil adds up or averages the ice categories of one variable."""
    variables = state.geometry.variables
    alone = all(name == stencil.name for name, _ in stencil.reads)
    return (
        stencil.is_linear and alone and category_dim(variables[stencil.name], variables) is not None
    )
