"""Static covariances, bounded variables and real errors, beside the plain local ETKF."""

import warnings
from functools import partial

import numpy as np
from analysis_parts.methods import in_turns
from analysis_parts.table import at_most
from reference import reference_case

import xda


def profiles(prior, obs):
    """As many observations, in profiles that have one on each layer."""
    layers, rng = prior.sizes["layer"], np.random.default_rng(1)
    cast = np.arange(obs.sizes["obs"]) // layers
    where = {"x": obs["x"].values[cast], "y": obs["y"].values[cast], "cast": cast}
    layer = np.arange(len(cast)) % layers
    return prior[0].da.observe(error_std=0.5, layer=layer, rng=rng, **where)


def operational(table):
    """The reference case in float32, each against the local ETKF on the same observations"""
    warnings.simplefilter("ignore", xda.XdaWarning)
    prior, obs, radius = reference_case()
    history, casts = prior.roll(x=99).assign_coords(x=prior["x"]), profiles(prior, obs)
    analyze = partial(prior.enkf.analyze, obs, localization=radius, rng=0)
    ice = (0.5 + 0.6 * prior).clip(0, 1)
    seen = obs.assign(value=(0.5 + 0.6 * obs["value"]).clip(0, 1), error_std=0.3)
    bounded = partial(ice.enkf.analyze, seen, localization=radius, bounds=(0, 1))
    by_cast = partial(prior.enkf.analyze, casts, localization=radius)
    tracks = obs.assign(track=obs["x"] // 2)
    one = partial(prior[0].enkf.analyze, obs, localization=radius)
    # Each is a call, the row that it is measured against, and the most that it may take.
    rows = {
        "ETKF": (analyze, None, None),
        "EnOI, 64 static members": (partial(one, static=history), "ETKF", 0.6),
        "Hybrid, 64 + 64 members": (partial(analyze, static=history), "ETKF", 4),
        "Anamorphosis": (partial(analyze, anamorphosis="temp"), "ETKF", 2),
        "Anamorphosis, 40% on a bound": (partial(bounded, anamorphosis="temp"), "ETKF", 2),
        "Rank histogram": (partial(analyze, method="rank_histogram"), "ETKF", 5),
        "LKNETF": (partial(analyze, method="lknetf"), "ETKF", 4),
        "Moderated": (partial(analyze, outliers=xda.Moderated()), "ETKF", None),
        "Bias": (partial(analyze, obs_bias=xda.ObservationBias()), "ETKF", None),
        "ETKF, profiles": (by_cast, None, None),
        "Correlated within profiles": (
            partial(by_cast, error_covariance=xda.CorrelatedErrors(within="cast")),
            "ETKF, profiles",
            1.3,
        ),
        "Correlated along tracks": (
            partial(
                prior.enkf.analyze,
                tracks,
                localization=radius,
                error_covariance=xda.CorrelatedErrors(5, within="track"),
            ),
            "ETKF",
            None,
        ),
    }
    seconds = in_turns({name: row[0] for name, row in rows.items()}, 3)
    for name, (_, rival, most) in rows.items():
        ratio = seconds[name] / seconds[rival or name]
        if most is None:
            table.row(name, seconds[name], f"{ratio:.2f} ETKFs" if rival else "")
        else:
            table.row(name, seconds[name], "", at_most(ratio, most, "{:.2f} ETKFs"))
