"""Comparing observations with their predictions after both have been transformed."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xda.analysis.options.transforms import Span, Transformation, require_two_bounds
from xda.analysis.settings import Settings
from xda.grids.state import State
from xda.keywords import is_number
from xda.messages import keyword, listing, suggestion, warn
from xda.observing.network import Prediction
from xda.observing.status import Status, flag
from xda.observing.stencil import Rows
from xda.observing.table import Table

#: The slope of a transform is a difference over this share of the observation's error.
_STEP = 1e-5


class _Field(NamedTuple):
    """The transform of an observed field, with the field's bounds."""

    transformation: Transformation
    lower: float
    upper: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.transformation.forward(values, self.lower, self.upper)

    def errors(self, value: np.ndarray, error_std: np.ndarray) -> np.ndarray:
        """The transformed errors: `error_std` times the transform's slope at the observed value.

        The slope grows without limit at the edge of the range, which would take all weight from an
        observation there. Where one error reaches past the edge, the other side's width is used.
        """
        centre, step = self(value), _STEP * error_std
        with np.errstate(invalid="ignore"):
            above, below = self(value + error_std) - centre, centre - self(value - error_std)
            by_slope = (self(value + step) - self(value - step)) / (2 * _STEP)
        one_sided = np.isfinite(above) != np.isfinite(below)
        return np.where(one_sided, np.where(np.isfinite(above), above, below), by_slope)


@dataclass(eq=False)
class FieldTransforms:
    """The transforms of the observed `fields`, and each observation's `number` there, or −1."""

    fields: list[_Field]
    number: np.ndarray

    @classmethod
    def plan(
        cls, state: State, table: Table, settings: Settings, limits: Mapping[Hashable, Span]
    ) -> Self | None:
        """Transform the values and errors of `table` in place. Returns None if no field has one."""
        found = cls([], np.full(table.count, -1))
        for name, transformation in settings.transforms_for(state).items():
            rows = table.fields.get(str(name))
            if rows is not None and (field := _with_bounds(transformation, limits, settings)):
                found._add(field, table, rows[table.present[rows]])
        return found if found.fields else None

    def _add(self, field: _Field, table: Table, rows: np.ndarray) -> None:
        name, label = field.transformation.name, field.transformation.label
        field.transformation.require_inverse(table.value[rows])
        value, error_std = field(table.value[rows]), field.errors(*table.measured(rows))
        if (error_std < 0).any():
            raise ValueError(
                f"The transform of the observed field {name!r} falls where the value rises. Give "
                "one that rises, such as its negative."
            )
        able = np.isfinite(value) & np.isfinite(error_std) & (error_std > 0)
        if not able.all():
            warn(
                f"{(~able).sum()} observations of {name!r}, such as "
                f"{table.value[rows[~able][0]]:g}, lie where the transform {label!r} is not "
                "defined. They are compared with their predictions as they are."
            )
        table.use_transformed(rows[able], value[able], error_std[able], label)
        self.number[rows[able]] = len(self.fields)
        self.fields.append(field)

    def take(self, rows: Rows) -> Self:
        """The transforms of some of the observations."""
        return replace(self, number=self.number[rows])

    def __call__(self, prediction: Prediction) -> Prediction:
        """Transform the predictions, which must not have been inflated."""
        values, status = prediction.values.copy(), prediction.status.copy()
        for number, field in enumerate(self.fields):
            rows = np.flatnonzero(self.number == number)
            values[rows] = field(given := values[rows])
            undefined = ~np.isfinite(values[rows]) & (status[rows, None] == Status.USED)
            # Where all members agree, as on no snow, the observation could have had no effect.
            if (telling := undefined & (given != given[:, :1]).any(axis=1)[:, None]).any():
                raise field.transformation.undefined("A prediction of", given[telling][0])
            idle = np.zeros(len(status), bool)
            idle[rows] = undefined.any(axis=1)
            flag(status, idle, Status.OUT_OF_RANGE)
        values[~np.isfinite(values)] = np.nan
        return Prediction(values, status)


def _with_bounds(
    transformation: Transformation, limits: Mapping[Hashable, Span], settings: Settings
) -> _Field | None:
    """A field's transform, or None for a logit whose bounds differ from place to place."""
    if transformation.kind != "logit":
        return _Field(transformation, -np.inf, np.inf)
    span = limits.get(name := transformation.name)
    pair = settings.bounds.get(name) if isinstance(settings.bounds, Mapping) else None
    if span is None and pair and len(pair) == 2 and all(map(is_number, pair)):
        span = xr.Variable((), pair[0]), xr.Variable((), pair[1])
    lower, upper = require_two_bounds(name, span)
    return None if lower.ndim or upper.ndim else _Field(transformation, float(lower), float(upper))


def require_transformable(settings: Settings, state: State, obs: xr.Dataset) -> None:
    """Refuse a transform whose name is neither a variable's nor an observed field's."""
    if unknown := [n for n in settings.transforms_for(state) if n not in state.dataset.data_vars]:
        fields = list(Table(obs).fields)
        for name in (name for name in unknown if name not in fields):
            raise ValueError(
                f"{keyword('transform')} names {name!r}, but the variables are "
                f"{listing(state.dataset.data_vars)}, and the observed fields are "
                f"{listing(fields)}.{suggestion(name, [*state.dataset.data_vars, *fields])} Name "
                "one of those."
            )
