"""A hybrid or modulated covariance as that of one larger ensemble, for any method to analyse.

The rows Z of this augmented ensemble have ZᵀZ / (K − 1) = B. A method that sees members only
through their covariance gives each row the update of the gain form, so the first N become the
posterior.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

#: Members that are to be updated, but are no part of B, come along at this share of their size.
#: They then change B by 10⁻¹², and lose six of double precision's digits.
_PASSIVE = 1e-6


def static_labels(count: int) -> np.ndarray:
    """The labels of static members in messages."""
    return np.array([f"static {number}" for number in range(count)], object)


class Part(NamedTuple):
    """One part of an augmented ensemble: the members' or `static` anomalies, times any `mode`."""

    static: bool
    mode: int | None


@dataclass(frozen=True)
class AugmentedEnsemble:
    """The ensemble for B = C ∘ (`weight` · P + `static_weight` · `scale`² · P_static).

    The vertical taper C is the sum of `modes` outer products, or is 1 if there are none.
    """

    members: int
    weight: float
    static_members: int
    static_weight: float
    scale: float
    modes: int

    @cached_property
    def others(self) -> list[Part]:
        """The parts that follow the members themselves."""
        if not self.modes:
            return [Part(True, None)] * bool(self.static_weight)
        kinds = [False] * bool(self.weight) + [True] * bool(self.static_weight)
        return [Part(static, mode) for static in kinds for mode in range(self.modes)]

    @cached_property
    def _own(self) -> int:
        return self.members * (self.members > 1)

    @cached_property
    def size(self) -> int:
        """K, the number of members in all parts together."""
        return self._own + sum(
            self.static_members if p.static else self.members for p in self.others
        )

    @property
    def is_passive(self) -> bool:
        """Whether the members themselves are no part of B."""
        return self.members > 1 and bool(self.modes or not self.weight)

    def _gain(self, static: bool) -> float:
        weight = self.static_weight if static else self.weight
        return math.sqrt(
            weight * (self.size - 1) / ((self.static_members if static else self.members) - 1)
        )

    @cached_property
    def _own_gain(self) -> float:
        return _PASSIVE if self.is_passive else self._gain(False)

    def join(self, own: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
        """The augmented predicted anomalies (obs, K). The `others` already include any `scale`."""
        pairs = zip(self.others, others, strict=True)
        parts = [self._gain(part.static) * anomalies for part, anomalies in pairs]
        return np.concatenate([self._own_gain * own, *parts] if self._own else parts, axis=1)

    def noise(self, own: np.ndarray) -> np.ndarray:
        """Pad the members' `own` observation noise to (obs, K). The other parts need none."""
        noise = np.zeros((len(own), self.size))
        noise[:, : self._own] = own * self._own_gain * math.sqrt((self._own - 1) / (self.size - 1))
        return noise

    def analyse(
        self,
        apply: Callable[[np.ndarray], None],
        own: np.ndarray,
        static: np.ndarray,
        modes: np.ndarray | None,
    ) -> None:
        """Update the anomalies `own` (rows, N, columns) in place. `modes` is (modes, rows)."""
        if self.others == [Part(True, None)] and not self._own:
            # The update is linear, so one state's increment may as well be scaled afterwards.
            apply(static)
            own += self.scale * self._gain(True) * static.mean(axis=1, keepdims=True)
            return
        tile, first = np.empty((len(own), self.size, own.shape[2]), own.dtype), self._own
        if first:
            np.multiply(own, self._own_gain, out=tile[:, :first])
        for part in self.others:
            source = static if part.static else own
            gain = np.full(len(own), self._gain(part.static) * (self.scale if part.static else 1))
            gain = gain if modes is None else gain * modes[part.mode]
            last = first + source.shape[1]
            np.multiply(source, gain.astype(own.dtype)[:, None, None], out=tile[:, first:last])
            first = last
        apply(tile)
        members = tile[:, : self._own or None]
        own[:] = shift = members.mean(axis=1, keepdims=True)
        if self._own:
            members -= shift
            own += members / self._own_gain
