import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.cases import METHODS, ensemble, flat, seen
from tests.oracles import gaspari_cohn, haversine, local_filter

BOTH_KINDS = pytest.mark.parametrize("cells", [False, True], ids=["curvilinear", "unstructured"])


def rotated(lon, lat, tilt, turn=0.0):
    """Where the points of a tilted globe are on the true one."""
    lon, lat, tilt = np.radians(lon), np.radians(lat), np.radians(tilt)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    lon, lat = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    return (lon + turn + 180) % 360 - 180, lat


def smooth(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.sin(3 * np.cos(lat) * np.cos(lon)) + np.cos(
        2 * np.sin(lat) + np.cos(lat) * np.sin(lon)
    )


def field(lon, lat, values=None):
    dims = ("j", "i") if np.ndim(lon) == 2 else ("cell",)
    values = smooth(lon, lat) if values is None else values
    members = ("member",) * (values.ndim - len(dims))
    return xr.DataArray(values, {"lon": (dims, lon), "lat": (dims, lat)}, members + dims, "temp")


def patch(size, tilt=50, turn=0.0, cells=False):
    nodes = rotated(*np.meshgrid(*[np.linspace(-15, 15, size)] * 2), tilt, turn)
    return [c.ravel() if cells else c for c in nodes]


@BOTH_KINDS
@pytest.mark.parametrize(("tilt", "turn"), [(40, 0), (20, 180), (90, 0), (-85, 33)])
def test_interpolation_is_exact_at_nodes_and_second_order_between(tilt, turn, cells):
    lon, lat = rotated(*np.random.default_rng(0).uniform(-14, 14, (2, 2000)), tilt, turn)
    errors = []
    for size in (21, 41, 81):
        nodes = patch(size, tilt, turn, cells)
        state = field(*nodes)
        at_nodes = seen(state, lon=nodes[0].ravel(), lat=nodes[1].ravel())["predicted"]
        np.testing.assert_array_equal(at_nodes, state.values.ravel())
        misfit = seen(state, lon=lon, lat=lat)["predicted"].values - smooth(lon, lat)
        errors.append(np.sqrt(np.mean(misfit**2)))
    assert 3.5 < errors[0] / errors[1] < 4.6
    assert 3.5 < errors[1] / errors[2] < 4.6


@BOTH_KINDS
@given(tilt=st.floats(-90, 90), turn=st.floats(-180, 180), seed=st.integers(0, 99))
def test_a_point_is_outside_when_it_is_half_a_step_beyond_the_outline(cells, tilt, turn, seed):
    across, along = np.random.default_rng(seed).uniform(-25, 25, (2, 300))
    margin = np.maximum(abs(across), abs(along)) - 15
    lon, lat = rotated(across, along, tilt, turn)
    status = seen(field(*patch(25, tilt, turn, cells)), lon=lon, lat=lat)["status"].values
    assert (status[margin < 0.55] == "used").all()
    assert (status[margin > 0.7] == "outside").all()


def test_thin_sheared_cells_are_found():
    j, i = np.indices((60, 12))
    x, y = 100.0 * i + 37.0 * j, 0.5 * j
    state = field(x, y, 2 * x - y).rename(lon="x", lat="y")
    j, i = np.random.default_rng(0).uniform(0, [[59], [11]], (2, 500))
    x, y = 100 * i + 37 * j, 0.5 * j
    np.testing.assert_allclose(seen(state, x=x, y=y)["predicted"], 2 * x - y, atol=1e-8)


def test_repeated_one_dimensional_coordinates_are_a_rectilinear_grid():
    prior = ensemble(lat=np.arange(-80.0, 81, 20), lon=np.arange(0.0, 360, 30))
    twin = field(*np.meshgrid(prior["lon"], prior["lat"]), prior.values)
    obs = xda.observations("temp", [9, 11], error_std=1, lon=[350, 20], lat=[5, 87])
    analyses = [state.enkf.analyze(obs, localization=4000).values for state in (prior, twin)]
    np.testing.assert_array_equal(*analyses)


@pytest.mark.parametrize("transpose", [False, True])
def test_the_seam_and_the_north_fold_leave_no_gaps(transpose):
    # Confocal ellipses round a slit from one northern pole to the other, without halo points.
    angle, radial = np.meshgrid((np.arange(72) + 0.5) * np.pi / 36, np.arange(1.475, 0, -0.05))
    plane = 0.2 * np.cosh(radial + 1j * angle)
    state = field(np.degrees(np.angle(plane)), 90 - 2 * np.degrees(np.arctan(abs(plane))))
    lon, lat = np.random.default_rng(0).uniform([[-180], [50]], [[180], [90]], (2, 5000))
    result = seen(state.T if transpose else state, lon=lon, lat=lat)
    np.testing.assert_allclose(result["predicted"], smooth(lon, lat), atol=0.01)


@pytest.mark.parametrize("fill", [np.nan, 1e20])
@pytest.mark.filterwarnings("ignore:The innovations")
def test_cells_with_no_position_are_land(fill):
    lon, lat = patch(12)
    where = [[c[3:5, 3:5].mean(), c[5:7, 5:7].mean()] for c in (lon, lat)]
    values = np.random.default_rng(0).normal(35, 1e-9, (4, 12, 12))
    lon[4:8, 4:8] = lat[4:8, 4:8] = fill
    values[:, 4:8, 4:8] = np.arange(4)[:, None, None]
    prior = field(lon, lat, values)
    result = seen(prior, lon=where[0], lat=where[1])
    assert list(result["status"].values) == ["used", "land"]
    np.testing.assert_allclose(result["predicted"][:, 0], 35)
    for localization in (3000, xda.Localization(3000, stride=2), None):
        posterior = prior.enkf.analyze(
            result.isel(obs=[0]).assign(error_std=1e-3), localization=localization
        )
        np.testing.assert_array_equal(posterior[:, 4:8, 4:8], prior[:, 4:8, 4:8])
        assert (posterior != prior).any()


@BOTH_KINDS
@pytest.mark.parametrize("method", METHODS[:2])
def test_the_local_analysis_is_the_naive_one(method, cells):
    rng = np.random.default_rng(0)
    lon, lat = patch(14 + 26 * cells, turn=180, cells=cells)
    if cells:
        lon, lat = rng.permutation(np.stack([lon, lat]), axis=1)
    prior = field(lon, lat, rng.normal(size=(6, *lon.shape)))
    where = rng.choice(lon.size, 20, replace=False)
    obs = xda.observations(
        "temp", rng.normal(size=20), error_std=0.5, lon=lon.flat[where], lat=lat.flat[where]
    )
    distance = haversine(
        lon.reshape(-1, 1), lat.reshape(-1, 1), obs["lon"].values, obs["lat"].values
    )
    expected = local_filter(
        flat(prior),
        flat(prior)[:, where],
        obs["value"].values,
        0.5,
        gaspari_cohn(distance, 1200),
        method,
    )
    for state in (prior, prior.chunk(dict.fromkeys(prior.dims, 500 if cells else 5))):
        posterior = state.enkf.analyze(obs, method=method, localization=1200)
        np.testing.assert_allclose(flat(posterior), expected, atol=1e-10)


def test_staggered_variables_keep_their_own_positions():
    lon, lat = patch(10)
    state = xr.Dataset()
    for name, kind, shift in (("temp", "rho", 0), ("u", "u", 0.7)):
        dims = (f"eta_{kind}", f"xi_{kind}")
        state.coords[f"lon_{kind}"], state.coords[f"lat_{kind}"] = (dims, lon + shift), (dims, lat)
        state[name] = (dims, lon + shift)
    np.testing.assert_allclose(seen(state, ["temp", "u"], lon=3.3, lat=51.0)["predicted"], 3.3)


def test_degenerate_positions_refuse_a_local_analysis_of_their_variable_only():
    lon, lat = patch(6)
    prior = field(lon, lat, np.random.default_rng(0).normal(size=(3, 6, 6))).to_dataset()
    prior["u"] = (("member", "eta_u", "xi_u"), prior["temp"].values)
    prior.coords["lon_u"] = prior.coords["lat_u"] = (("eta_u", "xi_u"), 0 * lon)
    obs = xda.observations("temp", 1.0, error_std=1, lon=0, lat=50)
    with pytest.raises(ValueError, match=r"'lon_u', 'lat_u' are degenerate.*variables="):
        prior.enkf.analyze(obs, localization=900)
    assert (prior.enkf.analyze(obs, localization=900, variables="temp") != prior)["temp"].any()
    assert (prior.enkf.analyze(obs) != prior)["u"].any()
    assert "unusable" in repr(prior.da)


def test_a_projected_grid_takes_either_kind_of_position():
    lon, lat = patch(11)
    axis = np.arange(11) * 3e5
    state = field(lon, lat).rename(j="y", i="x").assign_coords(x=axis, y=axis[::-1])
    result = seen(state, x=[6e5, 1e7], y=[9e5, 0])
    assert list(result["status"].values) == ["used", "outside"]
    assert result["predicted"][0] == pytest.approx(state.values[7, 2])
    assert seen(state, lon=lon[7, 2], lat=lat[7, 2])["predicted"] == state.values[7, 2]


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("NEMO/nemo_1m_20150101-20150201_grid-T.nc", "tos"),
        ("orca2_votemper.nc", "votemper"),
        ("toa_brightness_stereographic.nc", "data"),
    ],
)
def test_real_grids_give_back_their_own_values(file, name):
    state = xr.load_dataset(f"{iris_sample_data.path}/{file}")[name].squeeze(drop=True)
    result = state.da.innovations(xda.observations(state, error_std=1.0))
    assert (result["status"] == "used").all()
    np.testing.assert_allclose(result["innovation"], 0, atol=1e-9)


