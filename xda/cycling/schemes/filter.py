"""The filter, which is the base of every scheme."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle, Schedule
from xda.forecasting.frame import Arrays
from xda.keywords import choose, whole_or_none
from xda.messages import listing


@dataclass(frozen=True)
class Filter:
    """Forecast, analyse, and go on from the analysis.

    The names and fields of the smoothers' classes are stored with a run, and must stay.
    """

    #: Whether each cycle is forecast and analysed once, before the next is begun.
    one_pass: ClassVar[bool] = True
    survives_redraws: ClassVar[bool] = True

    @property
    def smoother(self) -> "Smoother | None":
        """The smoother that gives the group ``smoothed``, if there is one."""
        return None

    @property
    def gradual(self) -> object:
        """The options of the update, unless it is instantaneous."""
        return None

    @property
    def repeats(self) -> bool:
        """Whether an observation acts more than once. See `Step.plan`."""
        return False

    @property
    def uses_spread(self) -> bool:
        """Whether observations act through the ensemble's spread."""
        return True

    def check(self, settings: Settings) -> None:
        """Refuse settings that the scheme cannot work with."""

    def block(self, cycles: int) -> int:
        """How many of a run's `cycles` are taken at once."""
        return 1

    def overrun(self, schedule: Schedule) -> float:
        """The most ticks by which a run goes on after its last analysis."""
        return 0.0

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        """Do one block of cycles, and record it."""
        return Restart({"ensemble": assimilate(run, restart, cycles)[0][-1]})

    def finish(self, run: Run, restart: Restart) -> None:
        """Record what later observations would still have changed."""


def assimilate(run: Run, restart: Restart, cycles: list[Cycle]) -> tuple[list[Arrays], Solution]:
    """Forecast through `cycles`, update the ensemble at the end of each at once, and record it."""
    forecast = run.forecast(restart.states["ensemble"], cycles, recorded=True)
    analyses, solution = run.analyse(cycles, forecast)
    for cycle, prior, analysis in zip(cycles, forecast.priors, analyses, strict=True):
        run.record("forecast", cycle.stop, prior.arrays)
        run.record("analysis", cycle.stop, analysis)
    conclude(run, cycles, forecast.priors[-1].arrays, analyses[-1])
    return analyses, solution


def conclude(run: Run, cycles: list[Cycle], forecast: Arrays, analysis: Arrays) -> None:
    """End a block, at whose end `forecast` has become `analysis`."""
    run.record_step(cycles[-1].stop, analysis)
    if run.bias is not None:
        run.learn_bias(cycles, run.mean_increments(analysis, forecast))


@dataclass(frozen=True)
class Smoother(Filter):
    """The base of the smoothers. `lag` is a number of cycles, or None for the whole run."""

    lag: int | None = None

    #: The smoother's name in the keyword `smoother`.
    name: ClassVar[str]

    @property
    def smoother(self) -> "Smoother":
        return self


@dataclass(frozen=True)
class WindowSmoother(Smoother):
    """A smoother that takes `lag` cycles at once, and then the next `lag`."""

    one_pass = False

    def block(self, cycles: int) -> int:
        return max(self.lag or cycles, 1)


def parse_smoother(
    kinds: Mapping[str, type[Smoother]], smoother: str, lag: int | None, iterations: int | None
) -> Smoother:
    """Parse the keywords of `smooth` into a smoother of one of the `kinds`."""
    kind = kinds[choose("smoother", smoother, kinds)]
    given = {"lag": whole_or_none("lag", lag, int(not kind.one_pass))}
    given["iterations"] = whole_or_none("iterations", iterations, 1)
    if iterations is not None and not hasattr(kind, "iterations"):
        others = [name for name, other in kinds.items() if hasattr(other, "iterations")]
        raise ValueError(
            f"{smoother!r} makes one pass. For iterations, choose from {listing(others)}."
        )
    return kind(**{key: value for key, value in given.items() if value is not None})
