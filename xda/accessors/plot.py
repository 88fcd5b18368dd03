"""The plots of the `.da` accessor."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import xarray as xr

from xda.analysis.settings import Settings
from xda.calibrating import plots as calibration
from xda.covariances.parsing import ModelLike
from xda.diagnostics import consistency
from xda.diagnostics.plots import fields, network, series, tuning, verification
from xda.diagnostics.plots.subject import Subject
from xda.diagnostics.plots.variogram import draw_variogram
from xda.diagnostics.scores import Data, Truth
from xda.grids.fields import Mask, Names
from xda.grids.state import State
from xda.obs_tools.withheld import is_table, scored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """Plots of a run, one of its groups, or an ensemble. They need matplotlib.

    A run is shown by its best estimate. Keywords such as ``layer=2`` pick the nearest label of a
    dimension. Dimensions that are left are cut at the last time, the top level and the middle.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray or xarray.DataTree
        What ``.da.plot`` is taken of.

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
        """Draw `scores` of a verification, `errors` of several times, and otherwise `ensemble`.

        Parameters
        ----------
        truth : xarray.Dataset or xarray.DataArray, optional
            The true state.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            As for `errors` and `ensemble`.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> ensemble = truth.da.perturb(members=5, std=1.0, rng=1)
        >>> ax = ensemble.da.plot(truth, ax=Figure().subplots())
        """
        node = self._data.to_dataset() if isinstance(self._data, xr.DataTree) else self._data
        if verification.is_verification(node):
            return self.scores(field=variable, ax=ax)  # type: ignore[arg-type]
        if consistency.is_checked_table(node):
            return (self.innovations if "analysis_cycle" in node else self.rank_histogram)(ax=ax)
        timed = Subject(self._data, variable).layout.time is not None
        return (self.errors if timed else self.ensemble)(truth, variable=variable, ax=ax)

    def parameters(self, variable: Hashable = None, *, ax: Axes | None = None) -> Axes:
        """Draw a calibration's prior against its posterior.

        Parameters
        ----------
        variable : str, optional
            One parameter, whose members are drawn as histograms or, for a field, as bands along a
            line through its middle. By default, all single numbers, by percentile of their prior.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the data is not the result of `.enkf.calibrate`, or lacks what is named.

        Examples
        --------
        >>> import scipy.stats, xda
        >>> from matplotlib.figure import Figure
        >>> prior = xda.parameters({"k": scipy.stats.norm()}, members=10, rng=0)
        >>> obs = xda.observations("head", 1.0, error_std=0.5)
        >>> fit = prior.enkf.calibrate(lambda p: 2 * p["k"], obs, iterations=1)
        >>> fit.da.plot.parameters("k", ax=Figure().subplots()).get_xlabel()
        'k'
        """
        return calibration.parameters(self._data, variable, ax)

    def fit(
        self, field: Hashable = None, *, along: Hashable = None, ax: Axes | None = None
    ) -> Axes:
        """Draw a calibration's observations, with the middle 90% of the predictions.

        Parameters
        ----------
        field : str, optional
            The observed field. By default, the first.
        along : str, optional
            The column to draw them along. By default ``time``, if no two share one, or their order.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the data is not the result of `.enkf.calibrate`, or lacks what is named.

        Examples
        --------
        >>> import scipy.stats, xda
        >>> from matplotlib.figure import Figure
        >>> prior = xda.parameters({"k": scipy.stats.norm()}, members=10, rng=0)
        >>> obs = xda.observations("head", 1.0, error_std=0.5)
        >>> fit = prior.enkf.calibrate(lambda p: 2 * p["k"], obs, iterations=1)
        >>> fit.da.plot.fit(ax=Figure().subplots()).get_ylabel()
        'head'
        """
        return calibration.fit(self._data, field, along, ax)

    def errors(
        self, truth: Truth | None = None, *, variable: Hashable = None, ax: Axes | None = None
    ) -> Axes:
        """The spread and, given the truth, the RMSE, against time.

        Parameters
        ----------
        truth : xarray.Dataset or xarray.DataArray, optional
            The true state.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the data has one time, or has no spread and no truth is given.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> ensemble = truth.da.perturb(members=5, std=1.0, rng=1)
        >>> ax = ensemble.da.plot.errors(truth, ax=Figure().subplots())
        """
        return series.errors(self._data, truth, variable, ax)

    def scores(
        self, metrics: Names | None = None, *, field: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the result of `.da.verify`, in the form that its groups call for.

        Depth gives a profile, time a series, lead a curve, sites a map, and other labels bars. A
        second kind of group gives a curve for each. The counts are in grey behind the curves.

        Parameters
        ----------
        metrics : str or list of str, optional
            By default the RMSE, the spread and the bias. A map shows one.
        field : str, optional
            By default the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the data is no verification, lacks a metric or the field, or has too many groups.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> from matplotlib.figure import Figure
        >>> state = xr.DataArray([12.0, 7.0], {"depth": [10.0, 100.0]}, name="temp")
        >>> state.da.verify(10.0, by="depth").da.plot.scores(ax=Figure().subplots()).get_ylabel()
        'depth'
        """
        return verification.scores(self._data, metrics, field, ax)

    def innovations(self, *, ax: Axes | None = None) -> Axes:
        """The innovations' χ² for each field of a run, against time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the data is neither a run nor its observations.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> obs = truth.isel(time=[1, 2]).da.observe(error_std=1.0, rng=1)
        >>> ensemble = truth.isel(time=0).da.perturb(members=10, std=1.0, rng=2)
        >>> ax = ensemble.enkf.cycle(model, obs).da.plot.innovations(ax=Figure().subplots())
        """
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

        Parameters
        ----------
        truth : xarray.Dataset or xarray.DataArray, optional
            The true state.
        obs : xarray.Dataset, optional
            A table of observations.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        along : str, optional
            The dimension to draw along.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **selection : dict
            Where to cut the other dimensions, as in ``layer=2``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If a dimension is unknown, or none is left to draw along.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> ensemble = truth.da.perturb(members=5, std=1.0, rng=1)
        >>> ax = ensemble.da.plot.ensemble(truth, x=3, ax=Figure().subplots())
        """
        return series.ensemble(self._data, truth, obs, variable, along, ax=ax, selection=selection)

    def rank_histogram(
        self, truth: Truth | None = None, *, variable: Hashable = None, ax: Axes | None = None
    ) -> Axes:
        """The ranks of the truth in the analysis, or else of the observations in the forecast.

        Parameters
        ----------
        truth : xarray.Dataset or xarray.DataArray, optional
            The true state, or a table of withheld observations.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If there are no members, or nothing to rank among them.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> ensemble = truth.da.perturb(members=5, std=1.0, rng=1)
        >>> ax = ensemble.da.plot.rank_histogram(truth, ax=Figure().subplots())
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
        """The mean or, given the truth, its error, against the last 1,000 times and a dimension.

        Parameters
        ----------
        truth : xarray.Dataset or xarray.DataArray, optional
            The true state.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        along : str, optional
            The dimension to draw along.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **selection : dict
            Where to cut the other dimensions, as in ``layer=2``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the data has one time, or no dimension is left to draw along.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> ensemble = truth.da.perturb(members=5, std=1.0, rng=1)
        >>> ax = ensemble.da.plot.hovmoller(truth, ax=Figure().subplots())
        """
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
        """A map of the mean or the spread, with the observations of its level and time.

        Parameters
        ----------
        of : {"mean", "spread"}, optional
            What to draw.
        obs : xarray.Dataset, optional
            A table. On the mean, its values have the same colours.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **selection : dict
            Where to cut the other dimensions, as in ``layer=2``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the variable has no two horizontal coordinates, or a dimension is unknown.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> from matplotlib.figure import Figure
        >>> state = xr.DataArray(14.0, {"lat": [60, 61], "lon": [3, 4]}, ("lat", "lon"), "sst")
        >>> prior = state.da.perturb(members=5, std=1.0, rng=0)
        >>> ax = prior.da.plot.map("spread", ax=Figure().subplots())
        """
        return fields.ensemble_map(self._data, of, obs, variable, ax, selection)

    def increment(
        self,
        prior: Data | None = None,
        *,
        variable: Hashable = None,
        ax: Axes | None = None,
        **selection: object,
    ) -> Axes:
        """A map of the mean less that of the prior.

        Parameters
        ----------
        prior : xarray.Dataset or xarray.DataArray, optional
            The ensemble before the analysis. For a run it is the forecast.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **selection : dict
            Where to cut the other dimensions, as in ``layer=2``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If `prior` is needed and not given, or a dimension is unknown.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> from matplotlib.figure import Figure
        >>> state = xr.DataArray(14.0, {"lat": [60, 61], "lon": [3, 4]}, ("lat", "lon"), "sst")
        >>> prior = state.da.perturb(members=5, std=1.0, rng=0)
        >>> obs = xda.observations("sst", 15.0, error_std=0.5, lon=3.5, lat=60.5)
        >>> ax = prior.enkf.analyze(obs).da.plot.increment(prior, ax=Figure().subplots())
        """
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
        """A vertical section of the mean or, given `prior`, of the increment.

        Parameters
        ----------
        prior : xarray.Dataset or xarray.DataArray, optional
            The ensemble before the analysis.
        variable : str, optional
            The variable to draw. By default, the one with the most dimensions.
        along : str, optional
            The dimension to draw along.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **selection : dict
            Where to cut the other dimensions, as in ``layer=2``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the variable has no levels, or no dimension is left to draw along.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> from matplotlib.figure import Figure
        >>> grid = {"depth": [5.0, 50.0], "x": [0.0, 1.0]}
        >>> state = xr.DataArray([[14.0, 15.0], [8.0, 9.0]], grid, name="temp")
        >>> ax = state.da.plot.section(ax=Figure().subplots())
        """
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

        Parameters
        ----------
        obs : xarray.Dataset
            A table, or the result of `.da.innovations` with the keywords of your analysis.
        field : str, optional
            The observed field to draw.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If `field` is not observed, or the state has no two horizontal coordinates.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> from matplotlib.figure import Figure
        >>> state = xr.DataArray(14.0, {"lat": [60, 61], "lon": [3, 4]}, ("lat", "lon"), "sst")
        >>> prior = state.da.perturb(members=5, std=1.0, rng=0)
        >>> obs = xda.observations("sst", 15.0, error_std=0.5, lon=[3.5, 5.0], lat=60.5)
        >>> ax = prior.da.plot.observations(obs, ax=Figure().subplots())
        """
        data = self._data.to_dataset() if isinstance(self._data, xr.DataTree) else self._data
        seen = obs if consistency.is_checked_table(obs) else data.da.innovations(obs, mask=mask)
        return network.observations(State(data).geometry, seen.compute(), field, mask, ax)

    def variogram(
        self,
        obs: xr.Dataset,
        *,
        covariance: ModelLike = "auto",
        variable: Hashable = None,
        ax: Axes | None = None,
        **analysis: Any,
    ) -> Axes:
        """A covariance model against the variogram of this first guess's innovations.

        The dots are half the mean squared difference of two innovations, by their horizontal
        distance. Only pairs on one level and at one time count. The line is what the model and
        the observations' errors expect of the same pairs.

        Parameters
        ----------
        obs : xarray.Dataset
            A table from `xda.observations`.
        covariance : Matern, str or mapping, optional
            As for `.kalman.analyze`. To show the model that an analysis fitted, give its
            coordinate ``covariance``.
        variable : str, optional
            The variable to show, if several are observed.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        **analysis : dict
            Keywords of `.kalman.analyze` that decide which observations count, such as `mask`
            and `outliers`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            As for `.kalman.analyze`. Also if no two observations share a level and a time.
        TypeError
            If `covariance` is no model.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xda
        >>> from matplotlib.figure import Figure
        >>> guess = xr.DataArray(np.zeros(200), {"x": np.arange(200.0)}, "x", "temp")
        >>> model = xda.Matern(std=1.0, length=10)
        >>> obs = guess.da.perturb(1, covariance=model, rng=0)[0].da.observe(error_std=0.1, rng=1)
        >>> guess.da.plot.variogram(obs, covariance=model, ax=Figure().subplots()).get_xlabel()
        'distance'
        """
        from xda.kalman.mapping.variogram import variogram

        data = self._data.to_dataset() if isinstance(self._data, xr.DataTree) else self._data
        found = variogram(data, obs, covariance, variable, Settings.parse(**analysis))
        return draw_variogram(found, ax)

    def radius_scores(self, *, ax: Axes | None = None) -> Axes:
        """After ``localization="auto"``: each candidate's score, at the end if it is a run.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If no radius was chosen, or the posterior is a DataArray on dask.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> obs = truth.isel(time=[1, 2]).da.observe(error_std=1.0, rng=1)
        >>> ensemble = truth.isel(time=0).da.perturb(members=10, std=1.0, rng=2)
        >>> run = ensemble.enkf.cycle(model, obs, localization="auto")
        >>> ax = run.da.plot.radius_scores(ax=Figure().subplots())
        """
        return tuning.radius_scores(self._data, ax)

    def radius(self, *, ax: Axes | None = None) -> Axes:
        """The radius that a run chose, against time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If the run did not have ``localization="auto"``.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> obs = truth.isel(time=[1, 2]).da.observe(error_std=1.0, rng=1)
        >>> ensemble = truth.isel(time=0).da.perturb(members=10, std=1.0, rng=2)
        >>> run = ensemble.enkf.cycle(model, obs, localization="auto")
        >>> ax = run.da.plot.radius(ax=Figure().subplots())
        """
        return tuning.radius(self._data, ax)

    def inflation(self, *, ax: Axes | None = None) -> Axes:
        """After ``inflation="auto"``: a map of the factor, or a run's mean and range in time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn into.

        Raises
        ------
        ValueError
            If no inflation was chosen.

        Examples
        --------
        >>> import xda
        >>> from matplotlib.figure import Figure
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), [0.0, 0.05, 0.1])
        >>> obs = truth.isel(time=[1, 2]).da.observe(error_std=1.0, rng=1)
        >>> ensemble = truth.isel(time=0).da.perturb(members=10, std=1.0, rng=2)
        >>> run = ensemble.enkf.cycle(model, obs, inflation="auto")
        >>> ax = run.da.plot.inflation(ax=Figure().subplots())
        """
        return tuning.inflation(self._data, ax)
