"""What each stage of the analysis owns holds for every method and keyword."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ensemble

FAR = xr.Dataset({n: ensemble(seed=s, x=100 + np.arange(10.0)) for s, n in enumerate("ab")})
OBS = xda.observations(list("aabb"), [11.5, 11, 9, 10], error_std=0.5, x=[103, 106, 104, 107])
RADII = [{"a": 6.0, "b": radius} for radius in (np.inf, 1e9)]


@pytest.mark.parametrize("method", ["etkf", "eakf", "continuous", "enkf-n"])
def test_an_infinite_radius_for_one_field_is_a_huge_one(method):
    pair = (FAR.enkf.analyze(OBS, method=method, localization=radius) for radius in RADII)
    xr.testing.assert_allclose(*pair, atol=1e-8)


def test_so_it_is_for_the_degrees_of_freedom():
    pair = (FAR.da.degrees_of_freedom(OBS, localization=radius) for radius in RADII)
    xr.testing.assert_allclose(*pair, atol=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
def test_inflation_comes_before_interpolation_through_each_members_layers(lazy):
    rng, dims = np.random.default_rng(0), ("member", "layer", "x")
    thickness = (
        dims,
        rng.uniform(30, 70, (12, 3, 2)),
        {"standard_name": "cell_thickness", "units": "m"},
    )
    temp = dims, np.array([20.0, 10, 8])[:, None] + 0.3 * rng.normal(size=(12, 3, 2))
    prior = xr.Dataset({"h": thickness, "temp": temp}, {"layer": [0, 1, 2], "x": [0.0, 1.0]})
    wide = prior.copy(
        data={n: v.values + 0.5 * (v - v.mean("member")).values for n, v in prior.items()}
    )
    obs = xda.observations("temp", 11.0, error_std=0.5, x=0.0, depth=70.0)
    found = (prior.chunk(member=5) if lazy else prior).enkf.analyze(obs, inflation=1.5)
    xr.testing.assert_allclose(found.compute(), wide.enkf.analyze(obs))


@pytest.mark.parametrize("radius", [3, 4.2])
def test_a_stride_that_would_lose_an_observation_is_shortened(radius):
    prior, obs = ensemble(x=np.arange(17.0)), xda.observations("temp", 12, error_std=0.1, x=4)
    with pytest.warns(xda.XdaWarning, match="stride=8"):
        found = prior.enkf.analyze(
            obs, localization=xda.Localization(radius, stride=8), inflation=1.5
        )
    assert found[:, 4].std() < prior[:, 4].std() / 2
    np.testing.assert_array_equal(found[:, 9:], prior[:, 9:])


def test_a_row_that_reaches_no_column_is_not_called_used():
    between = OBS.isel(obs=[0, 1]).assign(x=("obs", [103.5, 106.1]))
    assert FAR.da.innovations(between, localization=0.3)["status"].values.tolist() == [
        "outside",
        "used",
    ]


@pytest.mark.parametrize(
    ("keyword", "meant"),
    [
        ("radius", "localization=300"),
        ("localisation", "'localization'"),
        ("taper", r"Localization\(300, taper="),
        ("seed", "rng=0"),
        ("rtps", "RTPS"),
        ("error_std", "the table"),
    ],
)
@pytest.mark.parametrize(
    "verb", ["analyze", "cycle", "smooth", "innovations", "degrees_of_freedom"]
)
def test_a_mistaken_keyword_names_the_right_one(verb, keyword, meant):
    call = getattr(FAR.enkf, verb, None) or getattr(FAR.da, verb)
    arguments = (lambda state, start, stop: state, OBS)[verb not in ("cycle", "smooth") :]
    takes_a_seed = verb in ("analyze", "cycle", "smooth")
    with pytest.raises(TypeError, match=meant if takes_a_seed or keyword != "seed" else "'seed'"):
        call(*arguments, **{keyword: 1})
