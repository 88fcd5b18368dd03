"""Units that pint holds, and arrays that state other units than the state's."""

import dask.array
import numpy as np
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.cases import ensemble
from xda.grids.units import conversion, without_pint

REGISTRY = pint.UnitRegistry()
VALUES = np.array([0.1, 0.2, 0.3])


def held(values, units, dims="member", name="ssh"):
    return xr.DataArray(REGISTRY.Quantity(values, units), dims=dims, name=name)


def stated(values, units, dims="member", name="ssh"):
    return xr.DataArray(values, dims=dims, name=name, attrs={"units": units})


@pytest.mark.parametrize(
    ("units", "target", "rule"),
    [
        ("cm/s", "m s-1", (0.01, 0)),
        ("1/hour", "s-1", (1 / 3600, 0)),
        ("degC", "K", (1, 273.15)),
        ("degF", "degC", (5 / 9, -160 / 9)),
        ("g/kg", "kg kg-1", (1e-3, 0)),
        ("ug/m**3", "kg m-3", (1e-9, 0)),
        ("percent", "1", (0.01, 0)),
        ("dimensionless", "%", (100, 0)),
        ("millibar", "Pa", (100, 0)),
        ("coulomb", "A s", (1, 0)),
    ],
)
def test_units_become_an_attribute_that_converts(units, target, rule):
    plain = without_pint(held(VALUES, units))
    assert type(plain.data) is np.ndarray
    assert_allclose(conversion(plain.attrs["units"], target), rule)


def test_data_without_pint_is_neither_copied_nor_read(tmp_path):
    stated(VALUES, "m").to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as data:
        assert without_pint(data) is data
        assert without_pint(array := data["ssh"]) is array
        assert not data["ssh"].variable._in_memory


def test_coordinates_lose_pint_and_the_users_object_keeps_it():
    given = held(VALUES, "m").assign_coords(depth=held(VALUES, "km").variable).to_dataset()
    for plain in (without_pint(given), without_pint(given["ssh"])):
        assert plain["depth"].attrs == {"units": "km"}
        assert "depth" in plain.coords
        assert type(plain["depth"].data) is np.ndarray
    assert given["ssh"].attrs == given["depth"].attrs == {}
    assert isinstance(given["ssh"].data, pint.Quantity)


@pytest.mark.parametrize(
    "prior",
    [
        held(VALUES, "m"),
        held(dask.array.from_array(VALUES, 1), "m"),
        xr.DataArray(dask.array.from_array(held(VALUES, "m").data, 1), dims="member", name="ssh"),
    ],
    ids=["pint", "pint around dask", "dask around pint"],
)
def test_analysis_converts_observations_to_the_units_of_pint(prior):
    posterior = prior.enkf.analyze(xda.observations("ssh", 40.0, error_std=10.0, units="cm"))
    assert posterior.attrs["units"] == "m"
    assert (posterior.chunks is None) == (prior.chunks is None)
    assert_allclose(posterior.mean(), 0.3)


@pytest.mark.parametrize("data", [held, stated])
@pytest.mark.parametrize("truth", [held, stated])
def test_scores_convert_the_truth(data, truth):
    ensemble, true = data(VALUES[:, None], "m", ("member", "x")), truth([50.0], "cm", "x")
    assert_allclose(error := ensemble.da.rmse(true), 0.3)
    assert error.attrs["units"] == "m"
    assert_allclose(ensemble.da.spread(), 0.1)
    assert_allclose(ensemble.da.crps(true), 0.3 - 0.4 / 9)
    with pytest.raises(ValueError, match="truth is in 'K'"):
        ensemble.da.rmse(truth([50.0], "K", "x"))


def test_salinity_of_one_is_not_a_thousand_psu():
    assert_allclose(stated([35.0], "1", "x", "so").da.bias(stated([34.0], "psu", "x", "so")), 1)


@pytest.mark.parametrize(
    ("units", "std", "scale"),
    [
        ("m", held([2.0], "cm", "x"), 0.02),
        ("m", stated([2.0], "cm", "x"), 0.02),
        ("K", stated([2.0], "degC", "x"), 2),
        ("degC", held([1.8], "delta_degF", "x"), 1),
    ],
)
def test_std_is_converted_as_a_difference(units, std, scale):
    state = stated([0.0], units, "x")
    assert_allclose(state.da.perturb(3, std, rng=0), state.da.perturb(3, scale, rng=0))


def test_std_in_unlike_units_is_refused_by_name():
    with pytest.raises(ValueError, match="std for 'ssh' is in 'K'"):
        held([0.0], "m", "x").da.perturb(3, stated([1.0], "K", "x"))


