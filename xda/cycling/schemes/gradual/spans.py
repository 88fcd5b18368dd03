"""The window around each analysis, and the share of the update that each time in it gets."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

#: A model with no step of its own is stopped this many times in a window, by default.
_USUAL_STEPS = 10
_ROUND_OFF = 1e-9


def _hat(s: np.ndarray) -> np.ndarray:
    return np.maximum(1 - abs(s), 0)


def _uniform(s: np.ndarray) -> np.ndarray:
    return (1 + np.sign(np.round(1 - abs(s), 9))) / 2


def _cubic(s: np.ndarray) -> np.ndarray:
    return _hat(s) ** 3 - _hat(2 * s) ** 3 / 2


#: B-splines on −1 to 1, in any scale.
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hat": _hat,
    "uniform": _uniform,
    "cubic": _cubic,
}


class Span(NamedTuple):
    """The window of cycle number `cycle`, which has `size` observations. Times are ticks.

    It reaches `half` each way from `centre`, but is cut to `start` and `stop`.
    """

    cycle: int
    start: float
    centre: float
    stop: float
    half: float
    size: int

    def nodes(self, stepped: bool, steps: int | None) -> list[float]:
        """The times at which the ensemble is updated. A `stepped` model stops on whole ticks."""
        if stepped and steps is None:
            return [float(tick) for tick in range(int(self.start), int(self.stop) + 1)]
        nodes = np.linspace(self.start, self.stop, (steps or _USUAL_STEPS) + 1)
        nodes = np.rint(nodes) if stepped else nodes
        near = abs(nodes - self.centre) <= _ROUND_OFF * self.half
        return np.unique([self.start, *nodes[~near], self.centre, self.stop]).tolist()

    def shares(self, nodes: list[float], centres: np.ndarray, shape: str) -> np.ndarray:
        """The update's shares (nodes, centres). Each column sums to one, however it is cut."""
        offsets = (tuple(t - self.centre for t in ticks) for ticks in (nodes, centres.tolist()))
        return _shares(*offsets, self.half, shape)


@lru_cache(maxsize=4)
def _shares(
    nodes: tuple[float, ...], centres: tuple[float, ...], half: float, shape: str
) -> np.ndarray:
    offsets = np.subtract.outer(nodes, centres)
    shares = np.zeros(offsets.shape)
    if len(nodes) > 1 and half > 0:
        shares = SHAPES[shape](offsets / half) * np.gradient(np.array(nodes))[:, None]
        shares[shares < _ROUND_OFF * shares.max(initial=0)] = 0
    # A window that falls between two nodes acts at the nearer one.
    missed = np.flatnonzero(~shares.any(axis=0))
    shares[abs(offsets[:, missed]).argmin(axis=0), missed] = 1
    return shares / shares.sum(axis=0)


def on_step(tick: float, stepped: bool) -> float:
    """The last time up to `tick` at which the model can stop."""
    return float(math.floor(tick + 1e-6)) if stepped else tick
