"""`xda analyze`: one analysis, from files to files."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.groups import select_variables
from xda.cli import errors, options, settings, static
from xda.files import existing
from xda.grids.detect.roles import find_member_dim
from xda.grids.state import State
from xda.inspecting.statistics import aligned, by_field, rows_of
from xda.keywords import is_auto
from xda.messages import listing
from xda.storage.copies import Sources, can_copy, restart_names
from xda.storage.members import open_ensemble
from xda.storage.names import FACTOR, RADIUS
from xda.storage.output import check_output, staged
from xda.storage.parts import member_files

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
_SCREENING = ("outliers", "localization", "variables", "error_covariance", "obs_bias", "static")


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
    import dask

    files = member_files(flags["inputs"])
    names = _member_outputs(files, output, bool(flags["static"]))
    _check_outputs(files, output, names, overwrite, flags)
    obs = options.read_tables(flags)
    with (
        _cluster(scheduler) as client,
        options.open_inputs(flags) as opened,
        static.open_static(flags) as history,
    ):
        alone = _is_alone(opened, files, history is not None)
        prior = static.with_parameters(opened, history, flags) if alone else opened
        keywords = settings.analysis_keywords(flags, prior)
        keywords["static"] = history
        obs = options.controlled(obs, flags, prior)
        posterior = prior.enkf.analyze(obs, **keywords)
        seeing = {key: keywords[key] for key in ("operator", "mask")}
        fixed = [part for part in keywords["inflation"] if not is_auto(part)]
        screening = {key: keywords[key] for key in _SCREENING}
        choices = {n: posterior[n].data for n in (RADIUS, FACTOR) if n in posterior.coords}
        before = prior.da.innovations(obs, inflation=fixed, **seeing, **screening)
        before = before.drop_vars("predicted").compute()
        unused = not (before["status"] == "used").any()
        if unused and flags["require_observations"]:
            click.echo(_summary(before, before["innovation"].values))
            raise ValueError(
                f"No observation could be used, so {output} was not written. Check their "
                "positions, times and units against the ensemble's."
            )
        with staged(output) as path, _netcdf_failures(output):
            if names is not None:
                work = _restarts(prior, posterior, keywords, flags, path)
            else:
                whole = posterior.squeeze(find_member_dim(prior), drop=True) if alone else posterior
                netcdf = output.suffix.lower() in _NETCDF
                write = partial(whole.to_netcdf, engine="netcdf4") if netcdf else whole.to_zarr
                work = write(path, compute=False)
            _, choices = _run(dask.delayed((work, choices)), client)
            with _written(flags, path, names) as written:
                after, bias = written.da.innovations(obs, **seeing)["innovation"].values, None
                if keywords["obs_bias"] is not None:
                    bias = prior.da.observation_bias(obs, written, **keywords)
                    known = dataclasses.replace(keywords["obs_bias"], start=bias)
                    after = written.da.innovations(obs, obs_bias=known, **seeing)[
                        "innovation"
                    ].values
            if bias is not None and flags["bias_output"] is not None:
                errors.save_bias(bias, flags["bias_output"])
    click.echo(_summary(before, after))
    if bias is not None:
        click.echo(errors.bias_summary(bias))
    if unused:
        click.echo(
            "No observation was used, so the output is the prior, unchanged. "
            "--require-observations makes that an error."
        )
    for name, values in choices.items():
        low, high = (f"{extreme(values):.4g}" for extreme in (np.min, np.max))
        low, high = (text.replace("inf", "global") for text in (low, high))
        click.echo(f"Chosen {name.replace('_', ' ')}: {low}" + f" to {high}" * (high != low))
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
    return options.open_inputs(flags, [path / name for name in names])


def _restarts(
    prior: xr.Dataset,
    posterior: xr.Dataset,
    keywords: dict[str, Any],
    flags: dict[str, Any],
    to: Path,
) -> object:
    updated = select_variables(State(prior), Settings.parse(**keywords))
    reading = flags["model"], flags["group"], options.reading_options(flags)
    with contextlib.ExitStack() as stack:
        return Sources(flags["inputs"], stack, *reading).copy_with(posterior, updated, to)


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    import distributed

    try:
        client = distributed.Client(address, timeout=10)
    except OSError:
        raise OSError(
            f"No dask scheduler answers at {address}. Check the address, as in tcp://HOST:8786, "
            "or leave out --scheduler to run on this machine."
        ) from None
    with client:
        yield client


def _run(work: Any, client: Any) -> Any:
    """Compute, with a progress bar."""
    if client is None:
        from tqdm.dask import TqdmCallback

        style = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"
        pause = 0.2 if sys.stderr.isatty() else 30
        with TqdmCallback(desc="Analysing", bar_format=style, mininterval=pause):
            return work.compute()
    import distributed

    future = client.compute(work)
    with contextlib.redirect_stdout(sys.stderr):
        distributed.progress(future, notebook=False)
        print()
    return future.result()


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


def _summary(before: xr.Dataset, after: np.ndarray) -> str:
    """For each field: the counts, and the root-mean-square misfit of what was used."""
    seen = before.assign(predicted_spread=0 * before["innovation"])
    statistics = by_field(seen)
    statistics["after"] = by_field(seen.assign(innovation=("obs", after)))["rms"]
    return aligned(rows_of(statistics, {"rms": "misfit before", "after": "misfit after"}))
