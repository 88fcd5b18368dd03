"""Calling a user's observation operator, and bringing its result to the table's units."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.state import Labelled
from xda.grids.units import conversion, without_pint
from xda.messages import listing, warn
from xda.observing.table import Table

Operator = Callable[..., xr.DataArray]
#: One operator for the whole table, or one for each of some fields.
Operators = Operator | Mapping[str, Operator]


def parse_operator(value: Operators | None) -> Operators | None:
    """Check the keyword `operator`: a function, or a mapping from fields to functions."""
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
    """Warn of an operator whose field is not observed, since its name may be misspelt."""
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


class InheritedUnits(str):
    """Marks the units of an operator's input. xarray may copy them to a result in other units."""

    __slots__ = ()


class Returned(NamedTuple):
    """An operator's `values` (members, obs), and the `units` that they are labelled with."""

    values: np.ndarray
    units: str | None


@dataclass(frozen=True, eq=False)
class OperatorCall:
    """A user's operator, and the observations that it predicts, which are `rows` of the table."""

    operator: Operator
    rows: np.ndarray
    #: The observations, in the state's units where their field is one of its variables.
    obs: xr.Dataset
    #: (obs, 3): the units now, the units in the user's table, and whether the field is a variable.
    #: Units that are not known are empty.
    units: np.ndarray

    @classmethod
    def plan(cls, operators: Operators | None, table: Table, state: xr.Dataset) -> list[Self]:
        """One call for each operator that has observations to predict."""
        if operators is None:
            return []
        chosen = (
            [(operators, np.arange(table.count))]
            if callable(operators)
            else [
                (operators[field], rows)
                for field, rows in table.fields.items()
                if field in operators
            ]
        )
        obs, units = table.as_converted(), np.full((table.count, 3), "", object)
        if "units" in table.columns:
            for number, column in enumerate((obs["units"].values, table.column("units"))):
                units[:, number] = pd.Series(np.broadcast_to(column, table.count)).fillna("")
        for field, rows in table.fields.items():
            if (name := table.variables.get(field)) is not None:
                units[rows[units[rows, 0] == ""], 0] = state[name].attrs.get("units", "")
                units[rows, 2] = "variable"
        return [cls(f, rows, obs.isel(obs=rows), units[rows]) for f, rows in chosen if len(rows)]

    def take(self, rows: slice) -> Self:
        """The call for a slice of the table, with rows counted from the slice's start."""
        part = slice(*self.rows.searchsorted((rows.start, rows.stop)))
        obs, units = self.obs.isel(obs=part), self.units[part]
        return type(self)(self.operator, self.rows[part] - rows.start, obs, units)

    def __call__(self, state: Labelled, member: Hashable | None) -> Returned:
        """Apply the operator to some members, and check the shape and labels of its result."""
        for variable in [state] if isinstance(state, xr.DataArray) else state.variables.values():
            if isinstance(units := variable.attrs.get("units"), str):
                variable.attrs = variable.attrs | {"units": InheritedUnits(units)}
        result = without_pint(self.operator(state, self.obs.copy()))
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
            units if isinstance(units, str) and units.strip() else None,
        )

    def join(self, batches: Sequence[Returned]) -> np.ndarray:
        """The predictions (obs, N) of all members, in the units of `obs`."""
        values = np.concatenate([batch.values.T for batch in batches], axis=1, dtype=float)
        label, observed = batches[0].units, np.broadcast_to(self.obs["value"].values, len(values))
        for kind in set(map(tuple, self.units)):
            target, stated, of_variable = map(str, kind)
            if not target.strip():
                continue
            rows = (self.units == np.array(kind, object)).all(axis=1)
            if label is not None and not isinstance(label, InheritedUnits):
                values[rows] = _converted(values[rows], label, target)
            elif rival := stated if of_variable else label:
                found = values[rows], observed[rows, None], rival, target, bool(of_variable)
                values[rows] = _as_they_fit(*found)
        return values


def _converted(values: np.ndarray, units: str, target: str) -> np.ndarray:
    if (rule := conversion(units, target)) is None:
        raise ValueError(
            f"The operator's result is in {units!r}, which cannot be converted to the "
            f"observations' {target!r}. Correct one of them."
        )
    return values * rule[0] + rule[1]


def _as_they_fit(
    values: np.ndarray, observed: np.ndarray, rival: str, target: str, agreed: bool
) -> np.ndarray:
    """Bring unlabelled `values` to the units `target`, if the `rival` units fit far better.

    `agreed` says that the field is a state variable, whose units the values should have.
    """
    rule = conversion(str(rival), target)
    if rule is None or rule == (1, 0):
        return values
    other = _converted(values, rival, target)
    misfit, its = (np.nansum((one - observed) ** 2) for one in (values, other))
    # A scale may fit by chance where it brings the values near zero. An offset of 273 does not.
    margin = 25 if rule[0] > 1 and not agreed else 100
    switch = its < misfit / margin and (rule[1] != 0 or not agreed)
    if its < misfit / margin if agreed else min(misfit, its) >= max(misfit, its) / margin:
        warn(
            f"The operator's result may be in {target!r} or in {str(rival)!r}, and was taken to be "
            f"in {str(rival) if switch else target!r}. Say which, as in "
            f".assign_attrs(units={target!r})."
        )
    return other if switch else values
