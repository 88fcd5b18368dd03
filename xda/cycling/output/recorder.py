"""Turning what a scheme produces into the rows of a run's groups, and watching their health."""

import time
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol

import numpy as np
import xarray as xr

from xda.analysis.obs_space.misfits import far_fields
from xda.analysis.obs_space.screening import Screen
from xda.analysis.screened import Screened
from xda.cycling.batches import Batch
from xda.cycling.output.sinks import stacked_levels
from xda.cycling.schedule import Cycle
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.timeline import Instant, Timeline
from xda.grids.detect.spreads import with_spreads
from xda.messages import keyword, tell_left_out, warn
from xda.observing.status import Status, count_reasons, status_names
from xda.observing.table import ESTIMATED_BIAS
from xda.run_names import BIAS, MASK, OBSERVATIONS

#: Rows of observations wait for at most this many analyses, or seconds.
_TOGETHER, _PAUSE = 32, 0.05


class Sink(Protocol):
    """Where the rows go. A group grows along its first dimension."""

    def declare(self, group: str, dim: Hashable, empty: xr.Dataset, rows: int) -> None:
        """Describe a group by a Dataset with no rows. It is expected to get at most `rows`."""

    def append(self, group: str, columns: Arrays) -> None:
        """Add rows. Times in the group's own time coordinate come as codes."""


class Recorder:
    """Records every member or, if `moments`, the mean and the spread. A single state is a mean."""

    def __init__(self, frame: Frame, timeline: Timeline, sink: Sink, moments: bool) -> None:
        self.frame = frame
        self.timeline = timeline
        self.sink = sink
        self.moments = moments or frame.alone
        self.health = Health()
        self._names = frame.floats if self.moments else frame.recorded
        self._single_time = {}
        for name, variable in frame.variables.items():
            if frame.time_dim in variable.dims:
                alone = [dim for dim in variable.dims if dim != frame.member]
                self._single_time[name] = [
                    1 + dims.index(frame.time_dim) for dims in (variable.dims, alone)
                ]
        self._waiting: list[tuple[Sequence[Cycle], Screened, np.ndarray]] = []
        self._flushed = time.monotonic()

    def declare(
        self, groups: dict[str, int], biased: list[Hashable], dtypes: Mapping[Hashable, np.dtype]
    ) -> None:
        """Describe the groups of states, each with the most entries that it will get.

        `biased` has the variables of the group of biases, and `dtypes` any that are not the
        frame's.
        """
        frame, self.biased = self.frame, biased
        rows = {
            n: np.empty((0, *v.shape), dtypes.get(n, v.dtype)) for n, v in frame.variables.items()
        }
        members = frame.along_time(rows, self.timeline.labels([]))
        members = members.drop_vars(frame.carried)
        means = members.isel({frame.member: 0}, drop=True)
        means = means.drop_vars(
            [
                n
                for n, v in members.variables.items()
                if frame.member in v.dims and n not in frame.floats
            ],
            errors="ignore",
        )
        shown = means if frame.alone else members
        if self.moments and not frame.alone:
            shown = with_spreads(means, {name: means[name].values for name in frame.floats})
        for group, count in groups.items():
            empty = means[biased] if group == BIAS else shown
            self.sink.declare(group, frame.time, empty, count)

    def declare_masks(self) -> None:
        """Keep the masks, so that scores and plots of the run can skip land."""
        frame = self.frame
        masks = {
            n: real.isel({frame.time_dim: 0}, missing_dims="ignore")
            for n, real in frame.real.items()
        }
        self.sink.declare(MASK, frame.time, xr.Dataset(masks).drop_attrs().drop_encoding(), 0)

    def state(self, group: str, when: Instant, rows: Arrays, spreads: Arrays | None = None) -> None:
        """Add one entry: the members, or means and `spreads`, each with a first axis of 1."""
        columns: Arrays = {self.frame.time: np.array([when.code])}
        for name in self._names:
            columns[name] = self._timeless(name, rows[name], spreads is not None)
            if spreads is not None and not self.frame.alone:
                columns[f"{name}_spread"] = self._timeless(name, spreads[name], True)
        self.sink.append(group, columns)

    def bias(self, when: Instant, rows: Arrays) -> None:
        """Add one entry of the model's bias."""
        kept = {
            name: self._timeless(name, row, True)
            for name, row in rows.items()
            if name in self.biased
        }
        self.sink.append(BIAS, {self.frame.time: np.array([when.code])} | kept)

    def _timeless(self, name: Hashable, row: np.ndarray, alone: bool) -> np.ndarray:
        """A row without the state's own time dimension. If `alone`, it has no members."""
        return row.squeeze(self._single_time[name][alone]) if name in self._single_time else row

    def use(self, batch: Batch) -> None:
        """Take the table's columns from `batch` from now on."""
        self.flush()
        columns, self._screen = batch.columns(), batch.planned.observation_pass.screen
        self._first, self._table = batch.rows.start, {n: c.values for n, c in columns.items()}
        empty = xr.Dataset(
            {name: column[:0].to_base_variable() for name, column in columns.items()}
        )
        empty = empty.drop_encoding()
        for name, dtype in (
            ("analysis_cycle", int),
            ("innovation", float),
            ("predicted_spread", float),
            ("residual", float),
            ("status", object),
        ):
            empty[name] = ("obs", np.empty(0, dtype))
        if self._screen.bias is not None:
            empty[ESTIMATED_BIAS] = ("obs", np.empty(0))
        if not self.moments:
            member = self.frame.member
            empty["predicted"] = (("obs", member), np.empty((0, len(self.frame.members))))
            if member in stacked_levels(self.frame.fixed):
                index = self.frame.fixed.indexes[member]
                empty = empty.assign_coords(xr.Coordinates.from_pandas_multiindex(index, member))
            elif member in self.frame.fixed.coords:
                empty.coords[member] = self.frame.fixed[member].variable
        self.sink.declare(OBSERVATIONS, "obs", empty, batch.total)

    def observations(self, cycles: Sequence[Cycle], screened: Screened, shift: np.ndarray) -> None:
        """Add the rows of `cycles`. The analysis moved their mean predictions by `shift`."""
        if len(shift):
            self._waiting.append((cycles, screened, shift))
            if len(self._waiting) >= _TOGETHER or time.monotonic() > self._flushed + _PAUSE:
                self.flush()

    def flush(self) -> None:
        """Write the waiting rows of observations. For a small model, only batches are quick."""
        waiting, self._waiting, self._flushed = self._waiting, [], time.monotonic()
        if not waiting:
            return
        blocks, screenings, shifts = zip(*waiting, strict=True)
        seen = Screened.join(screenings)
        mean, variance, status = seen.expected, seen.variance, seen.status
        cycles = [cycle for block in blocks for cycle in block]
        part = slice(cycles[0].rows.start - self._first, cycles[-1].rows.stop - self._first)
        innovation = self._screen.value[part] - mean
        columns = {name: values[part] for name, values in self._table.items()}
        columns |= {
            "analysis_cycle": np.repeat([c.number for c in cycles], [len(c.rows) for c in cycles]),
            "innovation": innovation,
            "predicted_spread": np.sqrt(variance),
            "residual": innovation - np.concatenate(shifts),
            "status": status_names(status),
        }
        if seen.bias is not None:
            columns[ESTIMATED_BIAS] = seen.bias[0]
        if not self.moments:
            columns["predicted"] = seen.anomalies + seen.mean[:, None]
        self.sink.append(OBSERVATIONS, columns)
        expected = variance + self._screen.error_std[part] ** 2
        scaled = innovation**2 / expected
        analysis = np.repeat(np.arange(len(blocks)), list(map(len, shifts)))
        self.health.check_new_fields(self._screen.take(part), mean, expected**0.5, status, analysis)
        if (diverged := self.health.note(status, scaled, variance, analysis)) is not None:
            self.health.warn_of_divergence(self.timeline.label(blocks[diverged][-1].stop))


