"""One restart file, snapshots of a past run, and a few sea-surface temperatures."""

from pathlib import Path

import numpy as np
import xarray as xr

import xda


def write():
    grid = {"lat": np.arange(55.0, 65), "lon": np.arange(0.0, 10)}
    state = xr.DataArray(np.full((10, 10), 14.0), grid, name="sst", attrs={"units": "degC"})
    state.to_netcdf("restart.nc")
    Path("past").mkdir()
    for number, noise in enumerate(xda.random_fields(state, 10, length_scale=200, rng=0).values):
        state.copy(data=state.values + noise).to_netcdf(f"past/day{number}.nc")
    Path("sst.csv").write_text(
        "field,value,error_std,lon,lat\nsst,14.2,0.3,3.1,61.0\nsst,14.5,0.3,7.4,58.2\n"
    )
