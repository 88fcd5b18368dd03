"""The chapter's experiment: one global analysis of a long-run ensemble, in January."""

import numpy as np
import xarray as xr
from tqdm import trange

import xda
from xda.experiments.evensen_ocean import figures
from xda.experiments.results import Results
from xda.models import LayeredOcean

#: The observed cells, counted from the south and from the west.
SITES = {
    "y": xr.DataArray([8, 9, 10, 11, 12], dims="obs"),
    "x": xr.DataArray([7, 5, 9, 7, 5], dims="obs"),
}
WARMER, ERROR_STD = 1.5, 0.5


def forecast(members: int, years: int, air_alone: bool = False) -> tuple[LayeredOcean, xr.Dataset]:
    """The model, and an ensemble that has run freely from the spun-up state."""
    model = LayeredOcean(stress_noise=0) if air_alone else LayeredOcean()
    state = model.initial_state()
    ensemble = (
        state.expand_dims(member=members) if air_alone else model.ensemble(state, members, rng=0)
    )
    for _ in trange(years, desc="Ensemble years", disable=None, leave=False):
        ensemble = model(ensemble, now := float(ensemble["time"]), now + 360)
    return model, ensemble


def analyse(model: LayeredOcean, prior: xr.Dataset) -> xr.Dataset:
    """The posterior, given observations that are warmer than the ensemble's mean."""
    seen = prior["sst"].mean("member").isel(SITES)
    obs = xda.observations("sst", seen + WARMER, error_std=ERROR_STD, x=seen["x"], y=seen["y"])
    return prior.enkf.analyze(obs, method="stochastic", bounds=model.bounds, rng=0)


def changes(prior: xr.Dataset, posterior: xr.Dataset) -> dict[str, float]:
    """What the analysis did, as means over the sites."""
    before, after = prior.isel(SITES), posterior.isel(SITES)
    variance = after["sst"].var("member") / before["sst"].var("member")
    sinking = (after["thickness"] - before["thickness"]).cumsum("layer").mean(["member", "obs"])
    return {
        "SST spread before (K)": float(before["sst"].da.spread()),
        "SST change (K)": float((after["sst"] - before["sst"]).mean()),
        "SST variance, after over before": float(variance.mean()),
        "Mixed-layer depth change (m)": float(sinking[0]),
        **{f"Interface {k} depth change (m)": float(sinking[k]) for k in range(1, len(sinking))},
    }


def run(results: Results, quick: bool) -> None:
    """Analyse 256 members spun up for ten years or, if `quick`, 32 for one with only air noise."""
    model, prior = forecast(32, 1, air_alone=True) if quick else forecast(256, 10)
    posterior = analyse(model, prior)
    for quantity, value in changes(prior, posterior).items():
        results.add(quantity, None, value)

    now = float(prior["time"])
    restarted, control = (model(start, now, now + 30) for start in (posterior, prior))
    warming = (restarted["sst"] - control["sst"]).isel(SITES).mean()
    results.add("SST change 30 days after a restart (K)", None, warming)
    speed = max(float(np.abs(restarted[name]).max()) for name in "uv")
    results.add("Largest velocity 30 days after a restart (m/s)", None, speed)

    sites = prior["sst"].mean("member").isel(SITES)
    figures.surface(results, prior, posterior, sites)
    figures.section(results, prior.isel(x=7), posterior.isel(x=7), sites)
