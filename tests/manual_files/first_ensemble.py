"""One restart file, on depth levels."""

import numpy as np
import xarray as xr


def write():
    grid = {"depth": [0.0, 20.0, 100.0], "lat": np.arange(55.0, 60), "lon": np.arange(5.0)}
    temp = xr.DataArray(np.full((3, 5, 5), 8.0), grid, attrs={"units": "degC"})
    xr.Dataset({"temp": temp}).to_netcdf("rst.nc")
