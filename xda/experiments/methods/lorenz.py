"""Cycled twins on Lorenz-96."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import xda

TRUE = xda.models.Lorenz96()


def climate(seed: int, members: int = 100) -> xr.Dataset:
    """States of a free run, far enough apart to be independent."""
    run = TRUE.run(TRUE.initial_state(1000 + seed), 2.0 * np.arange(members))
    return run.drop_vars("time").rename(time="member")


@dataclass(frozen=True)
class Twin:
    """A Lorenz-96 twin experiment, with every `stride`-th site observed at each `interval`.

    `errors` is what the observations suffer beyond white noise: gross, correlated or biased.
    `static` is the weight and the scale of the climate's covariance. A run with a `lost` start
    begins far from the truth, and sure of itself.
    """

    members: int = 10
    keywords: dict[str, Any] = field(default_factory=dict)
    forcing: float = 8.0
    interval: float = 0.05
    stride: int = 1
    cycles: int = 400
    burn_in: int = 100
    error_std: float = 1.0
    errors: str = "white"
    static: tuple[float, float] | None = None
    lost: bool = False

    def __call__(self, seed: int, share: float) -> dict[str, float]:
        """The scores of one run, with `share` of the scored cycles."""
        rng = np.random.default_rng(seed)
        cycles = self.burn_in + round(share * (self.cycles - self.burn_in))
        truth = TRUE.run(TRUE.initial_state(rng), self.interval * np.arange(cycles + 1))
        obs = self._observe(truth.isel(time=slice(1, None), x=slice(None, None, self.stride)), rng)
        start = TRUE.initial_state(rng) if self.lost else truth.isel(time=0)
        prior = start.da.perturb(max(self.members, 2), 0.3 if self.lost else 1.0, rng=rng)
        prior = prior.isel(member=0) if self.members == 1 else prior
        static = self.static and xda.Static(climate(seed), *self.static)
        model = xda.models.Lorenz96(forcing=self.forcing)
        run = prior.enkf.cycle(model, obs, static=static, rng=seed, progress=False, **self.keywords)
        analysis = run["analysis"].to_dataset().isel(time=slice(self.burn_in, None))
        found = {"RMSE": analysis.da.rmse(truth, dim="x")["state"].mean()}
        if self.members > 1:
            found["CRPS"] = analysis.da.crps(truth)["state"]
        if "obs_bias" in run.children:
            table = run["obs_bias"].to_dataset()
            constants = table["coefficient"][table["predictor"] == "constant"]
            found["constant bias, truly 1"] = constants[self.burn_in :].mean()
        return {name: float(value) for name, value in found.items()}

    def _observe(self, truth: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        obs = truth.da.observe(error_std=self.error_std, rng=rng)
        true = truth["state"].sel(time=obs["time"], x=obs["x"]).values
        noise, sites = obs["value"].values - true, obs["x"].values
        kind, wave = np.where(sites % 2, "odd", "even"), 2**0.5 * np.sin(2 * np.pi * sites / 40)
        if self.errors == "gross":
            noise = noise * np.where(rng.random(len(noise)) < 0.05, 10, 1)
        elif self.errors == "biased":
            noise = noise + (kind == "odd") * (1 + 0.5 * wave)
        elif self.errors == "correlated":
            apart = abs((np.arange(40)[:, None] - np.arange(40) + 20) % 40 - 20)
            root = np.linalg.cholesky(0.9 * np.exp(-apart / 5) + 0.1 * np.eye(40))
            noise = (noise.reshape(-1, 40) @ root.T).ravel()
        return obs.assign(value=("obs", true + noise), kind=("obs", kind), wave=("obs", wave))


def freezing(state: xr.Dataset, start: float, stop: float) -> xr.Dataset:
    """Lorenz-96, with ice that grows where the state is below 2.3 and melts elsewhere."""
    path = TRUE.run(state[["state"]].assign_coords(time=start), [start, stop])["state"]
    mean = path.transpose("time", *state["state"].dims).values.mean(axis=0)
    ice = np.clip(state["ice"].values + (stop - start) * (2.3 - mean), 0, 1)
    return state.assign(state=path.isel(time=-1, drop=True), ice=(state["state"].dims, ice))


def frozen_run(keywords: dict[str, Any], seed: int, share: float) -> dict[str, float]:
    """Score a run of 40 members that observes only the ice, at every 0.1 with an error of 0.1."""
    rng, burn_in = np.random.default_rng(seed), 40
    times = 0.1 * np.arange(burn_in + round(share * 160) + 1)
    states = [TRUE.initial_state(rng).assign(ice=("x", np.full(40, 0.5)))]
    for start, stop in itertools.pairwise(times):
        states.append(freezing(states[-1], start, stop).assign_coords(time=stop))
    truth = xr.concat(states, "time")
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=0.1, variables="ice", rng=rng)
    prior = states[0].da.perturb(40, {"state": 1.0, "ice": 0.1}, rng=rng)
    prior["ice"] = prior["ice"].clip(0, 1)
    run = prior.enkf.cycle(
        freezing,
        obs.assign(value=obs["value"].clip(0, 1)),
        **keywords,
        localization=12,
        bounds={"ice": (0, 1)},
        rng=seed,
        progress=False,
    )
    analysis = run["analysis"].to_dataset().isel(time=slice(burn_in, None))
    crps = analysis.da.crps(truth)
    return {
        "CRPS": float(crps["ice"]),
        "CRPS of the unobserved state": float(crps["state"]),
        "share on a bound": float(analysis["ice"].isin([0, 1]).mean()),
        "the truth's share": float(truth["ice"][burn_in:].isin([0, 1]).mean()),
    }
