"""Gradual updates against the standard EnKF, on the slow-fast Lorenz-96 twin and one core."""

import sys
from functools import partial

from reference import describe_machine, fastest

import xda
from xda.experiments.mollified.twin import Twin, simulate

CYCLES = 1000
INFLATIONS = {
    "at every step, as in the paper": xda.ForecastInflation(1.02, variables="slow"),
    "once a cycle": 1.02,
}


def main():
    print(describe_machine())
    model, _, obs, ensemble = simulate(Twin(cycles=CYCLES))
    cycle = partial(ensemble.enkf.cycle, model, obs, method="continuous", localization=4)
    ratios = []
    for title, inflation in INFLATIONS.items():
        print(f"\nInflation {title}")
        seconds = {}
        for update in ("instantaneous", "mollified", "iau"):
            seconds[update] = fastest(partial(cycle, update=update, inflation=inflation))[1]
            ratio = seconds[update] / seconds["instantaneous"]
            print(f"  {update:<16}{1e3 * seconds[update] / CYCLES:6.2f} ms a cycle{ratio:6.1f}×")
        ratios.append(seconds["mollified"] / seconds["instantaneous"])
    return ratios[0] <= 3


if __name__ == "__main__":
    sys.exit(not main())
