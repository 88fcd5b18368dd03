"""Calling a user's observation operator, and bringing its result to the table's units."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.state import Labelled
from xda.grids.units import conversion
from xda.messages import listing, warn
from xda.observing.table import Table

Operator = Callable[..., xr.DataArray]
#: One for the whole table, or one for each of some fields.
Operators = Operator | Mapping[str, Operator]


def parse_operator(value: Operators | None) -> Operators | None:
    """The `operator` keyword."""
    for operator in value.values() if isinstance(value, Mapping) else [value] * (value is not None):
        if not callable(operator):
            raise TypeError(
                f"An operator is a {type(operator).__name__}. Give a function f(ensemble, obs) "
                "that returns a DataArray(member, obs), or a mapping from fields to such functions."
            )
    if isinstance(value, Mapping):
        return {str(field): operator for field, operator in value.items()} or None
    return value


def warn_of_idle(operators: Operators | None, obs: xr.Dataset) -> None:
    """A misspelt field would be interpolated in silence, in place of its operator."""
    if isinstance(operators, Mapping) and "field" in obs.variables and obs["field"].size:
        fields = [
            field.decode() if isinstance(field, bytes) else str(field)
            for field in pd.unique(obs["field"].values.ravel())
        ]
        if idle := [field for field in operators if field not in fields]:
            warn(
                f"There is an operator for {listing(idle)}, but the observations are of "
                f"{listing(fields)}, so it was not used. Check the spelling."
            )


class Returned(NamedTuple):
    """An operator's `values` (members, obs), and the `units` that they are labelled with."""

    values: np.ndarray
    units: str | None


@dataclass(frozen=True, eq=False)
class OperatorCall:
    """An operator, and the rows that it predicts.

    Attributes
    ----------
    obs
        Those rows, in the state's units where their field is one of its variables.
    stated
        The units that the user's table gave each of them, if it has that column.
    inherited
        Labels on the result that may only have come along from the state, and say nothing.
    """

    operator: Operator
    rows: np.ndarray
    obs: xr.Dataset
    stated: np.ndarray | None
    inherited: Collection[object]

    @classmethod
    def plan(cls, operators: Operators | None, table: Table, state: xr.Dataset) -> list[Self]:
        """Those that have any rows."""
        if operators is None:
            return []
        if isinstance(operators, Mapping):
            chosen = [(operators[f], r, [f]) for f, r in table.fields.items() if f in operators]
        else:
            chosen = [(operators, np.arange(table.count), list(table.fields))]
        obs, names = table.as_converted(), {str(name) for name in state.data_vars}
        units = [variable.attrs.get("units") for variable in state.variables.values()]
        return [
            cls(
                operator,
                rows,
                obs.isel(obs=rows),
                table.column("units")[rows] if "units" in table.columns else None,
                units if len(fields) != 1 or fields[0] in names else (),
            )
            for operator, rows, fields in chosen
            if len(rows)
        ]

    def take(self, rows: slice) -> Self:
        """For those among some rows of the table, numbered from the first of them."""
        part = slice(*self.rows.searchsorted((rows.start, rows.stop)))
        stated = None if self.stated is None else self.stated[part]
        return replace(
            self, rows=self.rows[part] - rows.start, obs=self.obs.isel(obs=part), stated=stated
        )

    def __call__(self, state: Labelled, member: Hashable | None) -> Returned:
        """What some members predict."""
        result = self.operator(state, self.obs.copy())
        wanted = {} if member is None else {member: state.sizes[member]}
        wanted["obs"] = len(self.rows)
        if not isinstance(result, xr.DataArray):
            raise TypeError(
                f"The operator returned a {type(result).__name__}. It must return a DataArray with "
                f"the dimensions {listing(wanted)}."
            )
        if dict(result.sizes) != wanted:
            raise ValueError(
                f"The operator returned the sizes {dict(result.sizes)}, but must return {wanted}: "
                "one prediction for each member and each row of the table that it was given."
            )
        for dim, owner in ((member, state), ("obs", self.obs)):
            labelled = dim in result.indexes and dim in owner.indexes
            if labelled and not result.indexes[dim].equals(owner.indexes[dim]):
                raise ValueError(
                    f"The operator changed the labels along {dim!r}. Keep their order."
                )
        units = result.attrs.get("units")
        return Returned(
            result.transpose(*wanted).values.reshape(-1, len(self.rows)),
            units if isinstance(units, str) and units not in self.inherited else None,
        )

    def join(self, batches: Sequence[Returned]) -> np.ndarray:
        """The predictions (obs, N) of all members, in the units of `obs`."""
        values = np.concatenate([batch.values.T for batch in batches], axis=1, dtype=float)
        if self.stated is None:
            return values
        wanted, observed = (
            np.broadcast_to(self.obs[name].values, len(values)) for name in ("units", "value")
        )
        codes, texts = pd.factorize(self.stated)
        for target in pd.unique(wanted[codes >= 0]):
            for code in np.unique(codes[wanted == target]).tolist():
                if code >= 0 and isinstance(target, str):
                    rows = (codes == code) & (wanted == target)
                    units = batches[0].units or target, str(texts[code]), target
                    values[rows] = _converted(values[rows], observed[rows], *units)
        return values


def _converted(
    values: np.ndarray, observed: np.ndarray, label: str, stated: str, target: str
) -> np.ndarray:
    """`values` from the units `label` to `target`, unless they are plainly in those `stated`."""
    rule, other = (conversion(units, target) or (1.0, 0.0) for units in (label, stated))
    readings = [values * scale + offset for scale, offset in (rule, other)]
    misfit, rival = (np.nansum((one - observed[:, None]) ** 2) for one in readings)
    if not rival < misfit / 100:
        return readings[0]
    # A scale may fit by chance where the values are near zero. An offset of 273 does not.
    switch = rule[1] != other[1]
    warn(
        f"The operator's result should be in {label!r}, but fits the observations far better in "
        f"{stated!r}, {'and was taken so' if switch else 'and was not taken so'}. Return it in "
        f"{target!r}, or set its attribute units to what it is in."
    )
    return readings[switch]
