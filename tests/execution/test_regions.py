"""A pass over the observations that is split by region gives what one in memory does."""

import pickle
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import xda
from tests.cases import ensemble, ocean, plane, scattered
from tests.plugins import Jittered, cone
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.solution import Solution
from xda.spill.packed import Packed

OCEAN, HISTORY = ocean(), ocean(9)[["temp", "salt", "ssh", "drag"]].roll(member=2) * 1.1
_RNG, _COUNT = np.random.default_rng(0), 90
_FIELDS = _RNG.choice(np.array(["temp", "salt", "ssh"], object), _COUNT)
#: Some are on land, outside, missing or outliers, so that a row's place among the used differs.
OBS = xda.observations(
    _FIELDS,
    _RNG.normal(10 * (_FIELDS != "ssh") + 25 * (_FIELDS == "salt"), 2)
    + np.where(np.arange(_COUNT) % 31, 0, np.nan),
    error_std=_RNG.uniform(1, 2, _COUNT),
    lon=_RNG.uniform(-9, 10, _COUNT),
    lat=_RNG.uniform(50, 60, _COUNT),
    depth=np.where(_FIELDS == "ssh", np.nan, _RNG.uniform(5, 200, _COUNT)),
)


def squared_height(members, obs):
    near = members["ssh"].sel(lon=obs["lon"], lat=obs["lat"], method="nearest")
    return near + near**2 / 10


BY_REGION = {
    **{f"global {m}": {"method": m} for m in ("etkf", "denkf", "stochastic", "enkf-n")},
    "global continuous": {"method": "continuous", "inflation": 1.1},
    "local": {"localization": 400, "inflation": [1.2, xda.RTPS(0.5), xda.AdditiveInflation(0.3)]},
    "noise": {"method": "stochastic", "localization": 400, "outliers": 1.0},
    "moderated": {"localization": 400, "outliers": xda.Moderated(1.0)},
    "rotated": {"method": xda.ETKF(rotate=True), "localization": 5000},
    "own": {
        "method": Jittered(),
        "localization": xda.Localization(400, taper=cone),
        "variables": ["salt"],
    },
    "lknetf": {"method": xda.LKNETF(rotate=False), "localization": 400, "variables": ["ssh"]},
    "radii": {
        "localization": xda.Localization(
            {"temp": 450, "ssh": np.inf, "salt": 300}, vertical=100, stride=2
        )
    },
    "selective": {
        "localization": xda.Localization(400, updates={"temp": "temp", "salt": None, "ssh": None}),
        "variables": ["temp", "salt"],
    },
    "by sea": {
        "localization": xda.Localization(400, through_land=False),
        "mask": OCEAN["lon"] != 2,
    },
    "operator": {"operator": {"ssh": squared_height}, "inflation": 1.3, "localization": 400},
    "hybrid": {
        "static": xda.Static(HISTORY, 0.4, 0.7),
        "method": "stochastic",
        "localization": 400,
    },
    "hybrid operator": {"static": xda.Static(HISTORY, 0.5), "operator": {"ssh": squared_height}},
    "modulated": {
        "method": "getkf",
        "localization": xda.Localization(400, vertical=150),
        "variables": ["temp"],
    },
    "anamorphosis": {"anamorphosis": "temp", "inflation": 1.1, "localization": 400},
}
AT_ONCE = {
    "serial": {"method": "eakf", "localization": 400},
    "global serial": {"method": "eakf"},
    "global own": {"method": Jittered()},
    "auto": {"localization": 400, "inflation": "auto"},
    "bias": {"localization": 400, "obs_bias": xda.ObservationBias(anchors="salt")},
    "correlated": {"error_covariance": xda.CorrelatedErrors(100, 0.5, "field")},
    "only vertical": {"localization": xda.Localization(None, vertical=100)},
}


@pytest.fixture
def passes(monkeypatch):
    """The number of rows in each pass over the observations."""
    counts, weigh = [], ObservationPass.weigh

    def counting(self, *arguments):
        counts.append(len(self.screen.value))
        return weigh(self, *arguments)

    monkeypatch.setattr(ObservationPass, "weigh", counting)
    return counts


def told(work):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", xda.XdaWarning)
        return work(), sorted(str(warning.message) for warning in seen)


