"""The radius and the inflation that ``"auto"`` chose, as labelled variables."""

from collections.abc import Hashable, Mapping

import xarray as xr

from xda.analysis.tuning.tuner import Tuner
from xda.grids.state import Labelled
from xda.run_names import CANDIDATE, FACTOR, RADIUS, SCORE

_LONG_NAMES: dict[Hashable, str] = {
    RADIUS: "chosen localization radius",
    SCORE: "mean of (cross-validated misfit / error_std)²",
    FACTOR: "adaptive factor on the prior anomalies",
}


def labelled(tuner: Tuner, results: Mapping[Hashable, object], *first: Hashable) -> xr.Dataset:
    """A tuner's `results` as a Dataset. The arrays may begin with further dimensions, `first`."""
    data = xr.Dataset(
        {
            name: ((*first, *sizes), results[name], {"long_name": _LONG_NAMES[name]})
            for name, sizes in tuner.layout.items()
        }
    )
    if tuner.search is not None and tuner.grid is not None:
        units = {"units": "km"} if tuner.grid.metric.spherical else {}
        data[RADIUS].attrs |= units
        data.coords[CANDIDATE] = CANDIDATE, tuner.search.candidates, units
    return data


def without_choices(data: Labelled) -> Labelled:
    """Drop the choices of an earlier analysis from `data`, where they would pass for this one's."""
    stale = [name for name in (RADIUS, SCORE, FACTOR, CANDIDATE) if name in data.coords]
    return data.drop_vars(stale) if stale else data


def with_choices(posterior: Labelled, choices: xr.Dataset) -> Labelled:
    """Add the choices as coordinates. A DataArray can hold the score curve only in attributes."""
    if isinstance(posterior, xr.DataArray) and SCORE in choices:
        if choices[SCORE].chunks is None:
            choices[RADIUS].attrs |= {name: choices[name].values for name in (CANDIDATE, SCORE)}
        choices = choices.drop_dims(CANDIDATE)
    return posterior.assign_coords(choices.variables)
