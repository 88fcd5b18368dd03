"""`xda analyze`: one analysis, from files to files."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import click
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.groups import select_variables
from xda.cli import errors, options, running, settings, static, summary
from xda.cli.output import Output
from xda.execution.analyze import analyze as analyze_ensemble
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import State
from xda.memory import fits_in_memory
from xda.messages import listing
from xda.model_files.members import Member, member_files
from xda.model_files.stacked import choose_bands
from xda.model_files.writing import can_copy
from xda.obs_tools.bias import residuals
from xda.run_names import FACTOR, RADIUS


@click.command()
@options.ensemble_flags
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="NAME.zarr, NAME.nc, or a folder for one file per member.",
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
@click.option(
    "--require-observations", is_flag=True, help="Fail, and write nothing, if none can be used."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
@options.observation_flags(required=True)
@settings.analysis_flags
def analyze(output: Path, **flags: Any) -> None:
    """Update an ensemble with observations.

    INPUTS is one netCDF or GRIB file or zarr store with a member dimension, or the files of each
    member. With --static it may be a single state. The flags mirror the keywords of
    xda.open_ensemble, .enkf.analyze and xda.read_observations.
    """
    with contextlib.ExitStack() as stack:
        files = member_files(flags["inputs"])
        target = Output(output, files, flags, stack)
        obs = options.read_tables(flags)
        client = stack.enter_context(running.cluster(flags["scheduler"]))
        inputs = _open(files, flags, client is None, stack)
        obs = options.controlled(obs, flags, inputs.prior)
        lines = _analyze(inputs, obs, target, flags, client)
    count = len(target.names or ()) * (not inputs.alone)
    click.echo(
        "\n".join([*lines, f"Wrote {output}" + f", with {count} member files" * bool(count)])
    )


class _Inputs(NamedTuple):
    """The prior, which may be `loaded` and may be a state `alone`, and the keywords for it.

    Attributes
    ----------
    banded
        The same in bands, if it is to be updated so. Observations are quicker to find in members.
    """

    members: list[Member]
    prior: xr.Dataset
    banded: xr.Dataset | None
    keywords: dict[str, Any]
    loaded: bool
    alone: bool


def _open(
    files: list[Path], flags: dict[str, Any], here: bool, stack: contextlib.ExitStack
) -> _Inputs:
    members = options.members_of(flags, stack)
    history = stack.enter_context(static.open_static(flags))
    size = sum(member.data.nbytes for member in members)
    size += 0 if history is None else history.history.nbytes
    loaded = here and fits_in_memory(size)
    prior, banded = options.ensemble_of(members, flags, loaded), None
    # An operator takes whole members.
    able = here and not (loaded or flags["operator"]) and can_copy(files) and running.on_threads()
    if able and (bands := choose_bands(members)):
        banded = options.ensemble_of(members, flags, bands=bands)
    if alone := _is_alone(prior, files, history is not None):
        prior = static.with_parameters(prior, history, flags)
    keywords = settings.analysis_keywords(flags, prior)
    keywords["static"] = static.loaded(history) if loaded else history
    return _Inputs(members, prior, banded, keywords, loaded, alone)


def _analyze(
    inputs: _Inputs, obs: xr.Dataset, output: Output, flags: dict[str, Any], client: Any
) -> list[str]:
    """Write the posterior, and give the lines that tell of it."""
    members, prior, banded, keywords, loaded, alone = inputs
    parsed = Settings.parse(**keywords)
    updated = select_variables(State(prior), parsed)
    before = summary.seen_before(prior, obs, keywords)
    unused = not (before["status"] == "used").any()
    if unused and flags["require_observations"]:
        click.echo(summary.misfit_summary(before, before["innovation"].values))
        raise ValueError(
            f"No observation could be used, so {output.path} was not written. Check their "
            "positions, times and units against the ensemble's."
        )
    with running.watched() if loaded else contextlib.nullcontext():
        source = prior if banded is None else banded
        posterior = analyze_ensemble(source, obs, parsed, consume=parsed.obs_bias is None)
    assert isinstance(posterior, xr.Dataset)
    choices = {n: posterior[n].data for n in (RADIUS, FACTOR) if n in posterior.coords}
    single = alone and output.names is None
    state = posterior.squeeze(find_member_dim(prior), drop=True) if single else posterior
    work = output.write(state, members, updated, loaded, banded is not None)
    if not loaded:
        _, choices = running.computed((work, choices), client)
    # Reading the output again is cheaper than a second lazy analysis.
    with contextlib.nullcontext(posterior) if loaded else output.reopened() as new:
        after, bias = residuals(prior, obs, new, keywords)
    lines = [summary.misfit_summary(before, after.values)]
    if bias is not None:
        if flags["bias_output"] is not None:
            errors.save_bias(bias, flags["bias_output"])
        lines.append(errors.bias_summary(bias))
    if unused:
        lines.append(
            "No observation was used, so the output is the prior, unchanged. "
            "--require-observations makes that an error."
        )
    return lines + [summary.choices_summary(name, values) for name, values in choices.items()]


def _is_alone(prior: xr.Dataset, files: list[Path], able: bool) -> bool:
    """Whether the prior is a single state, which only a static ensemble makes `able`."""
    alone = prior.sizes.get(find_member_dim(prior)) == 1
    if len(files) == 1 and alone and not able:
        dims = listing(prior.squeeze(find_member_dim(prior)).dims)
        raise ValueError(
            f"{files[0]} is one member, on the dimensions {dims}. An analysis needs at least "
            "2 members, or --static. Give a file for each or, if one of those dimensions holds "
            "them, rename it 'member', as with ncrename -d OLD,member."
        )
    return alone
