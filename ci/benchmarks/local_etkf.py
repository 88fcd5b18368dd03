"""The whole `analyze` call against the NumPy baseline's linear algebra, on one core."""

import argparse
import os
import sys

import numpy as np
from reference import baseline, describe_machine, fastest, reference_case
from threadpoolctl import threadpool_limits

import xda
from xda.threads import available_threads

#: The least speed-up, and the largest difference as a share of the prior spread.
TARGETS = {"float32": (3.0, 2e-4), "float64": (1.5, 1e-8)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="columns along each side")
    prior, obs, radius = reference_case(parser.parse_args().side)
    spread, cores = float(prior.da.spread()), available_threads()
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    print(describe_machine())
    print(f"{dict(prior.sizes)}, {obs.sizes['obs']} observations, radius {radius:.1f}\n")

    def timed(state, **keywords):
        keywords = {"localization": radius, "rng": 0} | keywords
        return fastest(lambda: state.enkf.analyze(obs, **keywords).values)

    def row(name, seconds, note=""):
        print(f"{name:<34}{seconds:8.2f} s{reference / seconds:8.1f}×   {note}")

    expected, reference = baseline(prior, obs, radius)
    row("NumPy baseline, float64", reference)
    passed = True
    for dtype, (speed, tolerance) in TARGETS.items():
        result, seconds = timed(prior.astype(dtype))
        error = abs(result - expected).max() / spread
        met = reference / seconds >= speed and error <= tolerance
        passed &= met
        verdict = f"{'meets' if met else 'MISSES'} {speed:g}× and {tolerance:g}"
        row(f"etkf, {dtype}", seconds, f"differs by {error:.1e}; {verdict}")
    for method in ("denkf", "stochastic", "eakf"):
        row(f"{method}, float32", timed(prior, method=method)[1])
    result, seconds = timed(prior, localization=xda.Localization(radius, stride=3))
    error = np.linalg.norm(result - expected) / np.linalg.norm(expected - prior.values)
    row("etkf, float32, stride 3", seconds, f"increments differ by {error:.1%}")
    os.environ["OMP_NUM_THREADS"] = str(cores)
    row(f"etkf, float32, {cores} cores", timed(prior)[1])
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