def compare(prior, obs, chunks, size="3kiB", **keywords):
    """The warnings, which like the results must be the same on dask as in memory."""
    with dask.config.set({"array.chunk-size": size}):
        found, warned = told(
            lambda: prior.chunk(chunks).enkf.analyze(obs, rng=0, **keywords).compute()
        )
    expected, wanted = told(lambda: prior.enkf.analyze(obs, rng=0, **keywords))
    for name, values in expected.data_vars.items():
        tolerance = 3e-5 if values.dtype == np.float32 else 1e-8
        xr.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance)
    assert warned == wanted
    return warned


@pytest.mark.parametrize("name", BY_REGION)
def test_each_keyword_that_can_go_by_region_does(name, passes):
    chunks = [{"member": 1}, {"member": 4, "lat": 3, "lon": 4}][list(BY_REGION).index(name) % 2]
    warned = compare(OCEAN, OBS, chunks, **BY_REGION[name])
    assert sum("left out" in text for text in warned) == 1
    assert sum(passes[:-1]) == _COUNT
    assert max(passes[:-1]) <= 16


@pytest.mark.parametrize("name", AT_ONCE)
def test_the_others_keep_one_task(name, passes):
    compare(OCEAN, OBS, {"member": 2}, **AT_ONCE[name])
    assert passes == [_COUNT, _COUNT]


def test_regions_of_one_row_and_a_single_state(passes):
    compare(OCEAN.isel(member=0), OBS.isel(obs=slice(12)), {"lon": 5}, 250, static=HISTORY)
    assert passes == [1] * 12 + [12]


def test_layers_of_each_member_and_averages(passes):
    rng, grid = np.random.default_rng(1), {"y": np.arange(6.0), "x": np.arange(8.0)}
    temp = ensemble(6, layer=np.arange(4), **grid)
    thickness = temp.copy(data=rng.uniform(5, 40, temp.shape))
    prior = xr.Dataset({"temp": temp, "h": thickness.assign_attrs(standard_name="cell_thickness")})
    prior["h"].attrs["units"], labelled = "m", np.arange(60) % 3 == 0
    obs = scattered(
        temp,
        60,
        layer=np.where(labelled, rng.integers(0, 4, 60), np.nan),
        depth=np.where(labelled, np.nan, rng.uniform(0, 70, 60)),
        footprint_radius=np.where(np.arange(60) % 4, 0, 1.2),
    )
    local = xda.Localization(3, vertical=40)
    compare(prior, obs, {"member": 2, "layer": 1}, localization=local, inflation=1.3)
    assert len(passes) > 4


def test_observations_reach_round_a_periodic_edge():
    prior = ensemble(6, y=np.arange(20.0), x=np.arange(40.0)).to_dataset()
    prior["x"].attrs["modulo"] = 40.0
    compare(prior, scattered(prior["temp"], 900), {"member": 1}, "16kiB", localization=3)


def test_the_warning_of_a_far_field_is_the_same_and_none_may_be_used():
    kelvin = OBS.assign(value=OBS["value"] + 273.15 * (OBS["field"] == "temp"))
    assert any("kelvin" in text for text in compare(OCEAN, kelvin, {"member": 1}, outliers=4))
    outside = OBS.assign(lat=OBS["lat"] + 20)
    assert "unchanged" in compare(OCEAN, outside, {"member": 1}, localization=400)[0]


def test_a_member_with_a_gap_is_named():
    prior = OCEAN.copy(deep=True)
    prior["ssh"][4] = np.nan
    with dask.config.set({"array.chunk-size": "3kiB"}), pytest.raises(ValueError, match="rs 4"):
        prior.chunk(member=1).enkf.analyze(OBS, variables="temp").compute()


def test_tiles_shrink_until_few_observations_reach_each():
    prior, counts = plane(4, 64, 64), []

    def note(key, result, *_):
        if isinstance(result, Solution):
            counts.append(len(result.whitened.innovation))

    small = {"array.chunk-size": "160kiB", "optimization.fuse.active": False}
    with dask.config.set(small), Callback(posttask=note):
        prior.chunk().enkf.analyze(scattered(prior, 20_000), localization=2).compute()
    assert 0 < max(counts) < 20_000 / 8


def test_a_packed_argument_travels_compressed_and_comes_back_writable():
    arrays = [np.arange(10**5), np.asfortranarray(np.ones((300, 200), "f4")), np.zeros(0)]
    sent = pickle.dumps(pickle.loads(pickle.dumps(Packed(lambda: arrays))))
    assert len(sent) < arrays[0].nbytes / 10
    for found, expected in zip(pickle.loads(sent).open(), arrays, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
        assert found.flags.writeable
