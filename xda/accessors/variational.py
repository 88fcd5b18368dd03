"""The `.variational` accessor."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from xda.accessors.base import Accessor
from xda.analysis.options.errors import CorrelatedErrors
from xda.analysis.settings import Settings
from xda.diagnostics.scores import Data
from xda.forecasting.forecaster import ModelFunction
from xda.grids.fields import Mask, Names
from xda.grids.state import Labelled
from xda.kernels.random import Seed
from xda.keywords import require_known, whole_number
from xda.observing.operators import Operators
from xda.perturbing.model_error import ModelError
from xda.perturbing.sampling import Amount

if TYPE_CHECKING:
    from xda.variational.inverse import Inverse


class VariationalAccessor(Accessor):
    """Estimates of a whole trajectory, from one state with an explicit covariance."""

    def solve(
        self,
        model: ModelFunction,
        obs: xr.Dataset,
        *,
        covariance: Amount | None = None,
        model_error: ModelError | Amount | None = None,
        times: ArrayLike | None = None,
        residual: str = "step",
        smoothing: float = 0.0,
        first_guess: str | Data | None = None,
        method: str = "gauss-newton",
        iterations: int | None = None,
        tolerance: float = 1e-3,
        operator: Operators | None = None,
        variables: Names | None = None,
        mask: Mask | None = None,
        error_covariance: ArrayLike | CorrelatedErrors | None = None,
        rng: Seed | None = None,
    ) -> xr.DataTree:
        """Find the most likely trajectory from this state on.

        This state is the background at the start. If it has several times, the first is the
        background, and they are the default `first_guess` and `times`.

        Parameters
        ----------
        model : callable
            As for `.enkf.cycle`. If it has ``adjoint(state, sensitivity, start, stop)``, gradients
            use that. For a rate of change, see `xda.models.ODE`.
        obs : xarray.Dataset
            A table with a ``time`` column.
        covariance : float, mapping, array_like or an ensemble, optional
            The covariance of the background's error, as for `.kalman.analyze`.
        model_error : float, mapping, array_like or ModelError, optional
            The covariance of the error that the model makes from each of `times` to the next:
            the weak constraint. None is strong-constraint 4D-Var.
        times : array_like, optional
            The times of the estimate. By default the start and the observations' or, with centred
            differences or ``ModelError(every_step=True)``, each of the model's steps.
        residual : {"step", "centred"}, optional
            The model's error is ψₙ₊₁ − M(ψₙ) with ``"step"``. With ``"centred"`` it is
            Δt (dψ/dt − g(ψ)), for the model's ``tendency`` g.
        smoothing : float, optional
            The weight on ∫ (d²ψ/dt²)² dt.
        first_guess : str, xarray.Dataset or xarray.DataArray, optional
            ``"objective"``, a spline through the observations, which is the weak constraint's
            default; ``"forecast"``, the strong one's; ``"enks"``; or a trajectory.
        method : str, optional
            ``"gauss-newton"``, ``"lbfgs"``, ``"gradient"`` or ``"annealing"``.
        iterations : int, optional
            The most to take. Zero gives the cost of the first guess.
        tolerance : float, optional
            Stop within this many of the estimate's standard deviations from the minimum.
        operator : callable or mapping of callables, optional
            As in `.enkf.analyze`.
        variables : str or list of str, optional
            As in `.enkf.analyze`.
        mask : xarray.DataArray or mapping of them, optional
            As in `.enkf.analyze`.
        error_covariance : CorrelatedErrors or array_like, optional
            As in `.enkf.analyze`.
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.DataTree
            The groups ``analysis``, in which ``NAME_spread`` is the root of each variable's
            error variance; ``first_guess``; ``observations``, with their ``residual``; and
            ``cost``, with each term at each iteration. The attribute ``converged`` is 1 or 0.

        Raises
        ------
        ValueError
            If a covariance does not fit the state, the window has too few times, or a choice is
            unknown. The table is checked as in `.enkf.analyze`.
        TypeError
            If `covariance` is not given, or a keyword is unknown.

        Warns
        -----
        xda.XdaWarning
            If the search did not converge, or the cost is too high for a global minimum.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> state = xr.Dataset({"temp": 0.0}, {"time": 0.0})
        >>> obs = xda.observations("temp", [1.0, 2.0], error_std=1.0, time=[1.0, 2.0])
        >>> result = state.variational.solve(lambda state, start, stop: state, obs, covariance=1.0)
        >>> result["analysis"]["temp"].values.round(6), result.attrs["converged"]
        (array([1., 1., 1.]), 1)
        """
        keywords = {key: value for key, value in locals().items() if key != "self"}
        return self._inverse(keywords).estimate()

    def sample(
        self, model: ModelFunction, obs: xr.Dataset, *, members: int = 100, **keywords: object
    ) -> Labelled:
        """Draw trajectories from the posterior, by hybrid Monte Carlo from the cost's minimum.

        The chain explores that minimum's basin, and is unlikely to find another.

        Parameters
        ----------
        model : callable
            As for `solve`.
        obs : xarray.Dataset
            A table with a ``time`` column.
        members : int, optional
            How many to draw.
        **keywords : dict
            The other keywords of `solve`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            An ensemble along ``member`` and ``time``. Its attribute ``acceptance`` is the share
            of the chain's steps that moved.

        Raises
        ------
        ValueError
            If `members` is below 1. All else is as for `solve`.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.Lorenz63()
        >>> state = model.initial_state(rng=0)
        >>> obs = model(state, 0, 0.25).da.observe(error_std=1.0, rng=1)
        >>> dict(state.variational.sample(model, obs, covariance=1.0, members=5, rng=2).sizes)
        {'member': 5, 'time': 2, 'x': 3}
        """
        count = whole_number("members", members or 0, 1)
        signature = inspect.signature(self.solve)
        require_known(keywords, ["members", *list(signature.parameters)[2:]])
        bound = signature.bind(model, obs, **keywords)
        bound.apply_defaults()
        return self._inverse(bound.arguments).draws(count)

    def _inverse(self, keywords: dict[str, Any]) -> Inverse:
        from xda.variational.inverse import Inverse

        shared = ("operator", "variables", "mask", "error_covariance", "rng")
        settings = Settings.parse(**{key: keywords.pop(key) for key in shared})
        return Inverse(self._prior_for(keywords["obs"]), settings=settings, **keywords)
