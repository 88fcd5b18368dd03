"""What distance by sea costs: 256 × 256 columns, a third of them land, and 20,000 observations."""

import time

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xda

SIZE, MEMBERS, COUNT = 256, 32, 20_000


def main() -> None:
    rng = np.random.default_rng(0)
    relief = gaussian_filter(rng.normal(size=(SIZE, SIZE)), 6)
    wet = relief < np.quantile(relief, 2 / 3)
    values = np.where(wet, rng.normal(size=(MEMBERS, SIZE, SIZE)), np.nan).astype("f4")
    lat, lon = np.arange(SIZE) / 10 - 12.8, np.arange(SIZE) / 10
    prior = xr.DataArray(values, {"lat": lat, "lon": lon}, ("member", "lat", "lon"), "sst")
    row, column = np.argwhere(wet)[rng.choice(wet.sum(), COUNT)].T
    east, north = rng.uniform(-0.04, 0.04, (2, COUNT))
    obs = xda.observations(
        "sst", rng.normal(size=COUNT), error_std=1.0, lon=lon[column] + east, lat=lat[row] + north
    )
    print("method  radius  plain  by sea (s)")
    for method, radius in (("etkf", 100), ("etkf", 300), ("eakf", 100), ("eakf", 300)):
        seconds = []
        for through_land in (True, False):
            local = xda.Localization(radius, through_land=through_land)
            prior.enkf.analyze(obs.isel(obs=slice(300)), method=method, localization=local)
            start = time.process_time()
            prior.enkf.analyze(obs, method=method, localization=local)
            seconds.append(time.process_time() - start)
        print(f"{method:6} {radius:7} {seconds[0]:6.1f} {seconds[1]:7.1f}")


if __name__ == "__main__":
    main()
