"""The observations of a run, placed on the grid many cycles at a time."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import require_square
from xda.analysis.settings import Settings
from xda.analysis.solution import ObservationPass
from xda.analysis.step import Plan
from xda.analysis.update.updater import Updater
from xda.cycling.schedule import Cycle, Schedule
from xda.grids.fields import parse_names
from xda.grids.state import State
from xda.kernels.random import Streams
from xda.messages import listing
from xda.observing.table import RESULTS, Table

#: Observations are placed about this many at a time, so that a long run needs no more memory.
_BATCH_ROWS, _BATCH_CYCLES = 2**16, 2**14


class Batch:
    """The plan for some rows of a schedule. Rows are numbered as in the schedule."""

    def __init__(self, state: State, schedule: Schedule, rows: range, settings: Settings) -> None:
        self.rows, self.seed = rows, settings.streams.seed
        self.ticks = schedule.ticks
        ids = schedule.order[rows.start : rows.stop]
        if settings.error_covariance is not None:
            settings = replace(
                settings, error_covariance=settings.error_covariance[np.ix_(ids, ids)]
            )
        table = Table(schedule.table(rows).drop_vars(RESULTS, errors="ignore"), ids)
        self.plan = Plan.make(state, table, settings)
        self.table, self.geometry = table.as_converted(), state.geometry
        #: Each factor of a `ForecastInflation`, and the updaters of its variables.
        self.growing = [
            (growth.factor, self._updaters_of(parse_names(growth.variables) or self.updated))
            for growth in settings.inflation.growth
        ]
        self._last: tuple[range, Predictor] | None = None

    def _updaters_of(self, names: Sequence[Hashable]) -> list[Updater]:
        if others := [name for name in names if name not in self.updated]:
            raise ValueError(
                f"ForecastInflation names {listing(others)}, but the variables that are analysed "
                f"are {listing(self.updated)}. Choose from those."
            )
        return [u.only(name) for name in names for u in self.plan.updaters if name in u.names]

    @property
    def updated(self) -> list[Hashable]:
        """The variables that an analysis changes."""
        return [name for updater in self.plan.updaters for name in updater.names]

    def _within(self, rows: range) -> slice:
        return slice(rows.start - self.rows.start, rows.stop - self.rows.start)

    def predictor(self, rows: range) -> Predictor:
        """Predicts some rows."""
        if self._last is None or self._last[0] != rows:
            self._last = rows, self.plan.predictor.take(self._within(rows))
        return self._last[1]

    def observation_pass(self, rows: range, cycle: int, sweep: int = 0) -> ObservationPass:
        """The pass over some rows, with the random streams of a cycle."""
        return self.plan.observation_pass.take(self._within(rows), Streams(self.seed, cycle, sweep))

    def columns(self) -> dict[Hashable, xr.Variable]:
        """The table's columns."""
        count = {"obs": len(self.rows)}
        return {
            name: column.set_dims(count)
            for name, column in self.table.variables.items()
            if column.dims in ((), ("obs",)) and name != "obs"
        }


def batches(schedule: Schedule, length: int) -> Iterator[tuple[range, list[list[Cycle]]]]:
    """The rows of each batch, and its windows in blocks of `length`."""
    windows: Any = iter(schedule)
    blocks: list[list[Cycle]] = []
    while block := list(islice(windows, length)):
        blocks.append(block)
        rows = range(blocks[0][0].rows.start, block[-1].rows.stop)
        if len(rows) >= _BATCH_ROWS or len(blocks) >= _BATCH_CYCLES:
            yield rows, blocks
            blocks = []
    if blocks:
        yield rows, blocks


def check_independent_cycles(
    schedule: Schedule, covariance: np.ndarray | None, length: int
) -> None:
    """Refuse correlations between errors that no one analysis would see together."""
    if covariance is None:
        return
    require_square(covariance, schedule.obs.sizes["obs"])
    block = np.searchsorted(schedule.ends, np.arange(len(schedule.order)), "right") // length
    if np.nan_to_num(covariance[np.ix_(schedule.order, schedule.order)])[
        block[:, None] != block
    ].any():
        raise ValueError(
            "error_covariance correlates observations that fall in different analyses. Set those "
            "entries to zero, or choose times= that put them in the same one."
        )
