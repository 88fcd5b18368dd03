"""The `xda` command."""

import os
import warnings
from typing import Any

import click

from xda.cli.demo import demo
from xda.messages import XdaWarning
from xda.version import __version__


class _Commands(click.Group):
    """Reports bad input and xda's warnings as plain lines. XDA_DEBUG=1 keeps the traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", XdaWarning)
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(ctx)
            except (ValueError, TypeError, KeyError, OSError, ImportError) as error:
                if os.environ.get("XDA_DEBUG"):
                    raise
                message = error.args[0] if isinstance(error, KeyError) and error.args else error
                raise click.ClickException(str(message)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="xda")
def main() -> None:
    """Ensemble data assimilation for xarray."""


main.add_command(demo)
