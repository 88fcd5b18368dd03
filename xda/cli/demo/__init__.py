"""`xda demo`: analyses of real data, with their scores and maps."""

import importlib.util
from pathlib import Path

import click
import xarray as xr

from xda.cli.demo import colorado, sst
from xda.diagnostics.plots.subject import plain_text
from xda.files import first_bytes
from xda.files.outputs import check_output

_DEMOS = {"colorado": colorado, "sst": sst}


@click.command()
@click.argument("case", type=click.Choice(list(_DEMOS)), required=False)
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="xda-demo",
    show_default=True,
    help="The folder for the analyses and their maps.",
)
def demo(case: str | None, output: Path) -> None:
    """Analyse real data, and draw the result.

    colorado assimilates weather stations, and is scored on others. sst assimilates simulated
    observations of real sea-surface temperatures. By default both run, as far as their data is
    installed.
    """
    has_sst = importlib.util.find_spec("iris_sample_data") is not None
    chosen = [_DEMOS[case]] if case else [colorado, sst][: 1 + has_sst]
    for one in chosen:
        store, picture = output / one.STORE, output / one.PICTURE
        edited = picture.exists() and b"Matplotlib" not in first_bytes(picture, 256)
        if edited or ((store.exists() or picture.exists()) and _title_of(store) != one.TITLE):
            raise FileExistsError(
                f"{output} holds a {one.STORE} or {one.PICTURE} that the demo did not write. "
                "Choose another folder with -o."
            )
        check_output(store, [], overwrite=True)
    plain_text()  # fails now if matplotlib is missing
    for one in chosen:
        click.echo(f"\n{one.TITLE}")
        one.run(output / one.STORE, output / one.PICTURE)
        click.echo(f"Wrote {output / one.STORE} and {output / one.PICTURE}")


def _title_of(store: Path) -> str | None:
    try:
        return xr.open_zarr(store, consolidated=False).attrs.get("title")
    except (OSError, ValueError, KeyError):
        return None
