"""A member's own folder, in which the program runs."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from xda.files import numeric_order
from xda.messages import warn
from xda.models.program.setup import matches

_NOTE, _LOCK = ".xda-member.json", ".xda-member.lock"
Stamps = dict[str, list[int]]


class MemberFolder:
    """It holds a note of which run has it, and of how it was before the program last started."""

    def __init__(self, path: Path) -> None:
        self.path, self.name = path.absolute(), path.name

    @property
    def note(self) -> dict[str, Any]:
        """Empty if no run has had the folder."""
        try:
            return dict(json.loads((self.path / _NOTE).read_text()))
        except FileNotFoundError:
            return {}
        except ValueError:
            return {"work": "an unknown folder"}

    def write_note(self, **note: object) -> None:
        """Replace it."""
        (unfinished := self.path / f"{_NOTE}.partial").write_text(json.dumps(note))
        unfinished.replace(self.path / _NOTE)

    def stamps(self, patterns: Iterable[str]) -> Stamps:
        """What tells whether each matching file is written again."""
        files = {path for pattern in patterns for path in matches(self.path, pattern)}
        found = {str(path.relative_to(self.path)): path.stat() for path in files}
        ours = (_NOTE, _LOCK)
        return {n: [s.st_size, s.st_mtime_ns] for n, s in found.items() if not n.startswith(ours)}

    def written(self, patterns: Iterable[str], before: Stamps) -> list[Path]:
        """The matching files that are new, or have changed."""
        now = self.stamps(patterns)
        return sorted((self.path / n for n in now if now[n] != before.get(n)), key=numeric_order)

    def move(self, files: Sequence[Path], to: Path) -> list[Path]:
        """Move some of its files to the same places in another folder."""
        targets = [to / path.relative_to(self.path) for path in files]
        for path, target in zip(files, targets, strict=True):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        return targets

    def vacated(self, name: str) -> Path:
        """Where to write a file. What a link there leads to is another's, and must not change."""
        (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        return path

    @contextlib.contextmanager
    def locked(self, timeout: float | None) -> Iterator[Sequence[int]]:
        """The lock, for the program to inherit: it lasts while that does, even if xda is killed."""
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
