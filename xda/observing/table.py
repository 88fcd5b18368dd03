"""A table of observations, checked and held as arrays."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xda.grids.times import Clock
from xda.grids.units import (
    DIFFERENCE,
    conversion,
    is_salinity,
    is_usual_scale,
    salinity_units,
    scale_between,
)
from xda.messages import by_front_end, keyword, listing, warn
from xda.observing.repeats import factorize
from xda.observing.status import Status
from xda.observing.units import in_table_units, without_pint

REQUIRED, TIME_SPAN = ("value", "error_std", "field"), "time_span"
#: The column in which quality control gives its reasons.
REJECTED = "rejected"
ESTIMATED_BIAS = "estimated_bias"
#: The attribute of a column that a reader added of its own accord. Where such a column cannot be
#: used, it gets a warning and no error.
IMPLIED = "xda_implied"
#: The columns that comparing with a state adds. They are dropped when it is done again.
RESULTS = (
    "predicted",
    "innovation",
    "status",
    "predicted_spread",
    "residual",
    "analysis_cycle",
    ESTIMATED_BIAS,
)


class Table:
    """A user's table of observations, checked, with its columns as arrays."""

    def __init__(self, obs: xr.Dataset | xr.DataTree, ids: np.ndarray | None = None) -> None:
        #: The table itself, in memory and along ``obs``.
        self.dataset = in_table_units(*without_pint(along_obs(obs).compute()))
        self.count = self.dataset.sizes["obs"]
        #: The observations' numbers in messages: those in the user's table, if this is part of it.
        self.ids = np.arange(self.count) if ids is None else ids
        self.columns = {
            name: column
            for name, column in self.dataset.variables.items()
            if column.dims in ((), ("obs",))
        }
        if lacking := [name for name in REQUIRED if name not in self.columns]:
            raise ValueError(
                f"The observations lack the columns {listing(lacking)}. They have "
                f"{listing(self.columns)}. Build the table with xda.observations."
            )
        #: As float64, and in the state's units once `convert` has been called.
        self.value, self.error_std = self.numbers("value"), self.numbers("error_std")
        #: The `Status` that quality control gave each observation.
        self.rejected = self._verdicts()
        #: Where there is both a value and an error, and quality control has no objection.
        self.present = np.isfinite(self.value) & np.isfinite(self.error_std) & (self.rejected == 0)
        if (bad := np.flatnonzero(self.present & (self.error_std <= 0))).size:
            raise ValueError(
                f"error_std must be above zero, but is {self.error_std[bad[0]]:g} for "
                f"observation {self.ids[bad[0]]} ({len(bad)} in all). Give a small positive error "
                "for an accurate observation."
            )
        #: The row numbers of each observed field.
        self.fields = self.group("field", np.arange(self.count))
        named = sum(self.present[rows].sum() for rows in self.fields.values())
        if named < self.present.sum():
            raise ValueError(
                f"{self.present.sum() - named} observations have a value but no field. Name the "
                "state variable that each one observes."
            )
        self._converted: list[tuple[np.ndarray, str]] = []
        #: The units that the state has for each field, if it states any.
        self.predicted_in: dict[str, str] = {}
        self._other_errors = False
        self._transforms: np.ndarray | None = None
        #: The state variable that each field is compared with or most resembles, once located.
        self.variables: dict[str, Hashable] = {}
        #: For the points of an average: their position by role, and a `delay` of their time.
        self.places: dict[str, np.ndarray] = {}
        self.delay: np.ndarray | float = 0.0

    def _verdicts(self) -> np.ndarray:
        found = np.zeros(self.count, np.int8)
        # A column of that name with other words in it is the user's own, and rides along.
        for word, rows in self.group(REJECTED, np.arange(self.count)).items():
            if (status := Status.__members__.get(word.upper(), Status.USED)) > Status.MISSING:
                found[rows] = status
        return found

    def part(self, rows: np.ndarray) -> "Table":
        """A table of only some observations, which may repeat."""
        columns = {
            name: c.to_base_variable()[rows] if c.ndim else c for name, c in self.columns.items()
        }
        return Table(xr.Dataset(columns | {"value": ("obs", self.value[rows])}), self.ids[rows])

    def replace(self, name: Hashable, values: np.ndarray) -> None:
        """Use `values` for the column `name`. The table that the user gets back is unchanged."""
        attrs = self.columns[name].attrs if name in self.columns else {}
        self.columns[name] = xr.Variable("obs", values, attrs)

    def fill(self, name: str, rows: np.ndarray, value: float) -> None:
        """Use `value` for the column `name`, where the observations `rows` have none in it."""
        values = self.first_of([name], np.arange(self.count))
        values[rows] = np.nan_to_num(values[rows], nan=value)
        self.replace(self.find(name) or name, values)

    def find(self, name: Hashable) -> Hashable | None:
        """The column called `name`, if need be in another letter case."""
        if name in self.columns:
            return name
        return next((key for key in self.columns if str(key).lower() == str(name).lower()), None)

    def column(self, name: Hashable) -> np.ndarray:
        """One column, with a scalar repeated."""
        if not (values := self.columns[name].values.view()).ndim:
            return np.broadcast_to(values, self.count)
        values.flags.writeable = False
        return values

    def numbers(self, name: Hashable) -> np.ndarray:
        """One column as float64."""
        column = self.column(name)
        try:
            if column.dtype.kind not in "Mmc":
                return column.astype(float)
        except (TypeError, ValueError):
            pass
        raise TypeError(
            f"The observations' column {name!r} must hold numbers, but has {listing(column[:3])}. "
            "Convert it, with NaN for what is absent."
        )

    def first_of(self, names: Iterable[Hashable], rows: np.ndarray, units: str = "") -> np.ndarray:
        """For each observation, its number in the first of the columns that has one, or NaN.

        A column that states other units of the same kind is converted to `units`.
        """
        found = np.full(len(rows), np.nan)
        for name in dict.fromkeys(map(self.find, names)):
            if name is not None and np.isnan(found).any():
                scale = scale_between(self.columns[name].attrs.get("units"), units)
                found = np.where(np.isnan(found), scale * self.numbers(name)[rows], found)
        return np.where(np.isfinite(found), found, np.nan)

    def group(self, name: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Group observations by their text in a column. Those with no text are left out."""
        if name not in self.columns:
            return {}
        codes, texts = factorize(self.column(name)[rows])
        groups = {
            text.decode() if isinstance(text, bytes) else str(text): rows[codes == code]
            for code, text in enumerate(texts)
        }
        return {text: found for text, found in groups.items() if text.strip()}

    def use_errors(self, error_std: np.ndarray) -> None:
        """Replace the errors' standard deviations with others in the table's own units."""
        self.error_std, self._other_errors = error_std, True

    def measured(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the errors of some observations."""
        return self.value[rows], self.error_std[rows]

    def use_transformed(
        self, rows: np.ndarray, value: np.ndarray, error_std: np.ndarray, name: str
    ) -> None:
        """Replace some observations' values and errors with those after the transform `name`."""
        if self._transforms is None:
            self._transforms = np.full(self.count, np.nan, object)
        self.value[rows], self.error_std[rows], self._transforms[rows] = value, error_std, name

    def convert(
        self,
        field: str,
        rows: np.ndarray,
        target: object,
        *,
        needed: bool = True,
        saline: bool = False,
    ) -> None:
        """Convert some observations' values and errors to `target`, if both state units.

        Units of another kind are refused if the conversion is `needed`, and otherwise kept.
        """
        if not isinstance(target, str) or not target.strip():
            if needed and (odd := [u for u in self.group("units", rows) if not is_usual_scale(u)]):
                warn(
                    f"Observations of {field!r} are in {listing(odd)}, but the state gives it no "
                    "units, so they were compared as they are. Set its attribute 'units'."
                )
            return
        shown = self.predicted_in[field] = target.removeprefix(DIFFERENCE)
        for source, part in self.group("units", rows).items():
            salty = saline or is_salinity(field, {"units": source})
            rule = conversion(
                *(map(salinity_units, (source, target)) if salty else (source, target))
            )
            if rule is None and needed:
                command = f"give the state's with {keyword('units')}"
                problem = (
                    f"Observations of {field!r} are in {source!r}, which cannot be converted to "
                    f"the state's {shown!r}. Correct one of them or, if the numbers already "
                    f"compare, {by_front_end(python=drop_column('units'), command=command)}."
                )
                if IMPLIED not in self.columns["units"].attrs:
                    raise ValueError(problem)
                warn(problem)
            if rule is not None and rule != (1.0, 0.0):
                self.value[part] = self.value[part] * rule[0] + rule[1]
                self.error_std[part] *= abs(rule[0])
                self._converted.append((part, shown))

    def as_converted(self) -> xr.Dataset:
        """The table with the values and the errors that are used, and their units."""
        changed = {"error_std": self.error_std} if self._other_errors else {}
        if self._converted:
            units = self.column("units").astype(object)
            for rows, target in self._converted:
                units[rows] = target
            changed = {"value": self.value, "error_std": self.error_std, "units": units}
        if self._transforms is not None:
            changed |= {"value": self.value, "error_std": self.error_std}
            changed["transform"] = self._transforms
        return self.dataset.assign({name: ("obs", column) for name, column in changed.items()})


def column_keyword(name: str, value: object = ..., *, blank: str = "NAME") -> str:
    """For a message, how the user names or adds a column: ``lon=`` or ``--column lon=NAME``."""
    if name in (*REQUIRED, "units"):
        return keyword(name, value)
    command = keyword("column", {name: blank if value is ... else value})
    return by_front_end(python=keyword(name, value), command=command)


def add_column(*names: Hashable) -> str:
    """For a message, the advice to add one of some columns, with no full stop."""

    def either(words: list[str]) -> str:
        return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))

    flags = either([keyword("column", {name: "VALUE"}) for name in names])
    python = f"Add the column {either([f'{name}=' for name in names])}"
    return by_front_end(python=python, command=f"Add the column, or give {flags}")


