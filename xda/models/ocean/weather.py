"""Each member's own forcing: smooth fields with a memory of some days."""

import math
from collections.abc import Hashable

import numpy as np

from xda.kernels.covariance.bumps import Bumps
from xda.kernels.random import Streams

#: Several days of weather are drawn at once, up to this many cells in all.
_CELLS = 2**14


class Weather:
    """Fields of the two stresses and the air's temperature, with the correlation exp(−Δt / τ).

    Each day is a fading sum over the draws of the days before it. It is therefore a function of
    seed, member and day alone, and no run has to carry it.
    """

    def __init__(
        self, y: np.ndarray, x: np.ndarray, std: list[float], length: float, days: float, seed: int
    ) -> None:
        points = np.stack(np.broadcast_arrays(x, y[:, None], 0.0), axis=-1).reshape(-1, 3)
        self._bumps, self._shape = Bumps(points, (np.inf,) * 3, length), (3, len(y), len(x))
        self._std, self._streams = np.array(std)[:, None, None], Streams(seed)
        fading = np.exp(-np.arange(math.ceil(8 * days))[::-1] / days)
        self._fading = fading / np.linalg.norm(fading)
        #: The number of days that are drawn at once. Each such spell starts on a multiple of it.
        self.spell = max(_CELLS // len(points), 1)
        self._last: dict[Hashable, tuple[int, np.ndarray]] = {}

    def from_day(self, member: Hashable, day: int) -> np.ndarray:
        """A member's weather (days, 3, y, x), from `day` to the end of its spell."""
        first = day - day % self.spell
        start, fields = self._last.get(member, (None, np.empty(0)))
        if start != first:
            fields = self._spell_from(member, first)
            if self.spell > 1:
                self._last[member] = first, fields
        return fields[day - first :]

    def _spell_from(self, member: Hashable, first: int) -> np.ndarray:
        memory = len(self._fading)
        numbers = range(3 * (first - memory + 1), 3 * (first + self.spell))
        draws = self._bumps.heights(self._streams, f"weather of {member}", range(1), numbers)
        days = draws.reshape(len(numbers) // 3, -1)
        heights = sum(weight * days[n : n + self.spell] for n, weight in enumerate(self._fading))
        fields = self._bumps.fields(np.reshape(heights, (3 * self.spell, -1)))
        return np.ascontiguousarray(fields).reshape(self.spell, *self._shape) * self._std
