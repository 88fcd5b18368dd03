"""Doing a command's work here or on a cluster, with a progress bar."""

import contextlib
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from xda.threads import WATCHER

_STYLE = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"


@contextlib.contextmanager
def watched(title: str) -> Iterator[None]:
    """A bar for the work that is done at once, if there is a terminal and it takes a while."""
    watcher = None
    if sys.stderr.isatty():
        from tqdm import tqdm

        watcher = partial(tqdm, desc=title, bar_format=_STYLE, delay=0.5, leave=False)
    token = WATCHER.set(watcher)
    try:
        yield
    finally:
        WATCHER.reset(token)


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """The client of the scheduler at `address`, if any."""
    if address is None:
        yield None
        return
    import distributed

    try:
        client = distributed.Client(address, timeout=10)
    except OSError:
        raise OSError(
            f"No dask scheduler answers at {address}. Check the address, as in tcp://HOST:8786, "
            "or leave out --scheduler to run on this machine."
        ) from None
    with client:
        yield client


def computed(work: Any, client: Any) -> Any:
    """The dask collections within `work`, computed together."""
    import dask

    work = dask.delayed(work)
    if client is None:
        from tqdm.dask import TqdmCallback

        pause = 0.2 if sys.stderr.isatty() else 30
        with TqdmCallback(desc="Analysing", bar_format=_STYLE, mininterval=pause):
            return work.compute()
    import distributed

    future = client.compute(work)
    with contextlib.redirect_stdout(sys.stderr):
        distributed.progress(future, notebook=False)
        print()
    return future.result()
