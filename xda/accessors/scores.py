"""The scores of the `.da` accessor."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from xda.accessors.base import Accessor
from xda.diagnostics import consistency, observed, ranks, runs, scores
from xda.diagnostics.consistency import By
from xda.diagnostics.scores import Data, Dims, Truth
from xda.grids.fields import masked
from xda.grids.state import Labelled
from xda.messages import once_each
from xda.obs_tools.withheld import is_table, scored

Table = xr.Dataset | xr.DataTree


class Scores(Accessor):
    """The scores of `.da`. On a whole run, a score of states is a DataTree of its groups.

    Against a true state, all are lazy on dask. Against observations, they are computed at once.
    """

    def _score(self, score: Callable[..., Labelled], *arguments: object) -> Data:
        if runs.is_run(self._given):
            return runs.for_each_estimate(self._given, lambda data: score(data, *arguments))
        return score(self._estimate, *arguments)

    @property
    def _estimate(self) -> Labelled:
        node = isinstance(self._given, xr.DataTree) and bool(self._given.data_vars)
        return runs.without_land(self._given) if node else masked(self._data)

    def _against(self, truth: Truth, score: Callable[..., Any], *arguments: Any) -> Data:
        if not is_table(truth):
            return self._score(score, truth, *arguments)
        return self._observed(truth, lambda seen: observed.score(seen, score, *arguments))

    def _observed(self, obs: Table, score: Callable[[xr.Dataset], xr.Dataset]) -> Data:
        def of(data: Labelled) -> Labelled:
            found = score(scored(data, obs))
            if isinstance(data, xr.Dataset) or len(found.data_vars) > 1:
                return found
            return next(iter(found.data_vars.values())).rename(data.name)

        with once_each():
            return self._score(of)

    @property
    def _table(self) -> Labelled:
        return runs.table_of(self._given) if runs.is_run(self._given) else self._data

    def rmse(self, truth: Truth, dim: Dims = None, *, weights: xr.DataArray | None = None) -> Data:
        """The root-mean-square error of the ensemble mean, or of a single state.

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float
            A Dataset or DataArray, which may have more times than the data, but not fewer. Or a
            table of withheld observations, whose own errors are then part of the score. On the
            result of `innovations`, it is the table that that was made of.
        dim : str or list of str, optional
            The dimensions to average over. None is all of them, and ``[]`` gives a map.
        weights : xarray.DataArray, optional
            Weights for that average, such as cell areas.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The score, of the data's kind. A run gives a group for each estimate.

        Raises
        ------
        ValueError
            If the truth lacks a time, or does not match the data's dimensions or units; or if `dim`
            or `weights` names a dimension that the data lacks.
        TypeError
            If the truth is an array with no names for its dimensions.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> ensemble = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], dims=("member", "x"))
        >>> float(ensemble.da.rmse(xr.DataArray([3.0, 1.0], dims="x")))
        2.0
        """
        return self._against(truth, scores.rmse, dim, weights)

    def bias(self, truth: Truth, dim: Dims = None, *, weights: xr.DataArray | None = None) -> Data:
        """The mean of the ensemble mean less the truth.

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float
            The true state, or a table of withheld observations, as for `rmse`.
        dim : str or list of str, optional
            The dimensions to average over. None is all of them, and ``[]`` gives a map.
        weights : xarray.DataArray, optional
            Weights for that average, such as cell areas.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The score, of the data's kind. A run gives a group for each estimate.

        Raises
        ------
        ValueError
            As for `rmse`.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([1.0, 3.0], dims="member").da.bias(5.0))
        -3.0
        """
        return self._against(truth, scores.bias, dim, weights)

    def spread(self, dim: Dims = None, *, weights: xr.DataArray | None = None) -> Data:
        """The root of the mean ensemble variance, with N − 1 as the divisor.

        Parameters
        ----------
        dim : str or list of str, optional
            The dimensions to average over. None is all of them, and ``[]`` gives a map.
        weights : xarray.DataArray, optional
            Weights for that average, such as cell areas.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The score, of the data's kind. A run gives a group for each estimate.

        Raises
        ------
        ValueError
            If the data has neither members nor a stored spread, or some members alone are NaN.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([1.0, 3.0, 5.0], dims="member").da.spread())
        2.0
        """
        return self._score(scores.spread, dim, weights)

    def spread_error_ratio(
        self, truth: Truth, dim: Dims = None, *, weights: xr.DataArray | None = None
    ) -> Data:
        """`spread` over `rmse`, both where there is a truth. N reliable members give √(N/(N + 1)).

        Against observations, their error is added to the spread, as √(spread² + error_std²).

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float
            The true state, or a table of withheld observations, as for `rmse`.
        dim : str or list of str, optional
            The dimensions to average over. None is all of them, and ``[]`` gives a map.
        weights : xarray.DataArray, optional
            Weights for that average, such as cell areas.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The score, of the data's kind. A run gives a group for each estimate.

        Raises
        ------
        ValueError
            As for `rmse` and `spread`.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([1.0, 3.0, 5.0], dims="member").da.spread_error_ratio(7.0))
        0.5
        """
        return self._against(truth, scores.spread_error_ratio, dim, weights)

    def crps(
        self,
        truth: Truth,
        dim: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        fair: bool = False,
    ) -> Data:
        """The mean continuous ranked probability score. Lower is better.

        A stored mean and spread are scored as a Gaussian.

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float
            The true state, or a table of withheld observations, as for `rmse`.
        dim : str or list of str, optional
            The dimensions to average over. None is all of them, and ``[]`` gives a map.
        weights : xarray.DataArray, optional
            Weights for that average, such as cell areas.
        fair : bool, optional
            Give what an endless ensemble like this would score, so that sizes compare.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The score, of the data's kind. A run gives a group for each estimate.

        Raises
        ------
        ValueError
            As for `rmse`, or if `fair` is asked of data with no members.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> ensemble = xr.DataArray([0.0, 2.0], dims="member")
        >>> float(ensemble.da.crps(1.0)), float(ensemble.da.crps(1.0, fair=True))
        (0.5, 0.0)
        """
        return self._against(truth, ranks.crps, dim, weights, fair)

    def rank_histogram(self, truth: Truth | None = None, dim: Dims = None) -> Data:
        """How often the truth has each ``rank``: the number of members below it. Ties are shared.

        Observations are ranked among their predictions plus simulated errors.

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float, optional
            The true state, or a table of observations. A run or a table of innovations needs none.
        dim : str or list of str, optional
            The dimensions to count over, for a true state. None is all of them.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The counts, along ``rank``.

        Raises
        ------
        ValueError
            If the data has no members, or the truth does not match it.
        TypeError
            If `dim` is given for observations.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> xr.DataArray([0.0, 2.0], dims="member").da.rank_histogram(1.0).values
        array([0., 1., 0.])
        """
        if (truth is None or is_table(truth)) and dim is not None:
            raise TypeError("dim= is for ranks of a truth. Give one, or leave out dim=.")
        if truth is None:
            return consistency.observed_ranks(self._table)
        if is_table(truth):
            return self._observed(truth, consistency.observed_ranks)
        return self._score(ranks.rank_histogram, truth, dim)

    def median(self) -> Data:
        """The ensemble median, which keeps a front sharp where the mean would blur it.

        Returns
        -------
        xarray.Dataset, xarray.DataArray or xarray.DataTree
            The data without its ensemble dimension.

        Raises
        ------
        ValueError
            If there are no members, or some alone are NaN.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([0.0, 1.0, 8.0], dims="member").da.median())
        1.0
        """
        return self._score(ranks.median)

    def chi_squared(self, obs: Table | None = None, *, by: By = None) -> xr.DataArray:
        """The mean of innovation² / (spread² + error_std²), which should be near 1.

        It is for a run, or a table from `innovations`, and counts the observations that were used.

        Parameters
        ----------
        obs : xarray.Dataset, optional
            Withheld observations, to use in their place. A run is then judged by its analysis.
        by : str or list of str, optional
            Columns, such as ``"field"`` or ``"analysis_cycle"``, to give a mean for each value.

        Returns
        -------
        xarray.DataArray
            The mean, with a dimension for each of `by`.

        Raises
        ------
        ValueError
            If there are no innovations, or `by` is no column.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="temp")
        >>> seen = prior.da.innovations(xda.observations("temp", 2.0, error_std=1.0))
        >>> float(seen.da.chi_squared())
        2.0
        """
        if obs is None:
            return consistency.chi_squared(self._table, by)
        given = self._given["analysis"] if runs.is_run(self._given) else self._given
        return consistency.chi_squared(scored(Scores(given)._estimate, obs), by)

    def desroziers(self, *, by: By = "field") -> xr.Dataset:
        """The errors that a run's innovations d and residuals r imply (Desroziers et al. 2005).

        Parameters
        ----------
        by : str or list of str, optional
            Columns, to give the estimates for each value.

        Returns
        -------
        xarray.Dataset
            ``estimated_error_std`` = √mean(r d) beside the ``error_std`` that was given, and
            ``estimated_spread`` = √mean((d − r) d) beside the forecast's ``spread`` at the
            observations.

        Raises
        ------
        ValueError
            If the table has no ``residual``, or `by` is no column.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], {"time": 0.0}, "member", "temp")
        >>> obs = xda.observations("temp", 2**0.5, error_std=1.0, time=1.0)
        >>> run = prior.enkf.cycle(lambda state, start, stop: state, obs)
        >>> run.da.desroziers()["estimated_error_std"].values.round(6)
        array([1.])
        """
        return consistency.desroziers(self._table, by)

    def summary(
        self, truth: Truth | None = None, *, burn_in: int = 0, weights: xr.DataArray | None = None
    ) -> pd.DataFrame:
        """One table of the scores that apply.

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float, optional
            The true state, or a table of withheld observations, as for `rmse`.
        burn_in : int, optional
            The number of first cycles to leave out.
        weights : xarray.DataArray, optional
            Weights for the averages, such as cell areas.

        Returns
        -------
        pandas.DataFrame
            A row for each score, and a column for each variable.

        Raises
        ------
        ValueError
            If `burn_in` leaves no time, a single state has no truth, or the truth does not match.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> table = xr.DataArray([1.0, 3.0, 5.0], dims="member", name="temp").da.summary(7.0)
        >>> list(table.index)
        ['rmse', 'bias', 'spread', 'spread / rmse', 'crps']
        """
        if not is_table(truth):
            return runs.summary(self._given, truth, burn_in, weights)
        with once_each():
            return runs.summary(self._given, None, burn_in, weights, partial(scored, obs=truth))
