"""The scores of the `.da` accessor."""

from collections.abc import Callable, Hashable

import pandas as pd
import xarray as xr

from xda.accessors.base import Accessor
from xda.diagnostics import consistency, ranks, runs, scores
from xda.diagnostics.scores import Data, Dims, Truth
from xda.grids.fields import masked
from xda.grids.state import Labelled


class Scores(Accessor):
    """All are lazy on dask. On a whole run, a score of states is a DataTree of its groups."""

    def _score(self, score: Callable[..., Labelled], *arguments: object) -> Data:
        if runs.is_run(self._given):
            return runs.for_each_estimate(self._given, lambda data: score(data, *arguments))
        node = isinstance(self._given, xr.DataTree) and bool(self._given.data_vars)
        return score(runs.without_land(self._given) if node else masked(self._data), *arguments)

    @property
    def _table(self) -> Labelled:
        return runs.table_of(self._given) if runs.is_run(self._given) else self._data

    def rmse(self, truth: Truth, dim: Dims = None, *, weights: xr.DataArray | None = None) -> Data:
        """The root-mean-square error of the ensemble mean, or of a single state.

        Parameters
        ----------
        truth
            A Dataset or DataArray. It may have more times than the data, but not fewer.
        dim
            The dimensions to average over. None is all of them, and ``[]`` gives a map.
        weights
            Weights for that average, such as cell areas.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> ensemble = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], dims=("member", "x"))
        >>> float(ensemble.da.rmse(xr.DataArray([3.0, 1.0], dims="x")))
        2.0
        """
        return self._score(scores.rmse, truth, dim, weights)

    def bias(self, truth: Truth, dim: Dims = None, *, weights: xr.DataArray | None = None) -> Data:
        """The mean of the ensemble mean less the truth. The arguments are those of `rmse`.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([1.0, 3.0], dims="member").da.bias(5.0))
        -3.0
        """
        return self._score(scores.bias, truth, dim, weights)

    def spread(self, dim: Dims = None, *, weights: xr.DataArray | None = None) -> Data:
        """The root of the mean ensemble variance, with N − 1 as the divisor.

        `dim` and `weights` are as for `rmse`, with which it should roughly agree.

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

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([1.0, 3.0, 5.0], dims="member").da.spread_error_ratio(7.0))
        0.5
        """
        return self._score(scores.spread_error_ratio, truth, dim, weights)

    def crps(
        self,
        truth: Truth,
        dim: Dims = None,
        *,
        weights: xr.DataArray | None = None,
        fair: bool = False,
    ) -> Data:
        """The mean continuous ranked probability score. Lower is better.

        With `fair`, it is what an endless ensemble like this would score, so that sizes compare.
        A stored mean and spread are scored as a Gaussian. The rest is as for `rmse`.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> ensemble = xr.DataArray([0.0, 2.0], dims="member")
        >>> float(ensemble.da.crps(1.0)), float(ensemble.da.crps(1.0, fair=True))
        (0.5, 0.0)
        """
        return self._score(ranks.crps, truth, dim, weights, fair)

    def rank_histogram(self, truth: Truth | None = None, dim: Dims = None) -> Data:
        """How often the truth has each ``rank``: the number of members below it. Ties are shared.

        Without a truth, on a run or a table of innovations, the observations are ranked among
        their predictions plus simulated errors.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> xr.DataArray([0.0, 2.0], dims="member").da.rank_histogram(1.0).values
        array([0., 1., 0.])
        """
        if truth is None and dim is not None:
            raise TypeError("dim= is for ranks of a truth. Give one, or leave out dim=.")
        if truth is None:
            return consistency.observed_ranks(self._table)
        return self._score(ranks.rank_histogram, truth, dim)

    def median(self) -> Data:
        """The ensemble median, which keeps a front sharp where the mean would blur it.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([0.0, 1.0, 8.0], dims="member").da.median())
        1.0
        """
        return self._score(ranks.median)

    def chi_squared(self, *, by: Hashable | None = None) -> xr.DataArray:
        """The mean of innovation² / (spread² + error_std²), which should be near 1.

        It is for a run, or a table from `innovations`, and counts the observations that were
        used. `by` names a column, such as ``"field"`` or ``"analysis_cycle"``, to give one for each
        value.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="temp")
        >>> seen = prior.da.innovations(xda.observations("temp", 2.0, error_std=1.0))
        >>> float(seen.da.chi_squared())
        2.0
        """
        return consistency.chi_squared(self._table, by)

    def desroziers(self, *, by: Hashable | None = "field") -> xr.Dataset:
        """The errors that a run's innovations d and residuals r imply (Desroziers et al. 2005).

        Returns
        -------
        xarray.Dataset
            ``estimated_error_std`` = √mean(r d) beside the ``error_std`` that was given, and
            ``estimated_spread`` = √mean((d − r) d) beside the forecast's ``spread`` at the
            observations. `by` is as for `chi_squared`, but is the field by default.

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
        """One table of the scores that apply, with a column for each variable.

        `burn_in` is the number of first cycles to leave out.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> table = xr.DataArray([1.0, 3.0, 5.0], dims="member", name="temp").da.summary(7.0)
        >>> list(table.index)
        ['rmse', 'bias', 'spread', 'spread / rmse', 'crps']
        """
        return runs.summary(self._given, truth, burn_in, weights)
