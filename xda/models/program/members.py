"""The members' folders, and the restart files that go in and out of them."""

import itertools
import os
import re
import shutil
import time
from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xda.files.outputs import numbered
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Leg, Timeline
from xda.messages import listing, warn
from xda.model_files.formats import can_copy
from xda.model_files.writing import restart_names
from xda.models.process import spelled
from xda.models.program.files import Reading, times_of
from xda.models.program.folder import MemberFolder
from xda.models.program.restarts import RestartStore
from xda.models.program.setup import ModelSetup, Slot
from xda.models.program.words import Words, filled, leg_words, parameter_words, step_words
from xda.models.program.work import WorkFolder, plan_in, stamp


class Members:
    """All members' folders. Nothing is written before `adopt`.

    Attributes
    ----------
    parameters
        The members' first values of each variable that is one number, for the templates.
    unfiled
        The parameters that are in no restart file, and so reach the model by templates alone.
    """

    slots: list[Slot]
    #: Which of the slots hold the state.
    _opened: list[int]
    _start: str | None

    def __init__(
        self, folders: Sequence[Path], setup: ModelSetup, reading: Reading, work: WorkFolder
    ) -> None:
        self.folders, self.setup, self.reading = list(map(MemberFolder, folders)), setup, reading
        self.labels = ["-".join(name.parts) for name in restart_names(list(folders))]
        self.parameters: dict[Hashable, np.ndarray] = {}
        self.unfiled: list[Hashable] = []
        self.work, self.restarts = work, RestartStore(work, len(folders))

    def words(self, number: int, timeline: Timeline, leg: Leg, now: Arrays | None = None) -> Words:
        """What the placeholders stand for in one member's forecast, whose values are `now`."""
        start, stop = timeline.label(leg.start), timeline.label(leg.stop)
        length = timeline.elapsed(leg.stop.tick) - timeline.elapsed(leg.start.tick)
        words = leg_words(start, stop, round(length, 9), not timeline.plain)
        if timeline.dt is not None:
            words |= step_words(*(self.setup.step + when.tick for when in leg[:2]))
        words |= self._own_words(number) | {"cycle": leg.cycle + 1}
        values = {name: first[number] for name, first in self.parameters.items()}
        values |= {name: now[name] for name in values if now and name in now}
        # A variable of the restart files that has the name of one of these does not replace it.
        own = {
            name: one for name, one in values.items() if name in self.unfiled or name not in words
        }
        return parameter_words(own, words)

    def _own_words(self, number: int) -> dict[str, object]:
        own = {"member": self.labels[number], "number": number + 1}
        return own | {"folder": self.folders[number].path, "here": self.setup.here}

    def opened(self, files: Sequence[Path]) -> list[Path]:
        """The files among a member's restart files that hold the state."""
        return [files[index] for index in self._opened]

    def first_files(self, timeline: Timeline | None, resume: bool) -> list[list[Path]]:
        """Each member's restart files for the start: its folder's, unless a run has replaced them.

        Without a `timeline`, the start is whatever time they are for.
        """
        self._start = None if timeline is None else _start_of(timeline)
        if resume:
            return self._first_copies(self.work)
        words: list[Words] | None = list(map(self._own_words, range(len(self.folders))))
        if timeline is not None:
            start = Leg(timeline.start, timeline.start, 0)
            words = [self.words(number, timeline, start) for number in range(len(self.folders))]
        elif re.search(r"\{(start|stop|step|cycle)", " ".join(itertools.chain(*self._given))):
            words = None
        if used := [folder for folder in self.folders if self._has_moved_on(folder)]:
            return self._begun_with(used[0], words)
        if words is None:
            raise ValueError("start is missing, and the restart files' names need it. Give it.")
        return self._own_files(words)

    def _own_files(self, words: list[Words]) -> list[list[Path]]:
        """The restart files in each member's folder, which also settle the `slots`."""
        self.slots, files = self.setup.slots(self.folders[0].path, words[0]), []
        for folder, own in zip(self.folders, words, strict=True):
            if self.setup.slots(folder.path, own) != self.slots:
                raise ValueError(
                    f"model.restarts: {folder.path} and {self.folders[0].path} have different "
                    "files that match. Give each the same ones, with {member} for its name."
                )
            files.append([folder.path / name for name in self._inputs(own)])
        seen: dict[Path, Path] = {}
        for path in itertools.chain(*files):
            if (other := seen.setdefault(path.parent.resolve() / path.name, path)) != path:
                raise ValueError(
                    f"model.restarts: {path} and {other} are in one folder, by way of a link, so "
                    "each member would replace the other's file. Give each a folder of its own."
                )
        pairs = enumerate(zip(self.slots, files[0], strict=True))
        self._opened = [i for i, (slot, path) in pairs if slot.is_opened and can_copy([path])]
        if not self._opened:
            raise ValueError(
                f"model.restarts: {files[0][0]} is neither netCDF nor HDF5, and no other file is. "
                "Name those that hold the state."
            )
        return files

    def _inputs(self, words: Words) -> list[str]:
        return [os.path.normpath(filled(slot.read, words, slot.key)) for slot in self.slots]

    def _has_moved_on(self, folder: MemberFolder) -> bool:
        """Whether a run's files for another time stand in the place of a member's first ones."""
        note = folder.note
        names = note.get("inputs", note.get("left", ()))
        if "time" in note:
            return bool(note["time"] != self._start and all(map(folder.is_as_left, names)))
        return bool(note) and not (names and all(map(folder.is_users, names)))

    def _begun_with(self, used: MemberFolder, words: list[Words] | None) -> list[list[Path]]:
        """The files that the run in a `used` folder began with, or the user's new ones."""
        note = used.note
        work, own_plan = (used.path / note["work"]).resolve(), plan_in(self.work.path)
        if self.work.is_for_this_store and own_plan and self._start in (None, own_plan["start"]):
            # Another experiment may have had the folders since, and begun with other files.
            work = self.work.path.resolve()
        if not (plan := plan_in(work)) or self._start not in (None, plan["start"]):
            left = f"its analysis of {note['time']}" if "time" in note else "a forecast under way"
            raise ValueError(
                f"An earlier run left {left} in {used.path}, but this one starts at "
                f"{self._start or 'the first'}, and {work} has no files for that time. Correct "
                "start, or put the right restart files in each folder and remove its "
                ".xda-member.json."
            )
        files, new = self._first_copies(WorkFolder(work, "", True)), list[Path]()
        for folder, own, copies in zip(self.folders, words or (), files, strict=False):
            pairs = zip(self._inputs(own), copies, strict=True)
            chosen = [folder.path / name if folder.is_users(name) else copy for name, copy in pairs]
            if chosen != copies:
                self._require_same_time(folder, chosen, copies)
                new += [path for path in chosen if path not in copies]
                copies[:] = chosen
        warn(
            f"An earlier run has replaced the members' restart files, so this one starts from the "
            f"copies in {work / 'first'}"
            + f", and from your new {listing(map(str, new), 4)}" * bool(new)
            + ". To start from others, put them in the members' folders."
        )
        return files

    def _require_same_time(self, folder: MemberFolder, new: list[Path], first: list[Path]) -> None:
        for path, copy in zip(self.opened(new), self.opened(first), strict=True):
            with self.reading.member([path]) as one, self.reading.member([copy]) as other:
                times = [None if t is None else t.values for t in map(times_of, (one, other))]
            if not np.array_equal(*times):  # type: ignore[arg-type]
                raise ValueError(
                    f"{path} has changed since an earlier run had {folder.path}, but is not for "
                    f"the time that the other members start at. Put a file for the start there, "
                    f"such as {copy}."
                )

    def _first_copies(self, work: WorkFolder) -> list[list[Path]]:
        if not (plan := plan_in(work.path)):
            raise FileNotFoundError(
                f"archive.work: {work.path} does not have the run's restart files, without which "
                "it cannot go on. Give the folder that it had, or start a new run."
            )
        same = {"model.members": self.labels, "model.restarts and model.carried": self._given}
        for (key, now), then in zip(same.items(), (plan["members"], plan["given"]), strict=True):
            if now != then:
                raise ValueError(
                    f"{key}: the run in {work.path} had {then}, and not {now}. Give those."
                )
        self.slots = [self.setup.slot(*entry) for entry in plan["slots"]]
        self._opened, restarts = plan["opened"], RestartStore(work, len(self.folders))
        return [restarts.files(number) for number in range(len(self.folders))]

    @property
    def _given(self) -> list[list[str]]:
        return [[read for read, _ in pairs] for pairs in (self.setup.restarts, self.setup.carried)]

    def adopt(self, files: list[list[Path]], resumed: bool) -> list[list[Path]]:
        """Claim the folders, and keep copies of the `first_files`. Returns those copies."""
        self.work.claim(resumed)
        first = (self.work.path / "first").resolve()
        if not all(path.resolve().is_relative_to(first) for path in itertools.chain(*files)):
            self._copy_first(files, first)
        for folder, own in zip(self.folders, files, strict=True):
            note = folder.note
            if note.get("run", self.work.run if resumed else None) != self.work.run:
                # What another run left here is not this one's to replace.
                note.pop("left", None)
            note |= {"work": os.path.relpath(first.parent, folder.path.resolve())}
            folder.write_note(**note | {"run": self.work.run, "inputs": note.get("inputs", [])})
            copied = (path for path in own if path.is_relative_to(folder.path))
            folder.note_as_left(str(path.relative_to(folder.path)) for path in copied)
        return [self.restarts.files(number) for number in range(len(files))]

    def _copy_first(self, files: list[list[Path]], first: Path) -> None:
        self.work.save_plan(None)
        earlier = first.rename(self.work.unused("earlier", "first")) if first.exists() else first
        for number, own in enumerate(files):
            sources = [
                earlier / path.relative_to(first) if path.is_relative_to(first) else path
                for path in own
            ]
            self.restarts.put(number, sources, move=False)
        slots = [[slot.entry, slot.stars] for slot in self.slots]
        plan = {"members": self.labels, "given": self._given, "opened": self._opened}
        self.work.save_plan({**plan, "start": self._start, "slots": slots})

    def place(self, number: int, restart: int, state: xr.Dataset, words: Words) -> list[Path]:
        """Put copies of a set of restart files in a member's folder, with the values of `state`."""
        folder = self.folders[number]
        files = self.restarts.files(restart)
        names = [*self._inputs(words), *self.increment_names(words)]
        note = folder.note
        for name in filter(folder.is_as_left, set(note["inputs"]) - set(names)):
            (folder.path / name).unlink()
        targets = [self._vacated(number, name) for name in names]
        left = {n: one for n, one in note["left"].items() if n not in (*names, *note["inputs"])}
        folder.write_note(work=note["work"], run=note["run"], inputs=names, left=left)
        self.write(state, files, targets)
        for path in targets:
            # So that a later change is seen, on any file system's clock.
            os.utime(path, (time.time(), time.time() - 10))
        folder.note_as_left(names)
        return targets[: len(files)]

    def increment_names(self, words: Words) -> list[str]:
        """The files for the increments, if the model applies those itself."""
        slots = (self.slots[index] for index in self._opened if self.setup.increments)
        return [self.setup.increment_of(slot, words) for slot in slots]

    def write(self, state: xr.Dataset, files: Sequence[Path], targets: Sequence[Path]) -> None:
        """Copy restart `files` to `targets`, with the values of `state`.

        If there are further targets, those get the increments, and the copies stay unedited.
        """
        increments = targets[len(files) :]
        for index in (i for i in range(len(files)) if increments or i not in self._opened):
            shutil.copyfile(files[index], targets[index])
        edited = increments or self.opened(targets)
        self.reading.write(state, self.opened(files), edited, increments=bool(increments))

    def write_templates(self, number: int, words: Words) -> None:
        """Write the files that are made from templates in a member's folder, and its forcing."""
        for name, source in self.setup.forcing_files(words).items():
            shutil.copyfile(source, self._vacated(number, name))
            self.folders[number].note_as_left([name])
        for name, text in self.setup.texts(words).items():
            (path := self._vacated(number, name)).write_bytes(text)
            shutil.copymode(self.setup.templates[name], path)
            self.folders[number].note_as_left([name])

    def _vacated(self, number: int, name: str) -> Path:
        """Clear a file's path, and return it. A file that is not provably this run's is moved."""
        folder, path = self.folders[number], self.folders[number].path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if folder.is_as_left(name):
            path.unlink()
        elif os.path.lexists(path):
            shutil.move(path, self.work.unused("displaced", self.labels[number], name))
            warn(
                f"The run writes {name} in each member's folder, and found one that it cannot show "
                f"to be its own. That is not used, and is now in {self.work.path / 'displaced'}."
            )
        return path

    def occupy(self, number: int, patterns: list[str]) -> None:
        """Note what a program is about to write, so that it can be tidied after a kill."""
        folder = self.folders[number]
        for name in folder.stamps(patterns):
            if not folder.is_as_left(name) and not (folder.path / name).is_symlink():
                self._keep_copy(number, name)
        folder.write_note(**folder.note, patterns=patterns, before=folder.stamps(patterns))

    def _keep_copy(self, number: int, name: str) -> None:
        """Copy a user's file that the program may write to. It stays, since it may be read too."""
        path, displaced = self.folders[number].path / name, self.work.path / "displaced"
        copies = itertools.takewhile(Path.exists, numbered(displaced / self.labels[number] / name))
        if stamp(path) not in map(stamp, copies):
            shutil.copy2(path, self.work.unused("displaced", self.labels[number], name))
            warn(
                f"{name} was in a member's folder before the model ran, and matches what the model "
                f"writes. A copy is now in {displaced}."
            )

    def tidy(self, number: int, to: Path | None = None) -> list[Path]:
        """Move what the last program wrote in a folder `to` another. Returns the moved files.

        Without `to`, that program was started by a run that was then killed.
        """
        folder, note, moved = self.folders[number], self.folders[number].note, []
        if "patterns" in note:
            if written := folder.written(note.pop("patterns"), note.pop("before")):
                stopped = f"stopped-{self.labels[number]}"
                moved = folder.move(written, to or self.work.unused("failed", stopped))
            folder.write_note(**note)
        if to is not None:
            # The program may have edited the files that it was given.
            folder.note_as_left([*note["inputs"], *self.setup.templates])
        return moved

    def set_aside(self, number: int, logs: Path) -> Path:
        """Keep the logs and the files of a forecast that failed. Returns their folder."""
        kept = logs.rename(self.work.unused("failed", f"{logs.parent.name}-{logs.name}"))
        self.tidy(number, kept)
        return kept

    def release(self, number: int, time: str) -> None:
        """Note that a folder has been left with the restart files for some time."""
        self.folders[number].write_note(**self.folders[number].note, time=time)


def _start_of(timeline: Timeline) -> str:
    return spelled(timeline.label(timeline.start))
