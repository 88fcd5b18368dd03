"""`xda calibrate`: fitting the parameters of a model that is a program."""

import contextlib
import shlex
from pathlib import Path

import click
import numpy as np
import xarray as xr

from xda.archive.format import ITERATION, PARAMETERS
from xda.calibrating.loop import Calibration
from xda.calibrating.schemes import Iterate
from xda.cli.calibrate.runfile import CalibrationFile
from xda.cli.cycle.runfile import entered, shown_store
from xda.cli.warning import stop_if_in_doubt
from xda.forecasting.failures import ModelFailure
from xda.inspecting.statistics import aligned
from xda.messages import listing


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--resume", is_flag=True, help="Go on from the last complete iteration, if any.")
@click.option("--overwrite", is_flag=True, help="Start again, and replace the archive.")
@click.option("--dry-run", is_flag=True, help="Check the file, and run and write nothing.")
def calibrate(file: Path, resume: bool, overwrite: bool, dry_run: bool) -> None:
    """Fit the parameters of a model that is a program, as a TOML file describes.

    Paths in FILE count from its own folder. The manual's page on calibration has every key.

    \b
        members = 50
        [parameters]
        k = { distribution = "lognormal", median = 2, log_std = 1 }
        [model]
        folder = "model"
        command = "./aquifer"
        templates = { "input.txt" = "input.txt.in" }
        [[observations]]
        files = "wells.csv"
        value = "head"
        error_std = 0.05
        output = "heads.csv"
        [analysis]
        transform = { k = "log" }
    """
    if resume and overwrite:
        raise ValueError(
            "--resume goes on with a calibration, and --overwrite replaces it. Give one."
        )
    again = shlex.join(["xda", "calibrate", str(file), "--resume"])
    advice = f"Any complete iterations are kept. Go on with: {again}"
    with contextlib.ExitStack() as stack:
        described = CalibrationFile(entered(file, stack), stack, resume=resume, overwrite=overwrite)
        job = Calibration(
            described.prior, described.program, described.obs, described.options, stack
        )
        click.echo(_plan_summary(job))
        stop_if_in_doubt()
        if dry_run:
            click.echo("Nothing was run or written.")
            return
        stack.callback(described.program.tidy)
        try:
            fit = job.run(_tell_progress)
        except ModelFailure as failure:
            raise click.ClickException(f"{failure}\n{advice}") from None
        except SystemExit as stop:
            raise SystemExit(f"{stop.code} {advice}") from None
        click.echo(_parameter_summary(fit[PARAMETERS].to_dataset()))
        stop_if_in_doubt()
        click.echo(f"Wrote {shown_store(file, described.store)}")


def _plan_summary(job: Calibration) -> str:
    done = f", of which {job.history.done - 1} are done" if job.history.done else ""
    lines = {
        "Members": len(job.problem.labels),
        "Parameters": listing(job.problem.step.updated, 12),
        "Iterations": f"up to {job.scheme.most}{done}",
        "Observations": f"{job.problem.table.count:,}",
    }
    return "\n".join(f"{key + ':':<14}{text}" for key, text in lines.items())


def _tell_progress(last: Iterate) -> None:
    click.echo(
        f"Iteration {last.number}: the members' median misfit is {np.median(last.misfit):.4g}"
    )
    stop_if_in_doubt()


def _parameter_summary(parameters: xr.Dataset) -> str:
    """Each parameter's mean and spread, before and after. Those of a field are means over it."""
    rows: list[tuple[str, ...]] = [
        ("parameter", "prior mean", "spread", "posterior mean", "spread")
    ]
    for name, values in parameters.data_vars.items():
        if ITERATION in values.dims:
            ends = (values.isel({ITERATION: index}) for index in (0, -1))
            # Without skipna, a masked cell is simply NaN, and no division by zero members.
            moments = (
                (one.mean(), one.var("member", ddof=1, skipna=False).mean() ** 0.5) for one in ends
            )
            cells = [f"{float(moment):.4g}" for pair in moments for moment in pair]
            rows.append((str(name), *cells))
    return aligned(rows)
