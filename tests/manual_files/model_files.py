"""Three members' MOM6 restarts with their grid and two casts, and a model that xda lacks."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from tests.model_files.profiles import files

PAGE = Path(__file__).parents[2] / "docs/model-files.md"
CASTS = "lon,lat,depth,Temp\n5.2,2.5,50,20.3\n5.2,2.5,150,10.2\n"


def write():
    files.write(Path(), files.mom6_restart, "MOM.res.nc")
    files.mom6_grid().to_netcdf("ocean_geometry.nc")
    Path("casts.csv").write_text(CASTS)
    write_own_model()


def write_own_model():
    profile = re.search(r"```toml\n(fixed = .*?)```", PAGE.read_text(), re.DOTALL)[1]
    Path("bay.toml").write_text(profile)
    grid = {"lon_c": files.I, "lat_c": files.J, "sea": 1 * files.WET[0]}
    static = xr.Dataset({name: (("j", "i"), values) for name, values in grid.items()})
    static.assign(z_c=("k", files.DEPTHS)).to_netcdf("bay_grid.nc")
    for number, offset in enumerate(files.OFFSETS):
        state = dict.fromkeys(("t", "u", "u_old", "viscosity"), np.full((3, 6, 8), 1 + offset))
        fields = {name: (("k", "j", "i"), values) for name, values in state.items()}
        xr.Dataset(fields).to_netcdf(f"bay{number}.nc")
