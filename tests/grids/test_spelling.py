"""Messages about grids and profiles name keywords as the front end spells them."""

import re

import numpy as np
import pytest
import xarray as xr

import xda
from xda.messages import spelled_by

PRIOR = xr.Dataset({"t": (("member", "x"), [[0.0, 1.0], [2.0, 3.0]])}, {"x": [0.0, 1.0]})
OBS = xda.observations("t", 1.0, error_std=1.0, x=0.0)
MOVING = PRIOR.expand_dims(time=[0.0, 1.0]).assign_coords(lon=(("time", "x"), np.eye(2)))


def as_flag(name, value):
    if isinstance(value, dict):
        value = " ".join(f"{key}={item}" for key, item in value.items())
    return f"--{name}" if value is ... else f"--{name} {value}"


@pytest.mark.parametrize(
    ("call", "python", "command"),
    [
        (
            lambda: PRIOR.enkf.analyze(OBS, mask=xr.DataArray([True, False], dims="other")),
            "as in {'t': ...}.",
            "as in --mask t=NAME, or choose --variables.",
        ),
        (lambda: PRIOR.where(PRIOR < 3).enkf.analyze(OBS), "in mask=.", "in --mask."),
        (lambda: MOVING.enkf.analyze(OBS), "one: .isel(time=0).", "one: --select time=0."),
        (lambda: xda.label(PRIOR, model="roms"), "Check model=,", "Check --model,"),
        (
            lambda: xda.label(xr.Dataset(dict.fromkeys(["nod2", "node", "nele"], 0))),
            "with model=, or give model='none'",
            "with --model, or give --model none",
        ),
    ],
)
def test_remedy_is_spelled_for_the_front_end(call, python, command):
    with pytest.raises(ValueError, match=re.escape(python)):
        call()
    with spelled_by(as_flag), pytest.raises(ValueError, match=re.escape(command)):
        call()
