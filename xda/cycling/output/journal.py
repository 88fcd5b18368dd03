"""Keeping a run, in memory or in an archive that it can be resumed from."""

import contextlib
import json
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.analysis.backend import Prior
from xda.analysis.settings import Settings
from xda.archive.cycles import note_cycle_times
from xda.archive.format import CALIBRATION, STACKED
from xda.archive.portable import require_storable
from xda.archive.writer import Archive
from xda.cycling.options import RunOptions
from xda.cycling.output.fingerprint import (
    checksum_errors,
    checksum_rows,
    describe_attributes,
    require_same,
)
from xda.cycling.output.sinks import ArchiveSink, MemorySink, Progress, stacked_levels
from xda.cycling.restart import Restart
from xda.cycling.schedule import Cycle, Schedule
from xda.execution.memory import RunInMemory
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Instant
from xda.grids.fields import CARRIED
from xda.run_names import CHECKPOINT, OF_ARRAY

_EXTRA = "extra"


def _first_attributes(
    backend: RunInMemory, settings: dict[str, str], history: str
) -> dict[str, str]:
    """The attributes that every run has from its start."""
    attrs = {"history": history, "xda_settings": json.dumps(settings)}
    return attrs | ({OF_ARRAY: "true"} if backend.frame.is_array else {})


class Journal:
    """Keeps a run in memory. `StoredJournal` keeps it in an archive."""

    sink: MemorySink | ArchiveSink
    #: Hands the sink whatever is still on its way to it.
    flush: Callable[[], None]

    def __init__(self, options: RunOptions) -> None:
        self.options = options

    def close(self) -> None:
        """Release what the run holds."""

    @property
    def stored(self) -> dict[str, str]:
        """The settings of the run that is being resumed, if one is."""
        return {}

    def begin(
        self,
        backend: RunInMemory,
        schedule: Schedule,
        start: Callable[[], Restart],
        settings: dict[str, str],
        history: str,
        analysis: Settings,
    ) -> Restart:
        """Return the restart of the first cycle. `start` makes that of a new run."""
        self.backend = backend
        self.attrs = _first_attributes(backend, settings, history)
        self.sink = MemorySink(schedule.timeline)
        return start()

    @property
    def committed(self) -> int:
        """The number of cycles that are stored, and would outlast a crash."""
        return 0

    def again(self) -> RunOptions | None:
        """The options with which to try again after a lost worker, or None if that cannot work."""
        return self.options

    def complete(self, restart: Restart, cycle: Cycle) -> None:
        """Note that all cycles up to `cycle` are recorded."""
        self._last = restart, cycle

    def save(self, everything: bool = False) -> None:
        """Commit the complete cycles and, with `everything`, what was recorded since."""

    def while_forecasting(self) -> contextlib.AbstractContextManager[None]:
        """A context for a call of the model, in which the run touches nothing that is recorded."""
        return contextlib.nullcontext()

    def result(self) -> xr.DataTree:
        """The finished run, as a tree of its groups."""
        assert isinstance(self.sink, MemorySink)
        groups = self.sink.groups()
        note_cycle_times(groups)
        if (
            (self.options.keep == "moments" or self.backend.frame.carried)
            and not self.backend.frame.alone
            and self._last[0].states
            and not self._last[0].notes.get("open")
        ):
            (restart, cycle), frame = self._last, self.backend.frame
            when = restart.notes.get("now", cycle.stop)
            last = self.backend.labelled(Prior(restart.states["ensemble"], when)).dataset.compute()
            groups[CHECKPOINT] = last.isel({frame.time_dim: 0}, missing_dims="ignore")
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=self.attrs)} | groups)


