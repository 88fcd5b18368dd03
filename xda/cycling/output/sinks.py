"""Where a run's rows go: into memory, or into an archive."""

import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr

from xda.archive.format import STACKED
from xda.archive.writer import Archive
from xda.cycling.restart import Notes
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Timeline
from xda.grids.variables import unconverted
from xda.run_names import FAILURES, OBS_BIAS, OBSERVATIONS

#: What the archive notes of how far a run has come.
Progress = Notes
#: A commit costs as much as many small cycles, which therefore share one. A kill may lose so many
#: seconds of their work.
_AT_RISK = 2.0
#: Rows are written once this much waits.
_WAITING_BYTES = 2**24


class RowsLost(RuntimeError):
    """An interrupt or an error took rows on their way to the archive, so no commit may follow."""

    def __str__(self) -> str:
        return "Some results did not reach the archive. Resume the run from its last commit."


def stacked_levels(data: xr.Dataset) -> dict[Hashable, list[Hashable]]:
    """The levels of each dimension that was made with ``stack``."""
    return {
        dim: list(index.names)
        for dim in data.dims
        if isinstance(index := data.indexes.get(dim), pd.MultiIndex)
    }


class MemorySink:
    """Collects a run's rows in memory."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._empty: dict[str, tuple[Hashable, xr.Dataset]] = {}
        self._columns: dict[str, dict[Hashable, np.ndarray]] = {}
        self._lengths: dict[str, int] = {}
        self._stacked: dict[str, dict[Hashable, list[Hashable]]] = {}

    def declare(self, group: str, dim: Hashable, empty: xr.Dataset, rows: int) -> None:
        if group not in self._empty:
            self._stacked[group] = stacked_levels(empty)
            empty = empty.reset_index(list(self._stacked[group]))
            self._empty[group], self._lengths[group] = (dim, empty), 0
            self._columns[group] = {
                name: np.empty((rows, *v.shape[1:]), float if name == dim else v.dtype)
                for name, v in empty.variables.items()
                if dim in v.dims
            }

    def append(self, group: str, columns: Arrays) -> None:
        held, first = self._columns[group], self._lengths[group]
        for name, values in columns.items():
            self._lengths[group] = stop = first + len(values)
            if stop > len(held[name]):
                held[name] = np.resize(held[name], (2 * stop, *held[name].shape[1:]))
            held[name][first:stop] = values

    def groups(self) -> dict[str, xr.Dataset]:
        """Each group as a Dataset."""
        groups = {}
        for group, (dim, empty) in self._empty.items():
            variables = dict(empty.variables)
            for name, column in self._columns[group].items():
                old, values = variables[name], column[: self._lengths[group]]
                values = self.timeline.labels(values) if name == dim else values
                variables[name] = unconverted(old.dims, values, old.attrs, old.encoding)
            data = xr.Dataset(variables, attrs=empty.attrs).set_coords(list(empty.coords))
            groups[group] = data.set_index(self._stacked[group])
        return groups


class ArchiveSink:
    """Writes a run's rows to an archive, and commits those of complete cycles."""

    def __init__(self, timeline: Timeline, archive: Archive, lengths: dict[str, int]) -> None:
        """Go on from `lengths`, the rows of each group that the run has already completed."""
        self.timeline, self.archive = timeline, archive
        self._written, self._complete = dict(lengths), dict(lengths)
        self._lengths = dict(lengths)
        self._waiting: dict[str, list[Arrays]] = {}
        self._undeclared: dict[str, tuple[Hashable, xr.Dataset]] = {}
        self._dates: dict[str, list[Hashable]] = {}
        self._bytes, self._marks = 0, 0
        #: Cycles go on while earlier rows are compressed and reach the disk.
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="xda-archive")
        self._writing: Future[None] | None = None
        self._is_handing_over = self._is_lazy = False
        #: When the last commit and the last cycle ended, and the longest cycle since that commit.
        self._committed = self._marked = time.monotonic()
        self._longest = 0.0

    def declare(self, group: str, dim: Hashable, empty: xr.Dataset, rows: int) -> None:
        self._flush()
        empty, (dtype, attrs) = empty.copy(), self.timeline.encoding()
        if stacked := stacked_levels(empty):
            empty = empty.reset_index(list(stacked)).assign_attrs({STACKED: stacked})
        self._dates[group] = []
        for name, variable in list(empty.variables.items()):
            if variable.dims != (dim,):
                continue
            kind = variable.dtype.kind
            whole = name == "analysis_cycle" or (group == FAILURES and kind in "iu")
            if name == dim:
                empty[name] = (dim, np.empty(0, dtype), variable.attrs | attrs)
            elif group not in (OBSERVATIONS, OBS_BIAS, FAILURES) or whole:
                continue
            elif attrs and (kind == "M" or (kind == "O" and name in ("time", self.timeline.name))):
                self._dates[group].append(name)
                empty[name] = (dim, np.empty(0, dtype), variable.attrs | attrs)
            else:
                # Numbers are stored as floats, so that a later table may lack the column.
                empty[name] = (
                    dim,
                    np.empty(0, float if kind in "fiub" else np.dtypes.StringDType()),
                    variable.attrs,
                )
        self._undeclared[group] = dim, empty
        for counts in (self._written, self._complete, self._lengths):
            counts.setdefault(group, 0)

    def append(self, group: str, columns: Arrays) -> None:
        self._lengths[group] += len(next(iter(columns.values())))
        self._waiting.setdefault(group, []).append(columns)
        self._bytes += sum(values.nbytes for values in columns.values())
        if any(hasattr(values, "dask") for values in columns.values()):
            self._is_lazy = True
            self._flush()
        elif self._bytes > _WAITING_BYTES:
            self._wait()
            self._is_handing_over = True
            waiting, self._waiting, self._bytes = self._waiting, {}, 0
            self._writing = self._writer.submit(self._write, waiting)
            self._is_handing_over = False

    def close(self) -> None:
        """Wait until nothing is being written."""
        self._writer.shutdown()

    def _wait(self) -> None:
        """Wait for the rows that are being written. If that failed, no later commit may succeed."""
        if self._is_handing_over:
            raise RowsLost
        if self._writing is not None:
            self._writing.result()

    def _flush(self) -> None:
        self._wait()
        self._write(self._waiting)
        self._bytes = 0

    def _write(self, waiting: dict[str, list[Arrays]]) -> None:
        for group, rows in [item for item in waiting.items() if item[1]]:
            columns = dict(rows[0])
            if len(rows) > 1:
                columns = {name: np.concatenate([row[name] for row in rows]) for name in columns}
            if group in self._undeclared:
                chunks = {
                    name: v.chunksize[1:] for name, v in columns.items() if hasattr(v, "dask")
                }
                self.archive.declare(group, *self._undeclared[group], chunks)
                del self._undeclared[group]
            columns = {name: self._encoded(group, name, values) for name, values in columns.items()}
            self.archive.write(group, self._written[group], columns)
            stop = self._written[group] + len(next(iter(columns.values())))
            # In one step, so that an interrupt cannot have the rows written a second time.
            self._written[group], waiting[group] = stop, []

    def _encoded(self, group: str, name: Hashable, values: np.ndarray) -> np.ndarray:
        if name in self._dates[group]:
            codes = self.timeline.codes(values)
            return np.where(
                np.isnan(codes), np.iinfo(np.int64).min, np.nan_to_num(codes).astype(np.int64)
            )
        if values.dtype.kind in "fiub":
            return values
        which, distinct = pd.factorize(values)
        return np.array([*map(str, distinct), ""], np.dtypes.StringDType())[which]

    def mark(self) -> None:
        """Note that the rows so far are those of complete cycles."""
        self._complete = dict(self._lengths)
        self._marks, now = self._marks + 1, time.monotonic()
        self._longest, self._marked = max(self._longest, now - self._marked), now

    @property
    def due(self) -> bool:
        """Whether one more cycle would put too much work at risk.

        The first cycle is always committed, so that a run can be opened, and a store that cannot
        be written is found out. So is every cycle on dask, which is never small.
        """
        return self._marks == 1 or self._is_lazy or self._longest >= self.time_left

    @property
    def time_left(self) -> float:
        """The seconds for which complete cycles may still wait for a commit."""
        return self._committed + _AT_RISK - time.monotonic()

    def commit(self, save: Callable[[], Progress], everything: bool = False) -> None:
        """Show the complete cycles. `save` writes their checkpoint, and returns its notes.

        With `everything`, later rows are shown too, but a resumed run will replace them.
        """
        self._flush()
        for group in list(self._undeclared):
            self.archive.declare(group, *self._undeclared[group], {})
            del self._undeclared[group]
        progress = save()
        # The rows of observations are handed over late, so their count comes from the schedule.
        self._complete["observations"] = progress["rows"] - progress["notes"].get("waiting", 0)
        progress = progress | {"lengths": self._complete}
        for group, count in (self._lengths if everything else self._complete).items():
            if count > self._written.get(group, 0):
                raise RowsLost
            self.archive.resize(group, count)
        self.archive.commit({"xda_progress": progress})
        self._committed = self._marked = time.monotonic()
        self._longest = 0.0
