"""What `xda analyze` tells of the observations, before and after."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.inspecting.statistics import aligned, by_field, rows_of
from xda.keywords import is_auto
from xda.obs_tools.innovations import SEEING, innovations

_SCREENING: tuple[str, ...] = (
    *SEEING,
    "outliers",
    "localization",
    "variables",
    "error_covariance",
    "obs_bias",
)
_SCREENING += ("static", "predicted")


def seen_before(prior: xr.Dataset, obs: xr.Dataset, keywords: dict[str, Any]) -> xr.Dataset:
    """The innovations, and the statuses that an analysis with those `keywords` gives."""
    fixed = [part for part in keywords["inflation"] or () if not is_auto(part)]
    settings = Settings.parse(rng=0, inflation=fixed, **{key: keywords[key] for key in _SCREENING})
    return innovations(prior, obs, settings).drop_vars("predicted").compute()


def choices_summary(name: Hashable, values: np.ndarray) -> str:
    """A line with the radius or the inflation that "auto" chose."""
    low, high = (f"{extreme(values):.4g}".replace("inf", "global") for extreme in (np.min, np.max))
    return f"Chosen {str(name).replace('_', ' ')}: {low}" + f" to {high}" * (high != low)


def misfit_summary(before: xr.Dataset, after: np.ndarray) -> str:
    """For each field: the counts, and the root-mean-square misfit of what was used."""
    seen = before.assign(predicted_spread=0 * before["innovation"])
    statistics = by_field(seen)
    statistics["after"] = by_field(seen.assign(innovation=("obs", after)))["rms"]
    return aligned(rows_of(statistics, {"rms": "misfit before", "after": "misfit after"}))


def bias_summary(coefficients: xr.Dataset) -> str:
    """The bias's coefficients, as aligned lines."""
    names = ("field", "group", "predictor", "coefficient", "std")
    rows = zip(*(coefficients[name].values for name in names), strict=True)
    lines = [(*row[:3], f"{row[3]:+.4g}", f"{row[4]:.2g}") for row in rows]
    return aligned([(*names[:3], "bias", "std"), *lines])