def drop_column(name: str) -> str:
    """For a message, the advice to do without a column of text."""
    how = by_front_end(python=f"obs.drop_vars({name!r})", command=keyword("column", {name: ""}))
    return f"drop the column: {how}"


def time_spans(column: np.ndarray, clock: Clock) -> np.ndarray:
    """The time that each observation is an average over, in a clock's units. 0 is an instant."""
    codes, distinct = pd.factorize(column)
    spans = [clock.span(one, TIME_SPAN) if one else 0.0 for one in distinct]
    if not all(0 <= span < np.inf for span in spans):
        raise ValueError(f"{TIME_SPAN} is negative or infinite somewhere. Give 0 for an instant.")
    return np.array([*spans, 0.0])[codes]


def is_table(data: xr.Dataset) -> bool:
    """Whether a Dataset is a table of observations already, as one that xda saved is."""
    return "obs" in data.dims and all(name in data.variables for name in REQUIRED)


def along_obs(obs: object) -> xr.Dataset:
    """A user's table as a Dataset along ``obs``."""
    if isinstance(obs, xr.DataTree):
        obs = obs.to_dataset()
    if not isinstance(obs, xr.Dataset):
        raise TypeError(
            f"The observations are a {type(obs).__name__}, not a table. Build one with "
            "xda.observations(field, values, error_std=..., lon=..., lat=...), or from a gridded "
            "array with xda.observations(array, error_std=...)."
        )
    if "obs" in obs.dims:
        return obs
    if "value" in obs and obs["value"].ndim == 0:
        return obs.expand_dims("obs")
    raise ValueError(
        f"The observations have the dimensions {listing(obs.dims)}, but a table runs along "
        "'obs'. Build one with xda.observations."
    )
