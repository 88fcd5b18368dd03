"""What a resumed run must share with the stored one, and what it need not."""

import numpy as np
import pytest
import xarray as xr

import xda

PRIOR = xr.DataArray(
    np.random.default_rng(0).normal(size=(6, 4)),
    {"time": 0.0, "x": np.arange(4.0)},
    ("member", "x"),
    "t",
)
OBS = xda.observations("t", [1.0, 0.5, 0.0], error_std=1.0, x=[0, 1, 2], time=[1.0, 2.0, 3.0])


def persistence(state, start, stop):
    return state


class CountingTaper:
    def __init__(self, power):
        self.power, self.calls = power, 0

    def __call__(self, ratio):
        self.calls += 1
        return (1 - ratio) ** self.power


def test_a_taper_may_count_its_calls_but_not_change_its_shape(tmp_path):
    def cycle(obs, taper, **keywords):
        localization = xda.Localization(3, taper=taper)
        return PRIOR.enkf.cycle(persistence, obs, localization=localization, **keywords)

    taper, stored = CountingTaper(2), {"store": tmp_path / "run.zarr", "resume": True}
    cycle(OBS.isel(obs=[0]), taper, **stored)
    with pytest.raises(ValueError, match=r"the taper's power was 2\.0, and is now 3\.0"):
        cycle(OBS, CountingTaper(3), **stored)
    xr.testing.assert_allclose(
        *(run["analysis"]["t"] for run in (cycle(OBS, taper, **stored), cycle(OBS, taper)))
    )
