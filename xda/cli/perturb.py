"""`xda perturb`: an ensemble of restart files from one."""

import contextlib
import dataclasses
import secrets
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.analysis.keywords import KEYWORDS
from xda.analysis.settings import Settings
from xda.analysis.update.by_hand import made_consistent
from xda.analysis.update.groups import with_tied
from xda.cli import inputs
from xda.cli.flags import OPENING, as_flag, options, values_of
from xda.cli.warning import stop_if_in_doubt
from xda.execution.write import write_members
from xda.files.outputs import check_output, staged
from xda.flags import Flag, Form, Given, amount, number
from xda.grids.detect.layout import Geometry
from xda.grids.fields import free, require_variables, with_followers
from xda.history import appended, history_line
from xda.messages import listing, spelled_by
from xda.model_files.members import member_files
from xda.model_files.writing import restart_names
from xda.perturbing.cover import within_full_cover
from xda.perturbing.fields import Scales
from xda.perturbing.perturb import perturb as perturb_state

_STD = Flag(
    "std",
    "[NAME=]STD",
    "The noise's standard deviation, in the variable's units. May be repeated.",
    number,
    Form.BY_NAME,
)
_SCALES = (
    amount("length_scale", "LENGTH", "The horizontal scale: km, or the units of x and y."),
    amount("vertical_scale", "METRES", "The vertical scale."),
    amount("layer_correlation", "R", "In place of that, the correlation of adjacent layers."),
)


@click.command()
@click.argument("inputs", nargs=-1, required=True)
@options(*(flag for flag in OPENING if flag.name != "filter_by_keys"))
@click.option(
    "--members", required=True, type=click.IntRange(1), metavar="N", help="How many to make."
)
@options(_STD, *_SCALES, *KEYWORDS["mask"].flags, *KEYWORDS["rng"].flags, required="std")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="A folder, which gets mem001, mem002 and so on.",
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
def perturb(output: Path, **typed: Any) -> None:
    """Make an ensemble of restart files from one.

    INPUTS is the file, or the files, of one state. Each member gets copies of them, with Gaussian
    noise in the variables that --std names. The flags mirror the keywords of xda.open_ensemble
    and .da.perturb.
    """
    with spelled_by(_as_flag):
        _write(values_of(typed) | {"std": _STD.value(typed["std"])}, output)


def _as_flag(name: str, value: object) -> str | None:
    """Spell a keyword as a flag, also if only this command has it."""
    is_own = name in (flag.name for flag in (_STD, *_SCALES))
    return f"--{name.replace('_', '-')}" if is_own else as_flag(name, value)


def _write(flags: dict[str, Any], output: Path) -> None:
    """Write a folder of copies for each member, and tell what was done."""
    flags["rng"] = secrets.randbits(32) if flags["rng"] is None else flags["rng"]
    files, count = member_files(flags["inputs"]), flags["members"]
    folders = [f"mem{n:0{max(3, len(str(count)))}}" for n in range(1, count + 1)]
    if output.suffix.lower() in (".nc", ".zarr"):
        raise ValueError(f"The output {output} is to be a folder of members. Leave off its ending.")
    copies = [Path(folder, name) for folder in folders for name in restart_names(files)]
    check_output(output, inputs.files_read(flags), flags["overwrite"], copies)
    with contextlib.ExitStack() as stack:
        one_member: Any = [files]
        opened = inputs.ensemble_of(inputs.members_of(flags, one_member, stack), flags)
        mask = inputs.analysis_keywords(flags, opened, stack)["mask"]
        ensemble, names = _perturbed(opened, flags, mask)
        before = ensemble.isel(member=[0]).assign({n: opened.variables[n] for n in names})
        written = with_tied(Geometry(before), names, Settings.parse(rng=0))
        unfinished = stack.enter_context(staged(output))
        for index, folder in enumerate(folders):
            member = made_consistent(before, ensemble.isel(member=[index]), names, mask)
            how = {"model": flags["model"], "group": flags["group"], "variables": written}
            write_members(member, one_member, unfinished / folder, **how)
        stop_if_in_doubt()
    click.echo(f"Perturbed {listing(names, 60)}, with the seed {flags['rng']}")
    click.echo(f"Wrote {output}, with {count} member" + "s" * (count > 1))


def _perturbed(opened: xr.Dataset, flags: Given, mask: Any) -> tuple[xr.Dataset, list[Hashable]]:
    """The lazy ensemble, and the names of the variables that have noise."""
    geometry = Geometry(opened)
    if (count := opened.sizes.get(geometry.member, 1)) > 1:
        raise ValueError(
            f"The input already has {count} members along {geometry.member!r}. Give one state."
        )
    # The model's settings and static fields have been opened without the members' dimension.
    evolving = [name for name in geometry.fields if geometry.member in opened[name].dims]
    std = flags["std"]
    if not isinstance(std, Mapping):
        std = dict.fromkeys(free(evolving, geometry), float(std))
    require_variables(std, opened, "--std")
    scales = Scales(**{flag.name: flags[flag.name] for flag in _SCALES})
    state = opened.isel({geometry.member: 0}, drop=True, missing_dims="ignore")
    ensemble = perturb_state(
        state,
        flags["members"],
        std,
        variables=[*evolving, *std],
        mask=mask,
        rng=flags["rng"],
        scales=scales,
    )
    assert isinstance(ensemble, xr.Dataset)
    names = with_followers(std, geometry)
    for name in names:
        ensemble[name] = within_full_cover(ensemble.variables[name], name, Geometry(state))
    settings = {"std": std, **dataclasses.asdict(scales), "rng": flags["rng"]}
    history = appended(ensemble.attrs.get("history", ""), history_line("perturb", settings))
    return ensemble.assign_attrs(history=history), names
