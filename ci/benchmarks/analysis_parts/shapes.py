"""The reference case, with one of its sizes changed at a time."""

import tracemalloc
from functools import partial

import numpy as np
from analysis_parts.methods import analysed, in_turns, share_of_product_rate
from analysis_parts.table import agreement, at_least, at_most
from reference import DENSITY, baseline, reference_case

import xda

SHAPES = {
    **{f"{n} members": {"members": n} for n in (16, 32, 64, 128, 256)},
    **{
        f"{n} observations in reach": {"in_reach": n, "density": DENSITY * n / 200}
        for n in (10, 30, 60, 2000)
    },
    **{f"{n} rows": {"layers": n} for n in (1, 200)},
}
LEAST = {"200 rows": 5, "2000 observations in reach": 6}


def others(table):
    """Other shapes on 96 × 96 columns in float32, against the baseline on every third each way"""
    for name, sizes in SHAPES.items():
        prior, obs, radius = reference_case(96, **sizes)
        expected, slow = baseline(prior, obs, radius, every=3)
        found, seconds = analysed(prior, obs, localization=radius)
        checks = (
            at_least(9 * slow / seconds, LEAST.get(name, 2)),
            agreement(found[..., ::3, ::3], expected, 5e-4),
        )
        if name == "200 rows":
            share = share_of_product_rate(prior, seconds)
            checks += (at_least(share, 0.6, "{:.0%} of a matrix product's rate"),)
        table.row(name, seconds, "", *checks)


def vertical(table):
    """50 levels, 10 m apart, on 96 × 96 columns in float32, with a vertical radius and without"""
    prior, obs, radius = reference_case(96, layers=50)
    prior = prior.rename(layer="depth").assign_coords(depth=10.0 * np.arange(50))
    anywhere = np.random.default_rng(0).uniform(0, 490, obs.sizes["obs"])
    for name, depth, reach in (
        ("At the surface, 100 m", 0 * anywhere, 100),
        ("At the surface, 500 m", 0 * anywhere, 500),
        ("At all depths, 50 m", anywhere, 50),
        ("At all depths, 100 m", anywhere, 100),
    ):
        analyze = partial(prior.enkf.analyze, obs.drop_vars("layer").assign(depth=("obs", depth)))
        local = {own: xda.Localization(radius, vertical=own) for own in (None, reach)}
        seconds = in_turns({own: partial(analyze, localization=local[own]) for own in local}, 3)
        ratio = seconds[reach] / seconds[None]
        table.row(name, seconds[reach], "", at_most(ratio, 6, "{:.1f}× as long"))


def scaling(table):
    """Ten times the columns, or the observations, with as many in reach of each column"""
    times = []
    for name, side, density in (
        ("192 × 192 columns", 192, DENSITY),
        ("Ten times the columns", 607, DENSITY),
        ("Ten times the observations", 192, 10 * DENSITY),
    ):
        prior, obs, radius = reference_case(side, density=density)
        times.append(analysed(prior, obs, localization=radius)[1])
        tracemalloc.start()
        prior.enkf.analyze(obs, localization=radius)
        held = (tracemalloc.get_traced_memory()[1] + prior.nbytes) / (2 * prior.nbytes)
        tracemalloc.stop()
        slower = at_most(times[-1] / times[0], 11, "{:.1f}× the time")
        table.row(name, times[-1], "", slower, at_most(held, 1.3, "{:.2f}× input plus output"))
