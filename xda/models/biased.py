"""A model with a known bias, to make the truth of an experiment on model error."""

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from xda.forecasting.forecaster import ArrayStep
from xda.forecasting.frame import Arrays, Frame
from xda.kernels.random import Seed
from xda.keywords import is_number
from xda.models.base import SteppedModel
from xda.models.lorenz import Lorenz63, Lorenz96


@dataclass(frozen=True)
class Biased(SteppedModel):
    """A Lorenz model, to whose variable ``state`` a bias is added at regular times.

    Parameters
    ----------
    model
        `Lorenz63` or `Lorenz96`.
    interval, constant, amplitude, period
        At each multiple t of `interval`, it gains `constant` + `amplitude` · sin(2π t / `period`).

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
        if not isinstance(self.model, Lorenz63 | Lorenz96):
            raise TypeError(f"The model is {self.model!r}. Give a Lorenz63 or a Lorenz96.")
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

    def initial_state(self, rng: Seed | None = None) -> Any:
        """That of the model."""
        return self.model.initial_state(rng)

    def _bind(self, frame: Frame) -> ArrayStep:
        return partial(
            self._advance, self.model._bind(frame), frame.order[0] if frame.is_array else "state"
        )

    def _advance(
        self, step: ArrayStep, name: Hashable, arrays: Arrays, time: float, steps: int
    ) -> Arrays:
        every, now = round(self.interval / self.dt), round(time / self.dt)
        end = now + steps
        while now < end:
            count = min(every - now % every, end - now)
            arrays, now = step(arrays, now * self.dt, count), now + count
            if now % every == 0:
                wave = math.sin(2 * math.pi * now * self.dt / self.period)
                arrays = arrays | {name: arrays[name] + (self.constant + self.amplitude * wave)}
        return arrays
