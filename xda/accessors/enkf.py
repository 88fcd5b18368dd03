"""The `.enkf` accessor."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.base import Accessor
from xda.analysis.inflation import InflationLike
from xda.analysis.methods import Method
from xda.analysis.options.errors import CorrelatedErrors, Moderated, ObservationBias
from xda.analysis.options.static import StaticLike
from xda.analysis.settings import BoundsLike, LocalizationLike, Settings
from xda.cycling.schemes.gradual.options import Gradual, parse_update
from xda.files import PathLike
from xda.forecasting.failures import Replace
from xda.forecasting.forecaster import ModelFunction
from xda.grids.fields import Mask, Names
from xda.grids.state import Labelled
from xda.kernels.random import Seed
from xda.obs_tools.folds import Withheld, chosen, deal
from xda.obs_tools.validation import Validation, validate
from xda.observing.operators import Operators
from xda.observing.table import Table
from xda.perturbing.model_error import ModelError
from xda.perturbing.sampling import Amount


class EnkfAccessor(Accessor):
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
        rng: Seed | None = None,
    ) -> Labelled:
        """Update the ensemble with observations.

        Parameters
        ----------
        obs
            A table from `xda.observations`.
        method
            ``"etkf"``, ``"denkf"``, ``"stochastic"``, ``"eakf"``, ``"ensrf"``,
            ``"continuous"``, ``"enkf-n"``, ``"getkf"``, ``"rank_histogram"``, ``"lnetf"`` or
            ``"lknetf"``; the method's dataclass with its options; or an `xda.Method` of your own.
        localization
            The distance beyond which an observation has no effect, in km on longitude and
            latitude, or an `xda.Localization`. None is a global analysis. ``"auto"`` chooses
            the radius from the observations, and gives it as ``localization_radius``.
        inflation
            A factor on the prior anomalies; `xda.RTPS`, `xda.RTPP`, `xda.PosteriorInflation` or
            `xda.AdditiveInflation`; or a list of them. In a run, also `xda.ForecastInflation`.
            ``"auto"`` is a factor that follows from the innovations, given as ``inflation_factor``.
        operator
            ``f(ensemble, obs) -> DataArray(member, obs)``, which predicts the observations from
            the inflated members, each by itself; or a mapping from fields to such functions, each
            of which gets its field's rows. The other fields are interpolated.
        variables
            The names to update. By default, every floating-point variable with members.
        bounds
            ``{name: (lower, upper)}``. Each limit is a number, a DataArray or None.
        mask
            A DataArray that is true where the state is real, or a mapping from variables to
            such arrays. NaN in every member is land without it.
        outliers
            Leave out observations whose innovation exceeds this many times √(spread² + error²).
            `xda.Moderated` widens their errors instead.
        error_covariance
            `xda.CorrelatedErrors` or, for a global analysis, the full (obs, obs) covariance of the
            errors, in place of ``error_std``.
        obs_bias
            An `xda.ObservationBias`, to estimate and allow for a bias of each group of rows.
        static
            Past states along ``member``, or an `xda.Static` of them, whose covariance is blended
            with the ensemble's. The prior may then be one state with no members.
        anamorphosis
            The variables to analyse as probits of their ranks. They keep to `bounds` without
            clipping, and members that lie on a bound may stay there.
        rng
            A seed or a `numpy.random.Generator`, for the options that draw random numbers.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The posterior ensemble, labelled like the prior. Land, and points with no observation
            in reach, are returned bit for bit.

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
        from xda.analysis.analyze import analyze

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
            rng=rng,
        )
        return analyze(self._data, obs, settings)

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
        **analysis: object,
    ) -> xr.DataTree:
        """Run the filter: forecast to each time, analyse there, and go on.

        The run starts at the ensemble's ``time``. If the ensemble is on dask, so is the work.

        Parameters
        ----------
        model
            ``model(state, start, stop) -> state``, for all members or a chunk of them. If it has
            a ``dt``, it is stopped only on whole steps. If it takes ``rng``, it is called member
            by member, each with its own generator.
        obs
            A table with a ``time`` column.
        update
            ``"mollified"``, ``"iau"`` or ``"nudging"`` spread each analysis over a window of
            time, and `xda.Mollified`, `xda.IAU` and `xda.Nudging` have their options. The group
            ``forecast`` then holds the start of each window, and ``analysis`` its end.
        times
            When to analyse. By default, whenever there are observations. Each analysis takes
            those since the one before, each compared with the forecast at its own time.
        model_error
            The variance of noise that each member gets in each cycle, or an `xda.ModelError`.
        bias
            Estimate the model's bias, and take it off each forecast. This is the share of each
            increment that is put down to bias, such as 0.01. The estimate is the group ``bias``.
        keep
            ``"members"``, or ``"moments"`` for only each variable's mean and ``NAME_spread``.
        keep_steps
            Also keep every model step, or every so many, in the group ``trajectory``.
        store
            A path or an fsspec URL to stream the run to, as zarr.
        mode
            ``"w"`` replaces a store that exists.
        resume
            Continue the run in `store` from its last complete cycle, or start it if there is none.
        progress
            Whether to show a progress bar. By default, in terminals and notebooks.
        failures
            ``"replace"`` runs a member that crashes, hangs or blows up again, then redraws it from
            the others and lists it in the group ``failures``. `xda.Replace` has the options.
        **analysis
            The keywords of `analyze`.

        Returns
        -------
        xarray.DataTree
            The groups ``forecast`` and ``analysis``, with an entry for each analysis, and
            ``observations``. Some keywords add ``trajectory``, ``bias``, ``obs_bias``,
            ``tuning``, ``failures``, ``mask`` or ``checkpoint``. With `store`, it is lazy.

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
        return run_ensemble(self._data, model, obs, None, parse_update(update), keywords)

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
        smoother
            ``"enks"``: each analysis of the filter also updates the `lag` before it.
            ``"es"``: a free run through `lag` cycles, and one analysis of them all.
            ``"es-mda"``: the same window's start is updated `iterations` times (4), and the
            model run from it again. ``"ienks"``: each cycle's observations update the ensemble
            `lag` cycles earlier (1), by up to `iterations` Gauss-Newton steps (10).
        lag
            A number of cycles. By default the whole run, except for ``"ienks"``.
        model, obs, update, **keywords
            As for `cycle`. ``"enks"`` also takes ``update="iau"`` or ``"mollified"``.

        Returns
        -------
        xarray.DataTree
            A run with the further group ``smoothed``.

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
        return run_ensemble(self._data, model, obs, scheme, parse_update(update), keywords)

    def validate(
        self,
        obs: xr.Dataset,
        *,
        by: Hashable | None = None,
        folds: int = 5,
        withhold: Withheld | None = None,
        model: ModelFunction | None = None,
        **keywords: object,
    ) -> Validation:
        """Withhold some observations, analyse the others, and score on those that were withheld.

        Parameters
        ----------
        obs
            A table of all the observations.
        by
            What is withheld together: ``"station"``, the default, which is all rows at one place;
            ``"region"``; or all with one value of a column, such as ``"platform"``. A column called
            station or region comes first.
        folds
            The number of analyses. Each withholds other groups, so each row is scored once.
        withhold
            In place of those two, the rows to withhold from one analysis: true or false for each,
            or values of columns, as in ``{"platform": ["A", "B"]}`` or ``{"lat": slice(40, 45)}``.
        model
            Run `cycle` for each fold, and not `analyze`. Its forecast is then the prior. A withheld
            row between two of the run's `times` meets a linear interpolation of the two.
        **keywords
            Those of `analyze`, or of `cycle`.

        Returns
        -------
        xda.Validation
            The scores of the prior and the posterior, and the innovations' consistency.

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
        if model is None:
            return validate(self._data, table, numbers, self.analyze, keywords)
        if keywords.get("store") is not None and numbers.max() > 0:
            raise ValueError("One store cannot hold a run for each fold. Give withhold=, or none.")
        if keywords.get("times") is None and "time" in table.columns:
            # A time whose rows are all withheld must have an entry too.
            times = table.column("time")[table.present]
            keywords["times"] = np.unique(times[pd.notna(times)])
        return validate(self._data, table, numbers, partial(self.cycle, model), keywords)