def test_a_global_mesh_is_closed_and_land_left_out_of_it_is_not_bridged():
    number = np.arange(6000)
    lon, lat = number * 137.50776 % 360, np.degrees(np.arcsin(1 - (2 * number + 1) / 6000))
    places = np.random.default_rng(0).uniform([[0], [-90]], [[360], [90]], (2, 3000))
    state = field(np.radians(lon), np.radians(lat), smooth(lon, lat))
    state = state.rename(lon="lonCell", lat="latCell", cell="nCells")
    result = seen(state, lon=places[0], lat=places[1])
    np.testing.assert_allclose(result["predicted"], smooth(*places), atol=0.01)
    coast = state[haversine(lon, lat, 100, 20) > 2000]
    status = seen(coast, lon=places[0], lat=places[1])["status"].values
    distance = haversine(*places, 100, 20)
    assert (status[distance < 1800] == "outside").all()
    assert (status[distance > 2300] == "used").all()


def test_scattered_cells_interpolate_linear_fields_exactly():
    rng = np.random.default_rng(0)
    (x, y), (ox, oy) = rng.uniform(0, 10, (2, 500)), rng.uniform(1, 9, (2, 2000))
    state = field(x, y, 3 * x - y).rename(lon="x", lat="y")
    np.testing.assert_allclose(seen(state, x=ox, y=oy)["predicted"], 3 * ox - oy, atol=1e-8)
    state["x"].attrs["modulo"] = 10
    assert (seen(state, x=[0.001, 9.999, -3], y=5)["status"] == "used").all()


def test_stations_in_a_line_are_observed_only_where_they_are():
    result = seen(field(np.arange(4.0), np.zeros(4), np.arange(4.0)), lon=[2, 2], lat=[0, 1])
    assert list(result["status"].values) == ["used", "outside"]
    assert result["predicted"][0] == 2


def test_a_mesh_refuses_a_stride():
    prior = field(*patch(5, cells=True), np.arange(50.0).reshape(2, 25))
    obs = xda.observations("temp", 1.0, error_std=1, lon=0, lat=50)
    with pytest.raises(ValueError, match="stride=1"):
        prior.enkf.analyze(obs, localization=xda.Localization(900, stride=2))
