"""The restart files that a run may still go on from. A set never changes once it is here."""

import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path

_CONTENTS = "contents.json"


class RestartStore:
    """Each set has a number. Those of the files that the run began with are its members' own.

    Attributes
    ----------
    folder
        Has ``first/NUMBER`` for those, which stay, and ``restarts/NUMBER`` for the later ones.
    """

    def __init__(self, folder: Path, members: int) -> None:
        self.folder, self._members = folder, members

    def _place(self, number: int) -> Path:
        return self.folder / ("first" if number < self._members else "restarts") / str(number)

    def __contains__(self, number: int) -> bool:
        return (self._place(number) / _CONTENTS).is_file()

    def new_number(self, origin: object) -> int:
        """One that is free, and is the same whenever a run comes to the same `origin`."""
        number = 2**62 + int.from_bytes(hashlib.sha256(repr(origin).encode()).digest()[:7])
        while number in self:
            number += 1
        return number

    def put(self, number: int, files: Sequence[Path], move: bool) -> None:
        """Add a set, so that it outlasts a power cut."""
        place, contents = self._place(number), []
        shutil.rmtree(place, ignore_errors=True)
        for slot, path in enumerate(files):
            (target := place / str(slot) / path.name).parent.mkdir(parents=True)
            (shutil.move if move and not path.is_symlink() else shutil.copyfile)(path, target)
            contents.append([f"{slot}/{path.name}", _checksum(target)])
            _sync(target, target.parent)
        (unfinished := place / "unfinished").write_text(json.dumps(contents))
        _sync(unfinished)
        unfinished.replace(place / _CONTENTS)
        _sync(place, place.parent, self.folder)

    def files(self, number: int) -> list[Path]:
        """Those of a set, in the order that they were put."""
        return list(self._contents(number))

    def _contents(self, number: int) -> dict[Path, int]:
        place = self._place(number)
        try:
            return {place / name: crc for name, crc in json.loads((place / _CONTENTS).read_text())}
        except (OSError, ValueError):
            raise self._damaged(place / _CONTENTS, "is missing or damaged") from None

    def require_whole(self, number: int) -> None:
        """Refuse a set that is not as it was put."""
        for path, checksum in self._contents(number).items():
            if not path.is_file():
                raise self._damaged(path, "is missing")
            if _checksum(path) != checksum:
                raise self._damaged(path, "has changed since the model wrote it")

    def _damaged(self, path: Path, fault: str) -> ValueError:
        return ValueError(
            f"The run cannot go on, because {path} {fault}. The archive needs the restart files in "
            f"{self.folder}. Restore them from a copy, or start a new run."
        )

    def keep_only(self, numbers: Collection[int]) -> None:
        """Remove the other later sets."""
        for place in (self.folder / "restarts").glob("*"):
            if place.name.isdigit() and int(place.name) not in numbers:
                shutil.rmtree(place, ignore_errors=True)


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _sync(*paths: Path) -> None:
    for path in paths:
        if os.name == "posix" or path.is_file():
            descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
