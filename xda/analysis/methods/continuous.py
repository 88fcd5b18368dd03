"""The analysis as an ordinary differential equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.analysis.methods.algorithm import Algorithm, Traits
from xda.analysis.methods.base import BuiltIn, algorithm_of, carries_out
from xda.analysis.methods.deterministic import ETKF
from xda.analysis.methods.stochastic import StochasticEnKF, observation_noise
from xda.kernels.ensemble.transforms import Transform, Whitened
from xda.keywords import whole_or_none

if TYPE_CHECKING:
    from xda.analysis.localization.footprints import Footprints
    from xda.kernels.ensemble.neighbours import Neighbours
    from xda.kernels.random import Streams

#: Each step shrinks the largest variance by a share, so even 10¹⁰⁰ takes far fewer than this.
_MOST_STEPS = 2000


@dataclass(frozen=True, kw_only=True)
class Continuous(BuiltIn):
    """The members follow dz/ds = −½ P Hᵀ R⁻¹ (Hz + Hz̄ − 2y) from s = 0 to 1.

    This is the filter of Bergemann and Reich (2010). Localization multiplies P. Without it, the
    flow ends at the Kalman mean and covariance.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.
    stochastic : bool, optional
        Use perturbed observations, with fresh noise in each step.
    steps : int, optional
        Take this many equal Euler steps. By default the steps are exact but for the taper, and
        as short as the observations' accuracy demands.

    Raises
    ------
    ValueError
        If `steps` is not a whole number from 1 up.

    Examples
    --------
    >>> import xda
    >>> xda.Continuous(steps=10).stochastic
    False
    """

    stochastic: bool = False
    steps: int | None = None

    def __post_init__(self) -> None:
        whole_or_none("steps", self.steps, 1)


@carries_out(Continuous)
class FlowUpdate(Algorithm):
    """Integrates the members' flow in steps."""

    def __init__(self, method: Continuous) -> None:
        super().__init__(method)
        self.steps, self.stochastic = method.steps, method.stochastic
        self.traits = Traits(
            is_random=self.stochastic,
            tapers_covariance=True,
            needs_only_covariance=not self.stochastic,
            needs_only_sums=self.steps is None and not self.stochastic,
            is_serial=True,
        )

    def _noise(self, shape: tuple[int, ...], streams: Streams, step: int) -> np.ndarray:
        if not self.stochastic:
            return np.empty((shape[0], 0))
        return observation_noise(
            np.arange(shape[0]), shape[1], streams, f"observation noise of step {step}"
        )

    def _require_stable(self, before: np.ndarray, after: np.ndarray) -> None:
        """Refuse an Euler step that overshot, so that the predicted anomalies flipped or grew."""
        if self.steps and not (
            np.einsum("om,om->", before, after) >= 0 and abs(after).max() <= 2 * abs(before).max()
        ):
            raise ValueError(
                f"{self.steps} Euler steps are too few for observations this accurate. Give more, "
                "or leave out steps= to have them chosen."
            )

    def globally(self, whitened: Whitened, streams: Streams, repeated: bool) -> Transform:
        if self.steps is None:
            # With no taper, one step of the whole length is exact.
            exact = algorithm_of(StochasticEnKF() if self.stochastic else ETKF())
            return exact.globally(exact.prepare(whitened, streams), streams, repeated)
        predicted, innovation, _ = whitened
        identity, length = np.eye(predicted.shape[1]), 1 / self.steps
        matrix = identity
        for number in range(self.steps):
            delta = length * (innovation[:, None] - predicted * (1 if self.stochastic else 0.5))
            if self.stochastic:
                delta += length**0.5 * self._noise(predicted.shape, streams, number)
            matrix = matrix + np.linalg.multi_dot([delta.T, predicted, matrix])
            moved = np.linalg.multi_dot([predicted, predicted.T, delta])
            shift = moved.mean(axis=1)
            after = predicted + moved - shift[:, None]
            self._require_stable(predicted, after)
            predicted, innovation = after, innovation - shift
        return Transform(identity, matrix - identity)

    def localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        (predicted, innovation, _), pairs = whitened, tuple(footprints.pairs())
        left, terms = 1.0, 1 if self.steps else kernels.ensemble.flow.TERMS
        anomalies, increments = [], []
        for number in range(self.steps or _MOST_STEPS):
            noise = self._noise(predicted.shape, streams, number)
            length, delta, after, innovation = kernels.ensemble.flow.step(
                pairs, predicted, innovation, noise, 1 / self.steps if self.steps else left, terms
            )
            self._require_stable(predicted, after)
            anomalies.append(predicted)
            increments.append(delta)
            if (left := left - length) < 1e-9:
                if number:
                    predicted, delta = np.concatenate(anomalies, 1), np.concatenate(increments, 1)
                return Whitened(predicted, innovation, delta)
            predicted = after
        raise ValueError(
            "The continuous analysis does not settle, since the tapered covariance is not "
            "positive. Use the Gaspari-Cohn taper with one radius, or another method."
        )

    def update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        predicted, _, increments = whitened.astype(tile.dtype)
        kernels.ensemble.flow.flow_tile(tile, tuple(neighbours), predicted, increments)
