"""`xda reconstruct`: a record of observations becomes a gridded product."""

import contextlib
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from xda.cli import inputs, running, summary
from xda.cli.flags import ANALYSING, OBSERVING, OPENING, options, values_of
from xda.cli.observations import controlled, read_tables
from xda.cli.output import Output
from xda.execution.route import choose_route
from xda.flags import number_or_text
from xda.grids.detect.roles import find_member_dim
from xda.model_files.members import member_files
from xda.reconstructing import job
from xda.run_names import FACTOR, RADIUS


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@options(*OPENING)
@click.option(
    "-o", "--output", required=True, type=click.Path(path_type=Path), help="NAME.zarr or NAME.nc."
)
@click.option(
    "--freq",
    metavar="FREQ",
    help="The periods to analyse: MS, QS-DEC, YS, or a number. By default, the table's own times.",
)
@click.option(
    "--keep",
    type=click.Choice(["moments", "members"]),
    default="moments",
    help="The mean and the spread, as by default, or all members.",
)
@click.option("--draws", type=int, metavar="N", help="Repeat it with N random draws of the sites.")
@click.option("--fraction", type=float, metavar="SHARE", help="Their share in a draw: 0.75.")
@click.option("--members", type=int, metavar="N", help="The members that a record gives a date.")
@click.option("--window", metavar="45D", help="How far from its time of year they may come.")
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@options(*OBSERVING, *ANALYSING, required="obs")
def reconstruct(output: Path, **typed: Any) -> None:
    """Turn a record of observations into a gridded product.

    INPUTS is the prior: an ensemble with no time, as for xda analyze, or one file or store with a
    record along time and no members. The flags mirror the keywords of .enkf.reconstruct and
    xda.read_observations.
    """
    flags = values_of(typed | {"increments": False, "bias_output": None})
    if output.suffix.lower() not in (".zarr", ".nc", ".nc4"):
        raise ValueError(
            f"The output is {output}. A product is one store: give NAME.zarr or NAME.nc."
        )
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(running.cluster(flags["scheduler"]))
        target = Output(output, member_files(flags["inputs"]), flags, stack)
        obs, members = read_tables(flags), inputs.members_of(flags, flags["inputs"], stack)
        prior = inputs.ensemble_of(members, flags)
        keywords = inputs.analysis_keywords(flags, prior, stack)
        if prior.sizes.get(member := find_member_dim(prior)) == 1:
            prior = prior.squeeze([member], drop=True)
        keywords |= {
            name: flags[name] for name in ("keep", "draws", "fraction", "members", "window")
        }
        keywords["freq"] = flags["freq"] and number_or_text(flags["freq"])
        prior, obs = choose_route(prior).prepared(prior), controlled(obs, flags, None)
        planned = job.Reconstruction.parse(prior, obs, **keywords)
        product = job.reconstruct(planned)
        choices = {name: product[name].data for name in (RADIUS, FACTOR) if name in product.coords}
        work = target.write(product, members, ())
        _, choices = running.computed((work, choices), client, "Reconstructing")
    lines = [_extent(product, np.diff(planned.times.first))]
    lines += [summary.choices_summary(name, values) for name, values in choices.items()]
    click.echo("\n".join([*lines, f"Wrote {output}"]))


def _extent(product: xr.Dataset, counts: np.ndarray) -> str:
    """A line on the product's times, which were offered so many observations each."""
    first, last = (str(time)[:19].replace("T", " ") for time in product["time"].values[[0, -1]])
    line = f"{len(counts):,} times, from {first} to {last}, each with {counts.min():,} to "
    empty = np.count_nonzero(counts == 0)
    return f"{line}{counts.max():,} observations." + f" {empty:,} have only the prior." * bool(
        empty
    )
