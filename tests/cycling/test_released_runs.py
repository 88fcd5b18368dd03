"""Runs that earlier releases stopped are resumed.

Each release wrote its `stopped-VERSION.zip` by calling `stop` with the names that it knew.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, linear


class Damped(xda.Method):
    def __init__(self, gain):
        super().__init__()
        self._gain = gain

    def weights(self, anomalies, innovation, rng):
        full = xda.ETKF().weights(anomalies, innovation, rng)
        return self._gain * full + (1 - self._gain) * np.eye(len(anomalies))


FIRST = {
    "tuned": {"localization": 2, "inflation": "auto", "bias": 0.1},
    "iterative": {"smoother": "ienks", "lag": 2, "inflation": 1.1},
    "iau": {"update": xda.IAU(3.0), "localization": 2, "method": "stochastic"},
    "mollified": {"update": xda.Mollified(3.0), "inflation": 1.1, "outliers": 3},
    "kalman": {"smoother": "rts", "lag": 2, "covariance": 1.0, "bias": 0.1},
}
RUNS = FIRST | {
    "own": {"method": Damped(0.5), "failures": "replace", "keep": "moments"},
    "biased": {"obs_bias": xda.ObservationBias(), "outliers": xda.Moderated(), "variables": "temp"},
    "hybrid": {"static": xda.Static(PRIOR[:4], scale=0.5), "inflation": [1.1, xda.RTPS(0.5)]},
    "ranked": {"anamorphosis": "temp", "bounds": (0, 20), "mask": PRIOR["x"] < 9},
    "lagged": {
        "smoother": "enks",
        "lag": 1,
        "model_error": 0.01,
        "localization": xda.Localization(2, taper="gaussian"),
        "error_covariance": xda.CorrelatedErrors(within="time"),
    },
}


def run(name, model, **more):
    accessor = PRIOR[0].kalman if name == "kalman" else PRIOR.enkf
    verb = accessor.smooth if "smoother" in RUNS[name] else accessor.cycle
    return verb(model, LINEAR_OBS, rng=0, **RUNS[name], **more)


def stop(folder, names):
    def stopping(state, start, stop):
        if stop > 4:
            raise KeyboardInterrupt
        return linear(state, start, stop)

    for name in names:
        with pytest.raises(KeyboardInterrupt):
            run(name, stopping, store=folder / name)


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@pytest.mark.parametrize(
    ("release", "name"), [*(("0.1.0", name) for name in FIRST), *(("0.2.0", name) for name in RUNS)]
)
def test_a_stopped_run_ends_as_an_unbroken_one_does(tmp_path, release, name):
    shutil.unpack_archive(Path(__file__).with_name(f"stopped-{release}.zip"), tmp_path)
    assert 0 < xda.open_run(tmp_path / name)["analysis"].sizes["time"] < 5
    assert_same_run(run(name, linear, store=tmp_path / name, resume=True), run(name, linear), 1e-9)
