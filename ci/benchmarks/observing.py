"""Locating observations against a k-d tree, and how reading grows with the rows."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from reading import write_dart
from reference import describe_machine, fastest
from scipy.spatial import KDTree

import xda


def on_tilted_globe(lon, lat):
    """Unit vectors, and longitude and latitude, on a globe whose pole is moved by 40°."""
    lon, lat, tilt = np.radians(lon), np.radians(lat), np.radians(40)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    return np.stack([x, y, z], axis=-1), np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def locating():
    axes = np.arange(1000) * 0.36, np.linspace(-75, 75, 1000)
    nodes, lon, lat = on_tilted_globe(*np.meshgrid(*axes))
    places = np.random.default_rng(0).uniform([[0], [-74]], [[360], [74]], (2, 10**6))
    points, *position = on_tilted_globe(*places)
    dims = ("j", "i")
    values = np.stack([nodes[..., 0], nodes[..., 1]])
    prior = xr.DataArray(values, {"lon": (dims, lon), "lat": (dims, lat)}, ("member", *dims), "t")
    obs = xda.observations("t", 0.0, error_std=1.0, lon=position[0], lat=position[1])
    _, tree = fastest(lambda: KDTree(nodes.reshape(-1, 3)).query(points))
    seen, ours = fastest(lambda: prior.da.innovations(obs))
    error = abs(seen["predicted"].values - points.T[:2]).max()
    print("A million observations on a million curvilinear cells")
    print(f"  k-d tree, built and queried {tree:6.2f} s")
    print(f"  located and interpolated    {ours:6.2f} s, {ours / tree:.1f}×; error {error:.0e}")
    return ours < 10 * tree and error < 1e-4


WRITERS = {
    "CSV": lambda frame, path: frame.to_csv(path, index=False),
    "CSV, decimal commas": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=","
    ),
    "netCDF": lambda frame, path: frame.rename_axis("row").to_xarray().to_netcdf(path),
    "DART": write_dart,
}


def reading(folder):
    lon, lat, temp = np.random.default_rng(0).uniform(0, 60, (3, 10**6)).round(4)
    times = pd.date_range("2020-01-01", periods=10**6, freq="s")
    frame = pd.DataFrame({"lon": lon, "lat": lat, "depth": 5.0, "time": times, "temp": temp})
    print(f"\n{'Reading':<22}{'100,000 rows':>14}{'1,000,000':>12}")
    linear = True
    for name, write in WRITERS.items():
        seconds = []
        for rows in (10**5, 10**6):
            write(frame[:rows], folder / "obs")
            seconds.append(
                fastest(lambda: xda.read_observations(folder / "obs", error_std=1), 2)[1]
            )
        print(
            f"  {name:<20}{seconds[0]:12.2f} s{seconds[1]:10.2f} s{seconds[1] / seconds[0]:7.1f}×"
        )
        linear &= seconds[1] < 15 * seconds[0]
    return linear


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    print(describe_machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not all([locating(), reading(Path(scratch))]))
