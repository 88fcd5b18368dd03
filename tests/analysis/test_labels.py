"""What an analysis keeps, what it ignores, and what it writes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import oracles
from tests.cases import METHODS, ensemble, flat, ocean, ocean_observations, plane, scattered

OBS = ocean_observations()
LOCALIZATIONS = [None, 600, xda.Localization(600, vertical=120, stride=2)]


def test_everything_but_the_values_is_kept_and_the_input_is_not_changed():
    prior = ocean().assign_attrs(history="made by a model")
    prior["temp"].encoding = {"chunks": (1, 3, 7, 10), "zlib": True}
    untouched, table = prior.copy(deep=True), OBS.copy(deep=True)
    posterior = prior.enkf.analyze(table, localization=600, inflation=1.05, bounds={"ssh": (0, 1)})
    xr.testing.assert_identical(prior, untouched)
    xr.testing.assert_identical(table, OBS)
    assert "chunks" in prior["temp"].encoding
    assert posterior["temp"].encoding == {"zlib": True}
    before, line = posterior.attrs["history"].split("\n")
    assert before == "made by a model"
    assert all(word in line for word in ("ETKF", "radius=600", "inflation=1.05", "bounds"))
    assert list(posterior) == list(prior)
    for name, variable in prior.items():
        assert posterior[name].dtype == variable.dtype
        xr.testing.assert_identical(posterior[name].copy(data=variable.values), variable)
        assert posterior[name].equals(variable) == (name in ("steps", "area"))
        assert_array_equal(posterior[name].isnull(), variable.isnull())


def test_only_the_chosen_variables_change():
    prior = ocean()
    everything, some = (prior.enkf.analyze(OBS, variables=v) for v in (None, ["salt", "drag"]))
    xr.testing.assert_equal(some, prior.assign(salt=everything["salt"], drag=everything["drag"]))


@pytest.mark.parametrize("localization", LOCALIZATIONS, ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_dimension_order_and_axis_direction_change_nothing(method, localization):
    prior = ocean().astype(float)
    keywords = {"method": method, "localization": localization, "rng": 0}
    expected = prior.enkf.analyze(OBS, **keywords)
    backwards = {dim: slice(None, None, -1) for dim in ("lat", "lon", "depth")}

    def shuffle(data):
        data = data.isel(backwards).transpose("lon", "depth", "member", "lat")
        return data.assign(salt=data["salt"].transpose("depth", "lat", "lon", "member"))

    xr.testing.assert_allclose(
        shuffle(prior).enkf.analyze(OBS, **keywords), shuffle(expected), rtol=0, atol=1e-11
    )


def test_additive_noise_does_not_depend_on_dimension_order():
    prior = plane()
    keywords = {"inflation": xda.AdditiveInflation(1), "localization": 5, "rng": 0}
    first, second = (p.enkf.analyze(scattered(prior), **keywords) for p in (prior, prior.T))
    assert_allclose(first, second.T, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["realization", "number", "ens", "ensemble", "member_id", "run"])
def test_other_names_for_the_ensemble_dimension(name):
    prior = plane()
    renamed = prior.rename(member=name)
    if name == "run":
        renamed = renamed.assign_coords(run=("run", range(8), {"standard_name": "realization"}))
    posterior = renamed.enkf.analyze(scattered(prior))
    assert posterior.dims == renamed.dims
    assert_array_equal(posterior, prior.enkf.analyze(scattered(prior)))


def test_an_array_with_no_name_and_a_tree_node():
    prior = plane()
    obs = scattered(prior)
    expected = prior.enkf.analyze(obs)
    nameless = xr.DataArray(prior.variable, prior.coords)
    assert nameless.enkf.analyze(obs).name is None
    assert_array_equal(nameless.enkf.analyze(obs), expected)
    tree = xr.DataTree.from_dict({"forecast": prior.to_dataset()})
    assert_array_equal(tree["forecast"].enkf.analyze(obs)["temp"], expected)
    with pytest.raises(ValueError, match="'forecast'"):
        tree.enkf.analyze(obs)


@pytest.mark.parametrize("dtype", ["float16", ">f4", ">f8"])
def test_unusual_floats_are_kept(dtype):
    prior = plane().astype(dtype)
    posterior = prior.enkf.analyze(scattered(prior), localization=4)
    assert posterior.dtype == prior.dtype
    expected = prior.astype(float).enkf.analyze(scattered(prior), localization=4)
    assert_allclose(posterior, expected, rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("localization", LOCALIZATIONS, ids=str)
def test_a_mask_is_the_same_as_nan_and_masked_values_come_back(localization):
    holed = ocean()[["temp", "ssh", "drag"]]
    obs = xr.concat(
        [OBS, OBS.isel(obs=[0, 3]).assign(lon=("obs", [-5, -5.5]), lat=("obs", [52, 51]))], "obs"
    )
    filled = holed.fillna(1e20)
    filled["ssh"][0, 0, 0] = np.nan
    mask = holed["temp"].isel(member=0).notnull()
    posterior = filled.enkf.analyze(obs, mask=mask.sortby("lat", False), localization=localization)
    expected = holed.enkf.analyze(obs, localization=localization)
    xr.testing.assert_equal(posterior, expected.fillna(filled))


def test_all_times_are_updated_as_by_a_smoother():
    prior = ensemble(time=[0.0, 0.1, 0.1 + 0.2], x=[0.0, 1])
    obs = xda.observations("temp", [11, 9], error_std=0.5, x=[0, 1], time=[0.3, 0.05])
    operator = np.array([[0, 0, 0, 0, 1, 0], [0, 0.5, 0, 0.5, 0, 0]])
    mean, _ = oracles.kalman(flat(prior), operator, np.array([11, 9]), 0.25 * np.eye(2))
    assert_allclose(flat(prior.enkf.analyze(obs)).mean(axis=0), mean, rtol=0, atol=1e-12)


@pytest.mark.parametrize("pick", [0, [0]])
def test_a_state_at_one_time_ignores_the_observations_times(pick):
    prior = ensemble(time=[5.0, 6], x=[0.0, 1]).isel(time=pick)
    obs = xda.observations("temp", 11, error_std=0.5, x=0.5)
    dated = obs.assign(time=("obs", [np.datetime64("2001-01-01", "s")]))
    assert_array_equal(prior.enkf.analyze(dated), prior.enkf.analyze(obs))


def test_months_renamed_to_members_are_not_times():
    prior = plane().assign_coords(member=xr.date_range("2000-01", periods=8, freq="MS"))
    prior["member"].attrs = {"standard_name": "time", "axis": "T"}
    assert_array_equal(prior.enkf.analyze(scattered(prior)), plane().enkf.analyze(scattered(prior)))


def test_packed_input_with_an_analysis_beyond_its_range_is_written_whole(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 2e-4, "add_offset": 10, "_FillValue": -32768}
    source = plane().assign_attrs(valid_range=np.array([-32767, 32767], "i2"), units="K")
    source.to_netcdf(tmp_path / "prior.nc", encoding={"temp": packing})
    prior = xr.load_dataset(tmp_path / "prior.nc")
    with pytest.warns(xda.XdaWarning, match="innovations"):
        posterior = prior.enkf.analyze(xda.observations("temp", 40, error_std=0.01, x=3, y=3))
    assert posterior["temp"].max() > 39
    assert posterior["temp"].attrs == {"units": "K"}
    posterior.to_netcdf(tmp_path / "posterior.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "posterior.nc"), posterior)


@pytest.mark.parametrize("version", [2, 3])
def test_a_subset_of_a_zarr_store_is_written_without_complaint(tmp_path, version):
    ocean().chunk(member=1, lat=3, lon=4).to_zarr(tmp_path / "prior.zarr", zarr_format=version)
    prior = xr.open_zarr(tmp_path / "prior.zarr").isel(lat=slice(1, None), lon=slice(2, None))
    posterior = prior.enkf.analyze(OBS, localization=600, variables=["temp", "ssh"])
    posterior.to_zarr(tmp_path / "posterior.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "posterior.zarr"), posterior)
