"""A gradual update as a scheme of the engine."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.analysis.settings import Settings
from xda.cycling.options import parse_analysis
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle, Schedule
from xda.cycling.schemes.filter import Filter, Restart
from xda.cycling.schemes.gradual.iau import Portions
from xda.cycling.schemes.gradual.mollified import Alongside
from xda.cycling.schemes.gradual.nudging import Relaxing
from xda.cycling.schemes.gradual.options import IAU, Gradual, Mollified, Nudging
from xda.cycling.schemes.gradual.walk import Walk
from xda.messages import listing

WALKS: dict[type[Gradual], type[Walk]] = {Mollified: Alongside, IAU: Portions, Nudging: Relaxing}


@dataclass(frozen=True)
class GradualFilter(Filter):
    """Each cycle opens a window, and walks on as far as it can."""

    update: Gradual

    @property
    def uses_spread(self) -> bool:  # type: ignore[override]
        return not isinstance(self.update, Nudging)

    @property
    def can_tune(self) -> bool:
        return isinstance(self.update, IAU)

    def settings(self, keywords: dict[str, Any]) -> Settings:
        """The analysis keywords, less those that this update cannot be run with."""
        usual = {"method": "continuous"} if isinstance(self.update, Mollified) else {}
        settings = parse_analysis(usual | keywords)
        if settings.method.rotate:
            raise ValueError(
                "A rotation replaces each member by a mix of others, which cannot be done "
                "gradually. Leave out rotate=True, or update=."
            )
        unused = [
            k for k in ("method", "operator", "error_covariance") if keywords.get(k) is not None
        ]
        unused += ["inflation"] * (settings.inflation[:2] != (1, ()))
        if unused and not self.uses_spread:
            raise ValueError(
                "Nudging relaxes the observed variables by a fixed gain, so it has no use for "
                f"{listing(unused)}. Leave that out, or use update='mollified'."
            )
        return settings

    def overrun(self, schedule: Schedule) -> float:
        timeline = schedule.timeline
        if self.update.window is None:
            return float(np.diff(schedule.stops, prepend=timeline.start.tick)[-1])
        return timeline.clock.span(self.update.window, "window") / (timeline.dt or 1)

    def _walk(self, steps: Run, restart: Restart, end_row: int) -> Walk:
        kind = next(walk for options, walk in WALKS.items() if isinstance(self.update, options))
        return kind(self.update, steps, restart, end_row)

    def advance(self, steps: Run, restart: Restart, windows: list[Cycle]) -> Restart:
        return self._walk(steps, restart, windows[0].rows.start).cycle(windows[0])

    def finish(self, steps: Run, restart: Restart) -> None:
        if restart.notes.get("open"):
            walk = self._walk(steps, restart, len(steps.schedule.ticks))
            walk.go_to(walk.open[-1].span.stop)
