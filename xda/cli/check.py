"""`xda check`: a proof that a model starts from what xda writes."""

import contextlib
import shutil
import tempfile
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path

import click
import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.derived import derivations
from xda.analysis.update.groups import chosen_variables
from xda.cli.cycle import opened_run
from xda.cli.cycle.job import Job
from xda.cli.cycle.probe import with_known_increment
from xda.forecasting.failures import ModelFailure
from xda.forecasting.timeline import Leg
from xda.grids.fields import masked
from xda.grids.state import State
from xda.inspecting.statistics import aligned
from xda.messages import listing
from xda.models.process import spelled
from xda.models.program.trial import Outcome, Trial
from xda.models.program.uptake import LEAST_SHARE, share_of

#: The steps of a brief run. Some models restart rightly only after an even number.
_STEPS = 2
#: A share at the end that is within this of the whole needs no further proof.
_CLEAR = 0.25
_Run = Callable[[str, Leg, xr.Dataset | None], Outcome]


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--steps",
    type=click.IntRange(1),
    help="How many of the model's steps to run. By default 2, or else one cycle.",
)
@click.option("--keep", is_flag=True, help="Keep the folders that the model ran in.")
def check(file: Path, steps: int | None, keep: bool) -> None:
    """Prove that a model starts from the restart files that xda writes.

    FILE is a run's file, as for `xda cycle`. The first member runs briefly in copies of its folder:
    from its own restart files, from xda's copies of them, and from copies with a known increment
    in each analysed field. The first two must agree bit for bit, and the third must show each
    increment. The exit status is 1 if they do not. A field that the third run leaves unclear, for
    lack of a history at the start, gets a run of its own.
    """
    with contextlib.ExitStack() as stack:
        job = Job(opened_run(file, stack), stack, resume=False, overwrite=True, dry=True)
        state = job.ensemble.isel(member=[0]).compute()
        like = {name: state.variables[name] for name in job.analysed}
        trial = Trial(job.members, job.first_files[0], job.schedule.timeline, like)
        folders: list[Path] = []

        def run(name: str, leg: Leg, given: xr.Dataset | None) -> Outcome:
            # Beside the member's own, so that paths such as ../forcing still hold.
            beside = job.members.folders[0].path.parent
            folders.append(Path(tempfile.mkdtemp(prefix=f".xda-check-{name}-", dir=beside)))
            return trial.run(folders[-1], leg, (given or state)[job.analysed], own_files=not given)

        try:
            faults = _report(job, trial, state, run, steps)
        except ModelFailure as failure:
            kept, name = folders.pop(), job.members.labels[0]
            raise click.ClickException(f"In {kept}, member {name} {failure}") from None
        finally:
            for folder in folders:
                click.echo(f"Kept {folder}") if keep else shutil.rmtree(folder)
    if faults:
        raise click.ClickException("\n".join(faults))
    click.echo("The model starts from what xda writes.")


def _report(job: Job, trial: Trial, state: xr.Dataset, run: _Run, steps: int | None) -> list[str]:
    """Make the three runs, and print what they show. Returns the faults."""
    leg, own = _own_run(job, run, steps)
    ends = " to ".join(spelled(trial.timeline.label(when)) for when in leg[:2])
    click.echo(f"Member {job.members.labels[0]} ran from {ends}.")
    faults, copy = [], run("copy", leg, state)
    if not (differing := trial.differences(own, copy)):
        click.echo("From xda's unedited copy, it gives the same result, bit for bit.")
    elif trial.differences(own, run("again", leg, None)):
        click.echo(
            "Two runs from its own restart differ, so the copy cannot be tested bit for bit."
        )
    else:
        faults.append(
            f"From xda's unedited copy of the restart, {listing(differing, 8)} came out otherwise "
            "than from the model's own. Check model.profile, and compare the files with --keep."
        )
    ignored = _report_increments(job, trial, state, partial(run, "increment", leg), copy)
    if ignored:
        faults.append(
            f"The model ignores the increment of {listing(ignored, 12)}. If it works such a field "
            "out from others, leave that out of analysis.variables. If not, check that "
            "model.restarts names the files that it reads, and that it is set to restart."
        )
    return faults


def _report_increments(
    job: Job, trial: Trial, state: xr.Dataset, run: Callable[[xr.Dataset], Outcome], plain: Outcome
) -> list[Hashable]:
    """Print the share of each increment that the model took. Returns the fields that it ignores."""
    chosen = chosen_variables(State(state), Settings.parse(**job.keywords))
    chosen = [name for name in chosen if name in job.analysed]
    derived = [rule.name for rule in derivations(State(state).geometry, chosen)]
    shares = _shares(state, plain, run(with_known_increment(state, chosen, job.keywords)))
    rows, ignored = [("field", "share", "")], []
    for name in (name for name in chosen if name not in derived):
        share, end = shares[name]
        told, is_ignored = "at the start, by the history", share is not None and share < LEAST_SHARE
        if share is None:
            share, told = end, "at the end"
        if end is not None and shares[name][0] is None and not abs(end - 1) < _CLEAR:
            # The other fields' increments have moved this one too, so it is tried by itself.
            alone = run(with_known_increment(state, [name], job.keywords))
            share, told = _shares(state, plain, alone)[name][1], "at the end of a run of its own"
            is_ignored = not trial.differences(plain, alone)
            told += "; it did change the forecast" * (abs(share or 0) < LEAST_SHARE)
        told = "IGNORED" if is_ignored else "no room for one" if share is None else told
        ignored += [name] * is_ignored
        rows.append((str(name), "" if share is None else f"{share:z.0%}", told))
    click.echo(f"The share of a known increment that is in the model's output:\n{aligned(rows)}")
    if derived:
        click.echo(f"xda works out {listing(derived, 12)} from those.")
    return ignored


def _own_run(job: Job, run: _Run, steps: int | None) -> tuple[Leg, Outcome]:
    """The shortest run that the model will make from its own restart, and its outcome."""
    timeline = job.schedule.timeline
    cycle = next((one for one in job.schedule if one.stop.tick > timeline.start.tick), None)
    if steps is not None and timeline.dt is None:
        raise ValueError("--steps needs the model's step. Give model.dt.")
    if timeline.dt is not None:
        brief = Leg(timeline.start, timeline.at(timeline.start.tick + (steps or _STEPS)), 0)
        try:
            return brief, run("own", brief, None)
        except ModelFailure as failure:
            if steps is not None or cycle is None:
                raise
            cause = str(failure).partition(". ")[0].rstrip(".")
            click.echo(
                f"Asked for {_STEPS} steps, the model {cause}. A whole cycle is run instead."
            )
    if cycle is None:
        raise ValueError("The run has no forecast to check. Give an analysis after the start.")
    whole = Leg(timeline.start, cycle.stop, 0)
    return whole, run("own", whole, None)


def _shares(
    state: xr.Dataset, plain: Outcome, probe: Outcome
) -> dict[Hashable, tuple[float | None, float | None]]:
    """Each field's share of its increment: at the start, if a history tells, and at the end."""
    shares = {}
    for name, values in probe.given.items():
        given = (values - plain.given[name]) + 0 * np.asarray(masked(state[name]))
        start, end = (
            share_of(given, one[name] - other[name]) if name in one and name in other else None
            for one, other in ((probe.start, plain.start), (probe.end, plain.end))
        )
        shares[name] = start, end
    return shares
