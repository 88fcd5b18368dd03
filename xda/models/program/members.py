"""The members' folders, and the restart files that go in and out of them."""

import itertools
import json
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xda.files import first_bytes, is_netcdf
from xda.forecasting.timeline import Leg, Timeline
from xda.messages import warn
from xda.model_files.writing import restart_names
from xda.models.process import spelled
from xda.models.program.files import Reading
from xda.models.program.folder import MemberFolder, Stamps
from xda.models.program.restarts import RestartStore
from xda.models.program.setup import ModelSetup, Slot
from xda.models.program.words import Words, filled, leg_words, step_words

#: The variable that has the number of each member's restart files on the `RestartStore`.
RESTART = "restart_number"
_PLAN = "members.json"


class Members:
    """Nothing is written before `adopt`.

    Attributes
    ----------
    work
        Has the `restarts`, what the model wrote in `output`, and what is left of failed forecasts.
    """

    slots: list[Slot]
    #: Which of the slots hold the state.
    _opened: list[int]
    _start: str | None

    def __init__(
        self, folders: Sequence[Path], setup: ModelSetup, reading: Reading, work: Path
    ) -> None:
        self.folders, self.setup, self.reading = list(map(MemberFolder, folders)), setup, reading
        self.labels = ["-".join(name.parts) for name in restart_names(list(folders))]
        self.work = work.absolute()
        self.restarts, self.output = RestartStore(self.work, len(folders)), self.work / "output"

    def words(self, number: int, timeline: Timeline, leg: Leg) -> Words:
        """What the placeholders stand for in one member's forecast."""
        start, stop = timeline.label(leg.start), timeline.label(leg.stop)
        length = timeline.elapsed(leg.stop.tick) - timeline.elapsed(leg.start.tick)
        words = leg_words(start, stop, round(length, 9), not timeline.plain)
        if timeline.dt is not None:
            words |= step_words(*(self.setup.step + when.tick for when in leg[:2]))
        return words | self._own_words(number) | {"cycle": leg.cycle + 1}

    def _own_words(self, number: int) -> dict[str, object]:
        own = {"member": self.labels[number], "number": number + 1}
        return own | {"folder": self.folders[number].path, "here": self.setup.here}

    def opened(self, files: Sequence[Path]) -> list[Path]:
        """Those of a member's restart files that hold the state."""
        return [files[index] for index in self._opened]

    def first_files(self, timeline: Timeline | None, resume: bool) -> list[list[Path]]:
        """Each member's restart files for the start: its folder's, unless a run has replaced them.

        Without a `timeline`, the start is whatever time they are for.
        """
        self._start = None if timeline is None else _start_of(timeline)
        if resume:
            return self._stored_first(self.work)
        if used := [folder for folder in self.folders if self._has_moved_on(folder)]:
            return self._begun_with(used[0])
        words: list[Words] = list(map(self._own_words, range(len(self.folders))))
        if timeline is not None:
            start = Leg(timeline.start, timeline.start, 0)
            words = [self.words(number, timeline, start) for number in range(len(words))]
        elif any(
            re.search(r"\{(start|stop|step|cycle)", read) for read in itertools.chain(*self._given)
        ):
            raise ValueError("start is missing, and the restart files' names need it. Give it.")
        self.slots = self.setup.slots(self.folders[0].path, words[0])
        files = []
        for folder, own in zip(self.folders, words, strict=True):
            if self.setup.slots(folder.path, own) != self.slots:
                raise ValueError(
                    f"model.restarts: {folder.path} and {self.folders[0].path} have different "
                    "files that match. Give each the same ones, with {member} for its name."
                )
            files.append([folder.path / filled(slot.read, own, slot.key) for slot in self.slots])
        pairs = enumerate(zip(self.slots, files[0], strict=True))
        self._opened = [i for i, (slot, f) in pairs if slot.is_opened and is_netcdf(first_bytes(f))]
        if not self._opened:
            raise ValueError(
                f"model.restarts: {files[0][0]} is neither netCDF nor HDF5, and no other file is. "
                "Name those that hold the state."
            )
        return files

    def _has_moved_on(self, folder: MemberFolder) -> bool:
        """Whether it still has what a run left there, or was stopped among, for another time."""
        note = folder.note
        untouched = "left" not in note or folder.stamps(note["left"]) == note["left"]
        return bool(note) and untouched and note.get("time", "") != self._start

    def _seen_from(self, folder: MemberFolder) -> str:
        return os.path.relpath(self.work.resolve(), folder.path.resolve())

    def _begun_with(self, folder: MemberFolder) -> list[list[Path]]:
        """The files that the earlier run in a folder began with, if they are for this start."""
        note = folder.note
        work = (folder.path / note["work"]).resolve()
        if not (plan := _plan_of(work)) or self._start not in (None, plan["start"]):
            left = f"its analysis of {note['time']}" if "time" in note else "a forecast under way"
            raise ValueError(
                f"An earlier run left {left} in {folder.path}, but this one starts at "
                f"{self._start or 'the first'}, and {work} has no files for that time. Correct "
                "start, or put the right restart files in each folder and remove its "
                ".xda-member.json."
            )
        warn(
            f"An earlier run has replaced the members' restart files, so this one starts from the "
            f"copies in {work / 'first'}. To start from others, put them in the members' folders "
            "and remove each .xda-member.json."
        )
        return self._stored_first(work)

    def _stored_first(self, work: Path) -> list[list[Path]]:
        if not (plan := _plan_of(work)):
            raise FileNotFoundError(
                f"archive.work: {work} does not have the run's restart files, without which it "
                "cannot go on. Give the folder that it had, or start a new run."
            )
        same = {"model.members": self.labels, "model.restarts and model.carried": self._given}
        for (key, now), then in zip(same.items(), (plan["members"], plan["given"]), strict=True):
            if now != then:
                raise ValueError(f"{key}: the run in {work} had {then}, and not {now}. Give those.")
        self.slots = [self.setup.slot(*entry) for entry in plan["slots"]]
        self._opened, restarts = plan["opened"], RestartStore(work, len(self.folders))
        return [restarts.files(number) for number in range(len(self.folders))]

    @property
    def _given(self) -> list[list[str]]:
        return [[read for read, _ in pairs] for pairs in (self.setup.restarts, self.setup.carried)]

    def adopt(self, files: list[list[Path]]) -> list[list[Path]]:
        """Shelve copies of the `first_files`, which the program will overwrite. Returns those."""
        if not files[0][0].resolve().is_relative_to(self.work.resolve() / "first"):
            (self.work / _PLAN).unlink(missing_ok=True)
            if (first := self.work / "first").exists():
                first.rename(_unused(self.work / "earlier" / "first"))
            for number, own in enumerate(files):
                self.restarts.put(number, own, move=False)
            plan: dict[str, object] = {
                "members": self.labels,
                "given": self._given,
                "opened": self._opened,
            }
            plan["start"] = self._start
            plan["slots"] = [[slot.entry, slot.stars] for slot in self.slots]
            (unfinished := self.work / "unfinished").write_text(json.dumps(plan))
            unfinished.replace(self.work / _PLAN)
        return [self.restarts.files(number) for number in range(len(files))]

    def place(self, number: int, restart: int, state: xr.Dataset, words: Words) -> list[Path]:
        """Put copies of a set of restart files in a member's folder, with the values of `state`."""
        folder, files = self.folders[number], self.restarts.files(restart)
        for name in folder.note.get("inputs", ()):
            folder.vacated(name)
        names = [filled(slot.read, words, slot.key) for slot in self.slots]
        folder.write_note(work=self._seen_from(folder), inputs=names)
        targets = list(map(folder.vacated, names))
        for index in set(range(len(files))) - set(self._opened):
            shutil.copyfile(files[index], targets[index])
        self.reading.write(state, self.opened(files), self.opened(targets))
        return targets

    def occupy(self, number: int, patterns: list[str], before: Stamps) -> None:
        """Note what a program is about to write, so that it can be tidied after a kill."""
        folder = self.folders[number]
        folder.write_note(**folder.note, patterns=patterns, before=before)

    def tidy(self, number: int, to: Path | None = None) -> None:
        """Move away what the last program wrote in a folder."""
        folder = self.folders[number]
        if "patterns" in (note := folder.note):
            if written := folder.written(note.pop("patterns"), note.pop("before")):
                stopped = self.work / "failed" / f"stopped-{self.labels[number]}"
                folder.move(written, to or _unused(stopped))
            folder.write_note(**note)

    def set_aside(self, number: int, logs: Path) -> Path:
        """Keep the logs and the files of a forecast that failed. Returns their folder."""
        kept = logs.rename(_unused(self.work / "failed" / f"{logs.parent.name}-{logs.name}"))
        self.tidy(number, kept)
        return kept

    def release(self, number: int, inputs: list[Path], time: str) -> None:
        """Note that a folder has been left with restart files for some time."""
        folder = self.folders[number]
        left = folder.stamps(str(path.relative_to(folder.path)) for path in inputs)
        folder.write_note(work=self._seen_from(folder), time=time, left=left)


def _start_of(timeline: Timeline) -> str:
    return spelled(timeline.label(timeline.start))


def _plan_of(work: Path) -> dict[str, Any]:
    """What a run noted of the files that it began with. It is empty until all are shelved."""
    return json.loads((work / _PLAN).read_text()) if (work / _PLAN).exists() else {}


def _unused(path: Path) -> Path:
    """`path`, with a number after it if it is taken. Its parent is made."""
    path.parent.mkdir(parents=True, exist_ok=True)
    names = (path.with_name(f"{path.name}-{n}" if n > 1 else path.name) for n in itertools.count(1))
    return next(name for name in names if not name.exists())
