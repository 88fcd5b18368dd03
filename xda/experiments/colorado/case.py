"""Real stations make the prior, real stations are assimilated, and others score the result."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.models.climatology import Climatology
from xda.observing.build import observations

CREDIT = "NCAR's monthly station records, from the R package fields (Nychka, Furrer, Paige, Sain)"
ERROR_K = 0.5


def load_colorado() -> xr.DataArray:
    """Monthly means of the daily maximum temperature at 102 stations, 1951–97, with their gaps.

    The records were compiled at the National Center for Atmospheric Research, and come from the R
    package fields by Nychka, Furrer, Paige and Sain.

    Returns
    -------
    xarray.DataArray
        ``tmax(time, station)``, with each station's position.

    Examples
    --------
    >>> import xda
    >>> dict(xda.experiments.load_colorado().sizes)
    {'time': 564, 'station': 102}
    """
    tmax = xr.load_dataset(Path(__file__).with_name("tmax.nc"))["tmax"].drop_encoding()
    return tmax.assign_coords(station=tmax["station"].astype(object))


@dataclass(frozen=True, eq=False)
class Case:
    """The Colorado data: 1951–80 as the `past`, and later months split into given and withheld."""

    past: xr.DataArray
    model: Climatology
    stations: int
    given: xr.Dataset
    withheld: xr.Dataset

    @classmethod
    def draw(cls, stations: int = 30, members: int | None = None, months: int = 204) -> Self:
        """Draw the stations to assimilate anew for each month, from those that have a value."""
        record = load_colorado()
        past, later = record.sel(time=slice("1980")), record.sel(time=slice("1981", None))[:months]
        obs = observations(later, error_std=ERROR_K).dropna("obs", subset=["value"])
        lots = obs["time"].to_series().sample(frac=1, random_state=0)
        given = (lots.groupby(lots).cumcount().sort_index() < stations).to_numpy()
        model = Climatology(past, members=members)
        return cls(past, model, stations, obs.isel(obs=given), obs.isel(obs=~given))

    def priors(self) -> xr.DataArray:
        """The prior of every month, along time."""
        months = np.unique(self.given["time"])
        each: list[Any] = [self.model.ensemble(month) for month in months[:12]]
        first_year: xr.DataArray = xr.concat(each, "time")
        return first_year.isel(time=np.arange(len(months)) % 12).assign_coords(time=months)

    def reconstruct(self, **keywords: Any) -> xr.Dataset:
        """Analyse all the months, each from the prior that the past gives for it."""
        product = self.past.enkf.reconstruct(self.given, members=self.model.members, **keywords)
        return product.compute()
