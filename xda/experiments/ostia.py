"""Monthly OSTIA sea-surface temperatures near the equator (Met Office, Open Government Licence)."""

import importlib.util
from pathlib import Path

import xarray as xr


def load_ostia(members: int) -> tuple[xr.DataArray, xr.DataArray]:
    """An ensemble of months from the first four years, and the six months that follow those."""
    if importlib.util.find_spec("iris_sample_data") is None:
        raise ImportError(
            "The OSTIA data needs iris-sample-data. Run: pip install iris-sample-data matplotlib"
        )
    import iris_sample_data

    data = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc", decode_timedelta=False)
    sst = data["surface_temperature"].reset_coords(drop=True).rename("sst")
    sst.attrs, sst.encoding = {"standard_name": "sea_surface_temperature", "units": "K"}, {}
    return sst[48 - members : 48].drop_vars("time").rename(time="member"), sst[48:]