@pytest.mark.parametrize(
    ("units", "variance", "scale"),
    [
        ("m", held([1.0], "cm**2", "x"), 1e-4),
        ("m", stated([1.0], "cm", "x"), 1e-4),
        ("m s-1", stated([1.0], "cm2 s-2", "x"), 1e-4),
        ("degC", stated([1.0], "K2", "x"), 1),
        ("degC", held([1.0], "delta_degC**2", "x"), 1),
        ("psu", stated([1.0], "1e-6", "x"), 1),
        ("psu", stated([1.0], "1e-3", "x"), 1),
    ],
)
def test_model_error_is_converted_as_a_variance(units, variance, scale):
    model, state = xda.models.ODE(lambda state: 0 * state, 1.0), stated([0.0], units, "x")
    got, wanted = (model.run(state, [0, 1], model_error=q, rng=0) for q in (variance, scale))
    assert_allclose(got, wanted)


def test_ensemble_as_a_covariance_is_converted():
    obs, ensemble = xda.observations("ssh", 0.4, error_std=0.1), held(100 * VALUES, "cm")
    assert_allclose(held(np.array(0.2), "m", ()).kalman.analyze(obs, covariance=ensemble), 0.3)


def test_model_may_return_quantities_in_the_states_units_only():
    def returning(units):
        return lambda state, start, stop: state.copy(data=REGISTRY.Quantity(state.values, units))

    prior = held(VALUES, "m").assign_coords(time=0.0)
    obs = xda.observations("ssh", 40.0, error_std=10.0, units="cm", time=1.0)
    assert_allclose(prior.enkf.cycle(returning("m"), obs)["analysis"]["ssh"].mean(), 0.3)
    with pytest.raises(ValueError, match="returned 'ssh' in 'cm'"):
        prior.enkf.cycle(returning("cm"), obs)


LINE = ensemble(x=1000 * np.arange(6.0)).assign_attrs(units="m")
LINE["x"].attrs["units"] = "m"


def two(**columns):
    usual = {"error_std": 0.5, "x": [1000.0, 3000]}
    return xda.observations("temp", [11.0, 9.5], **usual | columns)


@pytest.mark.parametrize("radius", [None, 2500])
def test_positions_are_converted_to_the_grids_units(radius, tmp_path):
    in_km = two(x=stated([1.0, 3], "km", "obs"))
    in_km.to_netcdf(tmp_path / "obs.nc")
    (tmp_path / "obs.csv").write_text("x (km),temp,error_std\n1,11,0.5\n3,9.5,0.5\n")
    expected = LINE.enkf.analyze(two(), localization=radius)
    for obs in (in_km, *map(xda.read_observations, tmp_path.glob("obs.*"))):
        assert_allclose(LINE.enkf.analyze(obs, localization=radius), expected)


def test_a_longitude_in_radians_is_converted():
    prior = ensemble(lat=np.arange(4.0), lon=np.arange(5.0))
    radians, degrees = (
        prior.enkf.analyze(xda.observations("temp", 11.0, error_std=0.5, lon=lon, lat=2.0))
        for lon in (stated([np.radians(2.5)], "radians", "obs"), 2.5)
    )
    assert_allclose(radians, degrees)


def test_a_column_of_radii_is_converted_and_a_lone_radius_in_other_units_is_refused():
    obs = two().assign(reach=stated([3.0, 3], "km", "obs"))
    expected = LINE.enkf.analyze(obs, localization=3000)
    for radius in (xda.Localization("reach"), stated(3000.0, "m", ())):
        assert_allclose(LINE.enkf.analyze(obs, localization=radius), expected)
    with pytest.raises(ValueError, match="radius has the units 'km'"):
        LINE.enkf.analyze(obs, localization=stated(3.0, "km", ()))


def test_units_that_cannot_be_used_are_told_of():
    matrix = REGISTRY.Quantity(np.eye(2), "cm^2")
    with pytest.raises(TypeError, match="error_covariance is a pint quantity"):
        LINE.enkf.analyze(two(), error_covariance=matrix)
    with pytest.raises(TypeError, match="covariance is a pint quantity"):
        LINE[0, :2].kalman.analyze(two(x=500.0), covariance=matrix)
    with pytest.warns(xda.XdaWarning, match="error_covariance states the units 'cm2'"):
        LINE.enkf.analyze(two(), error_covariance=stated(np.eye(2), "cm2", ("obs", "other")))
    with pytest.warns(xda.XdaWarning, match="errors are in 'cm'"):
        two(error_std=stated(50.0, "cm", ()))


def test_an_operator_may_return_a_quantity():
    def in_cm(members, obs):
        return held(100 * members.interp(x=obs["x"]).values, "cm", ("member", "obs"))

    obs = two(units="m")
    assert_allclose(LINE.enkf.analyze(obs, operator=in_cm), LINE.enkf.analyze(obs))
