"""What was chosen, with labels."""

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
    """`results`, whose arrays may begin with the further dimensions `first`."""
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
    """Less what an earlier analysis chose, which would pass for this one's."""
    stale = [name for name in (RADIUS, SCORE, FACTOR, CANDIDATE) if name in data.coords]
    return data.drop_vars(stale) if stale else data


def with_choices(posterior: Labelled, choices: xr.Dataset) -> Labelled:
    """The choices as coordinates. A DataArray has no room for the curve, except in attributes."""
    if isinstance(posterior, xr.DataArray) and SCORE in choices:
        if choices[SCORE].chunks is None:
            choices[RADIUS].attrs |= {name: choices[name].values for name in (CANDIDATE, SCORE)}
        choices = choices.drop_dims(CANDIDATE)
    return posterior.assign_coords(choices.variables)
