"""Lorenz-96 cycling against DAPPER, on one core, with RMSE and spread computed by both."""

import json
import os
import sys
from functools import partial

import numpy as np
from peers import run_peer
from reference import describe_machine, fastest
from threadpoolctl import threadpool_limits

import xda

BURN_IN = 400
#: Each case, and the least speed-up. The EKF has a year of six-hourly cycles of five steps.
CASES = {
    "ETKF, N = 24": ({"cycles": 2000, "inflation": 1.02, "members": 24, "radius": None}, 10),
    "LETKF, N = 10": ({"cycles": 2000, "inflation": 1.04, "members": 10, "radius": 14.56}, 10),
    "EKF": ({"cycles": 1460, "inflation": 1.1**0.5}, 5),
}


def ours(cycles, inflation, members=None, radius=None):
    model = xda.models.Lorenz96(dt=0.05 if members else 0.01)
    truth = model.run(model.initial_state(rng=0), 0.05 * np.arange(cycles + 1))
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
    ensemble = truth.isel(time=0).da.perturb(members=members or 1, std=0.001**0.5, rng=2)
    if members:
        cycle = partial(ensemble.enkf.cycle, localization=radius)
    else:
        cycle = partial(ensemble.isel(member=0).kalman.cycle, covariance=0.001)

    def run():
        result = cycle(model, obs, inflation=inflation, progress=False)
        result.da.spread(dim="x")
        return float(result.da.rmse(truth, dim="x")["analysis/state"][BURN_IN:].mean())

    return fastest(run)


def main():
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    print(describe_machine(), end="\n\n")
    print(f"{'':<16}{'ms a cycle':>20}{'':>10}{'RMSE':>16}")
    print(f"{'':<16}{'DAPPER':>10}{'xda':>10}{'ratio':>10}{'DAPPER':>8}{'xda':>8}")
    passed = True
    for name, (case, target) in CASES.items():
        theirs = run_peer("dapper", json.dumps(case | {"burn_in": BURN_IN}))
        error, seconds = ours(**case)
        ratio, per_cycle = theirs["seconds"] / seconds, 1e3 / case["cycles"]
        print(
            f"{name:<16}{theirs['seconds'] * per_cycle:10.3f}{seconds * per_cycle:10.3f}"
            f"{ratio:9.1f}×{theirs['rmse']:8.3f}{error:8.3f}"
        )
        passed &= ratio >= target
    return passed


if __name__ == "__main__":
    sys.exit(not main())
