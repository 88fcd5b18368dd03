"""The `taper` of a localization: a name, or a user's function."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from xda import kernels
from xda.kernels.ensemble.neighbours import Neighbours
from xda.keywords import choose

#: Turns distance / radius, from 0 to 1, into weights.
TaperFunction = Callable[[np.ndarray], ArrayLike]
#: Replaces each distance / radius by its weight.
Taper = Callable[[np.ndarray], None]


def parse_taper(value: str | TaperFunction) -> str | TaperFunction:
    """Check a taper: a name comes back in its usual spelling, and a function is tried out."""
    if not callable(value):
        note = "Or give a function of distance / radius."
        return choose("taper", value, kernels.ensemble.tapers.TAPERS, note)
    taper_of(value)(weights := np.linspace(0, 1, 65))
    if not weights.any():
        raise ValueError("The taper is zero everywhere. Give a function that is 1 at zero.")
    return value


def taper_of(value: str | TaperFunction) -> Taper:
    """The taper that a name or a function stands for."""
    return kernels.ensemble.tapers.TAPERS[value] if isinstance(value, str) else _UserTaper(value)


class _UserTaper:
    """A user's function, which is asked only about distances within the radius."""

    def __init__(self, function: TaperFunction) -> None:
        self._function = function
        try:
            function(np.array([0.25, 0.5]))
        except (TypeError, ValueError):  # it takes one number at a time
            self._function = np.vectorize(function, otypes=[float])

    def __call__(self, ratio: np.ndarray) -> None:
        within = ratio <= kernels.ensemble.tapers.EDGE
        asked = np.minimum(ratio[within], 1)
        weight = np.asarray(self._function(asked.copy()) if len(asked) else 0, float)
        if weight.shape not in ((), asked.shape):
            raise ValueError(
                f"The taper returned the shape {weight.shape} for {asked.shape}. It must give one "
                "weight for each distance."
            )
        if (odd := np.flatnonzero(~(abs(weight - 0.5) <= 0.5 + 1e-9))).size:
            raise ValueError(
                f"The taper gives {weight.flat[odd[0]]:g} at {asked[odd[0]]:g} of the radius, but "
                "a weight lies from 0 to 1. Clip it, as with np.clip(weight, 0, 1)."
            )
        ratio[:] = 0
        ratio[within] = np.clip(weight, 0, 1)


def by_correlation(
    group: Neighbours, cells: np.ndarray, predicted: np.ndarray, threshold: float
) -> Neighbours:
    """Multiply a group's weights by a taper on the correlations with `cells` (N, GROUP).

    A sample correlation r is t = |artanh r| √(N − 3) standard errors from zero (Fisher 1921). Its
    weight is 1 − (`threshold` / t)², or zero. That is continuous, and near 1 for a sure one.
    """
    # The continuous filter has the anomalies of its later steps beside those of the prior.
    seen, cells = predicted[group.obs, : len(cells)], cells.astype(float)
    norms = np.outer(np.linalg.norm(seen, axis=1), np.linalg.norm(cells, axis=0))
    correlation = np.minimum(abs(seen @ cells) / np.maximum(norms, 1e-300), 1 - 1e-15)
    square = np.arctanh(correlation) ** 2 * max(len(cells) - 3, 1)
    return group._replace(
        weight=group.weight * (1 - threshold**2 / np.maximum(square, threshold**2))
    )
