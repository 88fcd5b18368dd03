"""`xda report`."""

from pathlib import Path

import click

from xda.diagnostics.report import report as make_page
from xda.files import existing, open_labelled
from xda.storage.output import check_output, staged
from xda.storage.runs import open_run


@click.command()
@click.argument("store", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The HTML file.",
)
@click.option("--truth", type=click.Path(path_type=Path), help="A netCDF file or zarr store.")
@click.option(
    "--burn-in", default=0, metavar="CYCLES", help="Leave the first cycles out of the table."
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def report(store: Path, output: Path, truth: Path | None, burn_in: int, overwrite: bool) -> None:
    """Show a run's health on one self-contained HTML page."""
    check_output(output, [existing(path) for path in (store, truth) if path], overwrite)
    run = open_run(store)
    if "analysis" not in run.children:
        raise ValueError(f"The run in {store} has not completed a cycle. Try again once it has.")
    known = open_labelled(truth, chunks={}) if truth else None
    page = make_page(run, known, burn_in, store.resolve().name)
    with staged(output) as path:
        path.write_text(page, encoding="utf-8")
    click.echo(f"Wrote {output}")
