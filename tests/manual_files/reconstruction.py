"""Thirty years of the Colorado stations as the record, and a later year of some of them."""

import xda


def write():
    record = xda.experiments.load_colorado()
    record.sel(time=slice("1951", "1980")).to_netcdf("past.nc")
    table = record.sel(time="1990").isel(station=slice(40)).to_dataframe("value").dropna()
    table.assign(field="tmax", error_std=0.5).to_csv("stations.csv")
