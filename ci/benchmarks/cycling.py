"""Lorenz-96 cycling against DAPPER, on one core, with RMSE and spread computed by both."""

import json
import os
import sys

import numpy as np
from peers import run_peer
from reference import describe_machine, fastest
from threadpoolctl import threadpool_limits

import xda

CYCLES, BURN_IN = 2000, 400
CASES = {
    "ETKF, N = 24": {"members": 24, "inflation": 1.02, "radius": None},
    "LETKF, N = 10": {"members": 10, "inflation": 1.04, "radius": 14.56},
}


def ours(members, inflation, radius):
    model = xda.models.Lorenz96()
    truth = model.run(model.initial_state(rng=0), model.dt * np.arange(CYCLES + 1))
    obs = truth.isel(time=slice(1, None)).da.observe(error_std=1.0, rng=1)
    ensemble = truth.isel(time=0).da.perturb(members=members, std=0.001**0.5, rng=2)

    def run():
        keywords = {"localization": radius, "inflation": inflation, "progress": False}
        result = ensemble.enkf.cycle(model, obs, **keywords)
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
    for name, case in CASES.items():
        theirs = run_peer("dapper", json.dumps(case | {"cycles": CYCLES, "burn_in": BURN_IN}))
        error, seconds = ours(**case)
        ratio, per_cycle = theirs["seconds"] / seconds, 1e3 / CYCLES
        print(
            f"{name:<16}{theirs['seconds'] * per_cycle:10.3f}{seconds * per_cycle:10.3f}"
            f"{ratio:9.1f}×{theirs['rmse']:8.3f}{error:8.3f}"
        )
        passed &= ratio >= 10
    return passed


if __name__ == "__main__":
    sys.exit(not main())
