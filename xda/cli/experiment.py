"""`xda experiment`: published experiments, repeated."""

from pathlib import Path

import click

from xda import experiments


@click.command()
@click.argument("name", type=click.Choice(experiments.NAMES))
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for results.csv and the figures. By default, one named after the experiment.",
)
@click.option("--quick", is_flag=True, help="Give the same rows and figures from shorter runs.")
@click.option(
    "--overwrite", is_flag=True, help="Replace files that another experiment or program wrote."
)
def experiment(name: str, output: Path | None, quick: bool, overwrite: bool) -> None:
    """Repeat published experiments, and set our figures beside theirs."""
    output = output or Path(name)
    table = experiments.run(name, output, quick=quick, overwrite=overwrite)
    width = table["quantity"].str.len().max()
    shown = table.assign(quantity=table["quantity"].str.ljust(width))
    click.echo(
        shown.to_string(index=False, na_rep="", float_format="{:#.3g}".format, justify="left")
    )
    if remarks := table.attrs["remarks"]:
        click.echo("\n".join(["", *remarks]))
    click.echo(f"\nWrote results.csv and the figures to {output}")
