"""Sharing a long loop over independent points among threads."""

from collections.abc import Callable

from xda.threads import available_threads, run_each


def in_batches(work: Callable[[slice], object], count: int, size: int = 4096) -> None:
    """Call `work` on slices that cover `count` items. They are the same for any thread count."""
    if count > size:
        batches = [slice(first, first + size) for first in range(0, count, size)]
        run_each(work, batches, available_threads())
    elif count:
        work(slice(0, count))
