"""The folder for spill files, which lasts as long as the computation that needs it.

Each kind of scheduler ends a computation differently. The local ones call a callback. On a
cluster, a plugin watches for the moment when no task waits for the folder. Where neither is
there, the folder goes when the object that names it does.
"""

import threading
import time
import weakref
from pathlib import Path

import dask
import distributed
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from xda.storage.graph import Graph
from xda.storage.scratch import make_folder, remove_folder, temporary_directory, this_process


class Lease:
    """Names the folder. Every task that uses the folder must depend on this."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.finalizer: weakref.finalize | None = None

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        if self.finalizer is not None:
            self.finalizer.detach()  # the copy may outlive this
        return Lease, (self.path,)


_LABEL = "folder"
#: By the keys of their tasks, the leases that a local scheduler has not heard of yet.
_UNHEARD: weakref.WeakValueDictionary[object, Lease] = weakref.WeakValueDictionary()


def lease_folder(graph: Graph) -> TaskRef:
    """The task that makes the folder. A graph has one, so none is half made when a write fails."""
    if graph.lease is not None:
        return graph.lease
    _LOCAL_CLEANUP.register()
    parent = dask.config.get("temporary-directory", None)
    key = graph.name(_LABEL)
    graph.add(key, [Task(key, _open, parent and Path(parent).absolute(), this_process(), (key,))])
    graph.lease = TaskRef(key)
    return graph.lease


def _open(parent: Path | None, owner: str, key: tuple[str]) -> Lease:
    parent = parent or temporary_directory()
    lease = Lease(make_folder(parent.absolute(), "xda-spill-", owner))
    try:
        worker = distributed.get_worker()
    except ValueError:
        lease.finalizer = weakref.finalize(lease, remove_folder, lease.path)
        _UNHEARD[key[0]] = lease
        return lease
    address, security = worker.scheduler.address, worker.security
    with distributed.Client(address, security=security, set_as_default=False) as client:
        client.register_plugin(_ClusterCleanup(worker.get_current_task(), lease.path))
    return lease


def _note_lease(
    key: object, result: object, graph: object, state: dict[str, list[Path]], worker: object
) -> None:
    if isinstance(result, Lease):
        _UNHEARD.pop(key, None)
        state.setdefault("xda-folders", []).append(result.path)


def _end_leases(graph: object, state: dict[str, list[Path]], failed: bool) -> None:
    # Another thread may have failed while the folder was being made.
    for key in (k for k in state.get("running", ()) if str(k).startswith(f"xda-{_LABEL}-")):
        deadline = time.monotonic() + 1
        while (lease := _UNHEARD.pop(key, None)) is None and time.monotonic() < deadline:
            time.sleep(0.005)
        if lease is not None:
            remove_folder(lease.path)
    for path in state.get("xda-folders", ()):
        remove_folder(path)


_LOCAL_CLEANUP = Callback(posttask=_note_lease, finish=_end_leases)


class _ClusterCleanup(distributed.SchedulerPlugin):
    def __init__(self, key: Key, path: Path) -> None:
        self.key, self.path, self.name = key, path, path.name

    async def start(self, scheduler: distributed.Scheduler) -> None:
        self.scheduler = scheduler
        self._remove_if_unused()

    def transition(
        self, key: object, start: str, finish: str, *args: object, **kwargs: object
    ) -> None:
        if key == self.key and finish in ("released", "forgotten", "erred"):
            self._remove_if_unused()

    def _remove_if_unused(self) -> None:
        # A lease that was lost with its worker still has waiters, and their files are good.
        task = self.scheduler.tasks.get(self.key)
        if task is None or task.state in ("forgotten", "erred") or not task.waiters:
            self.scheduler.plugins.pop(self.name, None)
            threading.Thread(target=remove_folder, args=(self.path,)).start()

    def restart(self, scheduler: object) -> None:
        remove_folder(self.path)

    async def close(self) -> None:
        remove_folder(self.path)
