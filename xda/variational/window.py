"""The times of a variational estimate, and the model on the vectors that it works with."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.cycling.schedule import schedule_of
from xda.forecasting.forecaster import (
    Forecaster,
    Leg,
    ModelFunction,
    own_method,
    require_deterministic,
)
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.kalman.flat import Flat
from xda.kernels.covariance.differences import jacobians
from xda.kernels.random import Streams
from xda.memory import require_memory
from xda.models.base import SteppedModel
from xda.models.rates import labelled_rates

#: The model gets about this many values at a time.
_BATCH = 2**20


class TimeWindow:
    """The time window of a variational estimate, and the model's steps between its times.

    A trajectory is an array (times, n) of the `cells` of a flat state at the `instants`.

    `scale` (n,) is the size of the state's errors, which finite differences are a small part of.
    """

    def __init__(
        self, flat: Flat, cells: np.ndarray, scale: np.ndarray, model: ModelFunction
    ) -> None:
        require_deterministic(model, ".variational")
        self.flat, self.cells, self.scale, self.model = flat, cells, scale, model
        self._batch = max(2 * len(cells), _BATCH // len(flat.values))
        self.forecaster = Forecaster(model, flat.widened(self._batch), flat.mask, None, Streams(0))
        self.frame, self.timeline = self.forecaster.frame, self.forecaster.timeline
        on_arrays = self.forecaster.on_arrays
        self._built_in = model if isinstance(model, SteppedModel) and on_arrays else None

    def plan(
        self, obs: xr.Dataset, times: ArrayLike | None, every_step: bool, at_observations: bool
    ) -> None:
        """Choose the times: `times`, else every step if asked, else those of the observations."""
        timeline = self.timeline
        self.schedule = schedule = schedule_of(obs, timeline, times, takes_spans=False)
        schedule.warn_of_unused()
        codes = dict(zip(schedule.stops.tolist(), schedule.codes.tolist(), strict=True))
        ticks = [schedule.stops, [timeline.start.tick]]
        if every_step:
            if timeline.dt is None:
                raise ValueError(
                    "This needs the model's step. Give the model a dt, or give times= and a "
                    "model_error for each interval between them."
                )
            ticks.append(np.arange(schedule.stops[-1]))
        elif times is None or at_observations:
            own = schedule.ticks
            ticks += [own] if timeline.dt is None else [np.floor(own), np.ceil(own)]
        self.ticks = np.unique(np.concatenate(ticks))
        self.instants = [
            Instant(tick, codes[tick]) if tick in codes else timeline.at(tick)
            for tick in self.ticks.tolist()
        ]
        self.elapsed = np.array([timeline.elapsed(tick) for tick in self.ticks])
        require_memory(
            8 * 40 * len(self.ticks) * len(self.cells) ** 2,
            f"{len(self.cells):,} values at {len(self.ticks):,} times",
            "Use a shorter window, or an ensemble with .enkf.smooth.",
        )

    def whole(self, states: np.ndarray) -> np.ndarray:
        """Expand vectors (count, n) to whole states, with the cells that are not estimated."""
        if len(self.cells) == len(self.flat.values):
            return states
        rows = np.tile(self.flat.values, (len(states), 1))
        rows[:, self.cells] = states
        return rows

    def arrays(self, states: np.ndarray) -> Arrays:
        """Split vectors (count, n) into the arrays of `count` members, by variable."""
        return self.flat.split(self.whole(states))

    def vectors(self, arrays: Arrays) -> np.ndarray:
        """Join members' arrays into vectors (count, n) of the estimated cells."""
        rows = self.flat.join(arrays)
        return rows if len(self.cells) == rows.shape[1] else rows[:, self.cells]

    def linearise(
        self, function: Callable[[np.ndarray], np.ndarray], states: np.ndarray
    ) -> np.ndarray:
        """The derivatives (K, outputs, n) of a function of (K, count, n), at `states` (K, n)."""
        # A state in single precision suggests a model that works in it.
        share, least = (0.02, 1e-4) if self.flat.single else (1e-5, 1e-8)
        steps = share * np.minimum(self.scale, np.maximum(abs(states), 1)) + least * abs(states)
        return jacobians(function, states, steps)

    def _runs(self, first: int, count: int, each: int) -> Iterator[tuple[np.ndarray, Leg]]:
        """Group the intervals from `first` on that one call can advance, with `each` members."""
        groups: Iterable[np.ndarray] = np.arange(count)[:, None]
        if count > 1 and self._built_in is not None and self._built_in._autonomous:
            lengths, most = np.diff(self.ticks[first : first + count + 1]), self._batch // each
            alike = (np.flatnonzero(lengths == length) for length in np.unique(lengths))
            groups = [part[i : i + most] for part in alike for i in range(0, len(part), most)]
        for group in groups:
            start = first + int(group[0])
            yield group, Leg(self.instants[start], self.instants[start + 1], start)

    def step(self, states: np.ndarray, first: int = 0) -> np.ndarray:
        """Advance `states[k]` (count, n) over the interval `first` + k."""
        result = np.empty(states.shape)
        for group, leg in self._runs(first, *states.shape[:2]):
            rows = states[group].reshape(-1, states.shape[2])
            moved = self.forecaster.advance(self.arrays(rows), range(len(rows)), leg)
            result[group] = self.vectors(moved).reshape(-1, *states.shape[1:])
        return result

    def run(self, state: np.ndarray) -> np.ndarray:
        """Run the model from `state` through the window, and return its trajectory."""
        path = np.tile(state, (len(self.ticks), 1))
        for k in range(len(path) - 1):
            path[k + 1] = self.step(path[k, None, None], k)
        return path

    @cached_property
    def _adjoint(self) -> Callable[[np.ndarray, np.ndarray, Leg], np.ndarray] | None:
        if self._built_in is not None and (bound := self._built_in._array_adjoint(self.frame)):
            return lambda states, sensitivity, leg: self.vectors(
                bound(
                    self.arrays(states), self._zeroed(sensitivity), int(leg[1].tick - leg[0].tick)
                )
            )
        own = own_method(self.model, "adjoint")
        return None if own is None else partial(self._labelled_adjoint, own)

    def _zeroed(self, sensitivity: np.ndarray) -> Arrays:
        rows = np.zeros((len(sensitivity), len(self.flat.values)))
        rows[:, self.cells] = sensitivity
        return self.flat.split(rows)

    def _labelled_adjoint(
        self, adjoint: Callable[..., object], states: np.ndarray, sensitivity: np.ndarray, leg: Leg
    ) -> np.ndarray:
        frame, times = self.frame, [self.timeline.label(when) for when in leg[:2]]
        state, weights = (
            frame.dataset(arrays, times[0], range(len(states)))
            for arrays in (self.arrays(states.copy()), self._zeroed(sensitivity))
        )
        pulled = adjoint(frame.as_given(state), frame.as_given(weights), *times)
        return self.vectors(frame.strip(pulled, weights))

    def pull(self, states: np.ndarray, sensitivity: np.ndarray, first: int = 0) -> np.ndarray:
        """The adjoint of `step` on (K, n): the model's own, or else the Jacobian's transpose."""
        if self._adjoint is None:
            matrices = self.linearise(partial(self.step, first=first), states)
            return np.einsum("kij,ki->kj", matrices, sensitivity)
        result = np.empty(states.shape)
        for group, leg in self._runs(first, len(states), 1):
            result[group] = self._adjoint(states[group], sensitivity[group], leg)
        return result

    @cached_property
    def _tendency(self) -> Callable[[Arrays], Arrays]:
        if (own := own_method(self.model, "tendency")) is not None:
            return partial(labelled_rates, own, self.frame)
        if self._built_in is not None and (bound := self._built_in._array_tendency(self.frame)):
            return bound
        remedy = "Make the model with xda.models.ODE(function, dt)"
        if callable(getattr(self.model, "tendency", None)):
            remedy = (
                f"The subclass {type(self.model).__name__} overrides __call__, which the tendency "
                "that it inherits knows nothing of. Override tendency too"
            )
        raise TypeError(
            f"residual='centred' needs the model's tendency(state). {remedy}, or use "
            "residual='step'."
        )

    def rates(self, states: np.ndarray) -> np.ndarray:
        """The model's tendency at `states` (..., n)."""
        rows = states.reshape(-1, states.shape[-1])
        parts = (rows[first : first + self._batch] for first in range(0, len(rows), self._batch))
        rates = [self.vectors(self._tendency(self.arrays(part))) for part in parts]
        return np.concatenate(rates).reshape(states.shape)
