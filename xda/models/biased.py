"""A model with a known bias, to make the truth of an experiment on model error."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import pairwise

import xarray as xr

from xda.forecasting.forecaster import ArrayStep, takes_rng
from xda.forecasting.frame import Arrays, Frame
from xda.grids.state import Labelled
from xda.kernels.random import Seed
from xda.keywords import is_number, require_unshadowed
from xda.models.base import SteppedModel
from xda.models.lorenz import Lorenz63, Lorenz96


@dataclass(frozen=True)
class Biased(SteppedModel):
    """A Lorenz model, to whose variable ``state`` a bias is added at regular times.

    Parameters
    ----------
    model : Lorenz63 or Lorenz96
        It may be a subclass.
    interval, constant, amplitude, period : float
        At each multiple t of `interval`, it gains `constant` + `amplitude` · sin(2π t / `period`).

    Raises
    ------
    ValueError
        If `interval` is not a whole number of the model's steps, or `period` is not above zero.
    TypeError
        If `model` is neither of those, or takes ``rng``.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.Lorenz96()
    >>> state, biased = model.initial_state(rng=0), xda.models.Biased(model, 0.05, constant=0.1)
    >>> round(float((biased(state, 0, 0.05) - model(state, 0, 0.05))["state"].mean()), 6)
    0.1
    """

    model: Lorenz63 | Lorenz96
    interval: float
    _: KW_ONLY
    constant: float = 0.0
    amplitude: float = 0.0
    period: float = math.inf

    def __post_init__(self) -> None:
        require_unshadowed(self)
        if not isinstance(self.model, Lorenz63 | Lorenz96):
            raise TypeError(f"The model is {self.model!r}. Give a Lorenz63 or a Lorenz96.")
        if takes_rng(self.model):
            raise TypeError(
                f"The subclass {type(self.model).__name__} takes rng, which Biased cannot pass on. "
                "Add the bias in its __call__, or state its noise as model_error=."
            )
        if self.dt != self.model.dt:
            raise ValueError(f"dt is {self.dt}, but the model's {self.model.dt}. Set it there.")
        steps = self.interval / self.dt if is_number(self.interval) else math.nan
        if not steps > 0.5 or abs(steps - round(steps)) > 1e-6 or not self.period > 0:
            raise ValueError(
                f"interval is {self.interval!r} and period {self.period!r}. Give a whole number of "
                f"the model's steps of {self.dt:g}, and a period above zero."
            )

    @property
    def dt(self) -> float:  # type: ignore[override]
        """The model's step."""
        return self.model.dt

    def initial_state(self, rng: Seed | None = None) -> xr.Dataset:
        """The initial state of the underlying model, with no bias.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            The seed of the random draws.

        Returns
        -------
        xarray.Dataset
            ``state(x)``, at time 0.

        Raises
        ------
        ValueError
            If `rng` is below zero.
        TypeError
            If it is neither a seed nor a Generator.

        Examples
        --------
        >>> import xda
        >>> xda.models.Biased(xda.models.Lorenz63(), 0.05, constant=0.1).initial_state(0).sizes["x"]
        3
        """
        return self.model.initial_state(rng)

    def _bind(self, frame: Frame) -> ArrayStep:
        return self.model._array_step(frame) or partial(self._call_model, frame)

    def _stepper(self, frame: Frame) -> ArrayStep:
        name = frame.order[0] if frame.is_array else "state"
        return partial(self._advance, super()._stepper(frame), name)

    def _array_step(self, frame: Frame) -> ArrayStep | None:
        # A model with a call of its own needs the labels of the members that it is given.
        return None if self.model._overrides("__call__") else super()._array_step(frame)

    def _own(self, name: str) -> Callable[..., object] | None:
        if name == "tendency" or self._overrides(name) or self._changed:
            return super()._own(name)
        own = self.model._own(name)
        return None if own is None else partial(self._chained, own, name == "adjoint")

    def _call_model(self, frame: Frame, arrays: Arrays, time: float, steps: int) -> Arrays:
        given = frame.dataset({name: arrays[name].copy() for name in frame.variables}, time)
        result = self.model(frame.as_given(given.copy()), time, time + steps * self.dt)
        return arrays | frame.strip(result, given)

    def _stretches(self, time: float, steps: int) -> Iterator[tuple[float, int, float | None]]:
        """The start and the steps of each stretch between biases, and any bias at its end."""
        every, first = round(self.interval / self.dt), round(time / self.dt)
        now, end = first, first + steps
        while now < end:
            count = min(every - now % every, end - now)
            start, now = time + (now - first) * self.dt, now + count
            wave = math.sin(2 * math.pi * now * self.dt / self.period)
            yield start, count, None if now % every else self.constant + self.amplitude * wave

    def _advance(
        self, step: ArrayStep, name: Hashable, arrays: Arrays, time: float, steps: int
    ) -> Arrays:
        for start, count, bias in self._stretches(time, steps):
            arrays = step(arrays, start, count)
            if bias is not None:
                arrays = arrays | {name: arrays[name] + bias}
        return arrays

    def _chained(
        self,
        derivative: Callable[..., object],
        backward: bool,
        state: Labelled,
        vectors: object,
        start: float,
        stop: float,
    ) -> object:
        """Apply the underlying model's tangent or adjoint along the biased trajectory."""
        stretches = self._stretches(start, round((stop - start) / self.dt))
        path = []
        for times in pairwise([*(time for time, _, _ in stretches), stop]):
            path.append((state, times))
            state = self(state, *times)
        for state, times in reversed(path) if backward else path:
            vectors = derivative(state, vectors, *times)
        return vectors
