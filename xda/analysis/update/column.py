"""What a rule that acts on whole columns after an analysis is given, and what it must offer."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol

import xarray as xr

Values = Mapping[Hashable, xr.Variable]


class Columns(NamedTuple):
    """A `region` of a group's variables, `before` and `after` an analysis.

    Attributes
    ----------
    limits
        The lower and upper bounds of the variables that have any.
    real
        False on land, for the variables that have a mask.
    static
        The static members of the variables that have any.
    """

    before: Values
    after: Values
    region: Mapping[Hashable, slice]
    limits: Mapping[Hashable, Sequence[xr.Variable]]
    real: Values
    static: Values

    def increment(self, name: Hashable) -> xr.Variable:
        """What the analysis has added to a variable, in double precision and with no NaN."""
        change = self.after[name].astype(float) - self.before[name]
        return change.where(abs(change) > 0, 0)

    def wet(self, name: Hashable) -> xr.Variable:
        """Where a variable has values and is not masked."""
        return self.before[name].notnull() & self.real.get(name, True)

    def moved(self, name: Hashable, change: xr.Variable) -> xr.Variable:
        """A variable's prior plus a `change`, within its bounds and off its land."""
        old = self.before[name]
        new = old + change.where(self.wet(name) & (abs(change) > 0), 0)
        if (limits := self.limits.get(name)) is None:
            return new
        # A member that began beyond a bound is not moved by that.
        return new.clip(old.clip(None, limits[0]), old.clip(limits[1], None))


class Rule(Protocol):
    """Restores what must hold among some variables of a column."""

    @property
    def names(self) -> list[Hashable]:
        """The variables that it reads or changes, which must be updated together."""

    @property
    def whole(self) -> list[Hashable]:
        """The dimensions that it needs all of."""

    def __call__(self, columns: Columns) -> Values:
        """The new values of the variables that it changes."""
