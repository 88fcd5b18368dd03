"""Running tiles side by side, without BLAS starting threads of its own inside them."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_lock = threading.Lock()
_users = 0
_limit = ExitStack()
_has_one_core: ContextVar[bool] = ContextVar("has_one_core", default=False)
#: Wraps the results of `run_each` as they come, given their `total`, as a progress bar does.
WATCHER: ContextVar[Callable[..., Iterable[object]] | None] = ContextVar("watcher", default=None)


def available_threads() -> int:
    """The cores that this process may use, capped by OMP_NUM_THREADS and NUMBA_NUM_THREADS."""
    if _has_one_core.get():
        return 1
    # A task of a dask worker has one core, and its neighbours have the others.
    if hasattr(getattr(sys.modules.get("distributed.utils"), "thread_state", None), "key"):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    caps = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return max(1, min([cores or 1, *(int(cap) for cap in caps if cap.isdigit())]))


@cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is process-wide, so the last user out lifts it."""
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


@contextmanager
def on_one_core(wanted: bool = True) -> Iterator[None]:
    """A context for many small analyses, which lose more by starting threads than they gain."""
    token = _has_one_core.set(wanted)
    try:
        with single_threaded_blas():
            yield
    finally:
        _has_one_core.reset(token)


def run_each(work: Callable[[T], object], items: Sequence[T], threads: int) -> None:
    """Call `work` on every item. The first error, or an interrupt, stops what has not begun."""
    if len(items) == 1 and _users:
        work(items[0])
        return
    with single_threaded_blas(), ExitStack() as stack:
        # Not `map`, which would take a StopIteration from `work` for the end of the items.
        done: Iterable[object] = (work(item) for item in items)
        if threads > 1 and len(items) > 1:
            pool = ThreadPoolExecutor(min(threads, len(items)), thread_name_prefix="xda")
            stack.callback(pool.shutdown, cancel_futures=True)
            done = pool.map(work, items)
        list(done if (watch := WATCHER.get()) is None else watch(done, total=len(items)))
