"""What the models that come with xda share."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.forecasting.forecaster import ArrayModel, ArrayStep, Forecaster, Leg, ModelFunction
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.timeline import Timeline
from xda.grids.state import Labelled, State, as_given
from xda.grids.units import without_pint
from xda.kernels.random import Seed, Streams
from xda.models.rates import labelled_rates, runge_kutta
from xda.perturbing.model_error import ModelError, parse_model_error
from xda.perturbing.sampling import Amount


class Model:
    """A base for models, which gives them `run`. A subclass defines ``__call__``.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> class Decay(xda.models.Model):
    ...     def __call__(self, state, start, stop):
    ...         return state * 0.5 ** (stop - start)
    >>> Decay().run(xr.DataArray(8.0), [0, 1, 3]).values
    array([8., 4., 1.])
    """

    def __call__(self, state: Any, start: Any, stop: Any) -> Any:
        """The state at `stop`, given that at `start`.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            One state or an ensemble.
        start, stop : float or date
            The times to run from and to.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The state, labelled as it was given.

        Raises
        ------
        NotImplementedError
            Unless a subclass defines it.

        Examples
        --------
        >>> import xarray as xr, xda
        >>> class Drift(xda.models.Model):
        ...     def __call__(self, state, start, stop):
        ...         return state + (stop - start)
        >>> float(Drift()(xr.DataArray(1.0), 0.0, 2.0))
        3.0
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no __call__(state, start, stop). Define it or, to step a "
            "tendency, use xda.models.ODE(tendency, dt)."
        )

    def run(
        self,
        state: Labelled | xr.DataTree,
        times: ArrayLike,
        *,
        model_error: ModelError | Amount | None = None,
        rng: Seed | None = None,
    ) -> Any:
        """Run freely, in memory.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            One state or an ensemble, taken to be valid at the first of `times`.
        times : array_like
            When to keep the state.
        model_error : float, mapping, array_like or ModelError, optional
            As in `.enkf.cycle`. Each interval between two of `times` counts as a cycle.
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The states, along a first dimension ``time``.

        Raises
        ------
        ValueError
            If `times` is empty, does not rise, or falls between the model's steps.
        TypeError
            If the state is not labelled.
        xda.models.ModelFailure
            If the state stops being finite.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.Lorenz63()
        >>> dict(model.run(model.initial_state(rng=0), [0, 0.5, 1]).sizes)
        {'time': 3, 'x': 3}
        """
        return run_freely(self, state, times, parse_model_error(model_error), Streams.from_rng(rng))


def run_freely(
    model: ModelFunction,
    state: Labelled | xr.DataTree,
    times: ArrayLike,
    error: ModelError | None,
    streams: Streams,
    forcing: Labelled | None = None,
) -> Labelled:
    """Run any model from the first of `times`, and keep its state at each. See `Model.run`."""
    labels = np.atleast_1d(np.asarray(times))
    labels = labels.astype("M8[us]") if labels.dtype.kind == "U" else labels
    if not labels.size:
        raise ValueError("times is empty. Give the start, and then the times to keep.")
    start = stamped(state, labels[0]).compute()
    known = State(start)
    forecaster = Forecaster(model, known, None, error, streams, forcing=forcing)
    frame, instants = forecaster.frame, forecaster.timeline.instants(labels)
    if forecaster.forcing is not None:
        forecaster.forcing.require_cover(forecaster.timeline, instants[-1])
    arrays = frame.initial(known)
    kept = {n: np.empty((len(instants), *v.shape), v.dtype) for n, v in frame.variables.items()}
    for number, instant in enumerate(instants):
        previous = instants[max(number - 1, 0)]
        arrays = forecaster.advance(
            arrays, frame.members, Leg(previous, instant, number - 1, previous)
        )
        for name, values in kept.items():
            values[number] = arrays[name]
    return frame.as_given(frame.along_time(kept, labels))


