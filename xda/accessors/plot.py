"""`.da.plot`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import xarray as xr

from xda.diagnostics import consistency
from xda.diagnostics.plots import fields, maps, network, series, tuning
from xda.diagnostics.plots.subject import Subject
from xda.diagnostics.scores import Data, Truth
from xda.grids.fields import Mask
from xda.grids.state import State
from xda.obs_tools.withheld import is_table, scored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """Plots of a run, one of its groups, or an ensemble. Each returns its matplotlib axes.

    All take `ax`, to draw into. `variable` is by default the one with the most dimensions, and a
    run is shown by its best estimate. Other keywords pick the nearest label of a dimension, as
    in ``layer=2``. Dimensions that are left are cut at the last time, the top level and the middle.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> from matplotlib.figure import Figure
    >>> prior = xr.DataArray([[0.0, 2.0], [2.0, 5.0]], {"x": [0, 1]}, ("member", "x"), "temp")
    >>> prior.da.plot.ensemble(ax=Figure().subplots()).get_ylabel()
    'temp'
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    def __call__(
        self, truth: Truth | None = None, *, variable: Hashable = None, ax: Axes | None = None
    ) -> Axes:
        """Draw `errors` if there are several times, and otherwise `ensemble`."""
        node = self._data.to_dataset() if isinstance(self._data, xr.DataTree) else self._data
        if consistency.is_checked_table(node):
            return (self.innovations if "analysis_cycle" in node else self.rank_histogram)(ax=ax)
        timed = Subject(self._data, variable).layout.time is not None
        return (self.errors if timed else self.ensemble)(truth, variable=variable, ax=ax)

    def errors(
        self, truth: Truth | None = None, *, variable: Hashable = None, ax: Axes | None = None
    ) -> Axes:
        """The spread and, given the truth, the RMSE, against time."""
        return series.errors(self._data, truth, variable, ax)

    def innovations(self, *, ax: Axes | None = None) -> Axes:
        """The innovations' χ² for each field of a run, against time."""
        return series.innovations(self._data, ax)

    def ensemble(
        self,
        truth: Truth | None = None,
        *,
        obs: xr.Dataset | None = None,
        variable: Hashable = None,
        along: Hashable = None,
        ax: Axes | None = None,
        **selection: object,
    ) -> Axes:
        """The members along time, or along a dimension, with the observations nearest to them.

        The line with the most observations is chosen, and the last 200 times are shown.
        """
        return series.ensemble(self._data, truth, obs, variable, along, ax, selection)

    def rank_histogram(
        self, truth: Truth | None = None, *, variable: Hashable = None, ax: Axes | None = None
    ) -> Axes:
        """The ranks of the truth in the analysis, or else of the observations in the forecast.

        The truth may be a table of withheld observations.
        """
        if is_table(truth):
            subject = Subject(self._data, None, "analysis")
            among = f"the {subject.group or 'ensemble'}'s members"
            return series.rank_histogram(scored(subject.data, truth), None, variable, ax, among)
        return series.rank_histogram(self._data, truth, variable, ax)

    def hovmoller(
        self,
        truth: Truth | None = None,
        *,
        variable: Hashable = None,
        along: Hashable = None,
        ax: Axes | None = None,
        **selection: object,
    ) -> Axes:
        """The mean or, given the truth, its error, against the last 1,000 times and a dimension."""
        return fields.hovmoller(self._data, truth, variable, along, ax, selection)

    def map(
        self,
        of: str = "mean",
        *,
        obs: xr.Dataset | None = None,
        variable: Hashable = None,
        ax: Axes | None = None,
        **selection: object,
    ) -> Axes:
        """A map of the ``"mean"`` or the ``"spread"``, with the observations of its level and time.

        On the mean, their values have the same colours.
        """
        return maps.of_ensemble(self._data, of, obs, variable, ax, selection)

    def increment(
        self,
        prior: Data | None = None,
        *,
        variable: Hashable = None,
        ax: Axes | None = None,
        **selection: object,
    ) -> Axes:
        """A map of the mean less that of `prior`. For a run, that is the forecast."""
        return fields.increment(self._data, prior, variable, ax, selection)

    def section(
        self,
        prior: Data | None = None,
        *,
        variable: Hashable = None,
        along: Hashable = None,
        ax: Axes | None = None,
        **selection: object,
    ) -> Axes:
        """A vertical section of the mean or, given `prior`, of the increment."""
        return fields.section(self._data, prior, variable, along, ax, selection)

    def observations(
        self,
        obs: xr.Dataset,
        *,
        field: str | None = None,
        mask: Mask | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """A map of one field's innovations, and of why any of its rows are left out.

        `obs` is a table, or the result of `.da.innovations` with the keywords of your analysis.
        """
        data = self._data.to_dataset() if isinstance(self._data, xr.DataTree) else self._data
        seen = obs if consistency.is_checked_table(obs) else data.da.innovations(obs, mask=mask)
        return network.observations(State(data).geometry, seen.compute(), field, mask, ax)

    def radius_scores(self, *, ax: Axes | None = None) -> Axes:
        """After ``localization="auto"``: each candidate's score, at the end if it is a run."""
        return tuning.radius_scores(self._data, ax)

    def radius(self, *, ax: Axes | None = None) -> Axes:
        """The radius that a run chose, against time."""
        return tuning.radius(self._data, ax)

    def inflation(self, *, ax: Axes | None = None) -> Axes:
        """After ``inflation="auto"``: a map of the factor, or a run's mean and range in time."""
        return tuning.inflation(self._data, ax)
