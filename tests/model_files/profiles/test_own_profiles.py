import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.model_files.profiles import files
from tests.model_files.profiles.files import OFFSETS, WET, I, J, seen

STATE = xr.Dataset({"flow": (("member", "b", "a"), np.add.outer(OFFSETS, (I + 0.5) * WET[0]))})
GRID = xr.Dataset({"e": (("j", "i"), I), "n": (("j", "i"), J), "sea": (("j", "i"), WET[0])})
PROFILE = """
[points.centre]
dimensions = ["b", "a"]
offset = [0, 0]
longitude = "e"
latitude = "n"
mask = "sea"

[points.east]
dimensions = ["b", "a"]
variables = "fl*"
offset = [0, 0.5]

[variables]
flow = { standard_name = "sea_water_x_velocity", xda_bounds = [-9, inf] }
"""


def test_a_profile_of_ones_own_places_and_masks(tmp_path):
    (tmp_path / "mine.toml").write_text(PROFILE)
    before = STATE.copy(deep=True), GRID.copy(deep=True)
    prior = xda.label(STATE, grid=GRID, model=tmp_path / "mine.toml")
    assert prior.attrs["xda_model"] == "mine"
    values, status = seen(prior, "flow", lon=[4.2, 1.2], lat=2)
    assert (status, values[0]) == (["used", "land"], pytest.approx(4.2))
    assert before[0].identical(STATE)
    assert before[1].identical(GRID)
    assert xda.label(prior).identical(prior)


def test_a_profile_may_extend_one_that_comes_with_xda():
    teos = {"tn": {"standard_name": "sea_water_conservative_temperature"}}
    state = files.nemo_restart(0)
    state = xda.label(state, grid=files.nemo_mesh(), model={"extends": "nemo", "variables": teos})
    assert state["tn"].attrs["standard_name"] == "sea_water_conservative_temperature"
    assert state["un"].attrs["xda_mask"] == "umask"
    assert xda.label(files.nemo_restart(0), model="none").identical(files.nemo_restart(0))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"point": {}}, "unknown key 'point'. Did you mean 'points'"),
        ({"points": {"u": {"dimensions": ["b", "a"], "masks": "m"}}}, "'points.u.masks'"),
        ({"points": {"u": {"mask": "m"}}}, "lacks the key 'points.u.dimensions'"),
        ({"points": {"u": {"dimensions": ["b", "a"], "offset": [0, 1]}}}, "'points.u.offset'"),
        ({"points": {"u": {"dimensions": ["a"], "longitude": "e"}}}, "'points.u.latitude'"),
        ({"levels": {"k": {"top": "up"}}}, "'levels.k.top' is 'up'"),
        ({"variables": {"flow": {"xda_bounds": [1, 0]}}}, "'variables.flow.xda_bounds'"),
        ({"fixed": 3}, "'fixed' is 3"),
        ({"follows": {"a": "b", "b": "a"}}, "'follows.a'"),
        ({"extends": "nemo5"}, "'extends'"),
        ("mom", "Did you mean 'mom6'"),
        ("wrf", "do not look like wrf files"),
    ],
)
def test_a_mistake_is_named_by_its_key(model, message):
    with pytest.raises(ValueError, match=message):
        xda.label(STATE, grid=GRID, model=model)


def test_the_mask_of_an_unknown_model_is_used_only_if_its_meaning_is_plain():
    grid = GRID.rename(e="lon", n="lat", sea="mask")
    with pytest.warns(xda.XdaWarning, match="'mask', but nothing says"):
        xda.label(STATE, grid=grid)
    grid["mask"].attrs["standard_name"] = "sea_binary_mask"
    prior = xda.label(STATE, grid=grid)
    assert_allclose(seen(prior, "flow", lon=1.5, lat=2)[0], 2.5)
    with pytest.raises(ValueError, match="xda_mask='mask', but there is no such"):
        seen(prior.drop_vars("mask"), "flow", lon=1.5, lat=2)
