"""Gauss-Newton on the weak constraint, for a window and for one ten times as long."""

import sys
from functools import partial

from reference import describe_machine, fastest

from xda.experiments.evensen_lorenz63.twin import INVERSE, MODEL, Twin, simulate


def main():
    print(describe_machine(), end="\n\n")
    print(f"{'Window':>8}{'Unknowns':>10}{'Iterations':>12}{'Seconds':>10}{'An iteration':>14}")
    costs = []
    for end in (40, 400):
        truth, obs, guess = simulate(Twin("A", 0, end))
        result, seconds = fastest(partial(guess.variational.solve, MODEL, obs, **INVERSE))
        count = result["cost"].sizes["iteration"] - 1
        costs.append(seconds / count)
        print(f"{end:8}{truth['state'].size:10}{count:12}{seconds:10.2f}{costs[-1]:14.3f}")
    print(f"\nTen times the window takes {costs[1] / costs[0]:.1f} times as long an iteration.")
    return costs[1] < 12 * costs[0]


if __name__ == "__main__":
    sys.exit(not main())
