"""The `xda` command."""

import contextlib
import gc
import importlib
import os
import signal
import sys
import threading
from collections import UserDict
from collections.abc import Iterator

import click

from xda.cli.warning import STRICT, showing_warnings
from xda.messages import spelled_by
from xda.version import __version__

#: What ``xda --help`` says of each command, none of which it has to import for that.
_SUMMARIES = {
    "analyze": "Update an ensemble with observations.",
    "calibrate": "Fit the parameters of a model that is a program, as a TOML file describes.",
    "check": "Prove that a model starts from the restart files that xda writes.",
    "cycle": "Cycle a model that is a program, as a TOML file describes.",
    "demo": "Analyse real data, and draw the result.",
    "experiment": "Repeat published experiments.",
    "inspect": "Tell what xda understands of some files, and what it doubts.",
    "perturb": "Make an ensemble of restart files from one.",
    "reconstruct": "Turn a record of observations into a gridded product.",
    "report": "Show a run's health on one self-contained HTML page.",
}


def _as_flag(name: str, value: object) -> str | None:
    from xda.cli.flags import as_flag

    return as_flag(name, value)


@contextlib.contextmanager
def _tidy_if_terminated() -> Iterator[None]:
    """Have a batch system's time limit, or a closed terminal, end a command as Ctrl-C does.

    Its temporary files are then removed, and the programs that it started are ended.
    """
    with contextlib.ExitStack() as stack:
        for name in ("SIGTERM", "SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2"):
            number = getattr(signal, name, None)
            able = threading.current_thread().name == "MainThread"
            # A signal that is ignored, as under nohup, stays so.
            if able and number is not None and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(
                    number, lambda number, _: sys.exit(f"Stopped: {signal.strsignal(number)}.")
                )
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield


class _OnDemand(UserDict[str, click.Command]):
    """The commands, each of which is imported from the module of its name when it is called for."""

    def __getitem__(self, name: str) -> click.Command:
        if name not in self:
            raise KeyError(name)
        command: click.Command = getattr(importlib.import_module(f"xda.cli.{name}"), name)
        if STRICT not in command.params:
            command.params.append(STRICT)
        return command


class _Commands(click.Group):
    """Reports bad input and xda's warnings as plain lines. XDA_DEBUG=1 keeps the traceback."""

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_SUMMARIES.items()))

    def invoke(self, ctx: click.Context) -> object:
        with showing_warnings(), spelled_by(_as_flag), _tidy_if_terminated():
            try:
                return super().invoke(ctx)
            except (ValueError, TypeError, KeyError, OSError, ImportError) as error:
                if os.environ.get("XDA_DEBUG"):
                    raise
                message = error.args[0] if isinstance(error, KeyError) and error.args else error
                raise click.ClickException(str(message)) from None


@click.group(
    cls=_Commands,
    commands=_OnDemand.fromkeys(_SUMMARIES, click.Command(None)),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="xda")
def main() -> None:
    """Ensemble data assimilation for xarray."""


def start() -> None:
    """Run the command line as a process of its own."""
    # Imports make many objects and little garbage, so look for it less often, and not on leaving.
    gc.set_threshold(100_000)
    try:
        main(prog_name="xda")
    finally:
        gc.freeze()
