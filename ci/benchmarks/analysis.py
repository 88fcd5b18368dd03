"""The speed of one analysis: whole public calls, side by side with their rivals, on one core."""

import argparse
import os
import sys

from analysis_parts import methods, operational, overheads, shapes
from analysis_parts.table import Table
from reference import describe_machine
from threadpoolctl import threadpool_limits

PARTS = {
    "reference": methods.reference,
    "serial": methods.serial,
    "tuning": methods.tuning,
    "operational": operational.operational,
    "shapes": shapes.others,
    "vertical": shapes.vertical,
    "scaling": shapes.scaling,
    "global": overheads.global_analysis,
    "small": overheads.small_analysis,
    "labelled": overheads.labelled_model,
    "stored": overheads.stored_run,
    "startup": overheads.first_run,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--no-peers", action="store_true", help="leave out DAPPER and NEDAS")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    print(describe_machine())
    table = Table(peers=not options.no_peers)
    for name in options.parts or PARTS:
        print(f"\n{PARTS[name].__doc__}")
        PARTS[name](table)
    return table.passed


if __name__ == "__main__":
    sys.exit(not main())
