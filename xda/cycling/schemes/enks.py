"""The ensemble Kalman smoother."""

from dataclasses import dataclass

from xda.analysis.backend import Prior
from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.filter import Smoother, assimilate
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant


class Lagged:
    """The analyses that later observations still update: the last `lag`, or all."""

    def __init__(self, run: Run, restart: Restart, lag: int | None) -> None:
        self.run, self.lag, states = run, lag, restart.states
        self.entries = [
            (Instant(*when), states.get(f"lag{number}", states["ensemble"]))
            for number, when in enumerate(restart.notes.get("pending", []))
        ]
        self._redrawn = 0

    def _catch_up(self) -> None:
        if (since := self._redrawn) < len(self.run.redrawn):
            self.entries = [(when, self.run.with_redraws(a, since)) for when, a in self.entries]
            self._redrawn = len(self.run.redrawn)

    def update(self, solution: Solution) -> None:
        """Update the lagged analyses with the weights of a later one."""
        self._catch_up()
        if self.entries and not solution.is_empty:
            step = self.run.batch.only(self.run.batch.updated).for_the_past()
            past = solution.for_the_past()
            self.entries = [
                (when, step.apply(self.run.backend, Prior(arrays, when), past))
                for when, arrays in self.entries
            ]

    def append(self, when: Instant, analysis: Arrays) -> None:
        """Add the latest analysis, and record the oldest if it is now beyond the lag."""
        self._catch_up()
        self.entries.append((when, analysis))
        if self.lag is not None and len(self.entries) > self.lag:
            self.run.record("smoothed", *self.entries.pop(0))

    def kept_in(self, restart: Restart) -> Restart:
        """Add the lagged analyses to `restart`, and return it."""
        self._catch_up()
        restart.notes["pending"] = [when for when, _ in self.entries]
        for number, (_, arrays) in enumerate(self.entries):
            if arrays is not restart.states["ensemble"]:
                restart.states[f"lag{number}"] = arrays
        return restart

    def finish(self) -> None:
        """Record the lagged analyses that remain, at the end of the run."""
        for when, arrays in self.entries:
            self.run.record("smoothed", when, arrays)


@dataclass(frozen=True)
class EnKS(Smoother):
    """The EnKS: each analysis of the filter also updates the `lag` analyses before it."""

    name = "enks"

    def check(self, settings: Settings) -> None:
        if settings.algorithm.traits.inflates and settings.algorithm.traits.is_user_defined:
            raise ValueError(
                f"The subclass {type(settings.method).__name__} of EnKFN has weights of its own, "
                "and there is no telling what part of them is inflation, which the past must not "
                "get again. Subclass xda.Method, or use another smoother."
            )

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        (analysis,), solution = assimilate(run, restart, cycles)
        lagged = Lagged(run, restart, self.lag)
        lagged.update(solution)
        lagged.append(cycles[0].stop, analysis)
        return lagged.kept_in(Restart({"ensemble": analysis}))

    def finish(self, run: Run, restart: Restart) -> None:
        Lagged(run, restart, self.lag).finish()
