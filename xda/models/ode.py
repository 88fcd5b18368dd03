"""A model made of a user's rate of change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.grids.state import Labelled
from xda.keywords import is_number, require_unshadowed
from xda.models.base import SteppedModel


@dataclass(frozen=True)
class ODE(SteppedModel):
    """dψ/dt = `tendency`(ψ), by fourth-order Runge-Kutta with the step `dt`.

    Parameters
    ----------
    tendency : callable
        Takes a labelled state, with any number of members, and returns the rate of change of
        each variable. It must not depend on time, and the state comes without one.
    dt : float
        The time step.

    Raises
    ------
    ValueError
        If `tendency` cannot be called, or `dt` is not above zero.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> decay = xda.models.ODE(lambda state: -state, dt=0.1)
    >>> decay.run(xr.DataArray(1.0), [0, 1]).values.round(4)
    array([1.    , 0.3679])
    """

    tendency: Callable[[Any], Labelled]
    dt: float

    _autonomous = True

    def __post_init__(self) -> None:
        require_unshadowed(self)
        if not callable(self.tendency) or not (is_number(self.dt) and 0 < self.dt < np.inf):
            raise ValueError(
                f"The tendency is {self.tendency!r} and dt {self.dt!r}. Give a function of the "
                "state, and a number above zero."
            )
