"""A member's own folder, in which the program runs."""

import contextlib
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from xda.files import numeric_order
from xda.messages import warn
from xda.models.program.restarts import checksum
from xda.models.program.setup import matches
from xda.models.program.work import read_json, stamp, write_json

_NOTE, _LOCK = ".xda-member.json", ".xda-member.lock"
Stamps = dict[str, list[int] | None]


class MemberFolder:
    """A member's folder, with a note of what a run has put there.

    ============ ==============================================================================
    ``work`` The run's work folder, from here, and ``run`` its id ``inputs`` The restart files that
    the run last put here, or was about to ``left`` The size, time and checksum of each file that
    the run may replace ``patterns`` What the program writes, while it runs, and ``before`` those
    files' stamps ``time`` The time of the last analysis, once the run has ended and left it here
    ============ ==============================================================================
    """

    def __init__(self, path: Path) -> None:
        self.path, self.name = path.absolute(), path.name

    @property
    def note(self) -> dict[str, Any]:
        """The note, which is empty if no run has had the folder."""
        if not (self.path / _NOTE).exists():
            return {}
        return read_json(self.path / _NOTE) or {"work": "an unknown folder"}

    def write_note(self, **note: object) -> None:
        """Replace the note."""
        write_json(self.path / _NOTE, note)

    def is_as_left(self, name: str) -> bool:
        """Whether a file is provably what a run left here. A mere copy of it is too."""
        then, now = self.note.get("left", {}).get(name), stamp(self.path / name)
        if then is None or now is None or then[0] != now[0]:
            return False
        return bool(then[1] == now[1] or then[2:] == [checksum(self.path / name)])

    def is_users(self, name: str) -> bool:
        """Whether there is a file of that name which neither a run nor its program can have put."""
        note, path = self.note, self.path / name
        if not path.is_file() or path in self.written(note.get("patterns", ()), note.get("before")):
            return False
        if name in note.get("left", {}):
            return not self.is_as_left(name)
        return name not in note.get("inputs", ())

    def note_as_left(self, names: Iterable[str]) -> None:
        """Note that the run may replace these files, as long as they stay as they are now."""
        note = self.note
        left = note.setdefault("left", {})
        for name in names:
            if (now := stamp(self.path / name)) is None:
                left.pop(name, None)
            elif left.get(name, [])[:2] != now:
                left[name] = [*now, checksum(self.path / name)]
        self.write_note(**note)

    def stamps(self, patterns: Iterable[str]) -> Stamps:
        """The size and time of each matching file, which tell whether it is written again."""
        files = {path for pattern in patterns for path in matches(self.path, pattern)}
        found = {str(path.relative_to(self.path)): stamp(path) for path in files}
        return {name: one for name, one in found.items() if not name.startswith(".xda-")}

    def written(self, patterns: Iterable[str], before: Stamps | None) -> list[Path]:
        """The matching files that are new, or have changed."""
        now, then = self.stamps(patterns), before or {}
        return sorted((self.path / n for n in now if now[n] != then.get(n)), key=numeric_order)

    def move(self, files: Sequence[Path], to: Path) -> list[Path]:
        """Move some of the folder's files to the same places in another folder."""
        targets = [to / path.relative_to(self.path) for path in files]
        for path, target in zip(files, targets, strict=True):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        return targets

    @contextlib.contextmanager
    def locked(self, timeout: float | None) -> Iterator[Sequence[int]]:
        """Lock the folder. The program inherits the lock, which so outlasts a killed xda."""
        if os.name != "posix":
            yield ()
            return
        import fcntl

        with (self.path / _LOCK).open("a") as file:
            began = time.monotonic()
            while True:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    waited = time.monotonic() - began
                except OSError:  # as on some parallel file systems
                    warn(f"{self.path.parent} has no locks. See that no earlier job runs there.")
                    break
                if waited > (timeout or float("inf")):
                    raise ValueError(
                        f"A program from an earlier run is still at work in {self.path}. End it, "
                        "and then resume."
                    )
                if 2 < waited < 2.3:
                    warn(f"Waiting for an earlier program in {self.path} to end.")
                time.sleep(0.2)
            yield (file.fileno(),)
