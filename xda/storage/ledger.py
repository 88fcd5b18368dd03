"""The scheduler's record of the spill files that its workers hold.

dask knows only a file's name, which is the result of the task that wrote it. The ledger adds what
dask cannot know: when a file may go, and that it is lost with its worker wherever the name is.
"""

import asyncio
import uuid
from collections import defaultdict
from typing import Any

import distributed
from dask.typing import Key

#: The topic on which workers tell of new files, and the client that the ledger counts as.
TOPIC = "xda-spills"
_ENDED = ("released", "forgotten", "erred")


class Ledger(distributed.SchedulerPlugin):
    """A file lasts as long as its *holders*: the tasks that took its name, or one it is kept for.

    Files are entered under their *writer*. For those that are kept, that other task stands for it.
    The writers' results stay meanwhile, so that only what is lost has to be written again.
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
        # One that is only here at the ledger's wish has lost its dependents to a cancellation.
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
