"""The `.enkf` accessor."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.reconstruct import Reconstructions
from xda.analysis.inflation import InflationLike
from xda.analysis.methods import Method
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.static import StaticLike
from xda.analysis.options.transforms import TransformLike
from xda.analysis.settings import BoundsLike, LocalizationLike, Settings
from xda.cycling.schemes.gradual.options import Gradual, parse_update
from xda.files import PathLike
from xda.forecasting.failures import Replace
from xda.forecasting.forecaster import ModelFunction
from xda.grids.fields import Mask, Names
from xda.grids.state import Labelled
from xda.kernels.random import Seed
from xda.obs_tools.validation import Validation, Withheld, chosen, deal, validate
from xda.observing.operators import Operators
from xda.observing.quantities.ground import Terrain
from xda.observing.table import Table
from xda.perturbing.model_error import ModelError
from xda.perturbing.sampling import Amount


class EnkfAccessor(Reconstructions):
    """Ensemble Kalman filters, for data with a ``member`` dimension."""

    def analyze(
        self,
        obs: xr.Dataset,
        *,
        method: str | Method = "etkf",
        localization: LocalizationLike = None,
        inflation: InflationLike = None,
        operator: Operators | None = None,
        variables: Names | None = None,
        bounds: BoundsLike = None,
        mask: Mask | None = None,
        outliers: float | Moderated | None = None,
        error_covariance: ArrayLike | CorrelatedErrors | None = None,
        obs_bias: ObservationBias | None = None,
        static: StaticLike = None,
        anamorphosis: Names | None = None,
        terrain: float | Terrain | None = None,
        stable: bool = False,
        max_increment: Mapping[Hashable, float] | None = None,
        transform: TransformLike = None,
        predicted: xr.DataArray | ArrayLike | None = None,
        skip_gaps: bool | Names = False,
        rng: Seed | None = None,
    ) -> Labelled:
        """Update the ensemble with observations.

        Parameters
        ----------
        obs : xarray.Dataset
            A table from `xda.observations`.
        method : str or Method, optional
            ``"etkf"``, ``"denkf"``, ``"stochastic"``, ``"eakf"``, ``"ensrf"``,
            ``"continuous"``, ``"enkf-n"``, ``"getkf"``, ``"rank_histogram"``, ``"lnetf"`` or
            ``"lknetf"``; the method's dataclass with its options; or an `xda.Method` of your own.
        localization : float, mapping, "auto" or Localization, optional
            The distance beyond which an observation has no effect, in km on longitude and
            latitude, or an `xda.Localization`. None is a global analysis. ``"auto"`` chooses
            the radius from the observations, and gives it as ``localization_radius``.
        inflation : float, "auto", an inflation or a list of them, optional
            A factor on the prior anomalies; `xda.RTPS`, `xda.RTPP`, `xda.PosteriorInflation` or
            `xda.AdditiveInflation`; or a list of them. In a run, also `xda.ForecastInflation`.
            ``"auto"`` is a factor that follows from the innovations, given as ``inflation_factor``.
        operator : callable or mapping of callables, optional
            ``f(ensemble, obs) -> DataArray(member, obs)``, which predicts the observations from
            the inflated members, each by itself; or a mapping from fields to such functions, each
            of which gets its field's rows. The other fields are interpolated.
        variables : str or list of str, optional
            The names to update. By default, every floating-point variable with members.
        bounds : mapping or tuple, optional
            ``{name: (lower, upper)}``. Each limit is a number, a DataArray or None.
        mask : xarray.DataArray or mapping of them, optional
            A DataArray that is true where the state is real, or a mapping from variables to
            such arrays. NaN in every member is land without it.
        outliers : float or Moderated, optional
            Leave out observations whose innovation exceeds this many times √(spread² + error²).
            `xda.Moderated` widens their errors instead.
        error_covariance : CorrelatedErrors or array_like, optional
            `xda.CorrelatedErrors` or, for a global analysis, the full (obs, obs) covariance of the
            errors, in place of ``error_std``.
        obs_bias : ObservationBias, optional
            An `xda.ObservationBias`, to estimate and allow for a bias of each group of rows.
        static : xarray.Dataset, xarray.DataArray or Static, optional
            Past states along ``member``, or an `xda.Static` of them, whose covariance is blended
            with the ensemble's. The prior may then be one state with no members.
        anamorphosis : str or list of str, optional
            The variables to analyse as probits of their ranks. They keep to `bounds` without
            clipping, and members that lie on a bound may stay there.
        terrain : float, Terrain or False, optional
            For observations with a ``station_height``: the most metres that a station may be above
            or below the model's ground, by default 500, or an `xda.Terrain`. Temperature and
            pressure are moved to the station's height. False ignores the heights.
        stable : bool, optional
            Whether to mix the layers of the sea that the analysis has made statically unstable.
            That keeps each column's heat and salt.
        max_increment : mapping, optional
            For some variables, the most that a member may change, in their own units. Where one
            would change more, the increments of all members in that cell shrink alike.
        transform : mapping, optional
            For variables and observed fields, the function of them that is analysed: ``"log"``,
            ``"logit"`` between their `bounds`, or a pair of a function and its inverse. The
            observations' values and errors are still given in their own units.
        predicted : xarray.DataArray or array_like, optional
            What each member predicts for each observation, as (member, obs), from model runs that
            were made elsewhere. Nothing is then interpolated, and a field may have any name.
        skip_gaps : bool, str or list of str, optional
            The variables, or True for all, in which a cell that is NaN in only some members is
            left alone, as a snow layer that only some have. By default such a cell is an error.
        rng : int or numpy.random.Generator, optional
            The seed, for the options that draw random numbers.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The posterior ensemble, labelled like the prior. Land, and points with no observation
            in reach, are returned bit for bit.

        Raises
        ------
        ValueError
            If there are no members, the table lacks a column or a position, a field is not in the
            state, units do not convert, or two keywords exclude each other. Also if some members
            alone are NaN or infinite, which on dask is found at compute time.
        TypeError
            If a keyword is unknown, or of the wrong kind.

        Warns
        -----
        xda.XdaWarning
            Once, with counts, if observations were left out. `.da.innovations` tells which.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[9.0], [10.0], [11.0]], {"x": [0]}, ("member", "x"), "temp")
        >>> obs = xda.observations("temp", 12.0, error_std=1.0, x=0)
        >>> prior.enkf.analyze(obs).mean("member").values.round(6)
        array([11.])
        """
        from xda.execution.analyze import analyze

        settings = Settings.parse(
            method=method,
            localization=localization,
            inflation=inflation,
            operator=operator,
            variables=variables,
            bounds=bounds,
            mask=mask,
            outliers=outliers,
            error_covariance=error_covariance,
            obs_bias=obs_bias,
            static=static,
            anamorphosis=anamorphosis,
            terrain=terrain,
            stable=stable,
            max_increment=max_increment,
            transform=transform,
            predicted=predicted,
            skip_gaps=skip_gaps,
            rng=rng,
        )
        return analyze(self._prior_for(obs), obs, settings)

    def cycle(
        self,
        model: ModelFunction,
        obs: xr.Dataset,
        *,
        update: str | Gradual = "instantaneous",
        times: ArrayLike | None = None,
        model_error: ModelError | Amount | None = None,
        bias: float | None = None,
        keep: str = "members",
        keep_steps: bool | int = False,
        store: PathLike | None = None,
        mode: str = "w-",
        resume: bool = False,
        progress: bool | None = None,
        failures: str | Replace = "raise",
        storage_options: Mapping[str, Any] | None = None,
        forcing: Labelled | None = None,
        **analysis: object,
    ) -> xr.DataTree:
        """Run the filter: forecast to each time, analyse there, and go on.

        The run starts at the ensemble's ``time``. If the ensemble is on dask, so is the work.

        Parameters
        ----------
        model : callable
            ``model(state, start, stop) -> state``, for all members or a chunk of them. If it has
            a ``dt``, it is stopped only on whole steps. If it takes ``rng``, it is called member
            by member, each with its own generator.
        obs : xarray.Dataset
            A table with a ``time`` column.
        update : str, Mollified, IAU or Nudging, optional
            ``"mollified"``, ``"iau"`` or ``"nudging"`` spread each analysis over a window of
            time, and `xda.Mollified`, `xda.IAU` and `xda.Nudging` have their options. The group
            ``forecast`` then holds the start of each window, and ``analysis`` its end.
        times : array_like, optional
            When to analyse. By default, whenever there are observations. Each analysis takes
            those since the one before, each compared with the forecast at its own time.
        model_error : float, mapping, array_like or ModelError, optional
            The variance of noise that each member gets in each cycle, or an `xda.ModelError`.
        bias : float, optional
            Estimate the model's bias, and take it off each forecast. This is the share of each
            increment that is put down to bias, such as 0.01. The estimate is the group ``bias``.
        keep : {"members", "moments"}, optional
            ``"members"``, or ``"moments"`` for only each variable's mean and ``NAME_spread``.
        keep_steps : bool or int, optional
            Also keep every model step, or every so many, in the group ``trajectory``.
        store : str or path-like, optional
            A path or an fsspec URL to stream the run to, as zarr.
        mode : {"w-", "w"}, optional
            ``"w"`` replaces a store that exists.
        resume : bool, optional
            Continue the run in `store` from its last complete cycle, or start it if there is none.
        progress : bool, optional
            Whether to show a progress bar. By default, in terminals and notebooks.
        failures : {"raise", "replace"} or Replace, optional
            ``"replace"`` runs a member that crashes, hangs or blows up again, then redraws it from
            the others and lists it in the group ``failures``. `xda.Replace` has the options.
        storage_options : mapping, optional
            For the file system of a `store` that is a URL: credentials, say, or ``endpoint_url``.
        forcing : xarray.Dataset or xarray.DataArray, optional
            Each member's own forcing for the whole run, as `xda.perturb_forcing` makes it. The
            model's keyword ``forcing`` gets the part of the members that it is advancing, at all
            times, and selects the times that it needs.
        **analysis : dict
            The keywords of `analyze`.

        Returns
        -------
        xarray.DataTree
            The groups ``forecast`` and ``analysis``, with an entry for each analysis, and
            ``observations``. Some keywords add ``trajectory``, ``bias``, ``obs_bias``,
            ``tuning``, ``failures``, ``mask`` or ``checkpoint``. With `store`, it is lazy.

        Raises
        ------
        ValueError
            As for `analyze`. Also if the ensemble or the table has no time, or the settings are not
            those of the run that is resumed.
        TypeError
            If a keyword is unknown, or of the wrong kind.
        FileExistsError
            If `store` exists and is neither resumed nor replaced, or another run is writing it.
        xda.models.ModelFailure
            If a member crashes or stops being finite, and is not replaced.

        Warns
        -----
        xda.XdaWarning
            If the innovations show that the filter has diverged, or observations were left out.

        Examples
        --------
        >>> import numpy as np, xda
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), 0.05 * np.arange(101))
        >>> obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
        >>> ensemble = truth.isel(time=0).da.perturb(members=24, std=1.0, rng=2)
        >>> run = ensemble.enkf.cycle(model, obs, inflation=1.02)
        >>> bool(run["analysis"].da.rmse(truth)["state"] < 0.4)
        True
        """
        from xda.cycling.ensemble import run_ensemble

        keywords: dict[str, object] = {"times": times, "model_error": model_error, "bias": bias}
        keywords |= {"keep_steps": keep_steps, "store": store, "mode": mode, "resume": resume}
        keywords |= {"keep": keep, "progress": progress, "failures": failures, **analysis}
        keywords |= {"storage_options": storage_options, "forcing": forcing}
        return run_ensemble(self._prior_for(obs), model, obs, None, parse_update(update), keywords)

    def smooth(
        self,
        model: ModelFunction,
        obs: xr.Dataset,
        *,
        smoother: str = "enks",
        lag: int | None = None,
        iterations: int | None = None,
        update: str | Gradual = "instantaneous",
        **keywords: object,
    ) -> xr.DataTree:
        """Run a smoother, whose estimates draw on later observations too.

        Parameters
        ----------
        model : callable
            As for `cycle`.
        obs : xarray.Dataset
            A table with a ``time`` column.
        smoother : {"enks", "es", "es-mda", "ienks"}, optional
            ``"enks"``: each analysis of the filter also updates the `lag` before it.
            ``"es"``: a free run through `lag` cycles, and one analysis of them all.
            ``"es-mda"``: the same window's start is updated `iterations` times (4), and the
            model run from it again. ``"ienks"``: each cycle's observations update the ensemble
            `lag` cycles earlier (1), by up to `iterations` Gauss-Newton steps (10).
        lag : int, optional
            A number of cycles. By default the whole run, except for ``"ienks"``.
        iterations : int, optional
            For ``"es-mda"`` and ``"ienks"``.
        update : str, Mollified or IAU, optional
            As for `cycle`. Only ``"enks"`` takes a gradual one.
        **keywords : dict
            The other keywords of `cycle`.

        Returns
        -------
        xarray.DataTree
            A run with the further group ``smoothed``.

        Raises
        ------
        ValueError
            If the smoother cannot work with one of the keywords. All else is as for `cycle`.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], {"time": 0.0}, "member", "temp")
        >>> obs = xda.observations("temp", [3.0, 6.0], error_std=1.0, time=[1.0, 2.0])
        >>> run = prior.enkf.smooth(lambda state, start, stop: state, obs)
        >>> run["smoothed"]["temp"].mean("member").values.round(6)
        array([3., 3.])
        """
        from xda.cycling.ensemble import SMOOTHERS, run_ensemble
        from xda.cycling.schemes.filter import parse_smoother

        scheme = parse_smoother(SMOOTHERS, smoother, lag, iterations)
        return run_ensemble(
            self._prior_for(obs), model, obs, scheme, parse_update(update), keywords
        )

    def calibrate(
        self,
        forward: Callable[..., Any],
        obs: xr.Dataset,
        *,
        smoother: str = "es-mda",
        iterations: int | str | Sequence[float] = 4,
        failures: str | Replace = "raise",
        scheduler: Any = None,
        workers: int | None = None,
        store: PathLike | None = None,
        mode: str = "w-",
        resume: bool = False,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool | None = None,
        **analysis: object,
    ) -> xr.DataTree:
        """Fit a model's parameters to observations, by running it for each member a few times.

        The data is the prior, such as `xda.parameters` draws. No clock and no state are needed.

        Parameters
        ----------
        forward : callable
            ``forward(parameters)`` gets one member, runs the model, and returns a value for each
            observation, in the table's order and units: a list, an array, a Series or a DataArray.
            If it takes ``rng``, each run gets its own generator.
        obs : xarray.Dataset
            A table from `xda.observations`. Its fields may have any names, and it needs positions
            only for a localization by distance.
        smoother : {"es-mda", "ies"}, optional
            ``"es-mda"`` takes in the observations in several small steps (Emerick and Reynolds
            2013). ``"ies"``, the iterative ensemble smoother, updates the prior again and again
            with a better linear model (Chen and Oliver 2013).
        iterations : int, "auto" or sequence of float, optional
            The number of updates. Each member runs once more than that. For ``"es-mda"``,
            ``"auto"`` adapts the steps to the misfit, and a list gives each step's factor on the
            error variances. ``"ies"`` stops earlier if it has converged.
        failures : {"raise", "replace"} or Replace, optional
            ``"replace"`` runs a member that crashes or gives NaN again, and then redraws it from
            the others. `xda.Replace` has the options.
        scheduler : {"threads", "processes"} or distributed.Client, optional
            Where the members run side by side. By default they run on dask's cluster or scheduler
            if you have set one, and otherwise one after the other.
        workers : int, optional
            How many threads or processes to use. By default, one for each core. Given alone, it
            means threads.
        store : str or path-like, optional
            A path or an fsspec URL to write each iteration to, as zarr. `xda.open_run` opens it.
        mode : {"w-", "w"}, optional
            ``"w"`` replaces a store that exists.
        resume : bool, optional
            Go on from the last complete iteration in `store`, or start if there is none. The
            result is that of an unbroken calibration, bit for bit.
        storage_options : mapping, optional
            For the file system of a `store` that is a URL.
        progress : bool, optional
            Whether to show a progress bar. By default, in terminals and notebooks.
        **analysis : dict
            The keywords of `analyze`, such as `transform`, `bounds`, `localization` and `rng`.

        Returns
        -------
        xarray.DataTree
            The group ``parameters`` and the variables ``predicted`` and ``misfit``, along
            ``iteration`` (0 is the prior) and ``member``. The misfit is the mean of (misfit /
            error)², and about 1 for a good fit. ``weight`` is the share of the observations' weight
            in each update, and ``observations`` and ``failures`` are tables.

        Raises
        ------
        ValueError
            If the prior has no spread or does not suit its transform, `forward` returns the wrong
            shape, or the settings are not those of the calibration that is resumed.
        TypeError
            If a keyword is unknown, or `forward` is no function of one member.
        FileExistsError
            If `store` exists and is neither resumed nor replaced.
        xda.models.ModelFailure
            If a member's predictions are not finite, or more members fail than may be replaced.

        Warns
        -----
        xda.XdaWarning
            If the prior cannot reach the data, the fit stays poor, the spread collapses, a
            parameter piles on a bound, or members failed.

        Examples
        --------
        >>> import numpy as np, scipy.stats, xda
        >>> days = np.arange(1.0, 6.0)
        >>> obs = xda.observations("level", np.exp(-0.3 * days), error_std=0.02)
        >>> prior = xda.parameters({"rate": scipy.stats.lognorm(1.0)}, members=30, rng=0)
        >>> def forward(parameters):
        ...     return np.exp(-float(parameters["rate"]) * days)
        >>> fit = prior.enkf.calibrate(forward, obs, transform={"rate": "log"})
        >>> round(float(fit["parameters"]["rate"].isel(iteration=-1).mean()), 1)
        0.3
        """
        from xda.calibrating.loop import calibrate

        keywords: dict[str, object] = {"smoother": smoother, "iterations": iterations}
        keywords |= {"failures": failures, "scheduler": scheduler, "workers": workers}
        keywords |= {"store": store, "mode": mode, "resume": resume, "progress": progress}
        keywords |= {"storage_options": storage_options, **analysis}
        return calibrate(self._data, forward, obs, keywords)

    def weigh(self, obs: xr.Dataset, **analysis: object) -> xr.Dataset:
        """Weigh the members in each cell by their fit: the particle batch smoother.

        The data is a free run of an ensemble through a season, with its times. Each member's weight
        in a cell follows its likelihood of all observations in that cell (Margulis et al. 2015).
        No member is changed, so the estimates keep to any bounds and balances that all members do.

        Parameters
        ----------
        obs : xarray.Dataset
            A table from `xda.observations`. An observation belongs to the cell that its id names,
            or else to the nearest.
        **analysis : dict
            These keywords of `analyze`: `operator`, `predicted`, `variables`, `mask`, `outliers`,
            `terrain`, `skip_gaps`, and `transform` with its `bounds` for observed fields. With a
            radius as `localization`, observations weigh on the cells around them too.

        Returns
        -------
        xarray.Dataset
            ``weight``, along the members and the cells, which adds up to 1 in each cell;
            ``effective_size``, which is 1 / Σ weight²; and each variable's weighted mean, with its
            ``NAME_spread``. In a cell with no observation, all members have the same weight.

        Raises
        ------
        ValueError
            If the variables are on several grids, or the localization is more than a horizontal
            radius. All else is as for `analyze`.
        TypeError
            If a keyword is unknown, or of the wrong kind.

        Warns
        -----
        xda.XdaWarning
            If one member gets nearly all weight in most cells, or observations were left out.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> snow = xr.DataArray([1.0, 3.0, 9.0], dims="member", name="swe").expand_dims(x=[0, 1])
        >>> found = snow.enkf.weigh(xda.observations("swe", 2.0, error_std=1.0, x=0))
        >>> found["effective_size"].values.round(3), found["swe"].values.round(3)
        (array([2., 3.]), array([2.   , 4.333]))
        """
        from xda.execution.particles import weigh

        return weigh(self._prior_for(obs), obs, analysis)

    def validate(
        self,
        obs: xr.Dataset,
        *,
        by: Hashable | None = None,
        folds: int = 5,
        withhold: Withheld | None = None,
        model: ModelFunction | None = None,
        reconstruct: bool | None = None,
        **keywords: object,
    ) -> Validation:
        """Withhold some observations, analyse the others, and score on those that were withheld.

        Parameters
        ----------
        obs : xarray.Dataset
            A table of all the observations.
        by : str, optional
            What is withheld together: ``"station"``, the default, which is all rows at one place;
            ``"region"``; or all with one value of a column, such as ``"platform"``. A column called
            station or region comes first.
        folds : int, optional
            The number of analyses. Each withholds other groups, so each row is scored once.
        withhold : array_like of bool, or mapping, optional
            In place of those two, the rows to withhold from one analysis: true or false for each,
            or values of columns, as in ``{"platform": ["A", "B"]}`` or ``{"lat": slice(40, 45)}``.
        model : callable, optional
            Run `cycle` for each fold, and not `analyze`. Its forecast is then the prior. A withheld
            row between two of the run's `times` meets a linear interpolation of the two.
        reconstruct : bool, optional
            Run `reconstruct` for each fold, so that each time is analysed by itself. That is the
            default for a record with no members, and with ``freq=`` or ``draws=``.
        **keywords : dict
            The keywords of `analyze`, `cycle` or `reconstruct`.

        Returns
        -------
        xda.Validation
            The scores of the prior and the posterior, and the innovations' consistency.

        Raises
        ------
        ValueError
            If there are too few groups to withhold one, or `by` is no column. All else is as for
            `analyze` and `cycle`.
        TypeError
            If both `by` and `withhold` are given.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], dims="member", name="t").expand_dims(x=[0, 1])
        >>> obs = xda.observations("t", 2.0, error_std=1.0, x=[0, 1])
        >>> prior.enkf.validate(obs).scores()["rmse"].round(6).tolist()
        [2.0, 1.0]
        """
        table = Table(obs)
        if withhold is None:
            numbers = deal(table, "station" if by is None else by, folds)
        elif by is None:
            numbers = chosen(table, withhold)
        else:
            raise TypeError("withhold= names the rows itself. Give that or by=, and not both.")
        if self._validates_reconstruction(reconstruct, model, keywords):
            return self._validate_reconstruction(table, numbers, keywords)
        if model is None:
            return validate(self._data, table, numbers, self.analyze, keywords)
        if keywords.get("store") is not None and numbers.max() > 0:
            raise ValueError("One store cannot hold a run for each fold. Give withhold=, or none.")
        if keywords.get("times") is None and "time" in table.columns:
            # A time whose rows are all withheld must have an entry too.
            times = table.column("time")[table.present]
            keywords["times"] = np.unique(times[pd.notna(times)])
        return validate(self._data, table, numbers, partial(self.cycle, model), keywords)
