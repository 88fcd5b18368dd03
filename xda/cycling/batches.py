"""The observations of a run, placed on the grid many cycles at a time."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import xarray as xr

from xda.analysis.obs_space.errors import require_square
from xda.analysis.settings import Settings
from xda.analysis.step import Step
from xda.analysis.update.updater import Updater
from xda.cycling.schedule import Cycle, Schedule
from xda.grids.fields import parse_names
from xda.grids.state import State
from xda.messages import listing
from xda.observing.table import RESULTS, Table

#: Observations are placed about this many at a time, so that a long run needs no more memory.
_BATCH_ROWS, _BATCH_CYCLES = 2**16, 2**14
Names = Sequence[Hashable]


class Batch:
    """The analysis step, `planned` for some rows of a schedule, which keep their numbers.

    Attributes
    ----------
    growing
        Each factor of a `ForecastInflation`, and the updaters of its variables.
    updated, updated_or_seen
        The variables that change, and the same plus the held variables that are observed.
    follows_weights
        Whether the predictions change just as a global analysis's weights say.
    """

    def __init__(
        self,
        state: State,
        schedule: Schedule,
        rows: range,
        settings: Settings,
        repeats: bool = False,
    ) -> None:
        self.rows = rows
        self.total = len(schedule.ticks)
        ids = schedule.order[rows.start : rows.stop]
        if (covariance := settings.error_covariance) is not None:
            settings = replace(settings, error_covariance=covariance[np.ix_(ids, ids)])
        table = Table(schedule.table(rows).drop_vars(RESULTS, errors="ignore"), ids)
        self.planned = step = Step.plan(state, table, settings, repeats)
        self.settings, self.predicted_in = settings, table.predicted_in
        self.table, self.geometry = table.as_converted(), state.geometry
        seen, self.updated = step.predictor.network.axes, tuple(step.updated)
        held = (name for name in step.held if name in seen or step.predictor.calls)
        self.updated_or_seen = (*self.updated, *held)
        free = [t.name for u in step.updaters for t in u.group.targets if t.limits is None]
        plain = step.predictor.linear is None and step.extra_members is None and not settings.ranks
        plain = plain and not settings.transform and not settings.skip_gaps
        self.follows_weights = plain and all(
            axis is None or name in free for name, axis in seen.items()
        )
        self._parts = {(*step.updated, *step.held): step}
        self._last: tuple[range, Names | None, Step] | None = None
        self.growing = [
            (growth.factor, self._updaters_of(parse_names(growth.variables) or self.updated))
            for growth in settings.inflation.growth
        ]

    def _updaters_of(self, names: Names) -> list[Updater]:
        if others := [name for name in names if name not in self.updated]:
            raise ValueError(
                f"ForecastInflation names {listing(others)}, but the variables that are analysed "
                f"are {listing(self.updated)}. Choose from those."
            )
        return self.only(names).updaters

    def only(self, names: Names) -> Step:
        """The analysis step that updates only the variables `names`."""
        if (key := tuple(names)) not in self._parts:
            self._parts[key] = self.planned.only(key)
        return self._parts[key]

    def step(self, rows: range, names: Names | None = None) -> Step:
        """The analysis step for some of the rows, and perhaps only some of the variables."""
        if self._last is None or self._last[0] != rows or self._last[1] != names:
            within = slice(rows.start - self.rows.start, rows.stop - self.rows.start)
            whole = self.planned if names is None else self.only(names)
            self._last = rows, names, whole.take(within)
        return self._last[2]

    def columns(self) -> dict[Hashable, xr.Variable]:
        """The table's columns."""
        count = {"obs": len(self.rows)}
        return {
            name: column.set_dims(count)
            for name, column in self.table.variables.items()
            if column.dims in ((), ("obs",)) and name != "obs"
        }


def batches(schedule: Schedule, length: int) -> Iterator[tuple[range, list[list[Cycle]]]]:
    """The rows of each batch, and its cycles in blocks of `length`."""
    cycles = iter(schedule)
    blocks: list[list[Cycle]] = []
    while block := list(islice(cycles, length)):
        blocks.append(block)
        rows = range(blocks[0][0].rows.start, block[-1].rows.stop)
        if len(rows) >= _BATCH_ROWS or len(blocks) >= _BATCH_CYCLES:
            yield rows, blocks
            blocks = []
    if blocks:
        yield rows, blocks


def check_independent_cycles(
    schedule: Schedule, covariance: np.ndarray | None, length: int, by_time: bool
) -> None:
    """Refuse correlations between errors that no one analysis would see together.

    An analysis takes `length` cycles or, `by_time`, each observation at its own.
    """
    if covariance is None:
        return
    require_square(covariance, schedule.obs.sizes["obs"])
    linked = np.nan_to_num(covariance[np.ix_(schedule.order, schedule.order)]) != 0
    block = np.searchsorted(schedule.ends, np.arange(len(schedule.order)), "right") // length
    if linked[block[:, None] != block].any():
        raise ValueError(
            "error_covariance correlates observations that fall in different analyses. Set those "
            "entries to zero, or choose times= that put them in the same one."
        )
    if by_time and linked[schedule.ticks[:, None] != schedule.ticks].any():
        raise ValueError(
            "error_covariance correlates observations at different times, which the mollified "
            "filter takes one after the other. Set those entries to zero, or use update='iau'."
        )
