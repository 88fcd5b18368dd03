"""The `.da` accessor."""

from __future__ import annotations

import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.archives import Archives
from xda.accessors.plot import Plots
from xda.accounting.ledger import keeping_account
from xda.analysis.inflation import InflationLike
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.static import StaticLike
from xda.analysis.settings import LocalizationLike, Settings
from xda.analysis.update.by_hand import with_derived
from xda.covariances.parsing import ModelLike
from xda.diagnostics.runs import is_run
from xda.grids.fields import Mask, Names, check_mask
from xda.grids.state import Labelled, State
from xda.grids.times import Duration
from xda.inspecting.inspection import Inspection, inspect
from xda.kernels.random import Seed
from xda.model_files.profiles.unlabelled import warn_if_unlabelled
from xda.models.climatology import Climatology
from xda.obs_tools.simulate import Errors, observe
from xda.obs_tools.superobs import superob, thin
from xda.observing.operators import Operators
from xda.observing.quantities.ground import Terrain
from xda.perturbing.fields import Scales
from xda.perturbing.perturb import perturb
from xda.perturbing.recenter import recenter
from xda.perturbing.sampling import Amount


class DaAccessor(Archives):
    """Diagnostics and tools for any state or ensemble. Its repr shows what xda detected."""

    @property
    def _state(self) -> State:
        return State(self._given["analysis"].to_dataset() if is_run(self._given) else self._data)

    def _overview(self) -> Inspection:
        # Showing an object must not start a computation.
        return inspect(state := self._state, read=not state.is_lazy)

    def __repr__(self) -> str:
        return repr(self._run_description() or self._overview())

    def _repr_html_(self) -> str:
        return (self._run_description() or self._overview())._repr_html_()

    def inspect(
        self,
        obs: xr.Dataset | None = None,
        *,
        operator: Operators | None = None,
        mask: Mask | None = None,
        outliers: float | None = None,
    ) -> Inspection:
        """What xda understands of the data, by which labels, and what it doubts.

        This is what ``ds.da`` shows, but it checks a few levels' values even if they are on dask.

        Parameters
        ----------
        obs : xarray.Dataset, optional
            A table, to add the statuses and the innovation statistics of each field.
        operator : callable or mapping of callables, optional
            As in `.enkf.analyze`.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.
        outliers : float, optional
            As in `.enkf.analyze`.

        Returns
        -------
        Inspection
            To print or show. Its `doubts` are a list, and its `statistics` a Dataset.

        Raises
        ------
        ValueError
            If the table lacks a column or a position, or has a field that the state cannot give.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], {"x": [0, 1]}, ("member", "x"), "temp")
        >>> found = prior.da.inspect(xda.observations("temp", 3.0, error_std=1, x=[0.5, 7]))
        >>> found.statistics["count"].sel(field="temp", status="outside").item(), found.doubts
        (1, [])
        """
        state, seen = self._state, None
        check_mask(mask, state.dataset)
        with keeping_account() as heard:
            if obs is None:
                warn_if_unlabelled(state.dataset)
            else:
                seen = self.innovations(
                    obs, operator=operator, mask=mask, outliers=outliers
                ).compute()
        return inspect(state, True, mask, seen, heard)

    def innovations(
        self,
        obs: xr.Dataset,
        *,
        localization: LocalizationLike = None,
        inflation: InflationLike = None,
        operator: Operators | None = None,
        variables: Names | None = None,
        mask: Mask | None = None,
        outliers: float | Moderated | None = None,
        error_covariance: ArrayLike | CorrelatedErrors | None = None,
        obs_bias: ObservationBias | None = None,
        static: StaticLike = None,
        terrain: float | Terrain | None = None,
    ) -> xr.Dataset:
        """What each observation saw, and why any would be left out.

        `.enkf.analyze` leaves out the same observations, given the same keywords.

        Parameters
        ----------
        obs : xarray.Dataset
            A table of observations.
        localization : float, mapping, "auto" or Localization, optional
            As in `.enkf.analyze`. A local analysis cannot use a row that has no position.
        inflation : float, "auto", an inflation or a list of them, optional
            As in `.enkf.analyze`.
        operator : callable or mapping of callables, optional
            As in `.enkf.analyze`.
        variables : str or list of str, optional
            As in `.enkf.analyze`.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.
        outliers : float or Moderated, optional
            As in `.enkf.analyze`.
        error_covariance : CorrelatedErrors or array_like, optional
            As in `.enkf.analyze`.
        obs_bias : ObservationBias, optional
            As in `.enkf.analyze`.
        static : xarray.Dataset, xarray.DataArray or Static, optional
            As in `.enkf.analyze`.
        terrain : float, Terrain or False, optional
            As in `.enkf.analyze`.

        Returns
        -------
        xarray.Dataset
            The table in the state's units, with ``predicted(member, obs)``, ``innovation(obs)``
            (the value less the mean prediction) and ``status(obs)``: ``"used"``, ``"missing"``,
            ``"outside"``, ``"land"``, ``"below_bottom"``, ``"terrain"``, ``"outlier"``, or the
            reason that `xda.quality_control` gave. `static` and `obs_bias` add their share to
            ``predicted_spread``, and the innovation is then less ``estimated_bias``. On an archive
            of forecasts that overlap, an observation has a row for each that is valid at its time.

        Raises
        ------
        ValueError
            If the table lacks a column or a position, or has a field that the state cannot give.
        TypeError
            If a keyword is unknown, or of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], {"x": [0, 1]}, ("member", "x"), "temp")
        >>> seen = prior.da.innovations(xda.observations("temp", 3.0, error_std=1, x=[0.5, 7]))
        >>> seen["innovation"].values, seen["status"].values
        (array([ 1., nan]), array(['used', 'outside'], dtype=object))
        """
        from xda.obs_tools.archives import innovations_by_forecast

        settings = Settings.parse(
            localization=localization,
            inflation=inflation,
            operator=operator,
            variables=variables,
            mask=mask,
            outliers=outliers,
            error_covariance=error_covariance,
            obs_bias=obs_bias,
            static=static,
            terrain=terrain,
            rng=0,
        )
        return innovations_by_forecast(self._prior_for(obs), obs, settings)

    def observe(
        self,
        at: xr.Dataset | None = None,
        *,
        error_std: Errors | None = None,
        count: int | None = None,
        variables: Names | None = None,
        operator: Operators | None = None,
        mask: Mask | None = None,
        rng: Seed | None = None,
        **position: ArrayLike,
    ) -> xr.Dataset:
        """Simulate observations of this state, by adding Gaussian errors to its true values.

        Parameters
        ----------
        at : xarray.Dataset, optional
            A table whose fields, positions and errors to use. Without one, and without
            `position`, every real cell is observed at every time.
        error_std : float, array_like or mapping, optional
            The errors' standard deviation, or a dict of one for each variable.
        count : int, optional
            Keep only this many, chosen at random.
        variables : str or list of str, optional
            The names to observe. By default, all floating-point variables.
        operator : callable or mapping of callables, optional
            As in `.enkf.analyze`.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.
        **position : array_like
            Where to observe, as in `xda.observations`.

        Returns
        -------
        xarray.Dataset
            A table of observations. The value is NaN at a position that cannot be observed.

        Raises
        ------
        ValueError
            If a variable is not in the state, an error is not above zero, or a position is
            incomplete.
        TypeError
            If neither `error_std` nor `at` is given.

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

    def superob(
        self,
        obs: xr.Dataset,
        *,
        window: Duration | None = None,
        vertical: float | None = None,
        correlation: float = 0.0,
        mask: Mask | None = None,
    ) -> xr.Dataset:
        """Merge the observations of each field that are nearest to the same cell.

        Values, positions and times are averaged with weights 1/σ². With independent errors, the
        merged one is (Σ 1/σ²)^−½, so the analysis loses only the detail within a cell.

        Parameters
        ----------
        obs : xarray.Dataset
            A table. Rows that an analysis would leave out are dropped.
        window : float, str or timedelta, optional
            Merge times within bins of this length, such as ``"6h"``. By default only equal
            times are merged or, if the state has several, those nearest to the same one.
        vertical : float, optional
            Where levels differ from column to column, merge depths within bins of this many
            metres. By default only equal ones are.
        correlation : float, optional
            The correlation of errors within a cell. At 1, merging gains nothing.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.

        Returns
        -------
        xarray.Dataset
            A table in the state's units, with the ``count`` of each row. Columns that only ride
            along have the value of the first observation merged.

        Raises
        ------
        ValueError
            If `correlation` is not from 0 to 1, or the table does not fit the state.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> state = xr.DataArray([0.0, 0.0], {"x": [0, 1]}, "x", "temp")
        >>> obs = xda.observations("temp", [1, 2, 3, 6], error_std=1.0, x=[0, 0.1, 0.2, 0.3])
        >>> merged = state.da.superob(obs)
        >>> merged["value"].item(), merged["error_std"].item(), merged["count"].item()
        (3.0, 0.5, 4)
        """
        return superob(self._data, obs, window, vertical, correlation, mask)

    def thin(
        self,
        obs: xr.Dataset,
        distance: float | None = None,
        *,
        window: Duration | None = None,
        vertical: float | None = None,
        mask: Mask | None = None,
    ) -> xr.Dataset:
        """Keep the most accurate observation of each field in each cell, and drop the others.

        Parameters
        ----------
        obs : xarray.Dataset
            A table. Rows that an analysis would leave out are dropped.
        distance : float, optional
            No two that are kept on one level at one time are closer than this, in the units of a
            localization radius.
        window : float, str or timedelta, optional
            As for `superob`.
        vertical : float, optional
            As for `superob`.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.

        Returns
        -------
        xarray.Dataset
            The rows that are kept.

        Raises
        ------
        ValueError
            If `distance` is not above zero, or the table does not fit the state.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> state = xr.DataArray([0.0, 0.0], {"x": [0, 10]}, "x", "temp")
        >>> obs = xda.observations("temp", 1.0, error_std=1.0, x=[0, 1, 2, 3, 4, 5])
        >>> state.da.thin(obs, distance=2)["x"].values
        array([0, 2, 4])
        """
        return thin(self._data, obs, distance, window, vertical, mask)

    def ensemble(
        self, time: object = None, *, window: Duration = "45D", members: int | None = None
    ) -> Labelled:
        """Make a prior of this record: a date's normal, plus past anomalies from that season.

        Where the record has a gap, that member gets the normal. The other members' anomalies are
        scaled up, so that the variance stays the same. A cell with gaps in over half of the members
        is NaN, like land. For many dates, cycle with `xda.models.Climatology`.

        Parameters
        ----------
        time : str or date, optional
            The date, which need not lie in the record. A record without seasons needs none.
        window : float, str or timedelta, optional
            How far from the date's time of year a member may come. The default takes three months.
        members : int, optional
            How many, evenly spread over the record. By default all, up to 200.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            An ensemble along ``member``, at that time. It is lazy if the record is.

        Raises
        ------
        ValueError
            If the record is not one state along time, or has too few times in some season.
        TypeError
            If the record has seasons and no `time` is given.

        Examples
        --------
        >>> import numpy as np, pandas as pd, xarray as xr, xda
        >>> months = pd.date_range("2000", periods=120, freq="MS")
        >>> record = xr.DataArray(months.month + np.arange(120) // 12 % 2, {"time": months})
        >>> prior = record.astype(float).da.ensemble("2024-07")
        >>> prior.sizes["member"], float(prior.mean().round(6))
        (30, 7.5)
        """
        return Climatology(self._data, window=window, members=members).ensemble(time)

    def perturb(
        self,
        members: int | None = None,
        std: Amount | None = None,
        *,
        covariance: ModelLike | None = None,
        length_scale: float | None = None,
        vertical_scale: float | None = None,
        layer_correlation: float | None = None,
        time_scale: Duration | None = None,
        variables: Names | None = None,
        mask: Mask | None = None,
        rng: Seed | None = None,
    ) -> Labelled:
        """Make an ensemble by adding Gaussian noise to this state. It is lazy if the state is.

        Parameters
        ----------
        members : int, optional
            How many to make. Leave it out to perturb the members that there already are.
        std : float, xarray.DataArray or mapping, optional
            The noise's standard deviation: a number, a DataArray, or a mapping from the
            variables that get noise to those. The others get members that are all alike.
        covariance : Matern, str or mapping, optional
            In place of `std` and the scales, a covariance model for the noise: an `xda.Matern`,
            the ``covariance`` that an analysis fitted, or a mapping from variables to those.
        length_scale, vertical_scale, layer_correlation : float, optional
            Make the noise smooth in space, as in `xda.random_fields`. By default it is white.
        time_scale : float, str or timedelta, optional
            Make the noise smooth along a time dimension too.
        variables : str or list of str, optional
            The names that get members. By default, all floating-point variables.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The ensemble, along ``member``.

        Raises
        ------
        ValueError
            If `members` is lacking, or is not the number that the state has, or a variable is no
            floating-point field.
        TypeError
            If neither `std` nor `covariance` is given.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> state = xr.DataArray([10.0, 20.0], {"x": [0, 1]}, "x", "temp")
        >>> ensemble = state.da.perturb(members=5000, std=2.0, rng=0)
        >>> ensemble.dims, round(float(ensemble.da.spread()), 1)
        (('member', 'x'), 2.0)
        """
        scales = Scales(length_scale, vertical_scale, layer_correlation, time_scale)
        return perturb(
            self._data,
            members,
            std,
            variables=variables,
            mask=mask,
            rng=rng,
            scales=scales,
            covariance=covariance,
        )

    def recenter(
        self,
        control: Labelled | xr.DataTree,
        *,
        variables: Names | None = None,
        mask: Mask | None = None,
    ) -> Labelled:
        """The same anomalies about another mean. It is lazy if the ensemble is.

        Land and fixed variables stay as they are. A value that would pass its variable's bounds
        stops at them, and there the mean is not the control's.

        Parameters
        ----------
        control : xarray.Dataset, xarray.DataArray or xarray.DataTree
            The new mean: one state on the ensemble's grid. It is matched by its labels, and
            converted to the ensemble's units.
        variables : str or list of str, optional
            The names to move, with their other time levels. By default, all that an analysis
            would update, with a warning for any that the control lacks.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The ensemble, with its own labels, time and precision.

        Raises
        ------
        ValueError
            If there are no members, or the control has several, or is on another grid, or has
            none of the variables.
        TypeError
            If `control` is not labelled.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> ensemble = xr.DataArray([[1.0, 5.0], [3.0, 9.0]], dims=("member", "x"), name="temp")
        >>> ensemble.da.recenter(xr.DataArray([10.0, 20.0], dims="x")).values
        array([[ 9., 18.],
               [11., 22.]])
        """
        moved, names = recenter(self._data, control, variables=variables, mask=mask)
        if isinstance(moved, xr.DataArray):
            return moved
        return with_derived(self._state.dataset, moved, names, mask)

    @property
    def plot(self) -> Plots:
        """Plots. Call it for the usual one, or choose, as in ``run.da.plot.hovmoller(truth)``."""
        return Plots(self._given)
