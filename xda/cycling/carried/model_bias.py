"""Estimating a model's bias from the increments, after Dee and da Silva (1998)."""

from collections.abc import Hashable, Mapping

import numpy as np

from xda.cycling.carried import Carried
from xda.forecasting.frame import Arrays

_KEY = "drift of "


class ModelBias(Carried):
    """The model's bias, as the `drift` that forecasts gain in each unit of time to offset it."""

    def __init__(self, share: float, extras: Mapping[str, np.ndarray]) -> None:
        """Start from the drift in `extras`, the plain arrays of the run's first restart."""
        self.share, self.drift = share, drift_in(extras)

    def learn(self, increments: Mapping[Hashable, np.ndarray], duration: float) -> None:
        """Take in the mean increments that ended a forecast of some `duration`.

        If the bias has γ times the forecast's covariance, and inflation has made room for it, the
        two stages come to this: it takes the share γ / (1 + γ) of the increment.
        """
        rate = self.share / duration if duration else 0.0
        self.drift = {
            name: self.drift.get(name, 0.0) + np.asarray(np.nan_to_num(increment) * rate)
            for name, increment in increments.items()
        }

    def checkpoint(self) -> dict[str, np.ndarray]:
        return as_extras(self.drift)


def as_extras(drift: Arrays, prefix: str = "") -> dict[str, np.ndarray]:
    """A drift's arrays under the keys that a checkpoint stores them by."""
    return {f"{prefix}{_KEY}{name}": values for name, values in drift.items()}


def drift_in(extras: Mapping[str, np.ndarray], prefix: str = "") -> Arrays:
    """The drift that `as_extras` stored. Only variables whose names are text can be stored."""
    start = prefix + _KEY
    return {key.removeprefix(start): v for key, v in extras.items() if key.startswith(start)}