class StoredJournal(Journal):
    """Keeps a run in an archive, from which it can be resumed."""

    sink: ArchiveSink

    def __init__(self, options: RunOptions) -> None:
        assert options.store is not None
        self.options, self.archive = options, Archive(options.store)
        self._progress: Progress = {}
        self._pending: tuple[Restart, Cycle] | None = None
        self._unsaved = self._own = False
        self._saving, self._watcher = threading.Lock(), ThreadPoolExecutor(1, "xda-commit")
        try:
            if self.archive.exists and options.resume:
                self.archive.reopen()
                if CALIBRATION in self.archive.attrs:
                    raise ValueError(f"{options.store} holds a calibration. Give another store.")
                self._progress = self.archive.attrs.get("xda_progress", {})
            elif self.archive.exists and not options.overwrite:
                raise FileExistsError(
                    f"{options.store} exists. Give resume=True to continue its run, mode='w' to "
                    "replace it, or another store."
                )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._watcher.shutdown()
        if hasattr(self, "sink"):
            self.sink.close()
        self.archive.close()

    @property
    def stored(self) -> dict[str, str]:
        return json.loads(self.archive.attrs["xda_settings"]) if self._progress else {}

    def begin(
        self,
        backend: RunInMemory,
        schedule: Schedule,
        start: Callable[[], Restart],
        settings: dict[str, str],
        history: str,
        analysis: Settings,
    ) -> Restart:
        self.backend, self.schedule, progress = backend, schedule, self._progress
        self._analysis, self._began_with = analysis, describe_attributes(analysis)
        self._errors, self._columns = analysis.error_covariance, analysis.columns
        schedule.timeline.encoding()
        require_storable(
            [*backend.frame.order, *backend.frame.fixed.coords, *schedule.obs.variables]
        )
        if not progress:
            # First, because the ensemble may be a lazy view of the store that is to be replaced.
            restart = start()
            attrs, frame = _first_attributes(backend, settings, history), backend.frame
            if frame.carried:
                labels = {name: frame.variables[name].attrs for name in frame.carried}
                attrs[CARRIED] = json.dumps(
                    labels, default=lambda value: np.asarray(value).tolist()
                )
            if levels := stacked_levels(frame.fixed).get(frame.member):
                attrs[STACKED] = json.dumps({frame.member: levels})
            if frame.member in frame.fixed.coords:
                attrs["xda_members"] = json.dumps(
                    {frame.member: frame.labels.tolist()}, default=str
                )
            self.archive.create(attrs)
            self._own = True
            self.sink, self._summed = ArchiveSink(schedule.timeline, self.archive, {}), 0
            return restart
        require_same(self.stored, settings, self.options.store)
        self._skip_the_past(progress)
        saved = self.archive.read_checkpoint()
        # Only now, so that a run which is refused does not stop one that is alive.
        self.archive.take_over()
        self._own = True
        keys = {str(key): key for key in backend.forecaster.carried}
        states: dict[str, Arrays] = {}
        extras = {}
        for label, variable in saved.variables.items():
            part, _, key = str(label).partition(" ")
            if part == _EXTRA:
                extras[key] = variable.values
            else:
                states.setdefault(part, {})[keys[key]] = variable.data
        restart = Restart(
            {name: backend.take(arrays) for name, arrays in states.items()},
            progress["notes"],
            extras,
        )
        self.sink = ArchiveSink(schedule.timeline, self.archive, progress["lengths"])
        # A smoother's last entries were provisional, and must not be seen while they change.
        self.sink.commit(self._checkpoint)
        return restart

    @property
    def committed(self) -> int:
        return int(self.archive.attrs.get("xda_progress", {}).get("cycles", 0)) if self._own else 0

    def again(self) -> RunOptions | None:
        if not self._own:
            return self.options
        # The first members may have come from the archive that this run has replaced.
        if self.options.overwrite and self.archive.exists and not self.committed:
            return None
        return replace(self.options, resume=True, overwrite=False)

    def _skip_the_past(self, progress: Progress) -> None:
        """Skip the stored cycles. The table may repeat all their rows, or hold only later ones."""
        schedule, end = self.schedule, Instant(*progress["end"])
        analyses, self._summed = schedule.skip_to(progress["cycles"], end)
        checksum = checksum_rows(
            schedule, range(self._summed), self.backend.frame, 0, self._columns
        )
        time = schedule.timeline.label(end)
        if self._summed and checksum != int(progress["checksum"]):
            raise ValueError(
                f"The run in {self.options.store} cannot be resumed: the observations up to its "
                f"last analysis, at {time}, differ from those that it had. Give the same ones and "
                "more, or only later ones, or start a new run in another store."
            )
        errors = str(checksum_errors(schedule, range(self._summed), self._errors, 0))
        if self._summed and errors != progress.get("errors", errors):
            raise ValueError(
                f"The run in {self.options.store} cannot be resumed: the error_covariance of the "
                f"observations up to its last analysis, at {time}, differs from the one that it "
                "had. Give the same one, or start a new run in another store."
            )
        if analyses not in (0, progress["cycles"]):
            raise ValueError(
                f"The run in {self.options.store} cannot be resumed with other times: it made "
                f"{progress['cycles']} analyses up to {time}, and would now make {analyses}."
            )

    def complete(self, restart: Restart, cycle: Cycle) -> None:
        self._pending, self._unsaved = (restart, cycle), True
        self.sink.mark()
        if self.sink.due:
            self.save()

    def save(self, everything: bool = False) -> None:
        with self._saving:
            if self._unsaved or everything:
                self.flush()
                self.sink.commit(self._checkpoint, everything)
                self._unsaved = False

    @contextlib.contextmanager
    def while_forecasting(self) -> Iterator[None]:
        """Commit quick cycles from another thread, if a slow forecast would keep them waiting."""
        if not self._unsaved:
            yield
            return
        ended = threading.Event()

        def watch(seconds: float) -> None:
            if not ended.wait(min(seconds, threading.TIMEOUT_MAX)):
                self.save()

        try:
            watching = self._watcher.submit(watch, self.sink.time_left)
            yield
        finally:
            ended.set()
        watching.result()

    def _checkpoint(self) -> Progress:
        if self._pending is None:
            return self._progress
        (restart, cycle), backend, progress = self._pending, self.backend, self._progress
        frame, like = backend.frame, backend.forecaster.carried
        variables = {
            f"{part} {key}": xr.Variable(frame.variables[like[key]].dims, values)
            for part, arrays in restart.states.items()
            for key, values in backend.values(arrays).items()
        }
        for key, values in restart.extras.items():
            array = np.asarray(values)
            variables[f"{_EXTRA} {key}"] = xr.Variable(
                [f"{key} {i}" for i in range(array.ndim)], array
            )
        self.archive.checkpoint(cycle.number + 1, variables)
        self._forget_what_changes()
        rows, before = range(self._summed, cycle.rows.stop), progress.get("rows", 0)
        checksum = int(progress.get("checksum", 0))
        checksum += checksum_rows(self.schedule, rows, frame, before, self._columns)
        reached: Progress = {
            "cycles": cycle.number + 1,
            "end": cycle.stop,
            "rows": before + len(rows),
            "checksum": str(checksum % 2**64),
            "notes": restart.notes,
        }
        # An archive that was begun without this sum goes on without it.
        if self._errors is not None and (not progress or "errors" in progress):
            errors = checksum_errors(self.schedule, rows, self._errors, before)
            reached["errors"] = str((int(progress.get("errors", 0)) + errors) % 2**64)
        self._pending, self._summed, self._progress = None, rows.stop, reached
        return self._progress

    def _forget_what_changes(self) -> None:
        """Drop from the stored settings any attribute that has changed, like a count of calls."""
        now, attrs = describe_attributes(self._analysis), self.archive.attrs
        if changed := {key for key, text in self._began_with.items() if now.get(key) != text}:
            stored = json.loads(attrs["xda_settings"])
            attrs["xda_settings"] = json.dumps(
                {k: v for k, v in stored.items() if k not in changed}
            )

    def result(self) -> xr.DataTree:
        return self.archive.opened()
