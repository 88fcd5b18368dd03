"""A constant first guess, and a table of stations."""

import numpy as np
import pandas as pd
import xarray as xr


def write():
    grid = {"lat": np.arange(55.0, 65, 0.5), "lon": np.arange(0.0, 15, 0.5)}
    xr.DataArray(8.0, grid, list(grid), "temp", {"units": "degC"}).to_netcdf("guess.nc")
    lon, lat = np.random.default_rng(0).uniform([0, 55], [14, 64], (40, 2)).T
    columns = {"lon": lon, "lat": lat, "temp": 9 + np.sin(lon / 2) - 0.3 * (lat - 60)}
    pd.DataFrame(columns).to_csv("stations.csv", index=False)
