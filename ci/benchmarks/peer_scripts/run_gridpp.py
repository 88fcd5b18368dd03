"""gridpp's optimal interpolation of the cases in a file, on one thread.

The file holds a list of (observed positions, innovations, error ratio, target positions, spherical,
settings). Each of the settings is (structure function, length in metres, most observations).
"""

import json
import pickle
import sys
import time
from pathlib import Path

import gridpp
import numpy as np


def points(positions, spherical):
    x, y = positions.T.copy()
    kind = gridpp.Geodetic if spherical else gridpp.Cartesian
    return gridpp.Points(y, x, np.zeros(len(x)), np.zeros(len(x)), kind)


def analyse(observed, innovations, ratio, targets, spherical, settings):
    """For each of the settings, the increments about the innovations' mean, and the seconds."""
    mean, count = innovations.mean(), len(innovations)
    at, to = points(observed, spherical), points(targets, spherical)
    for structure, length, most in settings:
        start = time.perf_counter()
        increments = gridpp.optimal_interpolation(
            to,
            np.full(len(targets), mean),
            at,
            innovations,
            np.full(count, ratio),
            np.full(count, mean),
            getattr(gridpp, f"{structure}Structure")(length),
            most,
        )
        yield np.asarray(increments).tolist(), time.perf_counter() - start


gridpp.set_omp_threads(1)
cases = pickle.loads(Path(sys.argv[1]).read_bytes())
print(json.dumps([list(analyse(*case)) for case in cases]))
