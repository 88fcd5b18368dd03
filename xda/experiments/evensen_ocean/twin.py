"""A year of cycling with SST and temperature profiles, by each kind of update."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

import xda
from xda.experiments.evensen_ocean import figures
from xda.experiments.results import Results
from xda.models import LayeredOcean

MODEL, INTERVAL = LayeredOcean(), 5.0
#: The localization and inflation, set by hand. A longer radius, or less inflation, leaves the
#: interfaces too little spread.
SETTINGS = {"localization": 1500.0, "inflation": 1.03}
UPDATES: dict[str, object] = {
    "instantaneous": "instantaneous",
    "IAU": "iau",
    "mollified": xda.Mollified(steps=20),
}
_DEPTHS, _FLOATS = [100.0, 200, 300, 400, 550, 700, 900], 12


class Twin(NamedTuple):
    """A twin experiment's size, the years for which its members first run freely, and its seed."""

    members: int = 40
    cycles: int = 72
    years: int = 2
    seed: int = 0


@lru_cache(maxsize=2)
def simulate(twin: Twin) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The truth at every half cycle, its observations, and the first ensemble.

    The truth is one more member, with its own interfaces and weather. SST is seen in every second
    cell each way, and profiles at new places in each cycle.
    """
    rng = np.random.default_rng(twin.seed)
    everyone = MODEL.ensemble(MODEL.initial_state(), twin.members + 1, rng=rng)
    everyone["member"] = 1000 * twin.seed + np.arange(twin.members + 1)
    start = float(everyone["time"]) + 360 * twin.years
    everyone = MODEL(everyone, float(everyone["time"]), start + 1)
    times = start + 1 + INTERVAL / 2 * np.arange(2 * twin.cycles + 2)
    truth = MODEL.run(everyone.isel(member=0), times).drop_vars("member")

    seen = truth.isel(time=slice(2, None, 2))
    surface = seen["sst"][:, ::2, ::2].da.observe(error_std=0.3, rng=rng)
    shape = twin.cycles, _FLOATS, 1
    x, y, depth, time = np.broadcast_arrays(
        rng.uniform(100, 3900, shape),
        rng.uniform(100, 4700, shape),
        _DEPTHS,
        seen["time"].values[:, None, None],
    )
    places = {"x": x.ravel(), "y": y.ravel(), "depth": depth.ravel(), "time": time.ravel()}
    profiles = seen.da.observe(variables="temp", error_std=0.3, rng=rng, **places)
    return truth, xr.concat([surface, profiles], "obs"), everyone.isel(member=slice(1, None))


def assimilate(twin: Twin, **keywords: object) -> xr.DataTree:
    """A run, with `keywords` in place of the usual settings."""
    _, obs, ensemble = simulate(twin)
    keywords = SETTINGS | {"bounds": MODEL.bounds, "progress": False} | keywords
    return ensemble.enkf.cycle(MODEL, obs, **keywords)


def _scored(state: xr.Dataset | xr.DataTree) -> xr.Dataset:
    return xr.Dataset({"SST": state["sst"], "interfaces": state["thickness"].cumsum("layer")})


def scores(twin: Twin, states: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """The error and the spread of SST and of the interfaces' depths, along ``time``."""
    found, truth = _scored(states).drop_attrs(), _scored(simulate(twin)[0]).drop_attrs()
    space = ["layer", "y", "x"]
    both = [found.da.rmse(truth, dim=space), found.da.spread(dim=space)]
    return xr.concat(both, "score").assign_coords(score=["error", "spread"])


def _waves(twin: Twin, **keywords: object) -> xr.DataArray:
    """The imbalance of the ensemble's mean at each step. The members' weather averages out."""
    run = assimilate(twin, keep="moments", keep_steps=True, **keywords)
    return MODEL.imbalance(run.children["trajectory"])


def run(results: Results, quick: bool) -> None:
    """Cycle with each kind of update, and score all but the first quarter of each run."""
    twin = Twin(16, 12, 1) if quick else Twin()
    truth, _, ensemble = simulate(twin)
    series = {"free": scores(twin, MODEL.run(ensemble, truth["time"].values[::2]))}
    for name, update in UPDATES.items():
        series[name] = scores(twin, assimilate(twin, update=update).children["analysis"])
    for name, found in series.items():
        means = found.isel(time=slice(twin.cycles // 4, None)).mean("time")
        for field, units in (("SST", "K"), ("interfaces", "m")):
            error, spread = means[field].values
            results.add(f"Twin, {name}: error of {field} ({units})", None, error)
            results.add(f"Twin, {name}: spread over error of {field}", None, spread / error)
    figures.errors(results, series)

    short = twin._replace(cycles=4 if quick else 12)
    waves = {name: _waves(short, update=update) for name, update in UPDATES.items()}
    steps = MODEL.dt * np.arange(waves["instantaneous"].size + 1) + float(ensemble["time"])
    waves["free"] = MODEL.imbalance(MODEL.run(ensemble, steps).mean("member"))
    for name, curve in waves.items():
        late = curve.sel(time=slice(steps[0] + INTERVAL, steps[-1]))
        results.add(f"Twin, {name}: imbalance of the mean (m/day)", None, late.mean())
    figures.waves(results, waves)
