"""Outputs that appear whole or not at all."""

import ctypes
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xda.files import is_zarr
from xda.messages import listing
from xda.scratch import make_folder, remove_folder, this_process


def check_output(
    output: Path, inputs: Iterable[Path], overwrite: bool, names: Collection[Path] | None = None
) -> None:
    """Refuse an output that would cost the user data. A folder of files is to hold `names`."""
    target = output.resolve()
    for path in inputs:
        source = path.resolve()
        linked = output.exists() and output.samefile(path)
        if linked or source.is_relative_to(target) or target.is_relative_to(source):
            raise ValueError(
                f"The output {output} would replace or change the input {path}. Inputs are never "
                "written to, even with --overwrite. Choose another output."
            )
    if not output.exists() or (output.is_dir() and not any(output.iterdir())):
        return
    if not overwrite:
        raise FileExistsError(f"{output} exists. Choose another output, or give --overwrite.")
    if output.is_dir() and not (names is None and is_zarr(output)):
        held = (path.relative_to(output) for path in output.rglob("*") if not path.is_dir())
        if others := sorted(str(path) for path in held if path not in (names or ())):
            raise FileExistsError(
                f"{output} also holds {listing(others, 5)}, which --overwrite would lose. Choose "
                "a folder that holds only this output."
            )


@contextmanager
def staged(output: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `output` if the block ends well."""
    output = output.resolve()
    folder = make_folder(output.parent, ".xda-unfinished-", this_process())
    try:
        yield folder / "unfinished"
        _replace(folder / "unfinished", output)
    finally:
        remove_folder(folder)


def _replace(new: Path, old: Path) -> None:
    if not old.exists() or (new.is_file() and old.is_file()):
        new.replace(old)
    elif not _exchange(new, old):
        # Beside the output and not hidden, so that a kill between the renames loses nothing.
        aside = old.rename(old.with_name(f"{old.name}.replaced-{os.getpid()}"))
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
