"""The methods on the reference case, beside the baseline, DAPPER and NEDAS."""

import multiprocessing
import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from analysis_parts.table import agreement, at_least, at_most
from peers import run_peer
from reference import baseline, fastest, predictions, reference_case

import xda


def analysed(prior, obs, **keywords):
    return fastest(lambda: prior.enkf.analyze(obs, rng=0, **keywords).values)


def in_turns(calls, rounds=5):
    """Each call's shortest time. They take turns, so that a slow spell does not fall on one."""
    times = [[fastest(call, 1)[1] for call in calls.values()] for _ in range(rounds)]
    return dict(zip(calls, np.min(times, axis=0), strict=True))


def by_peer(name, method, prior, obs, radius, columns):
    """The peer's posterior (member, layer, columns), and its kernel's seconds."""
    y, x = np.unravel_index(columns, prior.shape[2:])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.npz"
        np.savez(
            path,
            state=prior.values[:, :, y, x].astype(float),
            cells=np.column_stack([y, x]),
            sites=np.column_stack([obs["y"], obs["x"]]),
            predicted=predictions(prior, obs).T,
            value=obs["value"],
            error_std=obs["error_std"],
            radius=radius,
        )
        seconds = run_peer(name, method, path, script=f"{name}_analysis")["seconds"]
        return np.load(path.with_name("posterior.npy")), seconds


def share_of_product_rate(prior, seconds):
    """The rate of an analysis with 200 observations in reach, over a large matrix product's."""
    matrix, (members, layers) = np.ones((2048, 2048), np.float32), prior.shape[:2]
    rate = 2 * len(matrix) ** 3 / fastest(lambda: matrix @ matrix)[1]
    return members**2 * (200 + 4 * members / 3 + 4 * layers) * prior[0, 0].size / seconds / rate


def in_two_processes(work):
    """Each does all of `work`."""
    processes = [multiprocessing.get_context("fork").Process(target=work) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()


def on_two_threads(work):
    os.environ["OMP_NUM_THREADS"] = "2"
    work()
    os.environ["OMP_NUM_THREADS"] = "1"


def reference(table):
    """256 × 256 columns, 20 layers, 64 members, and 200 observations in reach"""
    prior, obs, radius = reference_case()
    expected, slow = baseline(prior, obs, radius)
    table.row("NumPy baseline, float64", slow)
    sample = np.arange(0, prior[0, 0].size, 67)
    for name in ("dapper", "nedas") if table.peers else ():
        found, seconds = by_peer(name, "etkf", prior, obs, radius, sample)
        seconds = seconds * prior[0, 0].size / len(sample)
        same = agreement(found, expected.reshape(*found.shape[:2], -1)[..., sample], 1e-8)
        table.row(f"{name.upper()}'s kernel", seconds, f"scaled from {len(sample)} columns", same)

    etkf = partial(prior.enkf.analyze, obs, localization=radius)
    calls = {
        "float64": partial(prior.astype(float).enkf.analyze, obs, localization=radius),
        "float32": etkf,
        **{name: partial(etkf, method=name, rng=0) for name in ("denkf", "stochastic", "eakf")},
        "stride": partial(etkf, localization=xda.Localization(radius, stride=3)),
        "threads": partial(on_two_threads, etkf),
        "processes": partial(in_two_processes, etkf),
    }
    seconds = in_turns(calls)
    gain = {name: seconds["float32"] / own for name, own in seconds.items()}
    for dtype, speed, tolerance in (("float64", 8, 1e-8), ("float32", 16, 2e-4)):
        same = agreement(calls[dtype]().values, expected, tolerance)
        table.row(
            f"ETKF, {dtype}", seconds[dtype], "", at_least(slow / seconds[dtype], speed), same
        )
    print(f"    {share_of_product_rate(prior, seconds['float32']):.0%} of a matrix product's rate")

    for name in ("denkf", "stochastic"):
        table.row(f"{name}, float32", seconds[name], "", at_most(1 / gain[name], 1, "{:.2f} ETKFs"))
    table.row("EAKF, float32", seconds["eakf"])
    error = np.linalg.norm(calls["stride"]() - expected) / np.linalg.norm(expected - prior.values)
    note = f"increments differ by {error:.1%}"
    table.row("ETKF, float32, stride 3", seconds["stride"], note, at_least(gain["stride"], 2.5))

    apart = 2 * gain["processes"]
    note, target = f"two processes gain {apart:.2f}×", round(min(1.7, apart), 2)
    table.row(
        "ETKF, float32, two cores", seconds["threads"], note, at_least(gain["threads"], target)
    )


def tuning(table):
    """The reference case with localization="auto" and inflation="auto", in float32"""
    prior, obs, _ = reference_case()
    auto = {"localization": "auto", "inflation": "auto"}
    posterior, seconds = fastest(lambda: prior.enkf.analyze(obs, **auto))
    radius = float(posterior["localization_radius"])
    fixed = analysed(prior, obs, localization=radius)[1]
    table.row(f"Fixed at the radius {radius:.1f}", fixed)
    table.row("Automatic", seconds, "", at_most(seconds / fixed, 2, "{:.2f}× as long"))


def serial(table):
    """The local EAKF on 32 × 32 columns in float64, with observations at grid points"""
    prior, obs, radius = reference_case(32)
    prior, obs = prior.astype(float), obs.assign(x=obs["x"].round(), y=obs["y"].round())
    ours, quick = analysed(prior, obs, localization=radius, method="eakf")
    table.row("xda", quick)
    for name in ("dapper", "nedas") if table.peers else ():
        found, seconds = by_peer(name, "eakf", prior, obs, radius, np.arange(prior[0, 0].size))
        checks = at_least(seconds / quick, 5, "xda is {:.1f}× as fast")
        table.row(name.upper(), seconds, "", checks, agreement(found.ravel(), ours.ravel(), 1e-8))
