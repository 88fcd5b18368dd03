"""`xda cycle`: a whole run with an outside model."""

import contextlib
import shlex
import warnings
from pathlib import Path

import click
import xarray as xr

from xda.cli import running, summary
from xda.cli.cycle.job import Job
from xda.cli.cycle.runfile import RunFile, entered, heed_strict, shown_store
from xda.cli.warning import stop_if_in_doubt
from xda.forecasting.failures import ModelFailure
from xda.forecasting.timeline import Leg
from xda.inspecting.statistics import aligned, by_field, rows_of
from xda.messages import XdaWarning, listing
from xda.models.process import spelled


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--resume", is_flag=True, help="Go on from the last complete cycle, if there is one.")
@click.option("--overwrite", is_flag=True, help="Start again, and replace the archive.")
@click.option("--dry-run", is_flag=True, help="Check everything, and run and write nothing.")
@click.option("--scheduler", metavar="ADDRESS", help="Analyse on this dask.distributed cluster.")
def cycle(file: Path, resume: bool, overwrite: bool, dry_run: bool, scheduler: str | None) -> None:
    """Cycle a model that is a program, as a TOML file describes.

    Paths in FILE count from its own folder. The manual's page on outside models has every key.

    \b
        start = 2020-01-01
        stop = 2020-02-01
        every = "1D"
        [model]
        members = "members/*"
        command = "srun ./ocean"
        restarts = { "in.nc" = "out.nc" }
        templates = { "input.nml" = "input.nml.in" }
        [[observations]]
        files = "obs/sst_{date:%Y%m%d}.nc"
        [analysis]
        localization = 300
    """
    if resume and overwrite:
        raise ValueError("--resume goes on with a run, and --overwrite replaces it. Give one.")
    again = [
        "xda",
        "cycle",
        str(file),
        "--resume",
        *(["--scheduler", scheduler] if scheduler else []),
    ]
    advice = f"Any complete cycles are kept. Go on with: {shlex.join(again)}"
    with contextlib.ExitStack() as stack:
        described = opened_run(file, stack)
        stack.enter_context(running.cluster(scheduler))
        job = Job(described, stack, resume=resume, overwrite=overwrite, dry=dry_run)
        click.echo(_plan_summary(job))
        if dry_run:
            click.echo(f"{_first_cycle(job)}\nNothing was run or written.")
            return
        try:
            run = job.run(_tell_progress)
        except ModelFailure as failure:
            raise click.ClickException(f"{failure}\n{advice}") from None
        except SystemExit as stop:
            raise SystemExit(f"{stop.code} {advice}") from None
        click.echo(_run_summary(run))
        store = shown_store(file, described.store)
        click.echo(f"Wrote {store}. The members' folders have the last analysis.")


def opened_run(file: Path, stack: contextlib.ExitStack) -> RunFile:
    """Read a run's file. Until `stack` closes, paths count from it and messages name its keys."""
    described = RunFile.read(entered(file, stack))
    heed_strict(described.top)
    return described


def _tell_progress(line: str) -> None:
    click.echo(line)
    stop_if_in_doubt()


def _plan_summary(job: Job) -> str:
    schedule, labels = job.schedule, job.members.labels
    start, stop = (
        spelled(schedule.timeline.label(when)) for when in (schedule.start, schedule.end)
    )
    done = f", of which {job.done} are done" if job.done else ""
    lines = {
        "Members": f"{len(labels)}: {listing(labels, 4)}",
        "Analysed": listing([*job.analysed, *job.members.unfiled], 12),
        "Cycles": f"{len(schedule)} from {start} to {stop}{done}",
        "Observations": f"{len(schedule.order):,}",
    }
    return "\n".join(f"{key + ':':<14}{text}" for key, text in lines.items())


def _first_cycle(job: Job) -> str:
    """The command, and how the first observations compare with the ensemble at the start."""
    schedule, members = job.schedule, job.members
    first = next(iter(schedule))
    words = members.words(0, schedule.timeline, Leg(first.start, first.stop, 0))
    folder = members.folders[0].path
    lines = [f"First, in {folder}:", f"    {shlex.join(members.setup.command_in(folder, words))}"]
    if empty := [one.number + 1 for one in schedule if not len(one.rows)]:
        lines.append(f"Cycles without observations: {listing(empty, 12)}")
    if (rows := next((one.rows for one in schedule if len(one.rows)), None)) is not None:
        table = schedule.table(rows).drop_vars(["time_span"], errors="ignore")
        seen = summary.seen_before(job.ensemble, table, job.keywords)
        statistics = by_field(seen.assign(predicted_spread=0 * seen["innovation"]))
        lines.append("The first observations, beside the ensemble at the start:")
        lines.append(aligned(rows_of(statistics, {"rms": "misfit"})))
    return "\n".join(lines)


def _run_summary(run: xr.DataTree) -> str:
    names = ["field", "value", "error_std", "innovation", "residual", "status"]
    if not (table := run["observations"].to_dataset()).sizes["obs"]:
        return "There were no observations."
    table = table[names].compute()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XdaWarning)
        return summary.misfit_summary(table, table["residual"].values)
