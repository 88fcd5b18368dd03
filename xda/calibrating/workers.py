"""Running members side by side: on threads, in processes, or on whatever dask is set to use."""

import contextlib
import queue
import threading
import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from xda.calibrating.forward import ForwardFunction, MemberRun, Outcome, Stoppable
from xda.forecasting.failures import ModelFailure
from xda.grids.state import Labelled
from xda.keywords import choose, whole_or_none
from xda.models.process import side_by_side
from xda.spill import graph
from xda.threads import available_threads


class Workers:
    """Where the members run, by the keywords `scheduler` and `workers` of `.enkf.calibrate`."""

    def __init__(self, scheduler: object, workers: int | None) -> None:
        count = whole_or_none("workers", workers, 1)
        self._dask: Any = None
        self._processes: queue.SimpleQueue[Any] | None = None
        if isinstance(scheduler, str):
            note = "Or give the Client of a dask cluster."
            if choose("scheduler", scheduler, ("threads", "processes"), note) == "processes":
                self._processes = queue.SimpleQueue()
            count = count or available_threads()
        elif scheduler is not None and count is not None:
            raise ValueError("A cluster has its own number of workers. Leave out workers=.")
        elif count is None:
            self._dask = graph.scheduler() if scheduler is None else scheduler
        self._count = count or 1

    def close(self) -> None:
        """End any processes."""
        while self._processes is not None and not self._processes.empty():
            self._processes.get().shutdown(kill_workers=True)

    def run(
        self,
        run: MemberRun,
        members: Mapping[int, Labelled],
        most_lost: int,
        done: Callable[[int], object],
    ) -> dict[int, Outcome]:
        """Run some `members`, and tell `done` of each. It may stop once over `most_lost` are."""
        if self._dask is not None:
            import dask

            # Not pure, so that dask neither hashes the function nor takes two runs for one.
            task = dask.delayed(run, name=f"forward-{uuid.uuid4().hex}", traverse=False)
            tasks = [task(member, number, pure=False) for number, member in members.items()]
            results = dict(zip(members, dask.compute(*tasks, scheduler=self._dask), strict=True))
            done(len(results))
            return results
        if self._processes is not None and not isinstance(run.forward, Stoppable):
            timeout = None if run.failures is None else run.failures.timeout
            forward = _InProcess(run.forward, self._processes, timeout)
            run = replace(
                run, forward=forward, failures=run.failures and replace(run.failures, timeout=None)
            )
        outcomes: dict[int, Outcome] = {}

        def work(number: int, cancelled: threading.Event) -> None:
            if cancelled.is_set():
                return
            try:
                outcome = run(members[number], number, cancelled)
            except BaseException:
                # Only the first error is the cause. Any later one comes of being stopped.
                if cancelled.is_set():
                    return
                cancelled.set()
                raise
            if not cancelled.is_set():
                outcomes[number] = outcome
                done(1)
            if sum(values is None for values, _ in list(outcomes.values())) > most_lost:
                cancelled.set()

        if self._count > 1:
            side_by_side(work, list(members), self._count)
        else:
            cancelled = threading.Event()
            for number in members:
                work(number, cancelled)
        return dict(sorted(outcomes.items()))


class _InProcess:
    """Calls a function in one of the `idle` processes, so that a crash or a hang costs one run."""

    def __init__(
        self, forward: ForwardFunction, idle: queue.SimpleQueue[Any], timeout: float | None
    ) -> None:
        self._forward, self._idle, self._timeout = forward, idle, timeout

    def __call__(self, member: Labelled, **keywords: object) -> object:
        from joblib.externals import loky

        process = None
        with contextlib.suppress(queue.Empty):
            process = self._idle.get_nowait()
        if process is None:
            # The time that it takes to start and import does not count against the timeout.
            process = loky.ProcessPoolExecutor(1)
            process.submit(callable, self._forward).result()
        future = process.submit(self._forward, member, **keywords)
        try:
            is_broken = isinstance(future.exception(self._timeout), loky.BrokenProcessPool)
            fault = f"The model's process was lost: {future.exception()}" if is_broken else ""
        except TimeoutError:
            fault = f"The model took more than the timeout of {self._timeout:g} s."
        except BaseException:
            process.shutdown(kill_workers=True)
            raise
        if fault:
            process.shutdown(kill_workers=True)
            raise ModelFailure(" ".join(fault.split()))
        self._idle.put(process)
        return future.result()
