"""A model made of a user's rate of change."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xda.forecasting.forecaster import ArrayStep
from xda.forecasting.frame import Arrays, Frame
from xda.keywords import is_number
from xda.models.base import SteppedModel


def labelled_rates(tendency: Callable[[Any], Any], frame: Frame, arrays: Arrays) -> Arrays:
    """What a function of labelled states gives for `arrays`. It is told no time."""
    copies = {name: arrays[name].copy() for name in frame.variables}
    first = next(iter(copies))
    members = None if frame.member is None else range(copies[first].shape[frame.axis(first)])
    # The members may be any of the ensemble's, or different times, so they get no labels.
    given = frame.dataset(copies, None, members).drop_vars(
        [frame.time, frame.member], errors="ignore"
    )
    result = tendency(frame.as_given(given))
    return frame.strip(result.drop_attrs() if hasattr(result, "drop_attrs") else result, given)


@dataclass(frozen=True)
class ODE(SteppedModel):
    """dψ/dt = `tendency`(ψ), by fourth-order Runge-Kutta with the step `dt`.

    Parameters
    ----------
    tendency
        Takes a labelled state, with any number of members, and returns the rate of change of
        each variable. It must not depend on time, and the state comes without one.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> decay = xda.models.ODE(lambda state: -state, dt=0.1)
    >>> decay.run(xr.DataArray(1.0), [0, 1]).values.round(4)
    array([1.    , 0.3679])
    """

    tendency: Callable[[Any], Any]
    dt: float

    _autonomous = True

    def __post_init__(self) -> None:
        if not callable(self.tendency) or not (is_number(self.dt) and 0 < self.dt < np.inf):
            raise ValueError(
                f"The tendency is {self.tendency!r} and dt {self.dt!r}. Give a function of the "
                "state, and a number above zero."
            )

    def _bind_tendency(self, frame: Frame) -> Callable[[Arrays], Arrays]:
        return partial(labelled_rates, self.tendency, frame)

    def _bind(self, frame: Frame) -> ArrayStep:
        return partial(self._advance, frame)

    def _advance(self, frame: Frame, arrays: Arrays, time: float, steps: int) -> Arrays:
        for _ in range(steps):
            start, trial = arrays, arrays
            for weight, advance in ((1, 0.5), (2, 0.5), (2, 1.0), (1, 0.0)):
                rates = labelled_rates(self.tendency, frame, trial)
                arrays = arrays | {
                    n: arrays[n] + self.dt / 6 * weight * rates[n] for n in frame.floats
                }
                trial = start | {n: start[n] + advance * self.dt * rates[n] for n in frame.floats}
        return arrays
