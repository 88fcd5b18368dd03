"""The flags for errors that observations share: correlations, and bias."""

from functools import partial
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xda.analysis.options.errors import CorrelatedErrors, ObservationBias
from xda.cli.parsing import by_name, limits, listed, many, number, together
from xda.files import existing, open_labelled
from xda.inspecting.statistics import aligned
from xda.outputs import staged


def _amount(name: str, metavar: str, text: str) -> Any:
    return click.option(name, type=float, metavar=metavar, help=text)


error_flags = together(
    many("--correlated-within", "COLUMN,...", "Rows that agree in these share their errors."),
    _amount("--correlated-fraction", "SHARE", "The share of the error variance. By default 0.5."),
    _amount("--correlated-length", "LENGTH", "The errors' e-folding distance."),
    _amount("--correlated-vertical", "LENGTH", "The same, in depth."),
    click.option("--bias-by", metavar="COLUMN", help="Estimate a bias for each value, or field."),
    many("--bias-anchor", "GROUP,...", "The groups that are held unbiased."),
    many("--bias-std", "[FIELD=]STD", "How large the bias may be. By default 1."),
    many("--bias-predictor", "COLUMN[=CENTRE:SCALE]", "A column that the bias is linear in."),
    _amount("--bias-memory", "ANALYSES", "Earlier evidence fades over so many. By default 50."),
    click.option("--bias-start", metavar="FILE", help="An earlier --bias-output, to go on from."),
    click.option(
        "--bias-output",
        type=click.Path(dir_okay=False, path_type=Path),
        help="Save the bias's coefficients, as NAME.nc.",
    ),
)


def error_keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """`error_covariance` and `obs_bias`."""
    shared = {key: flags[f"correlated_{key}"] for key in ("fraction", "length", "vertical")}
    shared = _given(shared | {"within": listed(flags["correlated_within"]) or None})
    return {
        "error_covariance": CorrelatedErrors(**shared) if shared else None,
        "obs_bias": _bias(flags),
    }


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _bias(flags: dict[str, Any]) -> ObservationBias | None:
    start = flags["bias_start"]
    options = {
        "by": flags["bias_by"],
        "std": by_name("bias-std", flags["bias_std"], partial(number, "bias-std")),
        "predictors": dict(map(_predictor, listed(flags["bias_predictor"]))) or None,
        "anchors": listed(flags["bias_anchor"]) or None,
        "memory": flags["bias_memory"],
        "start": None if start is None else open_labelled(existing(start)),
    }
    if given := _given(options):
        return ObservationBias(**given)
    if flags["bias_output"] is not None:
        raise ValueError("--bias-output saves a bias, but none is estimated. Give --bias-by too.")
    return None


def _predictor(entry: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, pair = entry.partition("=")
    return name, limits(pair or "0:1", "bias-predictor", "CENTRE:SCALE")


def bias_summary(coefficients: xr.Dataset) -> str:
    """As aligned lines."""
    names = ("field", "group", "predictor", "coefficient", "std")
    rows = zip(*(coefficients[name].values for name in names), strict=True)
    lines = [(*row[:3], f"{row[3]:+.4g}", f"{row[4]:.2g}") for row in rows]
    return aligned([(*names[:3], "bias", "std"), *lines])


def save_bias(coefficients: xr.Dataset, output: Path) -> None:
    """Whole, or not at all."""
    with staged(output) as path:
        coefficients.to_netcdf(path, engine="netcdf4")
