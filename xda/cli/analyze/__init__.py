"""`xda analyze`: one analysis, from files to files."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.groups import select_variables
from xda.cli import inputs, running, summary
from xda.cli.analyze import mapping
from xda.cli.analyze.culprits import Culprits
from xda.cli.flags import ANALYSING, OBSERVING, OPENING, options, values_of
from xda.cli.observations import controlled, read_tables
from xda.cli.output import Output
from xda.cli.warning import stop_if_in_doubt
from xda.execution.analyze import analyze as analyze_ensemble
from xda.execution.route import choose_route
from xda.flags import Given
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import State
from xda.messages import listing
from xda.model_files.members import Member, member_files
from xda.obs_tools.bias import residuals
from xda.run_names import FACTOR, RADIUS


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@options(*OPENING)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="NAME.zarr, NAME.nc, or a folder for one file per member.",
)
@click.option(
    "--increments", is_flag=True, help="Write each member's files with the posterior minus them."
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option(
    "--require-observations", is_flag=True, help="Fail, and write nothing, if none can be used."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@options(*OBSERVING, *ANALYSING, *mapping.FLAGS, required="obs")
@click.option(
    "--bias-output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the bias's coefficients, as NAME.nc.",
)
def analyze(output: Path, **typed: Any) -> None:
    """Update an ensemble with observations.

    INPUTS is one netCDF or GRIB file or zarr store with a member dimension, or the files of each
    member. With --static it may be a single state, and with --covariance it is one. The flags
    mirror the keywords of xda.open_ensemble, .enkf.analyze, .kalman.analyze and
    xda.read_observations.
    """
    flags = values_of(typed)
    with contextlib.ExitStack() as stack:
        is_map = mapping.is_wanted(flags)
        client = None if is_map else stack.enter_context(running.cluster(flags["scheduler"]))
        target, count = Output(output, member_files(flags["inputs"]), flags, stack), 0
        if is_map:
            lines = mapping.make_map(flags, target, stack)
        else:
            obs, members = read_tables(flags), inputs.members_of(flags, flags["inputs"], stack)
            lazy, prior, keywords = _prior_and_keywords(members, flags, stack)
            obs = controlled(obs, flags, prior)
            count = len(target.names or ()) * (not _is_alone(prior))
            lines = _analyze(lazy, prior, obs, keywords, members, target, client)
        stop_if_in_doubt()
    files = f", with {count} {'increment' if flags['increments'] else 'member'} files"
    click.echo("\n".join([*lines, f"Wrote {output}" + files * bool(count)]))


def _prior_and_keywords(
    members: list[Member], flags: Given, stack: contextlib.ExitStack
) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any]]:
    """The prior as opened, and then it and its keywords with their members loaded if they fit."""
    prior = inputs.ensemble_of(members, flags)
    keywords = inputs.analysis_keywords(flags, prior, stack)
    if flags["bias_output"] is not None and keywords["obs_bias"] is None:
        raise ValueError("--bias-output saves a bias, but none is estimated. Give --bias-by too.")
    if (static := keywords["static"]) is None:
        if _is_alone(prior) and len(members[0].files) == 1:
            dims = listing(prior.squeeze(find_member_dim(prior)).dims)
            raise ValueError(
                f"{members[0].files[0]} is one member, on the dimensions {dims}. An analysis needs "
                "at least 2 members, or --static, or --covariance. Give a file for each or, if "
                "one of those dimensions holds them, rename it 'member', as with "
                "ncrename -d OLD,member."
            )
        return prior, choose_route(prior).prepared(prior), keywords
    if _is_alone(prior):
        prior = inputs.with_parameters(prior, static.history, flags)
    route = choose_route(prior, static.history)
    keywords["static"] = dataclasses.replace(static, history=route.prepared(static.history))
    return prior, route.prepared(prior), keywords


def _analyze(
    lazy: xr.Dataset,
    prior: xr.Dataset,
    obs: xr.Dataset,
    keywords: dict[str, Any],
    members: list[Member],
    output: Output,
    client: Any,
) -> list[str]:
    """Analyse and write the posterior. Returns the lines of the summary.

    The analysis may overwrite `prior`, so what is needed of it later is read from `lazy`.
    """
    flags, is_lazy = output.flags, State(prior).is_lazy
    parsed = Settings.parse(**keywords)
    updated = select_variables(State(prior), parsed)
    culprits = Culprits(prior, obs, parsed)
    if (before := culprits.seen()) is None:
        before = summary.seen_before(prior, obs, keywords)
    unused = not (before["status"] == "used").any()
    if unused and flags["require_observations"]:
        click.echo(summary.misfit_summary(before, before["innovation"].values))
        raise ValueError(
            f"No observation could be used, so {output.path} was not written. Check their "
            "positions, times and units against the ensemble's."
        )
    with contextlib.nullcontext() if is_lazy else running.watched():
        posterior = analyze_ensemble(prior, obs, parsed, consume=parsed.obs_bias is None)
    assert isinstance(posterior, xr.Dataset)
    choices = {n: posterior[n].data for n in (RADIUS, FACTOR) if n in posterior.coords}
    single = _is_alone(prior) and output.names is None
    state = posterior.squeeze(find_member_dim(prior), drop=True) if single else posterior
    with running.sharing_tasks():
        work = output.write(state, members, updated)
    # The tiles give the misfits on their way to the output, unless those need whole members.
    if is_lazy and not (parsed.operator or parsed.obs_bias):
        residual, bias = residuals(prior, obs, posterior, keywords, in_passing=True)
        _, choices, after = running.computed((work, choices, residual.data), client)
    else:
        choices = running.computed((work, choices), client)[1] if is_lazy else choices
        # Reading the output again is cheaper than a second lazy analysis, if it holds the state.
        is_stored = is_lazy and not flags["increments"]
        with output.reopened() if is_stored else contextlib.nullcontext(posterior) as new:
            residual, bias = residuals(prior, obs, new, keywords)
        after = residual.values
    lines = [summary.misfit_summary(before, after)]
    lines += culprits.lines(lazy, before["innovation"].values - after)
    if bias is not None:
        output.write_bias(bias)
        lines.append(summary.bias_summary(bias))
    if unused:
        result = "zero" if flags["increments"] else "the prior, unchanged"
        lines.append(
            f"No observation was used, so the output is {result}. "
            "--require-observations makes that an error."
        )
    return lines + [summary.choices_summary(name, values) for name, values in choices.items()]


def _is_alone(prior: xr.Dataset) -> bool:
    """Whether the prior is a single state, as for EnOI."""
    return prior.sizes.get(find_member_dim(prior)) == 1
