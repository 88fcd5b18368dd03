"""How a program is run, and which files it reads and writes."""

import glob
import os
import re
import shutil
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from xda.grids.times import Duration
from xda.messages import listing, suggestion
from xda.models.program.words import Words, check_digits, filled, placeholders_in

#: The keys that hold a command.
COMMANDS = ("command", "before_analysis", "after_analysis")


@dataclass(frozen=True)
class ModelSetup:
    """The table ``[model]`` of a run's file, which docs/reference/outside-models.md explains.

    Attributes
    ----------
    here
        The folder of that file.
    restarts, carried
        Pairs of what the program reads and what it writes, in a member's folder.
    templates
        The text that each file is made from.
    increments
        For each of the `restarts` that the program reads, the file for its increment, if any.
    forcing
        Files to put in a member's folder for each forecast, and where each is copied from.
    """

    here: Path
    command: Sequence[str]
    restarts: Sequence[tuple[str, str]]
    carried: Sequence[tuple[str, str]] = ()
    templates: Mapping[str, Path] = field(default_factory=dict)
    history: Sequence[str] = ()
    history_names: Mapping[str, Hashable] = field(default_factory=dict)
    output: Sequence[str] = ()
    workers: int | None = None
    timeout: float | None = None
    dt: Duration | None = None
    step: int = 0
    stdin: str = ""
    before_analysis: Sequence[str] = ()
    after_analysis: Sequence[str] = ()
    increments: Mapping[str, str] = field(default_factory=dict)
    forcing: Mapping[str, str] = field(default_factory=dict)

    def command_in(self, folder: Path, words: Words, key: str = "command") -> list[str]:
        """The filled command. A program's path counts from the member's folder, or from `here`."""
        program, *arguments = (filled(part, words, f"model.{key}") for part in getattr(self, key))
        path = Path(program).expanduser()
        places = [folder / path, self.here / path] if os.sep in program else [program]
        if os.sep in program and os.path.normpath(program) in self.templates:
            return [str(places[0]), *arguments]
        if (found := next(filter(None, map(shutil.which, places)), None)) is None:
            beside = [place for place in (folder / path, self.here / path) if place.is_file()]
            remedy = (
                f"Make {beside[0]} executable, and give it as ./{path}." if beside else "Check it."
            )
            raise FileNotFoundError(f"model.{key}: there is no executable {program!r}. {remedy}")
        return [str(Path(found).absolute()), *arguments]

    def texts(self, words: Words) -> dict[str, bytes]:
        """The contents of the files that are made from templates, in their own encoding."""
        return {
            name: filled(
                path.read_bytes().decode(errors="surrogateescape"), words, f"The template {path}"
            ).encode(errors="surrogateescape")
            for name, path in self.templates.items()
        }

    def placeholders(self) -> set[str]:
        """The words that the templates and the commands have in braces."""
        return placeholders_in(self._unfilled())

    def require_digits(self, name: str, values: np.ndarray) -> None:
        """Refuse a format that rounds away the differences among a parameter's `values`."""
        check_digits(self._unfilled(), name, values)

    def _unfilled(self) -> str:
        texts = [path.read_bytes().decode(errors="replace") for path in self.templates.values()]
        return "\n".join([*texts, *(part for key in COMMANDS for part in getattr(self, key))])

    def require_used(self, parameters: Iterable[Hashable]) -> None:
        """Refuse parameters that no template and no command has a placeholder for."""
        used = self.placeholders()
        for name in (name for name in parameters if name not in used):
            raise ValueError(
                f"The parameter {name!r} never reaches the model: no template and no command has "
                f"{{{name}}}. They have {listing(sorted(used))}. Put it in one of model.templates, "
                "saved as UTF-8, or leave it out of [parameters]."
            )

    def forcing_files(self, words: Words) -> dict[str, Path]:
        """The file that each of one forecast's forcing files is copied from."""
        files = {
            filled(name, words, "model.forcing"): self.here
            / Path(filled(source, words, "model.forcing")).expanduser()
            for name, source in self.forcing.items()
        }
        for path in (path for path in files.values() if not path.is_file()):
            raise FileNotFoundError(
                f"model.forcing: there is no {path}, for the member {words['member']}. Give each "
                "member a file for each forecast."
            )
        return files

    def slots(self, folder: Path, words: Words) -> list["Slot"]:
        """The restart files one by one, going by those that a folder has."""
        slots = []
        for entry in range(len(self.restarts) + len(self.carried)):
            whole = self.slot(entry, ())
            name = filled(whole.read, words, whole.key)
            if not (found := matches(folder, name)):
                beside = [path.name for path in (folder / name).parent.glob("*")]
                raise FileNotFoundError(
                    f"{whole.key}: {folder} has no {name}.{suggestion(Path(name).name, beside)} "
                    "Each member's folder needs the restart files for the start."
                )
            pattern = "(.*)".join(map(re.escape, os.path.normpath(name).split("*")))
            stars = (re.fullmatch(pattern, str(path.relative_to(folder))) for path in found)
            slots += [self.slot(entry, match.groups()) for match in stars if match]
        return slots

    def increment_of(self, slot: "Slot", words: Words) -> str:
        """The name of the file for the increment of a restart file."""
        pattern = _starred(self.increments[self.restarts[slot.entry][0]], slot.stars)
        return os.path.normpath(filled(pattern, words, "model.increments"))

    def slot(self, entry: int, stars: Sequence[str]) -> "Slot":
        """The slot of the pair numbered `entry`, with `stars` in place of its stars."""
        key = "model.restarts" if entry < len(self.restarts) else "model.carried"
        read, written = [*self.restarts, *self.carried][entry]
        return Slot(_starred(read, stars), _starred(written, stars), key, entry, tuple(stars))


@dataclass(frozen=True)
class Slot:
    """One restart file, by its name when it is `read` and when it is `written`."""

    read: str
    written: str
    key: str
    entry: int
    stars: tuple[str, ...]

    @property
    def is_opened(self) -> bool:
        """Whether the file may hold the state. If not, it is only carried along."""
        return self.key == "model.restarts"


def matches(folder: Path, pattern: str) -> list[Path]:
    """The files in a folder that match a pattern, in which only ``*`` is special."""
    escaped = "*".join(map(glob.escape, os.path.normpath(pattern).split("*")))
    return sorted(path for path in folder.glob(escaped) if path.is_file())


def _starred(pattern: str, parts: Sequence[str]) -> str:
    """`pattern` with its last stars replaced by `parts`."""
    for part in reversed(parts):
        pattern = part.join(pattern.rsplit("*", 1))
    return pattern
