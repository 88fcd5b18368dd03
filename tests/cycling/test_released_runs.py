"""Runs that release 0.1.0 stopped are resumed. It wrote `stopped-0.1.0.zip` by calling `stop`."""

import shutil
from pathlib import Path

import pytest

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, linear

RUNS = {
    "tuned": {"localization": 2, "inflation": "auto", "bias": 0.1},
    "iterative": {"smoother": "ienks", "lag": 2, "inflation": 1.1},
    "iau": {"update": xda.IAU(3.0), "localization": 2, "method": "stochastic"},
    "mollified": {"update": xda.Mollified(3.0), "inflation": 1.1, "outliers": 3},
    "kalman": {"smoother": "rts", "lag": 2, "covariance": 1.0, "bias": 0.1},
}


def run(name, model, **more):
    accessor = PRIOR[0].kalman if name == "kalman" else PRIOR.enkf
    verb = accessor.smooth if "smoother" in RUNS[name] else accessor.cycle
    return verb(model, LINEAR_OBS, rng=0, **RUNS[name], **more)


def stop(folder):
    def stopping(state, start, stop):
        if stop > 4:
            raise InterruptedError
        return linear(state, start, stop)

    for name in RUNS:
        with pytest.raises(InterruptedError):
            run(name, stopping, store=folder / name)


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@pytest.mark.parametrize("name", RUNS)
def test_it_ends_as_an_unbroken_run_does(tmp_path, name):
    shutil.unpack_archive(Path(__file__).with_name("stopped-0.1.0.zip"), tmp_path)
    assert 0 < xda.open_run(tmp_path / name)["analysis"].sizes["time"] < 5
    assert_same_run(run(name, linear, store=tmp_path / name, resume=True), run(name, linear), 1e-9)
