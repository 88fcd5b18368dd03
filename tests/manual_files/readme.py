import numpy as np
import pandas as pd
import xarray as xr


def write():
    grid = {"lat": np.arange(58.0, 62), "lon": np.arange(6.0)}
    for number, member in enumerate(np.random.default_rng(0).normal(14, 1, (8, 4, 6))):
        xr.DataArray(member, grid, name="sst").to_netcdf(f"mem{number}.nc")
    buoys = {"lon": [1.2, 3.9], "lat": [59.1, 60.4], "WTMP": [14.6, 13.5]}
    pd.DataFrame(buoys).to_csv("buoys.csv", index=False)