def stamped(state: object, time: object) -> Labelled:
    """Set a state's time to `time`. A state with several times is left for `Frame` to refuse."""
    if not isinstance(state, xr.Dataset | xr.DataArray):
        if not isinstance(state, xr.DataTree):
            raise TypeError(
                f"The state is a {type(state).__name__}, which has no labels. Give a Dataset, such "
                "as the model's initial_state()."
            )
        state = state.to_dataset()
    known = State(state := without_pint(state))
    if (geometry := known.geometry.at_valid_time()) is not known.geometry:
        state = as_given(geometry.data, known.is_array, known.anonymous)
    name: Hashable = geometry.time_name or "time"
    old = state[name].variable if name in {*state.coords, *state.dims} else xr.Variable((), 0)
    if old.size > 1:
        return state
    return state.assign_coords({name: (old.dims, np.asarray(time).reshape(old.shape), old.attrs)})


def fields_of(model: Model, kind: type) -> dict[str, Any]:
    """The values of the fields of the dataclass `kind`, without those that a subclass adds."""
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(kind)}


class SteppedModel(Model, ArrayModel):
    """A model with a fixed step, whose work is done on plain arrays.

    A built-in model gives its compiled equations in the ``_bind`` methods. The other methods decide
    where those still hold, given what a user's subclass has overridden.
    """

    dt: float
    #: Whether its steps are the same at all times, so that many times can be stepped at once.
    _autonomous: ClassVar[bool] = False

    def _bind(self, frame: Frame) -> ArrayStep:
        """The compiled step, for states that are labelled like `frame`."""
        raise NotImplementedError

    def _bind_tangent(self, frame: Frame) -> ArrayStep | None:
        """The compiled tangent-linear step, or None if the model has none."""
        return None

    def _bind_tendency(self, frame: Frame) -> Callable[[Arrays], Arrays] | None:
        """The rate of change on plain arrays, if the model has one."""
        return None

    def _bind_adjoint(self, frame: Frame) -> Callable[[Arrays, Arrays, int], Arrays] | None:
        """The compiled adjoint, which takes sensitivities back through some steps, or None."""
        return None

    def _overrides(self, name: str) -> bool:
        """Whether a user's subclass overrides the attribute `name`."""
        ours = next(
            kind for kind in type(self).__mro__ if kind.__module__.startswith("xda.models.")
        )
        found, original = (inspect.getattr_static(owner, name, None) for owner in (self, ours))
        return found is not original

    def _own(self, name: str) -> Callable[..., object] | None:
        return getattr(self, name) if self._overrides(name) else None

    @property
    def _changed(self) -> bool:
        """Whether the equations may differ from the compiled ones."""
        return self._overrides("__call__") or self._own("tendency") is not None

    def _stepper(self, frame: Frame) -> ArrayStep:
        """The step of the inherited ``__call__``: compiled, or Runge-Kutta on a user's tendency."""
        if (tendency := self._own("tendency")) is None:
            return self._bind(frame)
        return partial(runge_kutta, partial(labelled_rates, tendency, frame), self.dt, frame)

    def _array_step(self, frame: Frame) -> ArrayStep | None:
        return None if self._overrides("__call__") else self._stepper(frame)

    def _array_tangent(self, frame: Frame) -> ArrayStep | None:
        return None if self._changed or self._overrides("tangent") else self._bind_tangent(frame)

    def _array_adjoint(self, frame: Frame) -> Callable[[Arrays, Arrays, int], Arrays] | None:
        return None if self._changed or self._overrides("adjoint") else self._bind_adjoint(frame)

    def _array_tendency(self, frame: Frame) -> Callable[[Arrays], Arrays] | None:
        return None if self._changed else self._bind_tendency(frame)

    def __call__(self, state: Labelled, start: float, stop: float) -> Any:
        """The state at `stop`, given that at `start`.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            One state or an ensemble.
        start, stop : float
            The times to run from and to.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The state, with `stop` as its time.

        Raises
        ------
        ValueError
            If the state is not this model's, or `stop` is not a whole number of steps after
            `start`.
        TypeError
            If an argument is of the wrong kind.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.Lorenz63()
        >>> model(model.initial_state(rng=0), 0.0, 0.25)["time"].item()
        0.25
        """
        known = State(stamped(state, start).compute())
        frame = Frame(known)
        (end,) = Timeline(frame.time, frame.origin, self.dt).instants([stop], "stop")
        arrays = frame.initial(known)
        moved = self._stepper(frame)(arrays, float(start), int(end.tick))
        return frame.as_given(frame.dataset(arrays | moved, stop))
