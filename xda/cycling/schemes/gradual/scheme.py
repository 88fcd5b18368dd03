"""A gradual update as a scheme of the loop, alone or under the EnKS."""

from dataclasses import dataclass

import numpy as np

from xda.analysis.methods import ETKF
from xda.analysis.options.errors import Moderated
from xda.analysis.settings import Settings
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle, Schedule
from xda.cycling.schemes.enks import Lagged
from xda.cycling.schemes.es import refuse_relaxed_probits
from xda.cycling.schemes.filter import Filter, Smoother
from xda.cycling.schemes.gradual.iau import IncrementalUpdate
from xda.cycling.schemes.gradual.mollified import MollifiedUpdate
from xda.cycling.schemes.gradual.nudging import NudgingUpdate
from xda.cycling.schemes.gradual.options import IAU, Gradual, Mollified, Nudging
from xda.cycling.schemes.gradual.windows import GradualUpdate
from xda.messages import keyword, listing

_UPDATES: dict[type[Gradual], type[GradualUpdate]] = {
    Mollified: MollifiedUpdate,
    IAU: IncrementalUpdate,
    Nudging: NudgingUpdate,
}


@dataclass(frozen=True)
class GradualFilter(Filter):
    """A filter with a gradual update. Each cycle opens a window, and goes on as far as it can."""

    options: Gradual
    under: Smoother | None

    @property
    def smoother(self) -> Smoother | None:
        return self.under

    @property
    def gradual(self) -> Gradual:
        return self.options

    @property
    def repeats(self) -> bool:
        return isinstance(self.options, Mollified)

    @property
    def uses_spread(self) -> bool:
        return not isinstance(self.options, Nudging)

    def check(self, settings: Settings) -> None:
        if settings.method.rotate:
            raise ValueError(
                "A rotation replaces each member by a mix of others, which cannot be done "
                "gradually. Give the method rotate=False, or leave out update=."
            )
        if settings.transform or settings.skip_gaps:
            name = keyword("transform" if settings.transform else "skip_gaps")
            raise ValueError(
                "A gradual update adds an increment to members that the model has since moved on, "
                "which may take them out of a transform's range, or into cells that have lost "
                f"their values. Leave out {name} or update=."
            )
        unused = {
            "method": settings.method != ETKF(),
            "operator": settings.operator is not None,
            "error_covariance": settings.error_covariance is not None or bool(settings.correlated),
            "static": settings.static is not None,
            "anamorphosis": bool(settings.anamorphosis),
            "obs_bias": settings.obs_bias is not None,
            "Moderated": isinstance(settings.outliers, Moderated),
            "a taper by correlation": bool(
                settings.localization and settings.localization.correlation
            ),
            "inflation": settings.inflation._replace(growth=()).parts != [1],
            "localization='auto'": settings.tunes_radius,
            "a smoother": self.under is not None,
        }
        if not self.uses_spread and any(unused.values()):
            raise ValueError(
                "Nudging relaxes the observed variables by a fixed gain and has no covariance, so "
                f"it has no use for {listing(key for key, given in unused.items() if given)}. "
                "Leave that out, or use update='iau' or 'mollified'."
            )
        if self.under is not None and not self.under.one_pass:
            raise ValueError(
                f"{self.under.name!r} takes a whole window's observations at once, and the model "
                "runs freely through it, so there is no increment at an analysis to spread over "
                "time. Use smoother='enks', or leave out update=."
            )
        if self.under is not None:
            self.under.check(settings)
        if isinstance(self.options, Mollified):
            _check_mollified(settings)

    def overrun(self, schedule: Schedule) -> float:
        timeline = schedule.timeline
        if self.options.window is None:
            return float(np.diff(schedule.stops, prepend=timeline.start.tick)[-1])
        return timeline.clock.span(self.options.window, "window") / (timeline.dt or 1)

    def _resumed(self, run: Run, restart: Restart, end_row: int) -> GradualUpdate:
        kind = next(update for key, update in _UPDATES.items() if isinstance(self.options, key))
        lagged = None if self.under is None else Lagged(run, restart, self.under.lag)
        return kind(self.options, run, restart, end_row, lagged)

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        return self._resumed(run, restart, cycles[0].rows.start).cycle(cycles[0])

    def finish(self, run: Run, restart: Restart) -> None:
        update = self._resumed(run, restart, len(run.schedule.ticks))
        if update.open:
            update.go_to(update.open[-1].span.stop)
        if update.lagged is not None:
            update.lagged.finish()


def _check_mollified(settings: Settings) -> None:
    refuse_relaxed_probits(settings)
    if settings.tunes or settings.obs_bias is not None:
        what = "'auto'" if settings.tunes else "obs_bias"
        remedy = (
            "Give numbers, such as those that update='iau' chooses."
            if settings.tunes
            else "Use update='iau'."
        )
        raise ValueError(
            f"{what} learns from the innovations of a forecast that has not seen the observations, "
            f"and the mollified filter feeds them in before their time. {remedy}"
        )
    if settings.static is not None or settings.modulates:
        raise ValueError(
            "The portions of the mollified filter add up to an analysis because each shrinks the "
            "covariance of the next, and a static or modulated one does not. Use update='iau'."
        )
    if settings.correlated is not None and "time" not in settings.correlated.columns:
        raise ValueError(
            "CorrelatedErrors may link observations at different times, which the mollified filter "
            f"takes one after the other. Add 'time' to {keyword('within')}, or use update='iau'."
        )
