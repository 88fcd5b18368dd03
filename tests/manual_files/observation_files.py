"""A table of buoys, an Argo profile and a map of radial currents."""

from pathlib import Path

from tests.observing.test_ocean_files import argo
from tests.observing.test_radials import lluv


def write():
    Path("buoys.csv").write_text("time,lon,lat,WTMP (degC)\n2020-04-03T12:00,3.1,61.0,8.2\n")
    Path("argo").mkdir()
    argo().assign(LONGITUDE=("N_PROF", [178.0])).to_netcdf("argo/69.nc")
    lluv(Path())
