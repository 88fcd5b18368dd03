"""`xda report`: a stored run's health on one HTML page."""

from pathlib import Path

import click

from xda.archive.location import Location
from xda.archive.media.connect import connect
from xda.archive.media.folder import Folder
from xda.archive.opening import open_run
from xda.diagnostics.report import report as make_page
from xda.files import existing, open_labelled
from xda.files.outputs import check_output, staged


@click.command()
@click.argument("store", type=click.Path())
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
def report(store: str, output: Path, truth: Path | None, burn_in: int, overwrite: bool) -> None:
    """Show a run's health on one self-contained HTML page.

    STORE is a path, or a URL such as s3://bucket/run.zarr, with credentials in the environment.
    """
    location, inputs = Location.parse(store), [existing(truth)] if truth else []
    run, name = open_run(store), Path(str(location)).name
    if isinstance(medium := connect(location), Folder):
        inputs, name = [*inputs, medium.path], medium.path.name
    check_output(output, inputs, overwrite)
    if "analysis" not in run.children:
        raise ValueError(f"The run in {location} has not completed a cycle. Try again once it has.")
    known = open_labelled(truth, chunks={}) if truth else None
    page = make_page(run, known, burn_in, name)
    with staged(output) as path:
        path.write_text(page, encoding="utf-8")
    click.echo(f"Wrote {output}")
