"""Single analyses of random fields, whose truth is drawn like a member."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import xda

SIZE = 40
_RING = xr.Coordinates({"x": ("x", np.arange(float(SIZE)), {"modulo": SIZE})})
_LEVELS = np.arange(float(SIZE))


class Problem(NamedTuple):
    """The inputs of one analysis, the `keywords` that all methods share, and the truth to score."""

    prior: xr.Dataset
    truth: xr.DataArray
    obs: xr.Dataset
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Analyses:
    """A trial of `count` random problems. Of the `choices` of keywords, the best one counts."""

    problem: Callable[[np.random.Generator], Problem]
    choices: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    count: int = 20

    def __call__(self, seed: int, share: float) -> dict[str, float]:
        """Analyse a `share` of the problems, and return the best choice's scores."""
        rng = np.random.default_rng(seed)
        problems = [self.problem(rng) for _ in range(round(share * self.count))]
        found = (_scores(problems, keywords) for keywords in self.choices)
        return min(found, key=lambda scores: scores["RMSE"])


def _scores(problems: list[Problem], keywords: dict[str, Any]) -> dict[str, float]:
    name = problems[0].truth.name
    analyses = [p.prior.enkf.analyze(p.obs, **p.keywords | keywords)[name] for p in problems]
    posterior, truth = xr.concat(analyses, "case"), xr.concat([p.truth for p in problems], "case")
    limits = list(problems[0].keywords.get("bounds", {}).get(name, ()))
    found = {
        "RMSE": posterior.da.rmse(truth),
        "CRPS": posterior.da.crps(truth),
        "spread": posterior.da.spread(),
        "share on a bound": posterior.isin(limits).mean(),
        "the truth's share": truth.isin(limits).mean(),
    }
    return {score: float(value) for score, value in found.items()}


def _draws(rng: np.random.Generator, count: int, length: float, ring: bool = True) -> np.ndarray:
    """Draw Gaussian fields of unit variance, with the correlation exp(−distance² / `length`²)."""
    apart = abs(_LEVELS[:, None] - _LEVELS)
    apart = np.minimum(apart, SIZE - apart) if ring else apart
    values, vectors = np.linalg.eigh(np.exp(-((apart / length) ** 2)))
    return rng.standard_normal((count, SIZE)) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _on_ring(**fields: np.ndarray) -> tuple[xr.Dataset, xr.Dataset]:
    """Split draws on the ring into a prior, and a truth that is the first of them."""
    draws = xr.Dataset({name: (("member", "x"), one) for name, one in fields.items()}, _RING)
    return draws.isel(member=slice(1, None)), draws.isel(member=0)


#: For each kind of field: its transform from a Gaussian, its bounds, and the observations' error.
SHAPES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], tuple[float, float], float]] = {
    "Ice": (lambda g: np.clip(0.5 + 0.6 * g, 0, 1), (0, 1), 0.1),
    "Rain": (lambda g: np.maximum(g - 0.3, 0) ** 2, (0, np.inf), 0.2),
    "A lognormal field": (np.exp, (0, np.inf), 0.5),
    "A Gaussian field": (np.positive, (-np.inf, np.inf), 0.5),
}


def shaped(shape: str, rng: np.random.Generator) -> Problem:
    """Forty members, with every second site observed. Ice and rain are reported within bounds."""
    change, bounds, error = SHAPES[shape]
    prior, truth = _on_ring(q=change(_draws(rng, 41, 4)))
    obs = truth.da.observe(error_std=error, x=_LEVELS[::2], rng=rng)
    if shape in ("Ice", "Rain"):
        obs["value"] = obs["value"].clip(*bounds)
    return Problem(prior, truth["q"], obs, {"localization": 12, "bounds": {"q": bounds}})


def shared_error(rng: np.random.Generator) -> Problem:
    """A problem in which nine tenths of the error variance is one offset for all observations."""
    prior, truth = _on_ring(q=_draws(rng, 41, 8))
    obs = truth.da.observe(error_std=0.1**0.5, rng=rng)
    obs = obs.assign(value=obs["value"] + 0.9**0.5 * rng.normal(), error_std=("obs", np.ones(SIZE)))
    return Problem(prior, truth["q"], obs, {"localization": 14})


def unrelated(rng: np.random.Generator) -> Problem:
    """A problem of ten members, with a tracer that is unrelated to what is observed."""
    prior, truth = _on_ring(q=_draws(rng, 11, 4), tracer=_draws(rng, 11, 4))
    obs = truth.da.observe(error_std=0.5, variables="q", x=_LEVELS[::2], rng=rng)
    return Problem(prior, truth["tracer"], obs, {"localization": 12})


def two_scales(rng: np.random.Generator) -> Problem:
    """Ten members of a field that is smooth on one half of the ring, and rough on the other."""
    prior, truth = _on_ring(q=np.where(_LEVELS < 20, _draws(rng, 11, 10), _draws(rng, 11, 1)))
    obs = truth.da.observe(error_std=0.5, x=_LEVELS[::4], rng=rng)
    return Problem(prior, truth["q"], obs.assign(reach=xr.where(obs["x"] < 20, 16.0, 2.0)), {})


def parameters(rng: np.random.Generator) -> Problem:
    """Twenty members of ten parameters, each of which sets four sites of the observed field."""
    values = rng.standard_normal((21, 10))
    prior, truth = _on_ring(q=np.repeat(values, 4, axis=1) + 0.5 * _draws(rng, 21, 1))
    rates = xr.DataArray(values, dims=("member", "kind"), name="rate")
    obs = truth.da.observe(error_std=0.5, rng=rng)
    return Problem(prior.assign(rate=rates[1:]), rates[0], obs, {"localization": 6})


#: Each channel's width, and where its peaks are, from the first of them.
CHANNELS = {
    "Broad channels": (5.0, [0]),
    "Two-peaked channels": (2.0, [0, 17]),
    "Points": (0.01, [0]),
}


def column(channel: str, rng: np.random.Generator) -> Problem:
    """Ten members of 40 levels, seen by eight channels that lie at their first peaks."""
    width, offsets = CHANNELS[channel]
    peaks = _LEVELS[2::5]
    centres = [(peaks[:, None] + offset) % SIZE for offset in offsets]
    kernel = sum(np.exp(-0.5 * ((_LEVELS - centre) / width) ** 2) for centre in centres)
    weights = xr.DataArray(kernel, dims=("obs", "depth"))
    weights = weights / weights.sum("depth")
    draws = xr.DataArray(_draws(rng, 11, 4, False), {"depth": _LEVELS}, ("member", "depth"), "q")
    values = weights.values @ draws.values[0] + rng.normal(0, 0.1, 8)
    obs = xda.observations("radiance", values, error_std=0.1, depth=peaks)

    def radiance(members: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        return xr.dot(members["q"], weights, dim="depth")

    return Problem(draws[1:].to_dataset(), draws[0], obs, {"operator": radiance})
