"""Running a model's program, and ending it."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

import numpy as np

T = TypeVar("T")

#: The netCDF library is not safe in threads.
NETCDF = threading.Lock()
LOGS, _TAIL_LINES = ("stderr.log", "stdout.log"), 20
#: Seconds that a program gets to end by itself. srun and mpirun use them to end their ranks.
_GRACE = 10.0
#: Marks all that a program starts, so that a process is found even after its parent has ended.
_MARK = "XDA_FORECAST"


def side_by_side(
    work: Callable[[int, threading.Event], T], members: Sequence[int], workers: int
) -> list[T]:
    """Do `work` for each member. An error or an interrupt sets the event, to stop the rest."""
    cancelled = threading.Event()
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(work, number, cancelled) for number in members]
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            cancelled.set()
    return [future.result() for future in futures]


def execute(
    command: Sequence[str],
    folder: Path,
    logs: Path,
    timeout: float | None,
    cancelled: threading.Event,
    inherited: Sequence[int] = (),
    stdin: Path | None = None,
) -> str | None:
    """Run a program to its end, or until it is `cancelled`. Returns what went wrong, if anything.

    It reads the file `stdin`, writes its output in the folder `logs`, and keeps the `inherited`
    files open.
    """
    deadline, mark = time.monotonic() + (timeout or float("inf")), uuid.uuid4().hex
    if stdin is not None and not stdin.is_file():
        return f"could not be started (there is no {stdin} for its standard input)"
    with contextlib.ExitStack() as stack:
        err, out = (stack.enter_context((logs / name).open("ab")) for name in LOGS)
        begun = out.tell()
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | {_MARK: mark},
                stdin=stack.enter_context(stdin.open("rb")) if stdin else subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                pass_fds=inherited,
            )
        except OSError as error:
            cause = f"{error.strerror}: {command[0]}"
            if isinstance(error, FileNotFoundError) and (folder / command[0]).is_file():
                cause = f"the #! line of {command[0]} names no program, or ends as on Windows"
            return f"could not be started ({cause})"
    with process:
        while process.poll() is None and not cancelled.is_set() and time.monotonic() < deadline:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
        if (status := process.poll()) is None:
            _cancel_job(logs / "stdout.log", begun, command)
            _end_processes(mark, process.pid)
            return (
                "was stopped"
                if cancelled.is_set()
                else f"took more than the timeout of {timeout:g} s"
            )
    if status:
        _end_processes(mark)
    if status < 0:
        return f"was killed ({signal.strsignal(-status)})"
    return f"exited with status {status}" if status else None


def last_words(logs: Path) -> str:
    """A sentence with the end of what a program printed."""
    for log in (logs / name for name in LOGS):
        if log.exists() and (size := log.stat().st_size):
            with log.open("rb") as file:
                file.seek(max(size - 4000, 0))
                lines = file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:]
            return f"Its {log.name} ends:\n" + "\n".join(f"    {line}" for line in lines)
    return "It printed nothing."


def _cancel_job(log: Path, begun: int, command: Sequence[str]) -> None:
    """Cancel a Slurm job, which outlives its ``sbatch --wait`` and would disturb the next."""
    with log.open("rb") as file:
        file.seek(begun)
        printed = file.read(4000).decode(errors="replace")
    job = re.search(r"^Submitted batch job (\d+)(?: on cluster (\S+))?", printed, re.MULTILINE)
    # With --parsable, sbatch prints the number alone. From any other program that is no job's.
    if job is None and any(Path(word).name == "sbatch" for word in command):
        job = re.match(r"(\d+)(?:;(\S+))?$", printed, re.MULTILINE)
    if job and (scancel := shutil.which("scancel")):
        words = [scancel, *([f"--clusters={job[2]}"] if job[2] else []), job[1]]
        with contextlib.suppress(subprocess.TimeoutExpired):
            subprocess.run(words, capture_output=True, timeout=60, check=False)


def _end_processes(mark: str, pid: int | None = None) -> None:
    """End the process `pid`, those with a `mark` in their environment, and all their children."""
    import psutil

    found: set[psutil.Process] = set()

    def living() -> Iterator[psutil.Process]:
        for process in found:
            with contextlib.suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    yield process

    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.pid == pid or process.environ().get(_MARK) == mark:
                    found |= {process, *process.children(recursive=True)}
        for process in living():
            with contextlib.suppress(psutil.Error):
                end(process)
        deadline = time.monotonic() + _GRACE
        while any(living()) and time.monotonic() < deadline:
            time.sleep(0.02)


def spelled(when: object) -> str:
    """A time for a program: a date in ISO 8601, or else the number."""
    if isinstance(when, np.datetime64):
        when = when.astype("M8[us]").item()
    return when.isoformat() if hasattr(when, "isoformat") else str(when)
