"""Run the examples of docs/jcm.md as they stand, and score them against a free run.

It needs ``pip install jcm``. The picture goes to the path that is given, or else to jcm.png.
"""

import re
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

PAGE = Path(__file__).parents[2] / "docs" / "jcm.md"
#: The variables of each score, and the number of last times that it is averaged over.
SCORED = {"Temperature (K)": ["temperature"], "Wind (m/s)": ["u_wind", "v_wind"]}
LAST = 10


def squared_errors(estimate: xr.Dataset, truth: xr.Dataset) -> xr.Dataset:
    """The squared error of each column, averaged over the levels. The wind's is the vector's."""
    squares = ((estimate - truth) ** 2).mean("level")
    return xr.Dataset({title: sum(squares[n] for n in names) for title, names in SCORED.items()})


def global_rms(squares: xr.Dataset) -> xr.Dataset:
    return squares.weighted(np.cos(np.radians(squares["lat"]))).mean(["lon", "lat"]) ** 0.5


def draw(squares: dict[str, xr.Dataset], stations: xr.DataArray, land: xr.DataArray) -> plt.Figure:
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), width_ratios=[1, 1, 2], layout="tight")
    for title, axis in zip(SCORED, axes, strict=False):
        for label, one in squares.items():
            global_rms(one)[title].plot(ax=axis, label=label)
        axis.set(title=title, xlabel="Day", ylabel="RMS error", ylim=0)
    axes[0].legend(frameon=False, loc="center right")
    late = squares["Analysis"]["Wind (m/s)"][-LAST:].mean("time") ** 0.5
    late.plot(ax=axes[2], x="lon", cmap="YlOrRd", vmin=0)
    land.plot.contour(ax=axes[2], x="lon", levels=[0.5], colors="0.5", linewidths=0.6)
    east, north = np.nonzero(stations.transpose("lon", "lat").values)
    axes[2].plot(stations["lon"][east], stations["lat"][north], "k.", markersize=2)
    axes[2].set(title="The stations, and the analysis error", xlabel="Longitude", ylabel="Latitude")
    return figure


def main(picture: str = "jcm.png") -> None:
    page = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
        exec(block, page)
    truth, ensemble = page["truth"], page["ensemble"].drop_vars("time")
    free = [ensemble.isel(member=-1)]
    for _ in truth["time"][1:]:
        free.append(page["jcm_model"](free[-1], 0, 0.5))
    estimates = {
        "Free run": xr.concat(free, truth["time"]),
        "Analysis": page["run"]["analysis"].to_dataset().mean("member"),
    }
    squares = {label: squared_errors(one, truth) for label, one in estimates.items()}
    scores = {
        k: global_rms(one.isel(time=slice(-LAST, None)).mean("time")) for k, one in squares.items()
    }
    for label, score in scores.items():
        print(f"{label:9}", *(f"{title} {float(score[title]):.2f}" for title in SCORED))
    print(f"{int((page['stations'] & page['land']).sum())} stations are on land.")
    print(f"{page['obs'].sizes['obs']} observations, in {time.process_time():.0f} s of CPU time")
    draw(squares, page["stations"], page["land"].astype(float)).savefig(picture, dpi=100)
    if any(scores["Analysis"][title] >= scores["Free run"][title] / 2 for title in SCORED):
        sys.exit("The analysis error is not under half of the free run's.")


if __name__ == "__main__":
    main(*sys.argv[1:])
