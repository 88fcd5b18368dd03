"""The restart files that a run may still go on from. A set never changes once it is here."""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path

from xda.files.domains import whole_name
from xda.models.program.work import WorkFolder, write_json

_CONTENTS = "contents.json"


class RestartStore:
    """Numbered sets of restart files, of which each is all that one member needs to start.

    The work folder has ``first/NUMBER`` for the sets that the run began with, which have their
    members' numbers and stay, and ``restarts/NUMBER`` for those that the model wrote.
    """

    def __init__(self, work: WorkFolder, members: int) -> None:
        self._work, self._members = work, members

    def _place(self, number: int) -> Path:
        return self._work.path / ("first" if number < self._members else "restarts") / str(number)

    def new_number(self, origin: object) -> int:
        """A free number, which is the same whenever a run comes to the same `origin`."""
        number = 2**62 + int.from_bytes(hashlib.sha256(repr(origin).encode()).digest()[:7])
        while self._place(number).exists():
            number += 1
        return number

    def put(self, number: int, files: Sequence[Path], move: bool) -> None:
        """Add a set, so that it outlasts a power cut."""
        place, contents = self._place(number), []
        # The tiles of a domain share a folder, and so do a data file and its meta file.
        slots = {whole_name(path): slot for slot, path in reversed(list(enumerate(files)))}
        targets = [place / str(slots[whole_name(path)]) / path.name for path in files]
        self._work.record(place, [*targets, place / _CONTENTS])
        for path, target in zip(files, targets, strict=True):
            target.parent.mkdir(exist_ok=True)
            (shutil.move if move and not path.is_symlink() else shutil.copyfile)(path, target)
            contents.append([target.relative_to(place).as_posix(), checksum(target)])
            _sync(target, target.parent)
        write_json(place / _CONTENTS, contents)
        self._work.record(place, [*targets, place / _CONTENTS])
        _sync(place / _CONTENTS, place, place.parent, self._work.path)

    def files(self, number: int) -> list[Path]:
        """The files of a set, in the order that they were put."""
        return list(self._contents(number))

    def _contents(self, number: int) -> dict[Path, int]:
        place = self._place(number)
        try:
            return {place / name: crc for name, crc in json.loads((place / _CONTENTS).read_text())}
        except (OSError, ValueError):
            raise self._damaged(place / _CONTENTS, "is missing or damaged") from None

    def require_whole(self, number: int) -> None:
        """Refuse a set that is not as it was put."""
        for path, expected in self._contents(number).items():
            if not path.is_file():
                raise self._damaged(path, "is missing")
            if checksum(path) != expected:
                raise self._damaged(path, "has changed since the model wrote it")
        # Release 0.2.0 kept no record, but this run's checkpoint names the set.
        if not self._work.is_recorded(place := self._place(number)):
            self._work.record(place, [*self.files(number), place / _CONTENTS])

    def _damaged(self, path: Path, fault: str) -> ValueError:
        return ValueError(
            f"The run cannot go on, because {path} {fault}. The archive needs the restart files in "
            f"{self._work.path}. Restore them from a copy, or start a new run."
        )

    def keep_only(self, numbers: Collection[int]) -> None:
        """Remove the other sets that the model wrote in this run."""
        for place in (self._work.path / "restarts").glob("*"):
            if place.name not in map(str, numbers):
                self._work.clear(place)


def checksum(path: Path) -> int:
    """The CRC-32 of a file."""
    crc = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            crc = zlib.crc32(block, crc)
    return crc


def _sync(*paths: Path) -> None:
    for path in paths:
        if os.name == "posix" or path.is_file():
            descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