#: The filter has diverged if χ² per observation, which should be 1, is above `_LIMIT` in `_BAD`
#: of `_RECENT` cycles. With a single observation a cycle, chance does that once in 10⁹ cycles.
_LIMIT, _BAD, _RECENT = 4.0, 8, 10


class Health:
    """Warns once of divergence, and at the end of what was left out."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(Status), np.int64)
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self._diverged, self._flat = False, 0
        self._checked: set[str] = set()

    def check_new_fields(
        self,
        screen: Screen,
        mean: np.ndarray,
        expected: np.ndarray,
        status: np.ndarray,
        analysis: np.ndarray,
    ) -> None:
        """Warn of a field that is far off in the first analysis that has it.

        A mix-up shows there, and is hidden once the state has been pulled to it.
        """
        fields = screen.fields
        for number, name in enumerate(fields.names):
            if name in self._checked:
                continue
            if (rows := (fields.number == number) & (status <= Status.OUTLIER)).any():
                self._checked.add(name)
                first = np.where(rows & (analysis == analysis[rows][0]), status, Status.MISSING)
                for warning in far_fields(fields, screen.value, mean, expected, first):
                    warn(warning)

    def note(
        self, status: np.ndarray, scaled: np.ndarray, variance: np.ndarray, analysis: np.ndarray
    ) -> int | None:
        """Take in some rows. `scaled` is innovation² over its expected value.

        Returns the number in `analysis` by which the filter first diverged, if it now has.
        """
        self._counts += np.bincount(status, minlength=len(Status))
        self._flat += int(((status == Status.USED) & (variance == 0)).sum())
        # Outliers count, since a filter that has diverged rejects what would mend it.
        counted = status <= Status.OUTLIER
        counts, totals = (np.bincount(analysis[counted], w) for w in (None, scaled[counted]))
        for number in np.flatnonzero(counts).tolist() if not self._diverged else ():
            self._recent.append(totals[number] / counts[number])
            if self._recent[-1] > _LIMIT and sum(x > _LIMIT for x in self._recent) >= _BAD:
                self._diverged = True
                return int(number)
        return None

    def warn_of_divergence(self, time: object) -> None:
        """Warn that the filter has diverged by `time`, and say what may help."""
        shown = f"{time:.10g}" if isinstance(time, float) else time
        warn(
            f"The filter has diverged by the time {shown}: the innovations' χ² per observation is "
            f"about {np.median(self._recent):.3g}, and should be 1. The spread or error_std is too "
            "small. Try more inflation or members, a localization radius, or model_error. With "
            f"{keyword('static')}, try a larger scale."
        )

    def report(self, uses_spread: bool) -> None:
        """Warn of the observations that had no effect."""
        total, notes = self._counts.sum(), []
        if lost := total - self._counts[Status.USED]:
            notes.append(
                f"{lost} of {total} observations were left out: {count_reasons(self._counts)}. "
                "run['observations']['status'] tells which."
            )
        if self._flat and uses_spread:
            notes.append(
                f"{self._flat} observations lay where the ensemble had no spread, and had no "
                f"effect. If that is land stored as numbers, mark it with {keyword('mask')}. "
                "If all members are on a bound there, only model error can take them off it."
            )
        if notes:
            doubtful = lost == total or bool(self._flat and uses_spread)
            tell_left_out(" ".join(notes), doubtful=bool(doubtful))
