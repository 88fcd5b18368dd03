"""The `xda` command."""

import importlib
import os
import re
import sys
import warnings
from collections import UserDict

import click

from xda.cli.parsing import SPELLING
from xda.messages import XdaWarning, spelled_by
from xda.version import __version__

#: Messages name keywords, and these are the flags for them.
_FLAGS = {
    r" prior\.da\.innovations\(obs\) tells which\.": "",
    r"drop the column: obs\.drop_vars\('units'\)": "give the state's with --units",
    r"\w*\.\w+\([^)]*\), or (--.+?) on the command line": r"\1",
    r"as in \{'(.+)': \.\.\.\}": r"as in --mask \1=NAME, or choose --variables",
    r"\bdrop_variables=": "--drop-variables",
    r"filter_by_keys=\{'(\w+)': '(\w+)'\}": r"--filter-by-keys \1=\2",
    r"Give a list of files for each member, as in .*": "Put each member's files in its own folder.",
    r"the scale of xda\.Static": "--static-scale",
    r"\bwithin=": "--correlated-within",
    r"\bobs_bias names": "A --bias flag names",
    r"obs_bias has (.+) in its (anchor|std)s?,": r"--bias-\2 has \1,",
    r"method=xda\.GETKF\(depths=.+\)": "--method-option depths=5,15,...",
    r"what \.da\.observation_bias returned, or .* 'obs_bias'": "an earlier --bias-output",
    r"(?<![-\w])(static|anamorphosis|bounds|updates)=(?![\w{(\[])": r"--\1",
    r"overwrite=True": "--overwrite",
    r"dayfirst=True": "--dayfirst",
    r"dayfirst=False": "--monthfirst",
    r"missing=\[\]": "--missing none",
    r"use localization=None": "leave out --localization",
    r"Add the column (\w+)=": r"Add the column, or give --column \1=VALUE",
    r"\b(lon|lat|depth)=(?!VALUE)": r"--column \1=",
    r"\berror_std=": "--error-std=",
    r"\bdate_format=": "--date-format=",
    r"(?<!-)(?<!--exclude )(?<!--exclude ')\bfield=": "--field=",
    r"(?<!-)\b(value|units|missing|qc|decimal|encoding|mask|variables|operator)=": r"--\1=",
    r"(?<![-\w])(grid|model|group)=": r"--\1=",
    r"(--[a-z-]+)=(?![\w'-])": r"\1",
}


def _as_flags(message: str) -> str:
    # The labels of cells, such as lon=5.0, are no keywords.
    message, *cells = message.partition(" The gaps are at ")
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return "".join([message, *cells])


def _as_flag(name: str, value: object) -> str | None:
    flag = f"--{name.replace('_', '-')}"
    if (name, value) == ("dayfirst", False):
        return "--monthfirst"
    if isinstance(value, dict):
        value = " ".join(f"{key}={item}" for key, item in value.items())
    return flag if value is ... or value is True else f"{flag} {value}"


class _OnDemand(UserDict[str, click.Command]):
    """The commands, each of which is imported from the module of its name when it is called for."""

    def __getitem__(self, name: str) -> click.Command:
        if name not in self:
            raise KeyError(name)
        command: click.Command = getattr(importlib.import_module(f"xda.cli.{name}"), name)
        return command


class _Commands(click.Group):
    """Reports bad input and xda's warnings as plain lines. XDA_DEBUG=1 keeps the traceback."""

    def invoke(self, ctx: click.Context) -> object:
        shown = set()

        def worded(message: object) -> str:
            return str(ctx.meta.get(SPELLING, str)(_as_flags(str(message))))

        def show(message: object, *_: object, **__: object) -> None:
            if (text := worded(message)) not in shown:
                shown.add(text)
                from tqdm import tqdm

                # Through tqdm, which takes a progress bar out of the way.
                tqdm.write(f"Warning: {text}", file=sys.stderr)

        with warnings.catch_warnings(), spelled_by(_as_flag):
            warnings.simplefilter("always", XdaWarning)
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except (ValueError, TypeError, KeyError, OSError, ImportError) as error:
                if os.environ.get("XDA_DEBUG"):
                    raise
                message = error.args[0] if isinstance(error, KeyError) and error.args else error
                raise click.ClickException(worded(message)) from None


@click.group(
    cls=_Commands,
    commands=_OnDemand.fromkeys(
        ["analyze", "cycle", "demo", "experiment", "inspect", "report"], click.Command(None)
    ),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="xda")
def main() -> None:
    """Ensemble data assimilation for xarray."""
