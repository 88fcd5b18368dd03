"""Copying files on a thread of their own, while the analysis that will edit them is made."""

import shutil
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def copy_file(source: Path, target: Path) -> None:
    """Make the target's folder too."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


class Copier:
    """Begins to copy each source to its target, in order. Close it before those go."""

    def __init__(self, targets: Mapping[Path, Path]) -> None:
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="xda-copy")
        self._begun = {
            target.absolute(): self._pool.submit(copy_file, source, target)
            for source, target in targets.items()
        }

    def __call__(self, source: Path, target: Path) -> None:
        """Return when the target is a fresh copy."""
        begun = self._begun.pop(target.absolute(), None)
        if begun is None or begun.cancel():
            copy_file(source, target)
        else:
            begun.result()

    def close(self) -> None:
        """Wait for the file that is being copied, and begin no other."""
        self._pool.shutdown(cancel_futures=True)
