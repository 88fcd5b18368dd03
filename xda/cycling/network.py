"""The observations of a run, placed on the grid many cycles at a time."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.plan import Plan
from xda.analysis.predict import Predictor
from xda.analysis.settings import Settings
from xda.analysis.space import ObservationPass
from xda.cycling.schedule import Schedule, Window
from xda.grids.state import State
from xda.kernels.random import Streams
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
        self.table = table.as_converted()

    @property
    def updated(self) -> list[Hashable]:
        """The variables that an analysis changes."""
        return [target.name for updater in self.plan.updaters for target in updater.group.targets]

    def _within(self, rows: range) -> slice:
        return slice(rows.start - self.rows.start, rows.stop - self.rows.start)

    def predictor(self, rows: range) -> Predictor:
        """Predicts some rows."""
        return self.plan.predictor.take(self._within(rows))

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


def batches(schedule: Schedule, length: int) -> Iterator[tuple[range, list[list[Window]]]]:
    """The rows of each batch, and its windows in blocks of `length`."""
    windows: Any = iter(schedule)
    blocks: list[list[Window]] = []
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
    count = schedule.obs.sizes["obs"]
    if covariance.shape != (count, count):
        raise ValueError(
            f"error_covariance has the shape {covariance.shape}, but there are {count} "
            f"observations. Give a {count} × {count} matrix over the whole table, in its order."
        )
    block = np.searchsorted(schedule.ends, np.arange(len(schedule.order)), "right") // length
    if np.nan_to_num(covariance[np.ix_(schedule.order, schedule.order)])[
        block[:, None] != block
    ].any():
        raise ValueError(
            "error_covariance correlates observations that fall in different analyses. Set those "
            "entries to zero, or choose times= that put them in the same one."
        )
