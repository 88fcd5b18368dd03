"""Choosing the variable and the part of it to draw."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import runs, scores
from xda.diagnostics.scores import Data, Truth
from xda.grids.detect.spreads import SPREAD_OF
from xda.grids.fields import require_variables
from xda.grids.periods import Periods, stamped_at_edges
from xda.grids.state import State
from xda.grids.times import Clock, is_dated
from xda.grids.vertical.varying import Varying
from xda.messages import listing
from xda.observing.network import place
from xda.observing.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = {"forecast": "C1", "analysis": "C0", "smoothed": "C2", "trajectory": "C0"}


def plain_text() -> contextlib.AbstractContextManager[None]:
    """A context in which matplotlib does not take a $ in a user's name for a formula."""
    try:
        import matplotlib
    except ImportError:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from None

    @contextlib.contextmanager
    def without_formulas() -> Iterator[None]:
        # Not rc_context, which would also undo what a notebook sets for its first figure.
        before, matplotlib.rcParams["text.parse_math"] = (
            matplotlib.rcParams["text.parse_math"],
            False,
        )
        try:
            yield
        finally:
            matplotlib.rcParams["text.parse_math"] = before

    return without_formulas()


@contextlib.contextmanager
def drawing(ax: Axes | None) -> Iterator[Axes]:
    """Draw on `ax`, or on new axes, and then give any date axis concise labels."""
    with plain_text():
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=(8, 3.6), layout="constrained")[1]
        yield ax
        from matplotlib import dates

        if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def label_of(variable: xr.DataArray | xr.Variable, name: Hashable) -> str:
    """An axis label with units, such as 'temp (degC)'."""
    units = variable.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def numbers_for(values: np.ndarray, label: str) -> tuple[np.ndarray, str]:
    """A coordinate as something that matplotlib can place, with its label."""
    if values.dtype.kind in "fiuM":
        return values, label
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), f"{label} (days)"
    if is_dated(values):
        days = np.array([(time - values[0]).total_seconds() / 86400 for time in values])
        return days, f"days since {values[0]}"
    return np.arange(len(values)), f"index along {label}"


def _covering(places: xr.DataArray, label: object, periods: Periods | None) -> xr.DataArray | None:
    """Those of `places` that lie within a date such as "2001-03", or whose period holds it."""
    (dim,), ordered = places.dims, places.sortby(list(places.dims))
    dates = ordered[dim].values
    names = [label] if isinstance(label, str) and is_dated(dates) else []
    if periods is None and is_dated(dates) and len(dates) > 1 and not stamped_at_edges(dates):
        # Monthly entries that are stamped within their months stand for them.
        days = np.diff(Clock(dim, dates).values) / 86400
        if 27 <= np.median(days) <= 32 and (month := re.match(r"\d{4}-\d\d", str(label))):
            names.append(month[0])
    for name in names:
        if (found := ordered.sel({dim: slice(name, name)})).size:
            return found
    if periods is None or periods.overlap:
        return None
    by_start = places.assign_coords({dim: periods.edges[:, 0]}).sortby([dim])
    begun = by_start.sel({dim: slice(None, label)})
    return begun[-1] if begun.size else None


