"""The part of the `.da` accessor that works on runs and archives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.impact import Impact
from xda.analysis.settings import Settings
from xda.archive.cycles import selected_cycles
from xda.diagnostics import runs
from xda.diagnostics.description import RunDescription
from xda.diagnostics.grouping import GroupBy
from xda.diagnostics.report import Report, report
from xda.diagnostics.scores import Truth
from xda.forecasting.forecaster import ModelFunction
from xda.grids.fields import Mask, Names
from xda.grids.state import Labelled, State, as_given
from xda.inspecting.inspection import Inspection
from xda.kernels.random import Seed, Streams
from xda.keywords import choose
from xda.messages import warn
from xda.observing.operators import Operators
from xda.observing.quantities.ground import Terrain
from xda.perturbing.model_error import ModelError, parse_model_error
from xda.perturbing.sampling import Amount
from xda.run_names import BIAS, OF_ARRAY


class Archives(Impact):
    """The part of `.da` that verifies, explains, forecasts and reports."""

    def _overview(self) -> Inspection:
        raise NotImplementedError

    def _run_description(self) -> RunDescription | None:
        return (
            RunDescription.of(self._given, self._overview()) if runs.is_run(self._given) else None
        )

    def verify(
        self,
        truth: Truth | None = None,
        *,
        by: GroupBy = None,
        metrics: Names | None = None,
        weights: xr.DataArray | None = None,
        climatology: Labelled | None = None,
        interval: float = 0.9,
        operator: Operators | None = None,
        mask: Mask | None = None,
        terrain: float | Terrain | None = None,
    ) -> xr.Dataset:
        """Score an ensemble, a product, a run or a forecast archive, in groups of any kind.

        A run needs no truth. Its forecasts are then scored against the observations that it went
        on to assimilate. Against a truth, a run is scored by its best estimate.
        ``by="estimate"`` gives the forecast and the analysis side by side. ``.da.plot()`` draws
        the result.

        Parameters
        ----------
        truth : xarray.Dataset, xarray.DataArray or float, optional
            The true state, or a table of observations.
        by : str, mapping, xarray.DataArray or list of them, optional
            The groups: a column or a coordinate, such as ``"platform"`` or
            ``"prediction_timedelta"``; a part of a date, such as ``"time.month"``; ``"site"``,
            which is each place if no column has that name; the edges of bins, as in
            ``{"depth": [0, 50, 200]}``; or an array of labels on the grid, such as regions.
        metrics : str or list of str, optional
            Any of ``"rmse"``, ``"bias"``, ``"mae"``, ``"correlation"``,
            ``"anomaly_correlation"``, ``"crps"``, ``"spread"``, ``"chi_squared"``, ``"coverage"``,
            ``"efficiency"`` (or ``"ce"`` or ``"nse"``) and ``"kge"``. By default all that apply,
            and the anomaly correlation only if there is a `climatology`.
        weights : xarray.DataArray, optional
            Weights of the cells, such as their areas, or of the observations.
        climatology : xarray.Dataset or xarray.DataArray, optional
            The normal state for the anomaly correlation, which may run along ``month``,
            ``dayofyear``, ``season`` or ``hour``. By default it is the mean of the truth at each
            place: for each calendar month, if the times cover two years.
        interval : float, optional
            The probability of the central Gaussian interval whose ``coverage`` is counted.
        operator : callable or mapping of callables, optional
            For a table, as in `.enkf.analyze`.
        mask : xarray.DataArray or mapping of them, optional
            Likewise.
        terrain : float, Terrain or False, optional
            Likewise.

        Returns
        -------
        xarray.Dataset
            Each metric along ``field`` and the groups, with the counts ``offered`` and used,
            ``count``. The bias is the estimate minus the truth. Against a state on dask it is lazy.

        Raises
        ------
        ValueError
            If `by` or `metrics` names what is not there, or the truth does not match the data.
        TypeError
            If there is no truth, and the data is neither a run nor a table of innovations.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> ensemble = xr.DataArray([[0.0, 2.0], [2.0, 4.0]], {"x": [0, 1]}, ("member", "x"), "t")
        >>> obs = xda.observations("t", [1.0, 2, 6], error_std=1, x=[0, 0, 1], ship=["A", "A", "B"])
        >>> scores = ensemble.da.verify(obs, by="ship").sel(field="t")
        >>> scores["bias"].values, scores["count"].values
        (array([-0.5, -3. ]), array([2, 1]))
        """
        from xda.verifying.verify import verify

        seeing = {"operator": operator, "mask": mask, "terrain": terrain}
        options: dict[str, Any] = {"by": by, "metrics": metrics, "weights": weights}
        options |= {"climatology": climatology, "interval": interval, "seeing": seeing}
        return verify(self._given, truth, **options)

    def explain(
        self,
        obs: xr.Dataset,
        *,
        by: GroupBy = None,
        at: Mapping[str, object] | None = None,
        variable: Hashable = None,
        **analysis: object,
    ) -> Labelled:
        """Tell which observations make the increment that an analysis gives this prior's mean.

        The increment is the Kalman gain times the innovations, so it splits exactly into a part
        for each observation. A part is not what leaving those observations out would change,
        since the others would then get more weight.

        Parameters
        ----------
        obs : xarray.Dataset
            The table of the analysis.
        by : str or mapping, optional
            The column to split the whole field by, or its bins as in `verify`. By default
            ``"field"``. Observations with no label make a last group.
        at : mapping, optional
            In place of `by`, one place to rank the observations at, given as for an observation:
            ``{"lon": 3.0, "lat": 61.0, "depth": 50.0}``.
        variable : str, optional
            The variable to explain. With `at`, it is needed if there are several.
        **analysis : dict
            The keywords of `.enkf.analyze`, as the analysis has them.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            With `by`, the change of the mean along a further dimension of that name. It is lazy if
            the prior is. With `at`, the observations that reach the place, with the largest effect
            first. The column ``contribution`` has that effect, and ``observation`` the number of
            each in `obs`.

        Raises
        ------
        ValueError
            If the method or a keyword makes the increment nonlinear in the innovations, `by` is
            no column, or the place has no value. All else is as for `.enkf.analyze`.
        TypeError
            If both `by` and `at` are given.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([[9.0], [10.0], [11.0]], {"x": [0]}, ("member", "x"), "temp")
        >>> obs = xda.observations("temp", [10.3, 16.0], error_std=1, x=0, ship=["A", "B"])
        >>> prior.da.explain(obs, by="ship").values.round(6).ravel()
        array([0.1, 2. ])
        >>> prior.da.explain(obs, at={"x": 0})["ship"].values
        array(['B', 'A'], dtype=object)
        """
        from xda.verifying.explain import explain

        if by is not None and at is not None:
            raise TypeError(
                "Give by= to split the whole field, or at= to rank the observations at one place. "
                "To sum a ranking by a column, use .groupby(...).sum() on it."
            )
        return explain(self._prior_for(obs), obs, Settings.parse(**analysis), by, at, variable)

    def forecast(
        self,
        model: ModelFunction,
        leads: ArrayLike,
        *,
        keep: str = "members",
        model_error: ModelError | Amount | None = None,
        forcing: Labelled | None = None,
        rng: Seed | None = None,
        progress: bool | None = None,
    ) -> Labelled:
        """Run a free forecast from each of this run's analyses, into an archive for `verify`.

        To start from only some, select those first, as in ``run.isel(time=slice(0, None, 10))``.

        Parameters
        ----------
        model : callable
            As for `.enkf.cycle`.
        leads : array_like
            The rising lengths of time at which to keep each forecast, such as ``["1D", "5D"]``,
            or numbers if the times are plain numbers. Zero is the analysis itself.
        keep : {"members", "moments"}, optional
            The members, or only each variable's mean and ``NAME_spread``.
        model_error : float, mapping, array_like or ModelError, optional
            As for `.enkf.cycle`. It is added after each length of the run's cycle.
        forcing : xarray.Dataset or xarray.DataArray, optional
            As for `.enkf.cycle`. It must last until the end of the last forecast.
        rng : int or numpy.random.Generator, optional
            The seed, for model error and for a model that takes ``rng``.
        progress : bool, optional
            Whether to show a progress bar. By default, in terminals and notebooks.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The forecasts along ``time``, which is their start, and ``prediction_timedelta``, with
            the coordinate ``valid_time``. For a stored run it is lazy, with a chunk for each
            start: write it with ``to_zarr``, or the model runs each time that you use it.

        Raises
        ------
        ValueError
            If there are no analyses along time, or the leads do not rise or miss the model's steps.
        TypeError
            If the leads are not of the times' kind.

        Examples
        --------
        >>> import numpy as np, xda
        >>> model = xda.models.Lorenz96()
        >>> truth = model.run(model.initial_state(rng=0), 0.05 * np.arange(61))
        >>> obs = truth.isel(time=slice(1, 41)).da.observe(error_std=1.0, rng=1)
        >>> run = truth.isel(time=0).da.perturb(members=24, std=1.0, rng=2).enkf.cycle(model, obs)
        >>> archive = run.da.forecast(model, leads=[0.05, 1.0])
        >>> rmse = archive.da.verify(truth, by="prediction_timedelta")["rmse"].sel(field="state")
        >>> bool(rmse[0] < rmse[1])
        True
        """
        from xda.cycling.forecasts import Launcher, forecasts

        given = self._given["analysis"] if runs.is_run(self._given) else self._given
        run = given.parent if isinstance(given, xr.DataTree) else None
        is_of_array = run is not None and bool(run.attrs.get(OF_ARRAY))
        if run is not None and BIAS in run.children:
            warn("The run took an estimated bias off its forecasts. These free ones keep it.")
        state = State(given.to_dataset() if isinstance(given, xr.DataTree) else given)
        launcher = Launcher(
            model,
            parse_model_error(model_error),
            Streams.from_rng(rng),
            forcing,
            keeps_members=choose("keep", keep, ("members", "moments")) == "members",
            takes_array=state.is_array or is_of_array,
        )
        cycles = selected_cycles(run) if runs.is_run(run) else None
        archive = forecasts(state.dataset, launcher, leads, cycles, progress)
        if isinstance(given, xr.DataTree):
            return runs.with_land_of(given, archive)
        return (
            archive
            if len(archive.data_vars) > 1
            else as_given(archive, state.is_array, state.anonymous)
        )

    def report(self, truth: xr.Dataset | None = None, *, burn_in: int = 0) -> Report:
        """One page on the health of this run, with its pictures. A notebook shows it inline.

        Parameters
        ----------
        truth : xarray.Dataset, optional
            The true state, to add the errors.
        burn_in : int, optional
            The number of first cycles to leave out of the table of scores.

        Returns
        -------
        Report
            The page, which is a string of HTML. ``Path("report.html").write_text(page, "utf-8")``
            saves what ``xda report`` would.

        Raises
        ------
        ValueError
            If the data is no whole run, or `burn_in` leaves none of it.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> prior = xr.DataArray([-1.0, 0.0, 1.0], {"time": 0.0}, "member", "temp")
        >>> obs = xda.observations("temp", [0.5, 1.0], error_std=1.0, time=[1.0, 2.0])
        >>> "2 analyses" in prior.enkf.cycle(lambda state, start, stop: state, obs).da.report()
        True
        """
        if not runs.is_run(self._given):
            raise ValueError("A report is of a whole run, as .enkf.cycle or xda.open_run gives it.")
        return report(self._given, truth, burn_in, "A run of xda")
