"""`xda analyze --covariance`: a map from one state and a covariance model."""

import contextlib

import xarray as xr

from xda.analysis.keywords import KEYWORDS
from xda.analysis.settings import Settings
from xda.cli import inputs, summary
from xda.cli.observations import controlled, read_tables
from xda.cli.output import Output
from xda.covariances.parsing import Choices, parse_models
from xda.flags import Flag, Given
from xda.grids.detect.roles import find_member_dim
from xda.model_files.members import Member

FLAGS = (
    Flag(
        "covariance",
        "auto|MODEL",
        "Map one state with a covariance that is fitted, or given: 'Matern(std=1.5, length=100)'.",
    ),
    Flag(
        "members",
        "N",
        "With --covariance, draw so many members in place of the spread.",
        int,
        kind=int,
    ),
)


def is_wanted(flags: Given) -> bool:
    """Whether the flags ask for a map."""
    if flags["covariance"] is None and flags["members"] is not None:
        raise ValueError("--members draws from a covariance model. Give --covariance too.")
    return flags["covariance"] is not None


def make_map(flags: Given, output: Output, stack: contextlib.ExitStack) -> list[str]:
    """Analyse the one state and write the result. Returns the lines of the summary."""
    # Imported here, so that an ensemble's analysis starts without it.
    from xda.kalman.mapping.analysis import FITTED, analyze_with_table

    choices = parse_models(flags["covariance"])
    assert choices is not None
    _refuse_unfit(flags, output)
    obs, members = _read(flags, choices), inputs.members_of(flags, flags["inputs"], stack)
    state = _single_state(members, flags)
    settings = Settings.parse(**inputs.analysis_keywords(flags, state, stack))
    obs = controlled(obs, flags, state)
    result, table = analyze_with_table(state, obs, choices, settings, flags["members"])
    lines = [summary.misfit_summary(table, table["residual"].values)]
    if flags["require_observations"] and not (table["status"] == "used").any():
        raise ValueError(
            f"{lines[0]}\nNo observation could be used, so {output.path} was not written. Check "
            "their positions, times and units against the state's."
        )
    assert isinstance(result, xr.Dataset)
    output.write(result, members, ())
    return lines + (
        [f"Fitted covariance: {result[FITTED].item()}"] if FITTED in result.coords else []
    )


def _refuse_unfit(flags: Given, output: Output) -> None:
    """Refuse the flags that only an ensemble's analysis has a use for."""
    names = [flag.name for flag in KEYWORDS["method"].flags] + ["scheduler", "bias_output"]
    if given := [name for name in names if flags[name] is not None]:
        raise ValueError(
            f"--{given[0].replace('_', '-')} is for the analysis of an ensemble, and --covariance "
            "maps one state. Leave out one of them."
        )
    if output.names is not None:
        raise ValueError(f"A map is one file or store. End {output.path} with .nc or .zarr.")


def _read(flags: Given, choices: Choices) -> xr.Dataset:
    """The observations, whose files need not state errors if the models supply them."""
    from xda.kalman.mapping.mapper import NO_ERROR, supplies_errors

    try:
        return read_tables(flags)
    except ValueError as error:
        if "does not state the errors" not in str(error) or not supplies_errors(choices):
            raise
    return read_tables({**flags, "error_std": [NO_ERROR]})


def _single_state(members: list[Member], flags: Given) -> xr.Dataset:
    """The first guess, in memory and with no dimension of members."""
    opened = inputs.ensemble_of(members, flags)
    member = find_member_dim(opened)
    if (count := opened.sizes.get(member, 1)) > 1:
        raise ValueError(
            f"--covariance maps one state, but the input has {count} members. Give one, or leave "
            "out --covariance to use the members' own covariance."
        )
    return opened.isel({member: 0}, drop=True, missing_dims="ignore").compute()
