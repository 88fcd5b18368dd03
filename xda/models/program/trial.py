"""One forecast in a copy of a member's folder, which leaves the folder itself as it is."""

import os
import shutil
import threading
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.forecasting.failures import ModelFailure
from xda.forecasting.frame import Arrays
from xda.forecasting.timeline import Leg, Timeline
from xda.grids.fields import masked
from xda.messages import warn
from xda.models.process import last_words
from xda.models.program.commands import Commands
from xda.models.program.faults import STALLED, lacking_files, wrong_length
from xda.models.program.files import elapsed, times_of, values_of
from xda.models.program.folder import MemberFolder
from xda.models.program.members import Members
from xda.models.program.uptake import record_at_start
from xda.models.program.words import filled


class Outcome(NamedTuple):
    """The analysed fields as a trial was `given` them, at its `start` and at its `end`.

    Those at the start are from its history, and those at the end from the `restarts` that it wrote.
    """

    given: Arrays
    start: Arrays
    end: Arrays
    restarts: list[Path]


class Trial:
    """Runs the first member from its restart `files`, and reads the fields that are `like` some."""

    def __init__(
        self,
        members: Members,
        files: Sequence[Path],
        timeline: Timeline,
        like: Mapping[Hashable, xr.Variable],
    ) -> None:
        self.members, self.files, self.timeline, self.like = members, files, timeline, like

    def run(self, folder: Path, leg: Leg, state: xr.Dataset, *, own_files: bool) -> Outcome:
        """Run in the new `folder`: from copies that hold `state`, or from the model's own files."""
        members, setup, own = self.members, self.members.setup, MemberFolder(folder)
        words = {**members.words(0, self.timeline, leg), "folder": folder}
        inputs, results = (
            [filled(getattr(slot, side), words, slot.key) for slot in members.slots]
            for side in ("read", "written")
        )
        history = [filled(pattern, words, "model.history") for pattern in setup.history]
        texts = setup.texts(words)
        inputs += members.increment_names(words)
        written = [*inputs, *results, *history, *texts, *setup.output, *setup.forcing_files(words)]
        _copy_folder(members.folders[0].path.resolve(), folder, written)
        targets = [_vacated(folder / name) for name in inputs]
        # With increments, the restarts that xda places are the model's own anyway.
        if own_files and not setup.increments:
            for source, target in zip(self.files, targets, strict=True):
                shutil.copyfile(source, target)
        else:
            members.write(state, self.files, targets)
        for name, text in texts.items():
            _vacated(folder / name).write_bytes(text)
            shutil.copymode(setup.templates[name], folder / name)
        for name, source in setup.forcing_files(words).items():
            shutil.copyfile(source, _vacated(folder / name))
        since, given = self._read(members.opened(targets))
        if setup.increments:
            given = {name: state[name].values for name in self.like}
        (logs := folder / ".xda-logs").mkdir()
        commands = Commands(setup, folder, words, logs, threading.Event())
        fault = commands.after_analysis()
        before = own.stamps([*results, *history])
        fault = fault or commands.forecast()
        found = [own.written([pattern], before) for pattern in results]
        if fault := fault or lacking_files(results, found):
            raise ModelFailure(f"{fault}. {last_words(logs)}")
        restarts, dated = members.opened([files[0] for files in found]), not self.timeline.plain
        now, end = self._read(restarts)
        run = elapsed(now, since, dated)
        for field, values in end.items():
            if not np.isfinite(values[np.isfinite(np.asarray(masked(state[field])))]).all():
                raise ModelFailure(f"gave values of {field!r} that are not finite.")
        if run is not None and not run[-1]:
            warn(STALLED)
        elif run is not None and (fault := wrong_length(run[-1], self.timeline, leg)):
            raise ModelFailure(f"{fault}.")
        # A model that applies increments itself has none of them at the start.
        records = [] if setup.increments else own.written(history, before)
        start = record_at_start(members, records, since, dated, self.like)
        return Outcome(given, start, end, restarts)

    def _read(self, files: list[Path]) -> tuple[xr.Variable | None, Arrays]:
        with self.members.reading.member(files) as data:
            return times_of(data), {n: values_of(data, n, like) for n, like in self.like.items()}

    def differences(self, one: Outcome, other: Outcome) -> list[Hashable]:
        """The numeric variables in which the restart files of two trials differ, by any bit."""
        reading = self.members.reading
        with reading.member(one.restarts) as first, reading.member(other.restarts) as second:
            return [
                name
                for name, variable in first.data_vars.variables.items()
                if variable.dtype.kind in "fiu" and not variable.equals(second.variables.get(name))
            ]


def _copy_folder(
    source: Path, target: Path, written: Sequence[str], home: Path | None = None
) -> None:
    """Copy a member's folder `home`, or a folder within it.

    A link stays one if it leads out of `home`, and no `written` name goes through it.
    """
    tops, home = {Path(name).parts[0] for name in written}, home or source
    target.mkdir(exist_ok=True)
    for path in (path for path in source.iterdir() if not path.name.startswith(".xda-")):
        is_written, real = any(Path(path.name).match(top) for top in tops), path.resolve()
        if path.is_symlink() and real.is_relative_to(home):
            (target / path.name).symlink_to(os.path.relpath(real, source))
        elif path.is_symlink() and not (is_written and path.exists()):
            (target / path.name).symlink_to(real)
        elif path.is_dir():
            inner = [str(Path(*p)) for name in written if (p := Path(name).parts[1:])]
            _copy_folder(path, target / path.name, inner, home)
        else:
            shutil.copy2(path, target / path.name)


def _vacated(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path
