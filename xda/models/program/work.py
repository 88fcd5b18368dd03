"""A run's work folder. The user may keep files there, and another run may have had it before.

So each folder that a run fills has a record of that run's id and of the files that it put there.
Nothing is removed that such a record does not list, or that has changed since.
"""

import contextlib
import json
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xda.files.outputs import numbered, unused
from xda.messages import warn

_CLAIM, _PLAN, _RECORD = ".xda-run.json", "members.json", ".xda-files.json"


class WorkFolder:
    """The folder ``archive.work``, for the run whose archive is `store`.

    Attributes
    ----------
    run
        The id of the run that has claimed it. Resuming or overwriting a run keeps its id.
    """

    def __init__(self, path: Path, store: str, has_archive: bool) -> None:
        """Read the folder's claim. `store` is a path or a URL without secrets, and may be new."""
        self.path, self._has_archive = path.absolute(), has_archive
        # From here, so that the experiment can be moved as a whole.
        local = Path(store).expanduser().resolve()
        self._store = store if "://" in store else os.path.relpath(local, path.resolve())
        self._claim = read_json(self.path / _CLAIM) or {}
        self.run: str = self._claim.get("run", "")

    @property
    def is_for_this_store(self) -> bool:
        """Whether a run with the same archive has claimed it."""
        return self._claim.get("store") == self._store

    @property
    def obstacle(self) -> str | None:
        """Why this run may not use the folder, if it may not."""
        if self._claim:
            other, copied = self._claim["store"], self._claim["folder"] != self.path.name
            alive = "://" in other or (other := self.path / other).exists()
            if alive and not copied and not self.is_for_this_store:
                name = other.resolve() if isinstance(other, Path) else other
                return f"has the restart files that the run in {name} needs"
        elif plan_in(self.path):
            # Release 0.2.0 did not note which archive a work folder is for.
            if not self._has_archive and self.has_restarts:
                return "has restart files that an earlier run may need"
        elif taken := [name for name in ("first", _PLAN) if (self.path / name).exists()]:
            return f"has a {taken[0]!r} that xda did not make"
        return None

    @property
    def has_restarts(self) -> bool:
        """Whether it holds sets of restart files that a model wrote in some run."""
        return any(self.path.glob("restarts/*/contents.json"))

    def claim(self, resumed: bool) -> None:
        """Make the folder this run's."""
        overwritten = self._has_archive and self.is_for_this_store
        if not (self.run and (resumed or overwritten)):
            if not resumed and self.has_restarts:
                warn(
                    f"{self.path / 'restarts'} has restart files of an earlier run, which stay. "
                    "If its archive is gone for good, remove them once this run has ended."
                )
            self.run = uuid.uuid4().hex
        self.path.mkdir(parents=True, exist_ok=True)
        claim = {"run": self.run, "store": self._store, "folder": self.path.name}
        write_json(self.path / _CLAIM, claim)

    def save_plan(self, plan: dict[str, object] | None) -> None:
        """Note what the copies in ``first`` are or, with None, that they are not complete."""
        if plan is None:
            (self.path / _PLAN).unlink(missing_ok=True)
        else:
            write_json(self.path / _PLAN, plan)

    def unused(self, *parts: str) -> Path:
        """A path within the folder, with a number after it if it is taken."""
        return unused(self.path.joinpath(*parts))

    def emptied(self, *parts: str) -> Path:
        """A free path within the folder. What this run put there is removed to make room."""
        return next(filter(self.clear, numbered(self.path.joinpath(*parts))))

    def record(self, folder: Path, files: Iterable[Path]) -> None:
        """Note that this run has put `files` in `folder`, or is about to if they are not there."""
        folder.mkdir(parents=True, exist_ok=True)
        stamps = {str(path.relative_to(folder)): stamp(path) for path in files}
        write_json(folder / _RECORD, {"run": self.run, "files": stamps})

    def is_recorded(self, folder: Path) -> bool:
        """Whether any run has noted what it put in `folder`."""
        return (folder / _RECORD).exists()

    def clear(self, folder: Path) -> bool:
        """Remove what this run put in `folder`. Returns whether the folder is then gone."""
        record = read_json(folder / _RECORD) or {}
        if record.get("run") == self.run and not folder.is_symlink():
            for name, then in record["files"].items():
                if then in (None, stamp(path := folder / name)):
                    path.unlink(missing_ok=True)
                for parent in Path(name).parents[:-1]:
                    with contextlib.suppress(OSError):
                        (folder / parent).rmdir()
            (folder / _RECORD).unlink()
            with contextlib.suppress(OSError):
                folder.rmdir()
        return not os.path.lexists(folder)


def plan_in(work: Path) -> dict[str, Any]:
    """What a run noted of the files that it began with. It is empty until all are copied."""
    plan = read_json(work / _PLAN) or {}
    return plan if {"members", "given", "slots"} <= plan.keys() else {}


def stamp(path: Path) -> list[int] | None:
    """A file's size and time of change, or None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def read_json(path: Path) -> dict[str, Any] | None:
    """The mapping in a file, or None if there is no file or no mapping in it."""
    try:
        found = json.loads(path.read_text())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return found if isinstance(found, dict) else None


def write_json(path: Path, contents: object) -> None:
    """Replace a file in one step."""
    unfinished = path.with_name(f".xda-{path.name}.partial")
    unfinished.write_text(json.dumps(contents))
    unfinished.replace(path)
