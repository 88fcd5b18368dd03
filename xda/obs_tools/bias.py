"""The observations' bias, as one analysis leaves it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from xda.analysis.hybrid.static import with_members
from xda.analysis.obs_bias import ENTRY, as_columns
from xda.analysis.settings import Settings
from xda.grids.state import Labelled, is_planar
from xda.obs_tools.impact import observed
from xda.obs_tools.innovations import SEEING, innovations


def observation_bias(
    prior: Labelled, obs: xr.Dataset, posterior: Labelled, settings: Settings
) -> xr.Dataset:
    """The bias's coefficients after an analysis. See `.da.observation_bias`."""
    if settings.obs_bias is None:
        raise TypeError("Give obs_bias=, and the other keywords, as the analysis had them.")
    state = with_members(prior, is_planar(obs), settings.static)
    step, screened, _ = observed(state, obs, settings, None)
    if settings.predicted is not None:
        raise ValueError("The bias needs the posterior's predictions. Leave out predicted=.")
    alike = {key: getattr(settings, key) for key in SEEING}
    plain = Settings.parse(**alike | {"terrain": settings.terrain or False}, rng=0)
    residual = innovations(posterior, obs, plain)["innovation"].values
    seen, model = step.observation_pass, step.observation_pass.screen.bias
    assert model is not None
    learnt = seen.learn_bias(screened, seen.screen.value - residual - screened.mean, None)
    columns = as_columns(model.start | learnt, model.terms)
    return xr.Dataset({name: (ENTRY, column) for name, column in columns.items()})


def residuals(
    prior: Labelled,
    obs: xr.Dataset,
    posterior: Labelled,
    keywords: Mapping[str, Any],
    *,
    in_passing: bool = False,
) -> tuple[xr.DataArray, xr.Dataset | None]:
    """The residuals of an analysis with `keywords`, less any bias, and the bias's coefficients.

    Residuals that are taken `in_passing`, as by `innovations`, stay lazy.
    """
    known, coefficients = keywords.get("obs_bias"), None
    if known is not None:
        coefficients = observation_bias(prior, obs, posterior, Settings.parse(**keywords))
        known = replace(known, start=coefficients)
    seeing: dict[str, Any] = {key: keywords.get(key) for key in SEEING}
    if keywords.get("predicted") is not None:
        # Only new runs of the model can tell what the posterior predicts.
        return xr.full_like(obs["value"], float("nan"), float), coefficients
    settings = Settings.parse(rng=0, obs_bias=known, **seeing)
    found = innovations(posterior, obs, settings, in_passing=in_passing)["innovation"]
    return found if in_passing else found.compute(), coefficients
