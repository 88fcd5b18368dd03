"""Doing a command's work here or on a cluster, with a progress bar."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from xda.cli.warning import is_strict, stop_if_in_doubt
from xda.progress import is_watched
from xda.threads import WATCHER

_STYLE = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"


def _bar(label: str = "Analysing") -> dict[str, Any]:
    return {"desc": label, "bar_format": _STYLE, "mininterval": 0.2, "disable": not is_watched()}


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Show a progress bar for an analysis in memory. It starts again for each grid."""
    from tqdm import tqdm

    def watcher(results: Iterable[None], total: int) -> Iterator[None]:
        bar.n, bar.total = 0, total
        for _ in results:
            bar.update()
            yield

    with tqdm(total=1, miniters=1, **_bar()) as bar:
        token = WATCHER.set(watcher)
        try:
            yield
        finally:
            WATCHER.reset(token)
        bar.n = bar.total = 1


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


def sharing_tasks() -> contextlib.AbstractContextManager[object]:
    """Keep dask from fusing tasks. Each collection would rename those it shares, and redo them."""
    import dask.config

    return dask.config.set({"optimization.fuse.active": False})


def computed(work: Any, client: Any, label: str = "Analysing") -> Any:
    """The dask collections within `work`, computed together."""
    import dask

    with sharing_tasks():
        work = dask.delayed(work)
    if client is None:
        from tqdm.dask import TqdmCallback

        with TqdmCallback(**_bar(label)):
            result = work.compute()
    else:
        result = _on_cluster(work, client, label)
    stop_if_in_doubt()
    return result


def _on_cluster(work: Any, client: Any, label: str) -> Any:
    import distributed

    future = client.compute(work)
    if is_watched():
        with contextlib.redirect_stdout(sys.stderr):
            print(label)
            distributed.progress(future, notebook=False)
            print()
    result = future.result()
    if is_strict():
        # The workers' warnings come by the same way as this answer, and so before it.
        client.submit(int, pure=False).result()
    return result
