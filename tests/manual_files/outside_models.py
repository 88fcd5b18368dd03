"""The experiment's folder that the page draws, with the page's own run file.

The model is a program that carries a temperature eastward round a channel.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

PAGE = Path(__file__).parents[2] / "docs/outside-models.md"
DETAILS = PAGE.parent / "reference" / PAGE.name


def write():
    Path("run.toml").write_text(re.search(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[1])
    Path("ocean.py").write_text(
        re.search(r"toy model\n.*?```python\n(.*?)```", DETAILS.read_text(), re.DOTALL)[1]
    )
    Path("input.nml.in").write_text("hours = {hours}\n")
    grid = {"lat": np.arange(50.0, 54), "lon": np.arange(8.0)}
    grid["time"] = "time", [0.0], {"units": "hours since 2020-01-01"}
    for number, offset in enumerate([-0.6, 0.1, 0.5], 1):
        (folder := Path(f"members/m{number}")).mkdir(parents=True)
        values = np.broadcast_to(10 + offset + np.sin(grid["lon"] + offset), (1, 4, 8))
        state = xr.Dataset({"temp": (("time", "lat", "lon"), values, {"units": "degC"})}, grid)
        state.to_netcdf(folder / "in.nc", unlimited_dims=["time"])
    Path("obs").mkdir()
    for day, hour in ((1, 15), (2, 9), (3, 0)):
        rows = [
            f"2020-01-0{day}T{hour:02}:00,{place}" for place in ("2.2,51.4,11.1", "5.6,52.3,9.6")
        ]
        Path(f"obs/sst_2020010{day}.csv").write_text("\n".join(["time,lon,lat,sst", *rows]))
