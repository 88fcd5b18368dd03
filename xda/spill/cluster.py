"""Spill files on a cluster. This is the only file that uses the internals of `distributed`.

dask knows only a file's name, which is the result of the task that wrote it. The scheduler's
`SpillTracker` adds what dask cannot know: when a file may go, and that it is lost with its worker.
Each worker's `WorkerSpills` serves its files to the others, over dask's own connections.
"""

import asyncio
import contextlib
import os
import tempfile
import threading
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Coroutine, Sequence
from pathlib import Path
from typing import Any, TypeVar

import dask
import distributed
import numpy as np
from dask.typing import Key
from dask.utils import parse_timedelta
from distributed.protocol import to_serialize

from xda.files.scratch import this_process
from xda.memory import reuse_memory_during
from xda.spill.files import MembersLost, SpillFile, SpillFolder, read_file
from xda.spill.graph import scheduler

#: The topic on which workers tell of new files, and the client that the tracker counts as.
TOPIC = "xda-spills"
_ENDED = ("released", "forgotten", "erred")


class SpillTracker(distributed.SchedulerPlugin):
    """The scheduler's record of spill files, which has them removed once nothing holds them.

    A file lasts as long as its *holders*: the tasks that took its name, or one it is kept for.
    Files are entered under their *writer*, or under the task that they are kept for. The writers'
    results stay meanwhile, so that only what is lost has to be written again.
    """

    name, idempotent = TOPIC, True

    async def start(self, scheduler: distributed.Scheduler) -> None:
        self._scheduler = scheduler
        scheduler.handlers["xda_is_lost"] = self._is_lost
        self.restart(scheduler)

    def restart(self, scheduler: distributed.Scheduler) -> None:
        #: Each writer's files, with the worker that has each.
        self._entries: dict[Key, dict[str, str]] = {}
        self._writers: defaultdict[Key, set[Key]] = defaultdict(set)
        self._doubtful: set[Key] = set()

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == TOPIC:
            self._entries.setdefault(msg["task"], {})[msg["name"]] = msg["worker"]
            task = self._scheduler.tasks.get(msg["task"])
            if task is not None and task.dependents:
                self._scheduler.client_desires_keys([task.key], TOPIC)
            self._doubt({msg["task"]})

    def transition(self, key: Key, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if finish in _ENDED and key in self._writers:
            self._doubt(self._writers.pop(key))

    def remove_worker(self, scheduler: distributed.Scheduler, worker: str, **kwargs: Any) -> None:
        for entry in self._entries.values():
            for name in [name for name, owner in entry.items() if owner == worker]:
                del entry[name]

    def _doubt(self, writers: set[Key]) -> None:
        # Not at once, since a task that is to be done again is released on its way there.
        if not self._doubtful:
            asyncio.get_running_loop().call_soon(self._review)
        self._doubtful |= writers

    def _holders(self, writer: Key) -> list[Key]:
        if (task := self._scheduler.tasks.get(writer)) is None:
            return []
        # A task that only the tracker still wants has lost its dependents to a cancellation.
        wanted = any(client.client_key != TOPIC for client in task.who_wants or ())
        holders = task.dependents or [task] * wanted
        return [holder.key for holder in holders if holder.state not in _ENDED]

    def _review(self) -> None:
        """Have the workers remove the files that nothing holds."""
        doubtful, self._doubtful = self._doubtful, set()
        unused, names = [], defaultdict(list)
        for writer in (key for key in doubtful if key in self._entries):
            if holders := self._holders(writer):
                self._writers[holders[0]].add(writer)
                continue
            unused.append(writer)
            for name, worker in self._entries.pop(writer).items():
                names[worker].append(name)
        for worker in names.keys() & self._scheduler.workers.keys():
            self._scheduler.worker_send(worker, {"op": "xda-remove", "names": names[worker]})
        if unused and TOPIC in self._scheduler.clients:
            self._scheduler.client_releases_keys(unused, TOPIC)

    def _is_lost(self, name: str, writer: Key, reader: Key) -> bool:
        """Whether a file went with its worker. If so, what `reader` lacks is written again."""
        entries, tasks = self._entries, self._scheduler.tasks
        if writer in entries and name in entries[writer]:
            return False
        if writer in tasks and reader in tasks:
            stale = {tasks[writer], *tasks[writer].dependents} & tasks[reader].dependencies
            for holder in (task for task in stale if task.state == "memory"):
                self._release(
                    task
                    for task in (holder, *holder.dependencies)
                    if task is holder
                    or task.key == writer
                    or (task.key in entries and not entries[task.key])
                )
        return True

    def _release(self, tasks: Any) -> None:
        """Forget some results, which the scheduler then computes again, as after any loss."""
        stimulus = f"xda-lost-{uuid.uuid4().hex}"
        lost: Any = {task.key: "released" for task in tasks if task.state == "memory"}
        self._scheduler.transitions(lost, stimulus)
        self._scheduler.stimulus_queue_slots_maybe_opened(stimulus_id=stimulus)


T = TypeVar("T")
Future = distributed.Future
#: The seconds after which a reader with no answer asks the scheduler if the other worker is gone.
_PATIENCE = 0.5
_SETUP = threading.Lock()


class WorkerSpills:
    """The spill files of one worker. It serves others only the files that it was given."""

    def __init__(self, worker: distributed.Worker) -> None:
        self._worker, self._lock = worker, threading.Lock()
        self._files: dict[str, tuple[Path, SpillFolder]] = {}
        self._folders: weakref.WeakValueDictionary[Path | None, SpillFolder]
        self._folders = weakref.WeakValueDictionary()
        #: The workers whose files are not to be seen from here, and the paths where some may be.
        self._apart: set[str | None] = set()
        self._common: tuple[str, ...] = (f"{Path(worker.local_directory).parent}{os.sep}",)

    @classmethod
    def here(cls) -> "WorkerSpills | None":
        """The spills of the worker whose task this thread is running, if any."""
        if current_task() is None:
            return None
        worker = distributed.get_worker()
        with _SETUP:
            if TOPIC not in worker.extensions:
                address, security = worker.scheduler.address, worker.security
                with distributed.Client(address, security=security, set_as_default=False) as client:
                    client.register_plugin(SpillTracker())
                worker_spills = cls(worker)
                worker_spills._await(worker_spills._open())
        found: WorkerSpills = worker.extensions[TOPIC]
        return found

    async def _open(self) -> None:
        self._worker.handlers["xda_read"] = self._serve
        self._worker.stream_handlers["xda-remove"] = self._remove_later
        self._worker.extensions[TOPIC] = self

    def close(self) -> None:
        """Remove the worker's spill folders. The worker calls this when it closes."""
        for folder in list(self._folders.values()):
            folder.remove()

    def _await(self, work: Coroutine[Any, Any, T]) -> T:
        loop = self._worker.loop.asyncio_loop  # type: ignore[attr-defined]
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    def folder(self, asked: Path | None) -> SpillFolder:
        """The spill folder: where this worker was told to work, or else the one `asked` for."""
        with self._lock:
            if (folder := self._folders.get(asked)) is None:
                own = Path(self._worker.local_directory)
                told = own.parents[1] != Path(tempfile.gettempdir())
                other = None if told else dask.config.get("temporary-directory", None) or asked
                if other is not None:
                    with contextlib.suppress(OSError):
                        folder = SpillFolder.within(Path(other), this_process())
                        self._common = tuple({*self._common, str(folder.path.with_name("xda-"))})
                self._folders[asked] = folder = folder or SpillFolder.within(own, this_process())
                reuse_memory_during(folder)
            return folder

    def add(self, path: Path, folder: SpillFolder, kept_for: Key | None) -> SpillFile:
        """Take over a file that the running task wrote, until the scheduler has it removed."""
        name, task = str(path), kept_for or current_task()
        self._files[name] = path, folder
        self._worker.log_event(TOPIC, {"name": name, "task": task})
        return SpillFile(name, None, self._worker.address, task, kept_for is not None)

    def _remove_later(self, names: Sequence[str]) -> None:
        threading.Thread(target=self._remove, args=(names,)).start()

    def _remove(self, names: Sequence[str]) -> None:
        for name in names:
            with contextlib.suppress(KeyError, OSError):
                self._files.pop(name)[0].unlink()

    def _read_own(self, name: str, offset: int, target: np.ndarray) -> None:
        if (found := self._files.get(name)) is None:
            raise FileNotFoundError(f"The worker {self._worker.address} has no spill file {name}.")
        read_file(found[0], offset, target)

    async def _serve(self, stretches: Sequence[tuple[str, int, int]]) -> object:
        """Some stretches of files, as names, offsets and sizes, joined. Or why that failed."""

        def read() -> np.ndarray:
            joined, first = np.empty(sum(size for *_, size in stretches), np.uint8), 0
            for name, offset, size in stretches:
                self._read_own(name, offset, joined[first : first + size])
                first += size
            return joined

        try:
            return {"bytes": to_serialize(await asyncio.to_thread(read))}
        except OSError as error:
            return {"failure": str(error)}

    def read(self, wanted: Sequence[tuple[SpillFile, int, np.ndarray]]) -> None:
        """Fill each array from an offset in a file. Each other worker is asked once at most."""
        by_worker: dict[str | None, list[tuple[SpillFile, int, np.ndarray]]] = {}
        for one in wanted:
            if not self._read_directly(*one):
                by_worker.setdefault(one[0].worker, []).append(one)
        own, reader = by_worker.pop(self._worker.address, []), current_task()
        requests = [[(file, at, a.nbytes) for file, at, a in part] for part in by_worker.values()]
        answers = self._await(self._fetch_all(requests, reader)) if requests else []
        for part, answer in zip(by_worker.values(), answers, strict=True):
            if answer is None:
                raise _loss(part[0][0])
            first = 0
            for *_, target in part:
                stretch, first = answer[first : first + target.nbytes], first + target.nbytes
                target[...] = stretch.view(target.dtype).reshape(target.shape)
        for file, offset, target in own:
            try:
                self._read_own(file.name, offset, target)
            except FileNotFoundError:
                if self._await(self._is_lost(file, reader)):
                    raise _loss(file) from None
                raise

    def _read_directly(self, file: SpillFile, offset: int, target: np.ndarray) -> bool:
        """Try to read another worker's file from a shared disk, and say whether that worked."""
        if file.worker in self._apart or not file.name.startswith(self._common):
            return False
        try:
            read_file(Path(file.name), offset, target)
        except OSError:
            self._apart.add(file.worker)
        return file.worker not in self._apart

    async def _fetch_all(
        self, requests: list[list[tuple[SpillFile, int, int]]], reader: Key | None
    ) -> list[np.ndarray | None]:
        return await asyncio.gather(*(self._fetch(request, reader) for request in requests))

    async def _fetch(
        self, request: list[tuple[SpillFile, int, int]], reader: Key | None
    ) -> np.ndarray | None:
        """Stretches of one worker's files, or None if they are lost."""
        file, stretches = request[0][0], [(one.name, at, size) for one, at, size in request]
        # The scheduler takes this long to give up on a worker that has gone silent.
        limit = parse_timedelta(dask.config.get("distributed.scheduler.worker-ttl") or "5m")
        deadline = time.monotonic() + limit + 60
        while True:
            call = asyncio.ensure_future(
                self._worker.rpc(file.worker).xda_read(stretches=stretches)
            )
            while not (await asyncio.wait([call], timeout=_PATIENCE))[0]:
                if await self._is_lost(file, reader):
                    call.cancel()
                    return None
            error = call.exception()
            answer: dict[str, Any] = {"failure": repr(error)} if error else call.result()
            if "bytes" in answer:
                found: np.ndarray = answer["bytes"]
                return found
            for one in {one for one, *_ in request}:
                if await self._is_lost(one, reader):
                    return None
            if not isinstance(error, OSError) or time.monotonic() > deadline:
                raise OSError(f"A spill on {file.worker} cannot be read: {answer['failure']}")
            await asyncio.sleep(_PATIENCE)

    async def _is_lost(self, file: SpillFile, reader: Key | None) -> bool:
        ask = self._worker.scheduler.xda_is_lost
        return bool(await ask(name=file.name, writer=file.writer, reader=reader))


def current_client() -> distributed.Client | None:
    """The client that computes, or the one that a scheduler of the user's own may hand over to."""
    if isinstance(client := getattr(scheduler(), "__self__", None), distributed.Client):
        return client
    try:
        return distributed.default_client()
    except ValueError:
        return None


def current_task() -> Key | None:
    """The task that this thread is running on a worker, if any."""
    try:
        return distributed.get_worker().get_current_task()
    except (ValueError, KeyError):
        return None


def _loss(file: SpillFile) -> Exception:
    if not file.kept:
        return distributed.Reschedule()
    return MembersLost(f"The worker {file.worker} has left the cluster, with members of the run.")
