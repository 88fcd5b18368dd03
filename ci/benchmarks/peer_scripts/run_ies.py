"""One update by iterative_ensemble_smoother's ES-MDA: run_ies.py FOLDER REPEATS"""

import json
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
from iterative_ensemble_smoother import ESMDA

folder, repeats = Path(sys.argv[1]), int(sys.argv[2])
case = dict(np.load(folder / "observations.npz"))
# It wants the members last, and gets them so, laid out to suit it.
prior = np.ascontiguousarray(np.load(folder / "prior.npy", mmap_mode="r").T)


def update():
    smoother = ESMDA(case["error_std"] ** 2, case["value"], alpha=1, seed=0)
    smoother.prepare_assimilation(
        Y=case["predicted"].T, truncation=1.0, observation_perturbations=case["noise"]
    )
    return smoother.assimilate_batch(X=prior)


seconds = []
for _ in range(repeats):
    began = time.perf_counter()
    update()
    seconds.append(time.perf_counter() - began)
tracemalloc.start()
posterior = update()
peak = tracemalloc.get_traced_memory()[1]
np.save(folder / "theirs.npy", posterior[::97].T)
print(json.dumps({"seconds": min(seconds), "bytes": peak}))
