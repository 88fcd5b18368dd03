"""How a command shows warnings, and how ``--strict`` turns the doubts among them into errors."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator

import click

from xda.messages import XdaWarning, is_doubt


class _Warnings:
    """The warnings of the command that is running."""

    def __init__(self) -> None:
        self.strict, self.shown, self.doubts = False, set[str](), list[str]()

    def show(self, message: object, category: type[Warning], *_: object, **__: object) -> None:
        if self.strict and is_doubt(category):
            self.doubts.append(str(message))
            # An error in another thread, such as a cluster's client has, would be lost.
            if threading.current_thread() is threading.main_thread():
                stop_if_in_doubt()
        elif (text := str(message)) not in self.shown:
            from tqdm import tqdm

            self.shown.add(text)
            # Through tqdm, which takes a progress bar out of the way.
            tqdm.write(f"Warning: {text}", file=sys.stderr)


_running: list[_Warnings] = []


@contextlib.contextmanager
def showing_warnings() -> Iterator[None]:
    """Show each warning once, as a plain line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", XdaWarning)
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
        _running.append(_Warnings())
        warnings.showwarning = _running[-1].show
        try:
            yield
            stop_if_in_doubt()
        finally:
            _running.pop()


def be_strict() -> None:
    """From now on, make any doubt an error."""
    _running[-1].strict = True


def is_strict() -> bool:
    """Whether doubts are errors."""
    return bool(_running) and _running[-1].strict


def stop_if_in_doubt() -> None:
    """Fail if the command is strict and a doubt has come up, in this thread or any other."""
    if _running and (doubts := _running[-1].doubts):
        raise click.ClickException(f"{doubts[0]}\nIn strict mode, that doubt is an error.")


STRICT = click.Option(
    ["--strict"],
    is_flag=True,
    expose_value=False,
    callback=lambda context, option, given: be_strict() if given else None,
    help="Fail on any doubt about the input, in place of a warning.",
)
