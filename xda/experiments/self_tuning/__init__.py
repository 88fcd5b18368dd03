"""localization="auto" and inflation="auto", against the best fixed values in hindsight."""

import numpy as np

import xda
from xda.experiments import benchmarks
from xda.experiments.evensen_ocean import twin as ocean
from xda.experiments.ostia import load_ostia
from xda.experiments.results import Results, each
from xda.experiments.self_tuning import lorenz

_RADII = 250 * 2 ** (np.arange(15) / 2)


def run(results: Results, quick: bool) -> None:
    """Run the self-tuning experiments. `quick` has fewer seeds, and shorter runs."""
    _ostia(results, quick)
    lorenz.run(results, quick)
    _ocean(results, ocean.Twin(16, 8, 1) if quick else ocean.Twin())
    row = benchmarks.Row(
        "EnKF-N", 0.21, benchmarks.L96, 24, 1.0, {"method": xda.EnKFN(rotate=True)}
    )
    cases = [(row, seed, 0.1 if quick else 1.0) for seed in range(1 if quick else 5)]
    errors = each(benchmarks.score, cases, row.title)
    results.add("Lorenz-96, EnKF-N, N = 24: RMSE", row.published, np.median(errors))


def _ostia(results: Results, quick: bool) -> None:
    """Compare "auto" with the best fixed radius, in six months of OSTIA observed at 300 points."""
    axes = results.figure("ostia", 11, 6.5).subplots(2, 2, sharex=True)
    for members, (above, below) in zip((12, 48), axes.T, strict=True):
        (prior, months), ratios = load_ostia(members), []
        for seed, truth in enumerate(months[: 2 if quick else None]):
            obs = truth.da.observe(error_std=0.3, count=300, rng=seed)
            fixed = [prior.enkf.analyze(obs, localization=r).da.rmse(truth) for r in _RADII]
            tuned = prior.enkf.analyze(obs, localization="auto")
            both = prior.enkf.analyze(obs, localization="auto", inflation="auto")
            ratios.append(
                np.array([e.da.rmse(truth) for e in (tuned, both)] + [max(fixed)])
                / min(np.array(fixed))
            )
            (line,) = below.plot(_RADII, fixed, lw=0.8)
            below.plot(tuned["localization_radius"], tuned.da.rmse(truth), "o", c=line.get_color())
        tuned.da.plot.radius_scores(ax=above).set_title(f"{members} members", loc="left")
        below.set(xlabel="Fixed radius (km); dots are the automatic ones", ylabel="RMSE (K)")
        row, (radius, both, worst) = f"OSTIA, N = {members}", np.transpose(ratios)
        results.add(f"{row}: auto radius over best, mean", None, radius.mean())
        results.add(f"{row}: auto radius over best, worst month", None, radius.max())
        results.add(f"{row}: auto radius and inflation over best, mean", None, both.mean())
        results.add(f"{row}: worst radius over best, mean", None, worst.mean())


def _ocean(results: Results, twin: ocean.Twin) -> None:
    runs = [ocean.assimilate(twin), ocean.assimilate(twin, localization="auto", inflation="auto")]
    late = {"time": slice(twin.cycles // 4, None), "score": 0}
    hand, auto = (ocean.scores(twin, r.children["analysis"]).isel(late).mean() for r in runs)
    for field in hand.data_vars:
        results.add(f"Ocean, error of {field}: auto over hand-set", None, auto[field] / hand[field])
    chosen = runs[1]["tuning"].to_dataset().isel(time=-1)
    results.add("Ocean: last radius (km)", None, chosen["localization_radius"])
    results.add("Ocean: last mean inflation", None, chosen["inflation_factor"].mean())
