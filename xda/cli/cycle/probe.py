"""A known increment in each analysed field, for `xda check` to find again in the model's output."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.execution.analyze import analyze
from xda.grids.fields import masked
from xda.grids.state import State
from xda.observing.build import observations

#: The increment is this share of a field's variation, and at least that share of its size.
_OF_VARIATION, _OF_SIZE = 0.01, 1e-4
#: The increment of a field that is zero everywhere.
_LEAST = 1e-7


def with_known_increment(
    state: xr.Dataset, names: list[Hashable], keywords: Mapping[str, Any]
) -> xr.Dataset:
    """One member with a small, smooth increment in each of the fields `names`.

    The increment comes from an analysis, so that land, bounds and derived variables are as in a
    run. Its two members are twice the increment apart, and it observes the point halfway.
    """
    pair = state.isel(member=[0, 0]).assign_coords(member=[0, 1])
    generator, wet = np.random.default_rng(0), masked(state)
    for name in names:
        values = wet[name].values[np.isfinite(wet[name].values)].astype(float)
        size = (
            max(_OF_VARIATION * values.std(), _OF_SIZE * abs(values.mean())) if values.size else 0
        )
        waves = (size or _LEAST) * _waves(state.variables[name][{"member": 0}], generator)
        apart = xr.Variable("member", [0, 2]) * waves
        pair[name] = pair[name].copy(data=(pair.variables[name] + apart).astype(pair[name].dtype))

    def which(ensemble: xr.Dataset, rows: xr.Dataset) -> xr.DataArray:
        return ensemble["member"].astype(float) * xr.ones_like(rows["value"])

    kept = {"bounds": Settings.parse(**keywords).bounds_for(State(state)), "mask": keywords["mask"]}
    settings = Settings.parse(operator=which, variables=names, rng=0, **kept)
    posterior = analyze(pair, observations("member", 0.5, error_std=1e-6), settings)
    assert isinstance(posterior, xr.Dataset)
    return posterior.isel(member=[0]).compute()


def _waves(field: xr.Variable, generator: np.random.Generator) -> xr.Variable:
    """A sum of one wave along each dimension, whose phases tell one field's from another's."""
    total = xr.Variable((), 0.0 if field.size > 1 else 1.0)
    for dim, size in field.sizes.items():
        if size > 1:
            turns = generator.integers(1, 3) * np.arange(size) / size + generator.uniform()
            total = total + xr.Variable([dim], np.cos(2 * np.pi * turns))
    return total
