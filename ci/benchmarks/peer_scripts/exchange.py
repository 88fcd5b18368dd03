"""What the peers' analysis scripts share: the case that they are given, and their answer."""

import json
import sys
import time
from pathlib import Path

import numpy as np

method, case = sys.argv[1], dict(np.load(sys.argv[2]))


class Stopwatch:
    seconds = 0.0

    def __enter__(self):
        self.seconds -= time.perf_counter()

    def __exit__(self, *error):
        self.seconds += time.perf_counter()


def distances(points, centre):
    return np.hypot(*(points - centre).T)


def finish(posterior, watch):
    np.save(Path(sys.argv[2]).with_name("posterior.npy"), posterior)
    print(json.dumps({"seconds": watch.seconds}))
