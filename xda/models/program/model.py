"""The program as a model of a run."""

import re
import threading
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.forecasting.failures import Incident, ModelFailure, Replace, lost_in, persevere
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.outside import OutsideModel, Record
from xda.forecasting.timeline import Instant, Leg, Timeline
from xda.messages import listing, warn
from xda.models.process import LOGS, NETCDF, last_words, side_by_side, spelled
from xda.models.program.commands import Commands
from xda.models.program.faults import STALLED, lacking_files, wrong_length
from xda.models.program.files import elapsed, times_of, values_of
from xda.models.program.members import Members
from xda.models.program.output_records import records_fault, records_of
from xda.models.program.uptake import ignored_fields, record_at_start
from xda.models.program.words import Words, filled
from xda.run_names import RESTART
from xda.threads import available_threads

_LOOKS_LIKE_RESTART = re.compile(r"restart|(?<![a-z])(rst|res)(?![a-z])|rpointer", re.IGNORECASE)


class ForecastFiles(NamedTuple):
    """What a member's forecast left: the number of its restart files, and its output records.

    The records' times count from `since`, the time of the restart that it began with. The restart's
    clock is `stalled` if it has that time still.
    """

    restart: int
    records: list[Path]
    since: xr.Variable | None
    stalled: bool


class Program(OutsideModel):
    """An outside program. Each forecast edits copies of the restart files, and stores new ones."""

    def __init__(self, members: Members, tell: Callable[[str], object]) -> None:
        """Run the program in the `members`' folders. `tell` gets a line for each forecast."""
        self._tell = tell
        self.members, self.setup, self.dt = members, members.setup, members.setup.dt
        self._forecasts: list[ForecastFiles | None] = []
        self._checked: set[int] = set()
        #: Whether the model is known to keep time in its restart files. Some never do.
        self._keeps_time = False

    def __repr__(self) -> str:
        return " ".join(self.setup.command)

    def bind(self, frame: Frame, timeline: Timeline, failures: Replace | None) -> None:
        self.frame, self.timeline, self.failures = frame, timeline, failures
        #: The variables that the restart files hold, and those of them that xda writes.
        self._filed = [n for n in frame.variables if n not in (RESTART, *self.members.unfiled)]
        self._written = [name for name in frame.floats if name in self._filed]

    def launch(self, arrays: Arrays, leg: Leg) -> list[Incident]:
        failures, members, incidents = self.failures, self.frame.members, list[Incident]()
        allowed = 0 if failures is None else failures._allowed(len(members))

        def run(number: int, cancelled: threading.Event) -> ForecastFiles | None:
            def attempt() -> ForecastFiles | None:
                return None if cancelled.is_set() else self._run(arrays, number, leg, cancelled)

            if failures is None:
                return attempt()
            forecast, incident = persevere(attempt, number, failures.retries)
            incidents.extend([incident] if incident else [])
            if len(lost_in(incidents)) > allowed:
                cancelled.set()
            return forecast

        self._leg, ends = leg, (spelled(self.timeline.label(when)) for when in leg[:2])
        self._tell(f"Cycle {leg.cycle + 1}: forecasting from {' to '.join(ends)}")
        workers = self.setup.workers or available_threads()
        self._forecasts = side_by_side(run, members, workers)
        if stalled := [n for n, one in enumerate(self._forecasts) if one and one.stalled]:
            if self._keeps_time:
                # These members ended before another showed that the clock should have moved.
                incidents[:] = [one for one in incidents if one.member not in stalled]
                for number, again in zip(stalled, side_by_side(run, stalled, workers), strict=True):
                    self._forecasts[number] = again
            else:
                warn(STALLED)
        for incident in sorted(incidents):
            outcome = "A member is lost" if incident.lost else "A member got through on a retry"
            if incident.lost and len(lost_in(incidents)) <= allowed:
                outcome = "A member will be redrawn"
            self._tell(f"{outcome}. {incident.reason}")
        return incidents

    def _own(self, arrays: Arrays, number: int) -> Arrays:
        """The values to write to one member's restart files, and the number of those files."""
        part = self.frame.part(arrays, number)
        return {name: np.asarray(part[name]) for name in (*self.frame.floats, RESTART)}

    def _words(self, arrays: Arrays, number: int, leg: Leg) -> Words:
        """The placeholders of a member's forecast, with its parameters as they are now."""
        part = self.frame.part(arrays, number)
        with NETCDF:
            now = {name: np.asarray(part[name]) for name in self.members.parameters if name in part}
        return self.members.words(number, self.timeline, leg, now)

    def _place(self, own: Arrays, number: int, words: Words) -> list[Path]:
        """Give a member's folder the restart files to start from."""
        frame = self.frame
        labelled = frame.template(range(number, number + 1))[self._written]
        state = labelled.copy(data={name: own[name] for name in self._written})
        return self.members.place(number, own[RESTART].item(), state, words)

    def _run(
        self, arrays: Arrays, number: int, leg: Leg, cancelled: threading.Event
    ) -> ForecastFiles | None:
        members, setup, folder = self.members, self.setup, self.members.folders[number]
        words = self._words(arrays, number, leg)
        results = [filled(slot.written, words, slot.key) for slot in members.slots]
        history, output = (
            [filled(pattern, words, f"model.{key}") for pattern in patterns]
            for key, patterns in (("history", setup.history), ("output", setup.output))
        )
        with folder.locked(setup.timeout) as lock:
            members.tidy(number)
            with NETCDF:
                own = self._own(arrays, number)
                origin = number, leg[:2], [zlib.crc32(values.tobytes()) for values in own.values()]
                since = self._time_in(self._place(own, number, words))
                del own
            members.write_templates(number, words)
            stop = re.sub(r"[-:]", "", spelled(words["stop"]))
            to = members.work.emptied("output", stop, members.labels[number])
            members.work.record(to, logs := [to / name for name in LOGS])
            commands = Commands(setup, folder.path, words, to, cancelled, lock)
            fault = commands.after_analysis()
            folder.note_as_left([*folder.note["inputs"], *setup.templates])
            patterns, watched = [*results, *history, *output], [] if self._forecasts else ["**/*"]
            before = folder.stamps([*patterns, *watched])
            members.occupy(number, patterns)
            fault = fault or commands.forecast()
            if fault and cancelled.is_set():
                return None
            found = [folder.written([pattern], before) for pattern in results]
            fault = fault or lacking_files(results, found)
            fault = fault or lacking_files(
                history, [folder.written([p], before) for p in history], True
            )
            new, records = [files[0] for files in found if files], folder.written(history, before)
            with NETCDF:
                fault = fault or self._fault(arrays, number, members.opened(new), since, leg)
                fault = fault or self._records_fault(arrays, number, records)
                stalled = not fault and _is_same_time(self._time_in(new), since)
                if records and not (fault or number or setup.increments):
                    self._warn_of_ignored(self._own(arrays, number), records, since)
            if fault:
                kept = members.set_aside(number, to)
                raise ModelFailure(
                    f"Member {members.labels[number]} {fault}, on its way from "
                    f"{spelled(words['start'])} to {spelled(words['stop'])}. What it wrote is in "
                    f"{kept}. {last_words(kept)}"
                )
            listed = folder.written([*patterns, *setup.templates], before)
            _warn_of_unlisted(folder.written(watched, before), listed)
            restart = members.restarts.new_number(origin)
            members.restarts.put(restart, new, move=True)
            self._checked.add(restart)
            records = folder.move(folder.written(history, before), to)
            members.work.record(to, [*logs, *records, *members.tidy(number, to)])
        return ForecastFiles(restart, records, since, stalled)

    def _warn_of_ignored(self, own: Arrays, records: list[Path], since: xr.Variable | None) -> None:
        """Warn of fields whose history, at the start, lacks the increment that they were given."""
        members, described = self.members, self.frame.template(range(1)).variables
        like = {name: described[name].copy(data=own[name]) for name in self._written}
        if not (start := record_at_start(members, records, since, not self.timeline.plain, like)):
            return
        files = members.opened(members.restarts.files(own[RESTART].item()))
        with members.reading.member(files) as data:
            forecast = {name: values_of(data, name, like[name]) for name in start}
        for name in ignored_fields(forecast, own, start):
            warn(
                f"By its history, the model started from less than half of the increment of "
                f"{name!r}. If it works that field out from others, leave it out of "
                "analysis.variables. If not, find the cause with xda check."
            )

    def _time_in(self, files: list[Path]) -> xr.Variable | None:
        """The time on the model's own clock in a set of restart files, if they have one."""
        with self.members.reading.member(self.members.opened(files)) as data:
            return times_of(data)

    def _fault(
        self, arrays: Arrays, number: int, files: list[Path], since: xr.Variable | None, leg: Leg
    ) -> str | None:
        """What is wrong with the restart files that a member has written, if anything."""
        frame, part = self.frame, self.frame.part(arrays, number)
        try:
            with self.members.reading.member(files) as data:
                if fault := self._wrong_time(times_of(data), since, leg):
                    return fault
                for name in self._filed:
                    before = np.asarray(part[name])
                    after = values_of(data, name, xr.Variable(frame.variables[name].dims, before))
                    if fault := self._blow_up(name, number, before, after):
                        return fault
        except (ValueError, OSError, RuntimeError) as error:
            return f"wrote restart files that cannot be used: {str(error).rstrip('.')}"
        return None

    def _wrong_time(
        self, now: xr.Variable | None, since: xr.Variable | None, leg: Leg
    ) -> str | None:
        timeline = self.timeline
        if (run := elapsed(now, since, not timeline.plain)) is None:
            return None
        if not run[-1] and not self._keeps_time:
            # A resumed run has seen no clock move, but its restart files have left their start.
            first = (self._time_in(self.members.restarts.files(n)) for n in self.frame.members)
            if any(_is_same_time(time, since) for time in first):
                return None
        self._keeps_time = True
        fault = wrong_length(run[-1], timeline, leg)
        return fault and f"{fault}, by its restart"

    def _blow_up(
        self, name: Hashable, number: int, before: np.ndarray, after: np.ndarray
    ) -> str | None:
        frame, failures = self.frame, self.failures or Replace()
        if name in frame.floats:
            wet = np.isfinite(before) & ~(np.isnan(after) & (name in frame.gappy))
            if (real := frame.real.get(name)) is not None:
                wet &= real.set_dims(frame.variables[name].dims).values
            if not (np.isfinite(after) | ~wet).all():
                return f"gave values of {name!r} that are not finite"
            if not wet.all():
                before, after = before[wet], after[wet]
            fault = failures._range_fault(name, before.ravel(), after.ravel())
        elif (fault := failures._unmasked_fault(name, before, after)) and name not in (
            failures.ranges or ()
        ):
            # A model's own work arrays may hold anything, so this alone is no failure.
            warn(
                f"In member {self.members.labels[number]}, {fault}. It is not analysed, so the run "
                "goes on. To count that as a failure, give it a range in failures.ranges."
            )
            return None
        return fault and f"has blown up ({fault})"

    def _records_fault(self, arrays: Arrays, number: int, files: list[Path]) -> str | None:
        if not files:
            return None
        own = self._own(arrays, number)
        try:
            return records_fault(self.members, files, {n: own[n] for n in self._written})
        except (ValueError, OSError, RuntimeError) as error:
            return f"wrote a history that cannot be read: {str(error).rstrip('.')}"

    def landed(self, arrays: Arrays, members: range) -> Arrays:
        frame, parts = self.frame, []
        for offset, number in enumerate(members):
            parts.append(part := frame.part(arrays, offset))
            if (forecast := self._forecasts[number]) is None:
                continue
            files = self.members.opened(self.members.restarts.files(forecast.restart))
            with NETCDF, self.members.reading.member(files) as data:
                for name in self._filed:
                    old = part[name]
                    part[name] = values_of(data, name, xr.Variable(frame.variables[name].dims, old))
                    if name in frame.floats and name not in frame.gappy:
                        part[name][np.isnan(old)] = np.nan
            part[RESTART] = np.array([forecast.restart])
        return {name: np.array(values, copy=None) for name, values in frame.joined(parts).items()}

    def output_records(self, fields: Sequence[str], stack: ExitStack) -> list[Record]:
        landed = {number: one for number, one in enumerate(self._forecasts) if one is not None}
        if not self.setup.history:
            return []
        files, since = {n: one.records for n, one in landed.items()}, landed[min(landed)].since
        records = records_of(
            self.members,
            files,
            self.frame.template(None),
            fields,
            since=since,
            timeline=self.timeline,
            leg=self._leg,
            stack=stack,
        )
        return list(records)

    def keep_only(self, states: Iterable[Arrays]) -> None:
        numbers = {
            n
            for arrays in states
            if RESTART in arrays
            for n in np.asarray(arrays[RESTART]).tolist()
        }
        for number in numbers - self._checked:
            self.members.restarts.require_whole(number)
        self._checked = numbers
        self.members.restarts.keep_only(numbers)

    def leave(self, arrays: Arrays, when: Instant) -> None:
        for number, folder in enumerate(self.members.folders):
            words = self._words(arrays, number, Leg(when, when, 0))
            with folder.locked(self.setup.timeout) as lock:
                self.members.tidy(number)
                self._place(self._own(arrays, number), number, words)
                fault = self.setup.after_analysis and self._after_last(number, words, lock)
                self.members.release(number, spelled(words["start"]))
            if fault:
                raise ModelFailure(f"Member {self.members.labels[number]} {fault}")

    def _after_last(self, number: int, words: Words, lock: Sequence[int]) -> str | None:
        """Run the user's command for the last analysis, which no forecast follows."""
        members, folder = self.members, self.members.folders[number]
        to = members.work.emptied("output", "last", members.labels[number])
        members.work.record(to, logs := [to / name for name in LOGS])
        commands = Commands(self.setup, folder.path, words, to, threading.Event(), lock)
        fault = commands.after_analysis()
        members.work.record(to, logs)
        folder.note_as_left(folder.note["inputs"])
        return fault and f"{fault}, after the last analysis. {last_words(to)}"


def _is_same_time(one: xr.Variable | None, other: xr.Variable | None) -> bool:
    return one is not None and other is not None and bool(one.values[-1] == other.values[-1])


def _warn_of_unlisted(written: list[Path], listed: list[Path]) -> None:
    names: list[Hashable] = [path.name for path in written if path not in listed]
    if odd := [name for name in names if _LOOKS_LIKE_RESTART.search(str(name))]:
        warn(
            f"The model also wrote {listing(odd, 4)}. If it restarts from that, list it in "
            "model.carried, or it will be out of date after a retry or a resume. If not, list it "
            "in model.output."
        )
