"""The `.kalman` accessor."""

from __future__ import annotations

from typing import Any, cast

import xarray as xr

from xda.accessors.base import Accessor
from xda.analysis.settings import KEYWORDS, Settings
from xda.covariances.parsing import ModelLike, parse_models
from xda.forecasting.forecaster import ModelFunction
from xda.grids.state import Labelled
from xda.kalman.methods import KalmanMethod, parse_kalman_method
from xda.keywords import require_known
from xda.perturbing.sampling import Amount
from xda.reconstructing.calendar import Frequency


class KalmanAccessor(Accessor):
    """Kalman filters for one state, with an explicit covariance."""

    def analyze(
        self,
        obs: xr.Dataset,
        *,
        covariance: Amount | ModelLike | None = None,
        method: str | KalmanMethod = "ekf",
        members: int | None = None,
        **analysis: Any,
    ) -> Labelled:
        """Update the state with observations.

        With a covariance model, or with ``covariance="auto"``, this is optimal interpolation on a
        grid of any size. The result is then lazy if the state is.

        Parameters
        ----------
        obs : xarray.Dataset
            A table from `xda.observations`.
        covariance : Matern, str, float, mapping, array_like or an ensemble, optional
            The covariance of the state's error, as a model or as numbers.

            A model is an `xda.Matern` or a sum of them, or ``"auto"`` to fit one to the
            innovations. It serves each observed variable by itself, and a mapping gives each
            variable its own. The ``covariance`` of an earlier result gives its fitted models.

            Numbers are a variance; a mapping from variables to variances, each a number or a
            DataArray; a matrix over the uncertain variables, flattened one by one, each in C
            order; or an ensemble, whose sample covariance is taken.
        method : str, FullKF or IteratedKF, optional
            As for `cycle`. Here they differ only in rank, and in that ``"3dvar"`` and
            ``"iterated"`` linearise a nonlinear operator anew until they converge.
        members : int, optional
            With a covariance model, draw so many members from the posterior. `rng` seeds them.
        **analysis : dict
            The keywords of `.enkf.analyze`, but for `localization`. Inflation is a factor on the
            standard deviations. `variables` names those that are uncertain. A covariance model
            takes no `operator` and no `error_covariance`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The analysis. Each variable's standard deviation is beside it as ``NAME_spread``,
            where `.da.spread` finds it. With `members`, the result is an ensemble instead. With
            ``"auto"``, the coordinate ``covariance`` holds the fitted model as text.

        Raises
        ------
        ValueError
            If `covariance` does not fit the state or the memory, or a keyword needs an ensemble,
            or there are too few observations for ``"auto"``. The table is checked as in
            `.enkf.analyze`.
        TypeError
            If `covariance` is not given, or a keyword is unknown.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> state = xr.Dataset({"temp": 10.0})
        >>> obs = xda.observations("temp", 15.0, error_std=1.0)
        >>> analysis = state.kalman.analyze(obs, covariance=4.0)
        >>> round(float(analysis["temp"]), 6), round(float(analysis["temp_spread"]) ** 2, 6)
        (14.0, 0.8)

        A map from 60 stations, with a covariance that is fitted to them:

        >>> import numpy as np
        >>> guess = xr.DataArray(np.zeros(101), {"x": np.arange(101.0)}, "x", "temp")
        >>> x = np.linspace(0, 100, 60)
        >>> obs = xda.observations("temp", 5 + np.sin(x / 10), error_std=0.05, x=x)
        >>> analysis = guess.kalman.analyze(obs, covariance="auto")
        >>> round(float(analysis.sel(x=16)), 1), analysis["covariance"].item()[:10]
        (6.0, 'Matern(std')
        """
        from xda.kalman.analysis import analyze
        from xda.kalman.mapping.analysis import analyze as analyze_by_model

        require_known(analysis, ["covariance", "members", *KEYWORDS])
        settings, kind = Settings.parse(**analysis), parse_kalman_method(method)
        if (choices := parse_models(covariance)) is not None:
            if getattr(kind, "rank", None) is not None:
                raise ValueError("A covariance model needs no reduced rank. Leave out method=.")
            return analyze_by_model(self._prior_for(obs), obs, choices, settings, members)
        if members is not None:
            raise ValueError(
                "members= draws from the posterior of a covariance model. Give covariance= an "
                "xda.Matern or 'auto', or leave out members=."
            )
        return analyze(self._prior_for(obs), obs, cast(Amount, covariance), kind, settings)

    def reconstruct(
        self,
        obs: xr.Dataset,
        *,
        covariance: ModelLike = "auto",
        freq: Frequency | None = None,
        **analysis: Any,
    ) -> xr.Dataset:
        """Map a record of observations, with one independent analysis of this state for each time.

        Parameters
        ----------
        obs : xarray.Dataset
            A table with a ``time`` column.
        covariance : Matern, str or mapping, optional
            A covariance model, as for `analyze`. ``"auto"`` fits one model to all times together,
            so each time may have few observations.
        freq : str or float, optional
            The periods to analyse, as in `.enkf.reconstruct`, such as ``"MS"`` for months. By
            default there is one analysis for each time that the table has.
        **analysis : dict
            The other keywords that `analyze` takes with a covariance model, but for `members`.

        Returns
        -------
        xarray.Dataset
            A lazy product along ``time``, with each variable and its ``NAME_spread``. A time with
            no observations is the first guess plus the model's mean. With ``"auto"``, the
            coordinate ``covariance`` holds the fitted model as text.

        Raises
        ------
        ValueError
            As for `analyze`. Also if the state has several times, or the table has none.
        TypeError
            If `covariance` is no model, or a keyword is unknown.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xda
        >>> guess = xr.DataArray(np.zeros(3), {"x": [0.0, 100.0, 200.0]}, "x", "temp")
        >>> obs = xda.observations("temp", [2.0, 4.0], error_std=1.0, x=0.0, time=[2001, 2002])
        >>> product = guess.kalman.reconstruct(obs, covariance=xda.Matern(1.0, 100))
        >>> product["temp"].sel(x=0).values.round(6)
        array([1., 2.])
        """
        from xda.kalman.mapping.reconstruct import reconstruct

        require_known(analysis, ["covariance", "freq", *(k for k in KEYWORDS if k != "method")])
        if (choices := parse_models(covariance)) is None:
            raise TypeError(
                ".kalman.reconstruct takes an xda.Matern or 'auto' as covariance=. For the "
                "covariance of an ensemble, use .enkf.reconstruct."
            )
        return reconstruct(self._prior_for(obs), obs, choices, freq, Settings.parse(**analysis))

    def cycle(
        self,
        model: ModelFunction,
        obs: xr.Dataset,
        *,
        covariance: Amount | ModelLike | None = None,
        method: str | KalmanMethod = "ekf",
        **keywords: object,
    ) -> xr.DataTree:
        """Run the filter.

        Parameters
        ----------
        model : callable
            As for `.enkf.cycle`. If it has ``tangent(state, perturbations, start, stop)``, that
            carries the covariance. Otherwise all directions go through it as one ensemble.
        obs : xarray.Dataset
            A table with a ``time`` column.
        covariance : Matern, str, float, mapping, array_like or an ensemble, optional
            As for `analyze`: at the start or, with ``"oi"`` and ``"3dvar"``, at every analysis.
            A covariance model needs ``method="oi"``. ``"auto"`` is fitted anew at every analysis
            that has enough observations, and the run's group ``covariance`` tells each model.
        method : str, FullKF or IteratedKF, optional
            ``"ekf"``, ``"full"``, ``"iterated"``, ``"oi"`` or ``"3dvar"``; `xda.FullKF` for a
            reduced rank; or `xda.IteratedKF`.
        **keywords : dict
            The keywords of `.enkf.cycle`, but for `update`, `keep` and `localization`. `inflation`
            is a factor or an `xda.PosteriorInflation`. `model_error` is a covariance for each
            cycle, in any form that `covariance` takes but a model.

        Returns
        -------
        xarray.DataTree
            A run, whose groups hold each variable and its ``NAME_spread``.

        Raises
        ------
        ValueError
            As for `analyze`. Also if ``"oi"`` or ``"3dvar"`` is given model error.
        TypeError
            If `covariance` is not given, or a keyword is unknown.
        FileExistsError
            If `store` exists and is neither resumed nor replaced, or another run is writing it.
        xda.models.ModelFailure
            If the model crashes, or its values stop being finite.

        Examples
        --------
        >>> import numpy as np, xda
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), 0.05 * np.arange(201))
        >>> obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
        >>> guess = model.initial_state(rng=2)
        >>> run = guess.kalman.cycle(model, obs, covariance=26.0, inflation=1.05)
        >>> bool(run["analysis"].da.rmse(truth)["state"] < 0.4)
        True
        """
        from xda.kalman.run import run_kalman
        from xda.kalman.schemes import KalmanFilter

        kind = parse_kalman_method(method)
        return run_kalman(
            self._prior_for(obs),
            model,
            obs,
            KalmanFilter(),
            keywords,
            covariance=covariance,
            method=kind,
        )

    def smooth(
        self,
        model: ModelFunction,
        obs: xr.Dataset,
        *,
        covariance: Amount | None = None,
        method: str | KalmanMethod = "ekf",
        smoother: str = "rts",
        lag: int | None = None,
        iterations: int | None = None,
        **keywords: object,
    ) -> xr.DataTree:
        """Run a smoother, whose estimates draw on later observations too.

        Parameters
        ----------
        model : callable
            As for `cycle`.
        obs : xarray.Dataset
            A table with a ``time`` column.
        covariance : float, mapping, array_like or an ensemble, optional
            As for `analyze`, but not a covariance model.
        method : str, FullKF or IteratedKF, optional
            As for `cycle`.
        smoother : {"rts", "iterated"}, optional
            ``"rts"``: the filter, with a pass backwards over the `lag` cycles after each time.
            ``"iterated"``: each `lag` cycles are filtered and smoothed, and then again
            `iterations` times (1) with the model linearised about the smoothed path.
        lag : int, optional
            A number of cycles. By default, the whole run.
        iterations : int, optional
            For ``"iterated"``.
        **keywords : dict
            The other keywords of `cycle`.

        Returns
        -------
        xarray.DataTree
            A run with the further group ``smoothed``.

        Raises
        ------
        ValueError
            If the method is ``"oi"`` or ``"3dvar"``, or the covariances within the lag do not fit
            the memory. All else is as for `cycle`.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> state = xr.Dataset({"temp": 0.0}, {"time": 0.0})
        >>> obs = xda.observations("temp", [3.0, 6.0], error_std=1.0, time=[1.0, 2.0])
        >>> run = state.kalman.smooth(lambda state, start, stop: state, obs, covariance=1.0)
        >>> run["smoothed"]["temp"].values.round(6)
        array([3., 3.])
        """
        from xda.cycling.schemes.filter import parse_smoother
        from xda.kalman.run import run_kalman
        from xda.kalman.schemes import SMOOTHERS

        scheme = parse_smoother(SMOOTHERS, smoother, lag, iterations)
        kind = parse_kalman_method(method)
        return run_kalman(
            self._prior_for(obs), model, obs, scheme, keywords, covariance=covariance, method=kind
        )
