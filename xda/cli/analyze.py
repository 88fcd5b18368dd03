"""`xda analyze`: one analysis, from files to files."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.analysis.analyze import analyze as analyze_ensemble
from xda.analysis.settings import Settings
from xda.analysis.update.groups import select_variables
from xda.cli import errors, options, running, settings, static, summary
from xda.files import existing
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import State
from xda.messages import XdaWarning, listing
from xda.obs_tools.bias import residuals
from xda.storage.chunks import fits_in_memory
from xda.storage.copies import Sources, can_copy, restart_names
from xda.storage.members import open_ensemble
from xda.storage.names import FACTOR, RADIUS
from xda.storage.output import check_output, staged
from xda.storage.parts import member_files

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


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
def analyze(output: Path, overwrite: bool, scheduler: str | None, **flags: Any) -> None:
    """Update an ensemble with observations.

    INPUTS is one netCDF or GRIB file or zarr store with a member dimension, or the files of each
    member. With --static it may be a single state. The flags mirror the keywords of
    xda.open_ensemble, .enkf.analyze and xda.read_observations.
    """
    files = member_files(flags["inputs"])
    names = _member_outputs(files, output, bool(flags["static"]))
    _check_outputs(files, output, names, overwrite, flags)
    obs = options.read_tables(flags)
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(running.cluster(scheduler))
        members = options.members_of(flags, stack)
        history = stack.enter_context(static.open_static(flags))
        size = sum(member.data.nbytes for member in members)
        size += 0 if history is None else history.history.nbytes
        whole = client is None and fits_in_memory(size)
        prior = options.ensemble_of(members, flags, whole)
        if alone := _is_alone(prior, files, history is not None):
            prior = static.with_parameters(prior, history, flags)
        keywords = settings.analysis_keywords(flags, prior)
        keywords["static"] = static.loaded(history) if whole else history
        obs = options.controlled(obs, flags, prior)
        parsed = Settings.parse(**keywords)
        updated = select_variables(State(prior), parsed)
        before = summary.seen_before(prior, obs, keywords)
        unused = not (before["status"] == "used").any()
        if unused and flags["require_observations"]:
            click.echo(summary.misfit_summary(before, before["innovation"].values))
            raise ValueError(
                f"No observation could be used, so {output} was not written. Check their "
                "positions, times and units against the ensemble's."
            )
        with running.watched() if whole else contextlib.nullcontext():
            posterior = analyze_ensemble(prior, obs, parsed, consume=parsed.obs_bias is None)
        assert isinstance(posterior, xr.Dataset)
        choices = {n: posterior[n].data for n in (RADIUS, FACTOR) if n in posterior.coords}
        with staged(output) as path, _netcdf_failures(output):
            if names is None:
                state = posterior.squeeze(find_member_dim(prior), drop=True) if alone else posterior
                netcdf = output.suffix.lower() in _NETCDF
                write: Any = partial(state.to_netcdf, engine="netcdf4") if netcdf else state.to_zarr
                work = write(path, compute=whole)
            else:
                sources = Sources(members, flags["model"], flags["group"], stack)
                work = sources.copy_with(posterior, updated, path)
            if not whole:
                _, choices = running.computed((work, choices), client)
            # Reading the output again is cheaper than a second lazy analysis.
            with (
                contextlib.nullcontext(posterior) if whole else _written(flags, path, names) as new
            ):
                after, bias = residuals(prior, obs, new, keywords)
            if bias is not None and flags["bias_output"] is not None:
                errors.save_bias(bias, flags["bias_output"])
    click.echo(summary.misfit_summary(before, after.values))
    if bias is not None:
        click.echo(errors.bias_summary(bias))
    if unused:
        click.echo(
            "No observation was used, so the output is the prior, unchanged. "
            "--require-observations makes that an error."
        )
    for name, values in choices.items():
        click.echo(summary.choices_summary(name, values))
    click.echo(
        f"Wrote {output}" + (f", with {len(names)} member files" if names and not alone else "")
    )


def _check_outputs(
    files: list[Path],
    output: Path,
    names: list[Path] | None,
    overwrite: bool,
    flags: dict[str, Any],
) -> None:
    start = [] if flags["bias_start"] is None else [existing(flags["bias_start"])]
    read = [*files, *options.other_files(flags), *static.static_files(flags), *start]
    check_output(output, read, overwrite, names)
    if (bias := flags["bias_output"]) is not None:
        if bias.suffix.lower() not in _NETCDF or bias.resolve().is_relative_to(output.resolve()):
            raise ValueError(f"--bias-output is {bias}. Give a NAME.nc, apart from --output.")
        check_output(bias, read, overwrite)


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


def _member_outputs(files: list[Path], output: Path, single: bool) -> list[Path] | None:
    """The files to write within the output, or None if it is one store or file.

    The inputs may be a `single` state.
    """
    if output.suffix.lower() in (".zarr", *_NETCDF):
        return None
    if (len(files) == 1 and not single) or not can_copy(files):
        raise ValueError(
            f"The output {output} has no .zarr or .nc at its end, so it is a folder for member "
            "files. That needs one netCDF file for each member as input. Add one of those endings."
        )
    return restart_names(files)


def _written(flags: dict[str, Any], path: Path, names: list[Path] | None) -> xr.Dataset:
    """The output, opened again. Copies of the members lack the labels, and so need the grid."""
    if names is None:
        return open_ensemble(path, model="none")
    with warnings.catch_warnings():
        # All that is odd about them has been said of the inputs.
        warnings.simplefilter("ignore", XdaWarning)
        return options.open_inputs(flags, [path / name for name in names])


@contextlib.contextmanager
def _netcdf_failures(output: Path) -> Iterator[None]:
    """The netCDF library reports a full disk as a RuntimeError, and seldom says so."""
    try:
        yield
    except RuntimeError as error:
        if not any(word in str(error) for word in ("NetCDF", "No space", "too large")):
            raise
        raise OSError(
            f"A netCDF file failed ({error}), and {output} was left as it was. Check that its "
            "disk is not full, and that the inputs are whole."
        ) from None
