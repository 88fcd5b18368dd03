"""`xda inspect`: what xda understands of some files, and what it doubts."""

import contextlib
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.accounting.ledger import keeping_account
from xda.cli import inputs
from xda.cli.flags import COMPARED, COMPARING, OBSERVING, OPENING, options, values_of
from xda.cli.observations import controlled, read_tables
from xda.cli.warning import is_strict
from xda.diagnostics.plots.subject import plain_text
from xda.execution.route import choose_route
from xda.files.outputs import check_output, staged
from xda.grids.fields import Mask
from xda.grids.state import State
from xda.inspecting.inspection import inspect as inspect_state
from xda.observing.table import Table

_MOST_MAPS = 12


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@options(*OPENING, *OBSERVING, *COMPARING)
@click.option(
    "--map",
    "picture",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the observations' innovations and statuses, as NAME.png, .pdf or .svg.",
)
@click.option("--overwrite", is_flag=True, help="Replace the map if it exists.")
def inspect(picture: Path | None, overwrite: bool, **typed: Any) -> None:
    """Tell what xda understands of some files, and what it doubts.

    INPUTS and the flags are as for xda analyze. With --obs, it adds what became of each column, and
    each field's statuses and innovation statistics. No input is changed.
    """
    flags = values_of(typed)
    if picture is not None:
        _check_picture(picture, overwrite, flags)
    with contextlib.ExitStack() as stack:
        prior, seen, keywords = None, None, dict.fromkeys(COMPARED)
        try:
            with keeping_account() as heard:
                prior = inputs.ensemble_of(inputs.members_of(flags, flags["inputs"], stack), flags)
                every = inputs.analysis_keywords(flags, prior, stack)
                keywords = {name: every[name] for name in COMPARED}
                if flags["obs"]:
                    obs = controlled(read_tables(flags), flags, prior)
                    seen = prior.da.innovations(obs, **keywords).compute()
        finally:
            # What was understood often explains why the observations are refused.
            if prior is not None:
                found = inspect_state(State(prior), True, keywords["mask"], seen, heard)
                click.echo(found.as_text(shell=True))
                click.echo(f"An analysis would read it {choose_route(prior).way.value}.")
        if found.doubts and is_strict():
            raise ValueError("In strict mode, the doubts above are errors.")
        if picture is not None and seen is not None:
            _draw(prior, seen, keywords["mask"], picture)


def _check_picture(picture: Path, overwrite: bool, flags: dict[str, Any]) -> None:
    if not flags["obs"]:
        raise ValueError("--map draws observations. Give --obs too.")
    if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--map is {picture}. End its name in .png, .pdf or .svg.")
    plain_text()  # fails now if matplotlib is missing
    check_output(picture, inputs.files_read(flags), overwrite)


def _draw(prior: xr.Dataset, seen: xr.Dataset, mask: Mask | None, picture: Path) -> None:
    from matplotlib.figure import Figure

    fields = Table(seen).fields
    shown = sorted(fields, key=lambda field: -len(fields[field]))[:_MOST_MAPS]
    if not shown:
        raise ValueError("There are no observations to draw. Check the file and its selection.")
    columns = 1 + (len(shown) > 2)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(7.5 * columns, 4.6 * rows), layout="constrained")
    for number, field in enumerate(shown, 1):
        ax = figure.add_subplot(rows, columns, number)
        prior.da.plot.observations(seen, field=field, mask=mask, ax=ax)
    with staged(picture) as path:
        figure.savefig(path, format=picture.suffix[1:].lower(), dpi=110)
    left = f", of the {len(shown)} fields with the most rows" * (len(shown) < len(fields))
    click.echo(f"Wrote {picture}{left}")
