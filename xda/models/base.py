"""What the models that come with xda share."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda.forecasting.forecaster import ArrayStep, Forecaster, Leg
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.timeline import Timeline
from xda.grids.state import State
from xda.kernels.random import Seed, Streams
from xda.perturbing.model_error import ModelError, parse_model_error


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
        """The state at `stop`, given that at `start`."""
        raise NotImplementedError

    def run(
        self,
        state: Any,
        times: Any,
        *,
        model_error: ModelError | Any = None,
        rng: Seed | None = None,
    ) -> Any:
        """Run freely, in memory.

        Parameters
        ----------
        state
            One state or an ensemble, taken to be valid at the first of `times`.
        times
            When to keep the state.
        model_error, rng
            As in `.enkf.cycle`. Each interval between two of `times` counts as a cycle.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The states, along a first dimension ``time``.
        """
        labels = np.atleast_1d(np.asarray(times))
        labels = labels.astype("M8[us]") if labels.dtype.kind == "U" else labels
        if not labels.size:
            raise ValueError("times is empty. Give the start, and then the times to keep.")
        start = stamped(state, labels[0]).compute()
        known = State(start)
        error, streams = parse_model_error(model_error), Streams.from_rng(rng)
        forecaster = Forecaster(self, known, None, error, streams)
        frame, instants = forecaster.frame, forecaster.timeline.instants(labels)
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


def stamped(state: Any, time: Any) -> Any:
    """`state` with `time` as its time. Several times are left for `Frame` to refuse."""
    if not isinstance(state, xr.Dataset | xr.DataArray):
        if not isinstance(state, xr.DataTree):
            raise TypeError(
                f"The state is a {type(state).__name__}, which has no labels. Give a Dataset, such "
                "as the model's initial_state()."
            )
        state = state.to_dataset()
    name: Hashable = State(state).geometry.time_name or "time"
    old = state.coords.variables.get(name, xr.Variable((), 0))
    if old.size > 1:
        return state
    return state.assign_coords({name: (old.dims, np.reshape(time, old.shape), old.attrs)})


class SteppedModel(Model):
    """A model with a fixed step, whose work is done on plain arrays."""

    dt: float
    #: Whether its steps are the same at all times, so that many times can be stepped at once.
    _autonomous: ClassVar[bool] = False
    #: Whether each member has a forcing of its own. The step is then told which `members` it has.
    _members_differ: ClassVar[bool] = False

    def _bind(self, frame: Frame) -> ArrayStep:
        """The step for states that are labelled like `frame`."""
        raise NotImplementedError

    def _bind_tendency(self, frame: Frame) -> Callable[[Arrays], Arrays] | None:
        """The rate of change on plain arrays, if the model has one."""
        return None

    def _bind_adjoint(self, frame: Frame) -> Callable[[Arrays, Arrays, int], Arrays] | None:
        """Takes sensitivities back through some steps from given arrays, if the model can."""
        return None

    def _array_step(self, frame: Frame) -> ArrayStep | None:
        """The step for a run to use, unless a subclass has its own way to be called."""
        return self._bind(frame) if type(self).__call__ is SteppedModel.__call__ else None

    def __call__(self, state: Any, start: Any, stop: Any) -> Any:
        known = State(stamped(state, start).compute())
        frame = Frame(known)
        (end,) = Timeline(frame.time, frame.origin, self.dt).instants([stop], "stop")
        arrays = frame.initial(known)
        moved = self._bind(frame)(arrays, float(start), int(end.tick))
        return frame.as_given(frame.dataset(arrays | moved, stop))
