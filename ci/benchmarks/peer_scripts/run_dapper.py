"""Time one of DAPPER's filters on its Lorenz-96 benchmark. The case comes as JSON."""

import json
import sys
import time

import dapper
import dapper.da_methods as methods
import dapper.mods
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

case = json.loads(sys.argv[1])
dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(3000)
if "members" not in case:
    HMM.tseq = dapper.mods.Chronology(dt=0.01, dko=5, Ko=case["cycles"], BurnIn=1)
HMM.tseq.Ko = case["cycles"] - 1
HMM.tseq.BurnIn = case["burn_in"] * HMM.tseq.dto
truth, obs = HMM.simulate()

times = []
for _ in range(2):
    if "members" not in case:
        # Its factor is on the covariance, for each unit of time.
        method = methods.ExtKF(infl=case["inflation"] ** (2 / HMM.tseq.dto))
    elif case["radius"] is None:
        method = methods.EnKF("Sqrt", N=case["members"], infl=case["inflation"])
    else:
        half_width = case["radius"] / 2
        method = methods.LETKF(N=case["members"], infl=case["inflation"], loc_rad=half_width / 1.82)
    start = time.perf_counter()
    method.assimilate(HMM, truth, obs)
    method.stats.average_in_time()
    times.append(time.perf_counter() - start)
print(json.dumps({"seconds": min(times), "rmse": method.avrgs.err.rms.a.val}))
