"""What an archive asks of the medium that it is kept on."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

from xda.archive.location import Location

#: Ends the name of what is no part of an archive yet.
PARTIAL = ".partial"
_THREADS = 8
Item = TypeVar("Item")
Result = TypeVar("Result")


class Medium(Protocol):
    """What an archive is kept on: bytes by key. A copy on a dask worker can `read` and `put`."""

    location: Location
    #: Tells this writer from every other, where no lock keeps them apart. Otherwise it is empty.
    writer: str

    def read(self, key: str) -> bytes | None:
        """The contents, or None if there are none."""

    def holds_anything(self) -> bool:
        """Whether a new run would replace something."""

    def acquire(self) -> None:
        """Get ready to write. This changes nothing in the archive."""

    def release(self) -> None:
        """Let others write."""

    def commit(self, root: bytes) -> None:
        """Replace the root's metadata in one step, for good. It must name the `writer`.

        The first commit makes the archive this writer's, and comes before any other change.
        """

    def put(self, contents: Mapping[str, bytes]) -> None:
        """Write each key whole, and for good."""

    def sweep(self, prefix: str, is_stale: Callable[[str], bool]) -> None:
        """Remove the stale keys under `prefix`, which is empty or ends in a slash."""


def concurrently(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, with their waits for a disk or a network overlapping."""
    if len(items := list(items)) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(function, items))


def another_writer(location: Location, more: str = "") -> ValueError:
    """The refusal of a run that comes second. `more` is added to its message."""
    return ValueError(
        f"Another run is writing to {location}. Wait for it or stop it, or choose another "
        f"store. To look at it meanwhile, use xda.open_run.{more}"
    )


def out_of_sight(location: Location) -> FileNotFoundError:
    """The error for a writer, or one of its workers, that no longer finds the archive."""
    return FileNotFoundError(
        f"The archive {location} is not there for a process that is to write to it. Either it "
        "was removed during the run, or dask's workers do not share it, as with memory:// or one "
        "machine's own disk. Choose a store that all of them reach."
    )