class Subject:
    """The variable to plot, from an ensemble or from a run's best estimate.

    Attributes
    ----------
    groups
        All the estimates, such as a run's forecast and analysis, by name.
    data
        The estimate that is drawn.
    """

    def __init__(self, given: Data, variable: Hashable | None, group: str | None = None) -> None:
        self.run = given if runs.is_run(given) else None
        if self.run is not None:
            self.groups = runs.estimates(self.run)
        elif isinstance(given, xr.DataTree):
            self.groups = {str(given.name): runs.without_land(given)}
        else:
            self.groups = {"": State(given).dataset}
        self.group = next(
            name for name in (group, "smoothed", "analysis", *self.groups) if name in self.groups
        )
        self.data = self.groups[self.group]
        self.geometry = geometry = State(self.data).geometry
        if variable is None:
            variable = max(scores.fields_of(self.data), key=lambda name: self.data[name].ndim)
        require_variables([variable], self.data, "variable")
        self.name, self.layout = variable, geometry[variable]
        self.label = label_of(self.data[variable], variable)

    def only(self, data: xr.Dataset) -> xr.Dataset:
        """Select the plotted variable from a group, with its spread if that is stored."""
        spreads = [n for n, v in data.data_vars.items() if v.attrs.get(SPREAD_OF) == self.name]
        periods = self.geometry.periods
        bounds = [periods.name] if periods is not None and periods.name in data.variables else []
        return data[[self.name, *spreads, *bounds]].set_coords(bounds)

    def mean(self, data: xr.Dataset | None = None) -> xr.DataArray:
        """The variable's ensemble mean."""
        array = (self.data if data is None else data)[self.name]
        member = State(array).geometry.member
        return array if member is None else array.mean([member], skipna=False, keep_attrs=True)

    def labels(self, dim: Hashable) -> tuple[Hashable, xr.Variable]:
        """The name and labels that a dimension is shown by.

        A forecast shows its valid time, and a mean over a period the middle of that.
        """
        if (periods := self._periods(dim)) is not None:
            return dim, xr.Variable([dim], periods.middles, self.geometry.labels(dim).attrs)
        name, valid, _ = self.geometry.forecast
        if valid is not None and valid.dims == (dim,):
            return name, valid
        return dim, self.geometry.labels(dim)

    def _periods(self, dim: Hashable) -> Periods | None:
        return self.geometry.periods_of(self.name) if dim == self.layout.time else None

    def index(self, selection: Mapping[str, object]) -> dict[Hashable, int]:
        """The index of each label that the user chose, or else of the nearest."""
        index: dict[Hashable, int] = {}
        for dim, label in selection.items():
            if dim not in self.layout.sizes:
                raise ValueError(
                    f"{dim}= selects along no dimension of {self.name!r}, which has "
                    f"{listing(self.layout.sizes)}. Use one of those."
                )
            labels = self.geometry.labels(dim)
            if is_dated(labels.values) or self._periods(dim) is not None:
                labels = self.labels(dim)[1]
            places = xr.DataArray(np.arange(self.layout.sizes[dim]), {dim: labels.values}, dim)
            ordered = places[dim].dtype.kind in "fiuM" or is_dated(places[dim].values)
            found = _covering(places, label, self._periods(dim))
            if found is None:
                found = places.sortby(dim).sel({dim: label}, method="nearest" if ordered else None)
            index[dim] = int(found.item(0))
        return index

    def usual_index(self, dim: Hashable) -> int:
        """The default index along a dimension: the last time, the top level, the grid's middle."""
        layout = self.layout
        if dim == layout.time:
            return layout.sizes[dim] - 1
        if isinstance(layout.vertical, Varying) and dim == layout.vertical.dim:
            return layout.sizes[dim] - 1 if layout.vertical.upward else 0
        if layout.vertical is not None and dim == layout.vertical.dim:
            return int(abs(layout.vertical.depths).argmin())
        return layout.sizes[dim] // 2 if layout.grid and dim in layout.grid.dims else 0

    def cut(self, keep: list[Hashable], selection: Mapping[str, object]) -> dict[Hashable, int]:
        """The index along every dimension but `keep`: as the user selected, or by default."""
        usual = {dim: self.usual_index(dim) for dim in self.layout.sizes if dim not in keep}
        return usual | self.index(selection)

    def place(self, index: dict[Hashable, int]) -> str:
        """Describe an index for a title, as in ' at layer 0, time 1.5'."""
        parts = []
        for dim, number in index.items():
            name, labels = self.labels(dim)
            value = labels.values[number]
            value = pd.Timedelta(value) if isinstance(value, np.timedelta64) else value
            text = f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)[:19]
            parts.append(f"{name} {text}")
        return f" at {', '.join(parts)}" if parts else ""

    def axis(self, dim: Hashable) -> tuple[np.ndarray, str]:
        """A dimension's positions on a plot, and its label."""
        name, labels = self.labels(dim)
        return numbers_for(labels.values, label_of(labels, name))

    def along(self, given: Hashable | None, selection: Mapping[str, object]) -> Hashable:
        """The horizontal dimension to draw along: the one asked for, or the longest left."""
        layout = self.layout
        free = [dim for dim in layout.sizes if dim != layout.time and dim not in selection]
        if given is not None and given not in free:
            raise ValueError(
                f"along={given!r} is not free to draw along. Choose from {listing(free)}."
            )
        flat = [
            dim for dim in free if layout.vertical is None or dim != layout.vertical.dim
        ] or free
        if not flat:
            raise ValueError(f"{self.name!r} has no dimension left to draw along. Select fewer.")
        return max(flat, key=layout.sizes.__getitem__) if given is None else given

    def require_time(self) -> Hashable:
        """The variable's time dimension. Refuses a variable that has none."""
        if self.layout.time is None:
            raise ValueError(f"This plot is against time, which {self.name!r} lacks. Draw a run.")
        return self.layout.time

    def truth(self, truth: Truth) -> xr.DataArray:
        """The truth for the variable, at its labels."""
        found = scores.truth_for(self.data[self.name], truth, self.data)
        if found is None:
            raise ValueError(f"The truth has no {self.name!r}. Choose another variable=.")
        return xr.DataArray(found).broadcast_like(self.mean())

    def observed(self, obs: xr.Dataset | xr.DataTree) -> tuple[Table, dict[Hashable, np.ndarray]]:
        """The variable's observations, and the index of the cell that is nearest to each."""
        obs = obs.to_dataset() if isinstance(obs, xr.DataTree) else obs
        obs = obs.drop_vars("predicted", errors="ignore")
        obs = obs.isel(obs=slice(-200_000, None)).compute()
        own = np.broadcast_to(obs["field"].values == self.name, obs.sizes["obs"])
        table = Table(obs.isel(obs=own))
        stencils = place(table, self.geometry, None, anonymous=False).stencils
        stencils = [s for s in stencils if len(s.reads) == 1]
        rows = np.concatenate([np.zeros(0, int), *(s.rows for s in stencils)])
        cells = np.concatenate([np.zeros(0, int), *(s.nearest_cells() for s in stencils)])
        sizes = self.layout.sizes
        index = dict(zip(sizes, np.unravel_index(cells, tuple(sizes.values())), strict=True))
        return Table(table.as_converted().isel(obs=rows)), index
