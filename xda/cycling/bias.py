"""Estimating a model's bias from the increments, after Dee and da Silva (1998)."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.forecasting.frame import Arrays


def drift_of(extras: dict[str, Any], names: list[Hashable]) -> Arrays | None:
    """The drift that the last cycle left, if the bias is being estimated and there was one."""
    return {n: extras[f"drift of {n}"] for n in names if f"drift of {n}" in extras} or None


def as_extras(drift: Arrays) -> dict[str, Any]:
    """The reverse of `drift_of`."""
    return {f"drift of {name}": values for name, values in drift.items()}


def learn_drift(steps: Run, increments: Arrays, window: Cycle) -> Arrays:
    """The drift after an analysis.

    If the bias has γ times the forecast's covariance, and inflation has made room for it, the
    two stages come to this: it takes the share γ / (1 + γ) of the increment.
    """
    assert steps.bias is not None
    span = steps.backend.forecaster.duration(window)
    old = steps.drift or dict.fromkeys(increments, 0.0)
    return {
        name: old[name] + np.asarray(step * (steps.bias / span if span else 0.0))
        for name, step in increments.items()
    }


def record_bias(steps: Run, window: Cycle, drift: Arrays) -> None:
    """Add what the model is thought to gain wrongly in a cycle as long as `window`."""
    span = steps.backend.forecaster.duration(window)
    steps.recorder.bias(
        window.stop, {n: np.asarray(-span * rate)[None] for n, rate in drift.items()}
    )
