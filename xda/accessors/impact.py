"""The observation impact of the `.da` accessor."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xda.accessors.scores import Scores
from xda.analysis.settings import KEYWORDS, Settings
from xda.diagnostics import runs
from xda.diagnostics.scores import Data, Dims, Truth, Weights
from xda.grids.state import Labelled
from xda.keywords import require_known


def _settings(keywords: dict[str, Any]) -> Settings:
    require_known(
        keywords, ["localization", "inflation", "operator", "mask", "outliers", "terrain"]
    )
    return Settings.parse(**keywords, rng=0)


class Impact(Scores):
    """The part of `.da` that tells what the observations were worth to an analysis."""

    def degrees_of_freedom(
        self, obs: xr.Dataset, *, by: Hashable | None = None, **analysis: object
    ) -> xr.DataArray:
        """The degrees of freedom for signal that each observation gives this prior.

        That is its own weight in the analysis at its place, from 0 to 1: the diagonal of HK.

        Parameters
        ----------
        obs : xarray.Dataset
            A table. Rows that an analysis leaves out get 0.
        by : str, optional
            A column, such as ``"field"``, to give the sum for each of its values.
        **analysis : dict
            `localization`, `inflation`, `operator`, `mask`, `outliers` and `terrain`, as in
            `.enkf.analyze`.

        Returns
        -------
        xarray.DataArray
            One for each row, or their sums along `by`.

        Raises
        ------
        ValueError
            If `by` is no column, or `.enkf.analyze` would refuse the table.
        TypeError
            If a keyword is unknown, or of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="temp")
        >>> obs = xda.observations("temp", 2.0, error_std=1.0)
        >>> prior.da.degrees_of_freedom(obs).values.round(6)
        array([0.5])
        """
        from xda.obs_tools.impact import degrees_of_freedom

        return degrees_of_freedom(self._prior_for(obs), obs, _settings(analysis), by)

    def effective_members(self, obs: xr.Dataset, **analysis: object) -> xr.DataArray:
        """How many of this prior's members fit the observations in reach of each one's place.

        That is 1 / Σw² for the members' likelihood weights w. Near 1, `xda.LNETF` collapses.

        Parameters
        ----------
        obs : xarray.Dataset
            A table. Rows that an analysis leaves out get NaN.
        **analysis : dict
            As for `degrees_of_freedom`.

        Returns
        -------
        xarray.DataArray
            From 1 to the number of members, for each row.

        Raises
        ------
        ValueError
            If `.enkf.analyze` would refuse the table.
        TypeError
            If a keyword is unknown, or of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 1.0, 9.0], dims="member", name="temp")
        >>> prior.da.effective_members(xda.observations("temp", 0, error_std=1)).values.round(6)
        array([2.])
        """
        from xda.obs_tools.impact import effective_members

        return effective_members(self._prior_for(obs), obs, _settings(analysis))

    def observation_bias(self, obs: xr.Dataset, posterior: Labelled, **analysis: Any) -> xr.Dataset:
        """The bias of the observations, after an analysis of this prior.

        Parameters
        ----------
        obs : xarray.Dataset
            The table that the analysis had.
        posterior : xarray.Dataset or xarray.DataArray
            The ensemble that the analysis gave.
        **analysis : dict
            The analysis's keywords, with `obs_bias`.

        Returns
        -------
        xarray.Dataset
            A table of ``field``, ``group``, ``predictor``, ``coefficient`` and ``std``. It can be
            the ``start`` of the next analysis's `xda.ObservationBias`.

        Raises
        ------
        ValueError
            If `obs_bias` names a column that the table lacks.
        TypeError
            If `obs_bias` is not given, or a keyword is unknown.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([9.0, 10.0, 11.0], dims="member", name="temp")
        >>> obs = xda.observations("temp", [10.0, 12.0], error_std=0.1, platform=["argo", "ship"])
        >>> bias = xda.ObservationBias(by="platform", std=1.0, anchors=["argo"])
        >>> posterior = prior.enkf.analyze(obs, obs_bias=bias)
        >>> prior.da.observation_bias(obs, posterior, obs_bias=bias)["coefficient"].values.round(2)
        array([1.96])
        """
        from xda.obs_tools.bias import observation_bias

        require_known(analysis, KEYWORDS)
        return observation_bias(self._prior_for(obs), obs, posterior, Settings.parse(**analysis))

    def spread_reduction(
        self, prior: Data | None = None, dim: Dims = None, *, weights: xr.DataArray | None = None
    ) -> Labelled:
        """The share of the prior's spread that this posterior has lost.

        Parameters
        ----------
        prior : xarray.Dataset or xarray.DataArray, optional
            The ensemble before the analysis. A run needs none.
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
            As for `spread`.
        TypeError
            If `prior` is needed and not given.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-4.0, 0.0, 4.0], dims="member", name="temp")
        >>> posterior = prior.enkf.analyze(xda.observations("temp", 2.0, error_std=3.0))
        >>> round(float(posterior.da.spread_reduction(prior)), 6)
        0.4
        """
        return runs.spread_reduction(self._given, prior, dim, weights)

    def forecast_sensitivity(
        self,
        obs: xr.Dataset,
        posterior: Data,
        truth: Truth,
        *,
        forecast: Data | None = None,
        control: Data | None = None,
        by: Hashable | None = None,
        weights: Weights = None,
        **analysis: object,
    ) -> xr.DataArray:
        """How much each observation changed a forecast's mean square error (Kalnay et al. 2012).

        Call it on the prior. An impact below zero is an observation that helped. The gain is read
        from the posterior's spread, so that must come of an analysis of all the variables, with
        no inflation afterwards, and not by the DEnKF.

        Parameters
        ----------
        obs : xarray.Dataset
            The table that the analysis had.
        posterior : xarray.Dataset or xarray.DataArray
            The ensemble that the analysis gave.
        truth : xarray.Dataset, xarray.DataArray or float
            What to verify against, such as a later analysis's mean. The errors of all the
            variables that it has are added up.
        forecast, control : xarray.Dataset or xarray.DataArray, optional
            The ensemble's forecast from the posterior, and the forecast from the prior or its
            mean, both valid when `truth` is. Without them, the analysis itself is verified.
        by : str, optional
            As for `degrees_of_freedom`.
        weights : float, xarray.DataArray or mapping, optional
            Weights for the mean over the cells, as for `rmse`, or a mapping from the variables
            that count to such weights, or to a factor.
        **analysis : dict
            As for `degrees_of_freedom`. Give those keywords as the analysis had them.

        Returns
        -------
        xarray.DataArray
            The ``impact`` of each row, or their sums along `by`.

        Raises
        ------
        ValueError
            If the posterior or the forecast has other members or sizes than the prior, or the
            inflation acts after the analysis.
        TypeError
            If only one of `forecast` and `control` is given.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="temp")
        >>> obs = xda.observations("temp", 2.0, error_std=1.0)
        >>> prior.da.forecast_sensitivity(obs, prior.enkf.analyze(obs), 2.0).values.round(6)
        array([-3.])
        """
        from xda.obs_tools.sensitivity import forecast_sensitivity

        if (forecast is None) != (control is None):
            raise TypeError("Give both forecast= and control=, or neither to verify the analysis.")
        posterior, prior = runs.without_land(posterior), self._data
        both = (posterior, prior)
        if forecast is not None and control is not None:
            both = runs.without_land(forecast), runs.without_land(control)
        settings = _settings(analysis)
        return forecast_sensitivity(
            prior, obs, posterior, both, truth, weights=weights, settings=settings, by=by
        )
