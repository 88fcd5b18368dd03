"""The `.da` accessor."""

from collections.abc import Hashable, Iterable
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.base import Accessor
from xda.analysis.inflation import InflationLike
from xda.analysis.innovations import innovations
from xda.analysis.settings import Settings
from xda.analysis.simulate import observe
from xda.diagnostics import scores
from xda.grids.fields import Mask
from xda.kernels.random import Seed
from xda.observing.network import Operator


class DaAccessor(Accessor):
    """Diagnostics and tools for any state or ensemble."""

    def innovations(
        self,
        obs: xr.Dataset,
        *,
        inflation: InflationLike = None,
        operator: Operator | None = None,
        mask: Mask | None = None,
        outliers: float | None = None,
        error_covariance: ArrayLike | None = None,
    ) -> xr.Dataset:
        """What each observation saw, and why any would be left out.

        The keywords are those of `.enkf.analyze`, which leaves out the same observations.

        Returns
        -------
        xarray.Dataset
            The table in the state's units, with ``predicted(member, obs)``, ``innovation(obs)``
            (the value less the mean prediction) and ``status(obs)``: ``"used"``, ``"missing"``,
            ``"outside"``, ``"land"``, ``"below_bottom"`` or ``"outlier"``.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], {"x": [0, 1]}, ("member", "x"), "temp")
        >>> seen = prior.da.innovations(xda.observations("temp", 3.0, error_std=1, x=[0.5, 7]))
        >>> seen["innovation"].values, seen["status"].values
        (array([ 1., nan]), array(['used', 'outside'], dtype=object))
        """
        settings = Settings.parse(
            inflation=inflation,
            operator=operator,
            mask=mask,
            outliers=outliers,
            error_covariance=error_covariance,
            rng=0,
        )
        return innovations(self._data, obs, settings)

    def observe(
        self,
        at: xr.Dataset | None = None,
        *,
        error_std: Any = None,
        count: int | None = None,
        variables: Hashable | Iterable[Hashable] | None = None,
        operator: Operator | None = None,
        mask: Mask | None = None,
        rng: Seed | None = None,
        **position: Any,
    ) -> xr.Dataset:
        """Simulate observations of this state, by adding Gaussian errors to its true values.

        Parameters
        ----------
        at
            A table whose fields, positions and errors to use. Without one, and without
            `position`, every real cell is observed at every time.
        error_std
            The errors' standard deviation, or a dict of one for each variable.
        count
            Keep only this many, chosen at random.
        variables
            The names to observe. By default, all floating-point variables.
        operator, mask, rng
            As in `.enkf.analyze`.
        **position
            Where to observe, as in `xda.observations`.

        Returns
        -------
        xarray.Dataset
            A table of observations. The value is NaN at a position that cannot be observed.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> truth = xr.DataArray([0.0, 10.0, 20.0], {"x": [0, 1, 2]}, "x", "temp")
        >>> truth.da.observe(error_std=0.001, x=[0.5, 1.5], rng=0)["value"].values.round(1)
        array([ 5., 15.])
        """
        return observe(
            self._data,
            at,
            error_std=error_std,
            count=count,
            variables=variables,
            operator=operator,
            mask=mask,
            rng=rng,
            position=position,
        )

    def rmse(
        self, truth: Any, dim: scores.Dims = None, *, weights: xr.DataArray | None = None
    ) -> Any:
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
        return scores.rmse(self._data, truth, dim, weights)

    def spread(self, dim: scores.Dims = None, *, weights: xr.DataArray | None = None) -> Any:
        """The root of the mean ensemble variance, with N − 1 as the divisor.

        `dim` and `weights` are as for `rmse`, with which it should roughly agree.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> float(xr.DataArray([1.0, 3.0, 5.0], dims="member").da.spread())
        2.0
        """
        return scores.spread(self._data, dim, weights)
