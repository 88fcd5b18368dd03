"""Make xda/experiments/colorado/tmax.nc from the data of the R package fields.

apt-get download r-cran-fields && dpkg -x r-cran-fields*.deb fields && pip install rdata
python ci/colorado_extract.py fields/usr/lib/R/site-library/fields/data/COmonthlyMet.rda
"""

import sys
from pathlib import Path

import pandas as pd
import rdata
import xarray as xr

TARGET = Path(__file__).parents[1] / "xda/experiments/colorado/tmax.nc"
CREDIT = (
    "United States monthly station records, compiled at the National Center for Atmospheric "
    "Research (NCAR), as distributed in the R package fields by Nychka, Furrer, Paige and Sain"
)

source = rdata.read_rda(sys.argv[1])
months = pd.date_range(f"{int(source['CO.years'][0])}-01", periods=103 * 12, freq="MS")
tmax = xr.DataArray(
    source["CO.tmax"].reshape(len(months), -1),
    {
        "time": months,
        "station": source["CO.id"].astype(object),
        "lon": ("station", source["CO.loc"]["lon"].to_numpy(), {"units": "degrees_east"}),
        "lat": ("station", source["CO.loc"]["lat"].to_numpy(), {"units": "degrees_north"}),
    },
    ("time", "station"),
    "tmax",
    {"long_name": "monthly mean of the daily maximum temperature", "units": "degC"},
).sel(time=slice("1951", None))
complete = tmax.sel(time=slice(None, "1980")).notnull().mean("time") >= 0.95
extract = tmax[:, complete].to_dataset().assign_attrs(source=CREDIT)
extract.attrs["title"] = "Stations in and around Colorado that are 95% complete in 1951-1980"
packing = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -32768, "zlib": True}
extract.to_netcdf(TARGET, encoding={"tmax": packing})
