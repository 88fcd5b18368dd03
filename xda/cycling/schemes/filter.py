"""The filter, and the smoothers that make one pass."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from xda.analysis.solution import Solution
from xda.cycling import bias
from xda.cycling.run import Run, rows_of
from xda.cycling.schedule import Cycle, Schedule
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant


@dataclass
class Restart:
    """All that one cycle hands to the next, and so all that a checkpoint holds.

    Attributes
    ----------
    states
        Sets of arrays by name. ``"ensemble"`` is the last analysis.
    notes
        Anything that JSON can hold.
    extras
        Plain arrays, or lists of them that are alike.
    """

    states: dict[str, Arrays]
    notes: dict[str, Any] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Filter:
    """Forecast, analyse, and go on from the analysis."""

    groups: ClassVar[tuple[str, ...]] = ("forecast", "analysis")
    #: Whether each cycle is forecast and analysed once, before the next is begun.
    one_pass: ClassVar[bool] = True
    #: Whether observations act through the ensemble's spread.
    uses_spread: ClassVar[bool] = True

    @property
    def can_tune(self) -> bool:
        """Whether it can choose its own radius and inflation."""
        return self.one_pass

    def block(self, cycles: int) -> int:
        """How many of a run's `cycles` are taken at once."""
        return 1

    def overrun(self, schedule: Schedule) -> float:
        """The most ticks by which a run goes on after its last analysis."""
        return 0.0

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        """Do one block of cycles, and record it."""
        analyses, _, extras = analyse(steps, restart, windows)
        return Restart({"ensemble": analyses[-1]}, {}, extras)

    def finish(self, steps: Run, restart: Restart) -> None:
        """Record what later observations would still have changed."""


def analyse(
    steps: Run, restart: Restart, windows: list[Cycle]
) -> tuple[list[Arrays], Solution, dict[str, Any]]:
    """Forecast through `windows`, and update the ensemble at the end of each in one analysis.

    Returns those ensembles, what updated them, and the extras to carry on.
    """
    names = steps.batch.updated if steps.bias is not None else []
    steps.drift = bias.drift_of(restart.extras, names)
    forecast = steps.forecast(restart.states["ensemble"], windows)
    first_pass = steps.batch.observation_pass(rows_of(windows), windows[0].cycle)
    screened = first_pass.screen(forecast.prediction)
    space = steps.solve(first_pass, screened, forecast.states[-1])
    screened, analyses = space.as_inflated(screened), []
    for window, state in zip(windows, forecast.states, strict=True):
        analyses.append(steps.update(state, space, window.stop))
        steps.record("forecast", window.stop, state)
        steps.record("analysis", window.stop, analyses[-1])
        if steps.every is not None:
            steps.record("trajectory", window.stop, analyses[-1])
    shift = steps.shift(windows, forecast, analyses, screened, space)
    steps.recorder.observations(windows, screened, shift)
    if steps.bias is None:
        return analyses, space, {}
    before, after = (steps.backend.means(a, names) for a in (forecast.states[0], analyses[0]))
    drift = bias.learn_drift(
        steps, {n: np.nan_to_num(after[n] - before[n]) for n in names}, windows[0]
    )
    bias.record_bias(steps, windows[0], drift)
    return analyses, space, bias.as_extras(drift)


@dataclass(frozen=True)
class Smoother(Filter):
    """`lag` is a number of cycles, or None for the whole run."""

    lag: int | None = None

    groups: ClassVar[tuple[str, ...]] = (*Filter.groups, "smoothed")


@dataclass(frozen=True)
class EnKS(Smoother):
    """Each analysis of the filter also updates the `lag` before it."""

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        (latest,), space, extras = analyse(steps, restart, windows)
        # The past was inflated in its own time, and is only corrected now.
        pending = [
            (when, steps.update(state, space, when, before=False, after=False))
            for when, state in _pending(restart)
        ]
        pending.append((windows[0].stop, latest))
        if self.lag is not None and len(pending) > self.lag:
            steps.record("smoothed", *pending.pop(0))
        states = {f"lag{number}": state for number, (_, state) in enumerate(pending[:-1])}
        return Restart(
            states | {"ensemble": latest}, {"pending": [when for when, _ in pending]}, extras
        )

    def finish(self, steps: Run, restart: Restart) -> None:
        for when, state in _pending(restart):
            steps.record("smoothed", when, state)


def _pending(restart: Restart) -> list[tuple[Instant, Arrays]]:
    times, states = restart.notes.get("pending", []), restart.states
    return [(Instant(*t), states.get(f"lag{i}", states["ensemble"])) for i, t in enumerate(times)]


@dataclass(frozen=True)
class EnsembleSmoother(Smoother):
    """Run freely through `lag` cycles, and then update them all with all their observations."""

    one_pass: ClassVar[bool] = False

    def block(self, cycles: int) -> int:
        return max(self.lag or cycles, 1)

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        analyses, *_ = analyse(steps, restart, windows)
        for window, state in zip(windows, analyses, strict=True):
            steps.record("smoothed", window.stop, state)
        return Restart({"ensemble": analyses[-1]})
