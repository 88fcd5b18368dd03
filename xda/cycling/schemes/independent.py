"""Runs of a `Climatology`, whose dates tell nothing of each other.

Its members at two dates are drawn from the same record, so they are correlated by accident. An
observation must therefore reach no date but its own.
"""

from dataclasses import dataclass

import numpy as np

from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle, Schedule
from xda.cycling.schemes.enks import Lagged
from xda.cycling.schemes.filter import Filter, Smoother, assimilate
from xda.messages import keyword
from xda.models.climatology import Seasons
from xda.observing.table import TIME_SPAN, time_spans

#: A span may be longer than the record's step by this factor, since months differ.
_LONGEST_SPAN = 1.15


@dataclass(frozen=True)
class Independent(Filter):
    """Stands in for the smoother that was `asked` for. Each analysis is its own smoothed state."""

    asked: Smoother

    @property
    def smoother(self) -> Smoother:
        return self.asked

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        self.finish(run, restart)
        (analysis,), _ = assimilate(run, restart, cycles)
        run.record("smoothed", cycles[0].stop, analysis)
        return Restart({"ensemble": analysis})

    def finish(self, run: Run, restart: Restart) -> None:
        # A resumed run's checkpoint may hold lagged analyses.
        Lagged(run, restart, 0).finish()


def independent(scheme: Filter) -> Filter:
    """The scheme that does for a `Climatology` what `scheme` does for a model with a memory."""
    if scheme.gradual is not None:
        raise ValueError(
            "A Climatology forgets its state at every step, and so would forget the increments of "
            f"a gradual update. Leave out {keyword('update')}."
        )
    return scheme if scheme.smoother is None else Independent(scheme.smoother)


def require_own_dates(schedule: Schedule, seasons: Seasons) -> None:
    """Refuse observations that would need a covariance between two of a record's times."""
    obs, timeline, order = schedule.obs, schedule.timeline, schedule.order
    if not len(order):
        return
    if TIME_SPAN in obs.variables:
        column = np.broadcast_to(obs[TIME_SPAN].values, obs.sizes["obs"])[order]
        long = time_spans(column, timeline.clock) > _LONGEST_SPAN * seasons.spacing
        if long.any():
            raise ValueError(
                f"The {TIME_SPAN} of observation {order[long][0]} ({long.sum()} in all) is longer "
                "than a step of the record, and a Climatology knows no mean over several. Make it "
                "of a record of such means, as from record.coarsen(time=10).mean()."
            )
    cycles = schedule.stops.searchsorted(schedule.ticks)
    if (early := np.flatnonzero(schedule.ticks < schedule.stops[cycles])).size:
        ticks, which = np.unique(schedule.ticks[early], return_inverse=True)
        times = timeline.labels([timeline.at(tick).code for tick in ticks])[which]
        analyses = timeline.labels(schedule.codes[cycles[early]])
        if (apart := np.flatnonzero(~seasons.same_entry(times, analyses))).size:
            raise ValueError(
                f"Observation {order[early[apart[0]]]} ({len(apart)} in all) is of "
                f"{times[apart[0]]}, but would update the analysis of {analyses[apart[0]]}, and "
                f"the dates of a Climatology are independent. Leave out {keyword('times')}, or "
                "give each observation the time of the analysis that it belongs to."
            )
