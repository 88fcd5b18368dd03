"""Outputs that appear whole or not at all."""

import ctypes
import itertools
import os
import shutil
import stat
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xda.files import is_zarr, is_zarr_key
from xda.files.scratch import make_folder, remove_folder, this_process
from xda.messages import keyword, listing


def check_output(
    output: Path, inputs: Iterable[Path], overwrite: bool, names: Collection[Path] | None = None
) -> None:
    """Refuse an output that would cost the user data. A folder of files is to hold `names`.

    To `overwrite` is to replace the file, the zarr store or those `names`, and nothing else.
    """
    target, flag = output.resolve(), keyword("overwrite", True)
    for path in inputs:
        source = path.resolve()
        linked = output.exists() and output.samefile(path)
        if linked or source.is_relative_to(target) or target.is_relative_to(source):
            raise ValueError(
                f"The output {output} would replace or change the input {path}. Inputs are never "
                f"written to, even with {flag}. Choose another output."
            )
    if not output.exists() or (output.is_dir() and not any(output.iterdir())):
        return
    if not overwrite:
        raise FileExistsError(f"{output} exists. Choose another output, or give {flag}.")
    is_store = names is None and is_zarr(output)
    held = (path.relative_to(output) for path in _contents(output) if path != output)
    if others := sorted(
        str(path)
        for path in held
        if not (is_zarr_key(path.as_posix()) if is_store else path in (names or ()))
    ):
        raise FileExistsError(
            f"{output} also holds {listing(others, 5)}, which {flag} would lose. Move that away, "
            "or choose another output."
        )


@contextmanager
def staged(output: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `output` if the block ends well.

    What is put at `output` meanwhile has not been checked, and so is not replaced.
    """
    output = output.resolve()
    folder = make_folder(output.parent, ".xda-unfinished-", this_process())
    before = _contents(output)
    try:
        yield (new := folder / "unfinished")
        if _contents(output) != before:
            beside = new.rename(unused(output.with_stem(f"{output.stem}-new")))
            raise FileExistsError(
                f"Something else has written to {output} meanwhile, so it is left as it is. The "
                f"result is in {beside}."
            )
        _replace(new, output)
    finally:
        remove_folder(folder)


def numbered(path: Path) -> Iterator[Path]:
    """Yield `path`, and then `path` with -2, -3 and so on after its name."""
    yield path
    yield from (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))


def unused(path: Path) -> Path:
    """The first of the `numbered` paths that is free. Its parent is made."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return next(one for one in numbered(path) if not os.path.lexists(one))


def _contents(output: Path) -> dict[Path, tuple[int, int]]:
    """The size and time of each file and link that is at or within `output`."""
    found = {}
    for path in output.rglob("*") if output.is_dir() else [output]:
        with suppress(FileNotFoundError):
            if not stat.S_ISDIR((status := path.lstat()).st_mode):
                found[path] = status.st_size, status.st_mtime_ns
    return found


def _replace(new: Path, old: Path) -> None:
    if not old.exists() or (new.is_file() and old.is_file()):
        new.replace(old)
    elif not _exchange(new, old):
        # Beside the output and not hidden, so that a kill between the renames loses nothing.
        aside = old.rename(unused(old.with_name(f"{old.name}.replaced")))
        try:
            new.rename(old)
        except BaseException:
            aside.rename(old)
            raise
        shutil.rmtree(aside) if aside.is_dir() else aside.unlink()


def _exchange(one: Path, other: Path) -> bool:
    """Swap two paths in one step, where the system and the file system can."""
    if os.name != "posix":
        return False
    library, names, swap, here = ctypes.CDLL(None), (bytes(one), bytes(other)), 2, -100
    if sys.platform.startswith("linux") and hasattr(library, "renameat2"):
        return bool(library.renameat2(here, names[0], here, names[1], swap) == 0)
    return hasattr(library, "renamex_np") and library.renamex_np(*names, swap) == 0
