"""Where a run's rows go: into memory, or into an archive."""

import time
from collections.abc import Callable, Hashable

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
#: A commit costs as much as hundreds of a toy model's cycles. After the first few, cycles that take
#: less than so many seconds share a commit, so that commits take this share of the time.
_ALWAYS_COMMITTED, _TINY, _COMMIT_SHARE = 32, 0.01, 0.2
#: Rows are written once this much waits.
_WAITING_BYTES = 2**25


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
        self._bytes, self._marks, self._due = 0, 0, 0.0
        #: When the last commit ended, and the marks before it.
        self._committed = time.monotonic(), 0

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
        if self._bytes > _WAITING_BYTES or any(hasattr(v, "dask") for v in columns.values()):
            self._flush()

    def _flush(self) -> None:
        for group, rows in list(self._waiting.items()):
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
            self._written[group] = self._lengths[group]
            del self._waiting[group]
        self._bytes = 0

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
        self._marks += 1

    @property
    def due(self) -> bool:
        """Whether it is time to commit."""
        now, (then, marks) = time.monotonic(), self._committed
        # On average, so that one pause among a toy model's cycles does not cost a commit.
        tiny = now - then < _TINY * (self._marks - marks)
        return not tiny or self._marks <= _ALWAYS_COMMITTED or now >= self._due

    def commit(self, save: Callable[[], Progress], everything: bool = False) -> None:
        """Show the complete cycles. `save` writes their checkpoint, and returns its notes.

        With `everything`, later rows are shown too, but a resumed run will replace them.
        """
        began = time.monotonic()
        self._flush()
        for group in list(self._undeclared):
            self.archive.declare(group, *self._undeclared[group], {})
            del self._undeclared[group]
        progress = save()
        # The rows of observations are handed over late, so their count comes from the schedule.
        self._complete["observations"] = progress["rows"] - progress["notes"].get("waiting", 0)
        progress = progress | {"lengths": self._complete}
        for group, count in (self._lengths if everything else self._complete).items():
            self.archive.resize(group, count)
        self.archive.commit({"xda_progress": progress})
        self._committed = time.monotonic(), self._marks
        self._due = began + (self._committed[0] - began) / _COMMIT_SHARE
