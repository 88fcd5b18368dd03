import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.model_files.profiles import files
from tests.model_files.profiles.files import DEPTHS, OFFSETS, WET, I, J, pressure_at, seen, write


def ensemble(make):
    return xr.concat([make(offset) for offset in OFFSETS], "member", data_vars="all")


def test_a_nemo_restart_gets_its_land_depths_and_staggering(tmp_path):
    files.nemo_mesh().to_netcdf(tmp_path / "mesh_mask.nc")
    paths = write(tmp_path, files.nemo_restart)
    with xda.open_ensemble(paths, grid=tmp_path / "mesh_mask.nc") as prior:
        assert prior.attrs["xda_model"] == "nemo"
        assert {"standard_name", "xda_mask"} <= set(prior["tn"].attrs["xda_labelled"].split())
        values, status = seen(prior, "tn", lon=[1.7, 0.5, 2.5], lat=2, depth=[10, 10, 50])
        assert status == ["used", "land", "below_bottom"]
        assert_allclose(values[0], 24)
        assert_allclose(prior.da.spread()["tn"], OFFSETS.std(ddof=1))
        assert_allclose(seen(prior, "un", lon=4.2, lat=2, depth=5)[0], 4.2)


def test_nemo_without_its_mesh_warns_and_still_staggers(tmp_path):
    with pytest.warns(xda.XdaWarning, match="land .* 'sn'.* mesh_mask.nc as grid="):
        prior = xda.label(ensemble(files.nemo_restart))
    assert_allclose(seen(prior, "un", lon=4.2, lat=2, depth=5)[0], 4.2)
    marked = ensemble(files.nemo_restart)
    xda.label(marked.where(marked != 0).assign(marked[["nav_lon", "nav_lat"]]))


@pytest.mark.parametrize("source", ["gdept_0", "e3t_0"])
def test_nemo_levels_that_follow_the_bottom_have_their_own_depths(source):
    stretched = {"gdept_0": DEPTHS, "e3t_0": [10, 20, 60]}[source] * (1 + J[..., None])
    mesh = files.nemo_mesh().assign({source: (("nav_lev", "y", "x"), stretched.transpose(2, 0, 1))})
    prior = xda.label(ensemble(files.nemo_restart), grid=mesh)
    assert_allclose(seen(prior, "tn", lon=5, lat=[0, 2], depth=[20, 60])[0], 23)


@pytest.mark.parametrize(("neos", "name"), [(-1, "conservative"), (0, "potential")])
def test_nemo_tells_its_equation_of_state(neos, name):
    state = xda.label(files.nemo_restart(0).assign(neos=neos), grid=files.nemo_mesh())
    assert state["tn"].attrs["standard_name"] == f"sea_water_{name}_temperature"
    assert "standard_name" not in state["tb"].attrs
    assert "xda_doubt" not in state["tn"].attrs


@pytest.mark.parametrize("grid", [None, files.nemo_mesh()])
def test_nemo_output_has_a_file_for_each_stagger(tmp_path, grid):
    for number, offset in enumerate(OFFSETS):
        for point, name, lon in (("T", "toce", I), ("U", "drift", I + 0.5)):
            xr.Dataset(
                {name: (("time_counter", "y", "x"), [lon + offset + 1])},
                {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), J), "time_counter": [1.0]},
            ).to_netcdf(tmp_path / f"run{number}_grid_{point}.nc")
    lists = [[tmp_path / f"run{n}_grid_{point}.nc" for point in "UT"] for n in range(3)]
    for paths in (tmp_path / "run*", lists):
        with xda.open_ensemble(paths, grid=grid) as prior:
            assert_allclose(prior["drift"][:, 0, 0, 0], 1.5 + OFFSETS)
            assert_allclose([seen(prior, n, lon=4.2, lat=2)[0] for n in ("toce", "drift")], 5.2)
    (tmp_path / "run2_grid_U.nc").rename(tmp_path / "run7_grid_U.nc")
    with pytest.raises(ValueError, match="do not tell which"):
        xda.open_ensemble(tmp_path / "run*")
    (tmp_path / "run7_grid_U.nc").unlink()
    with pytest.raises(ValueError, match=r"3 files like \S+T.nc, but 2 like"):
        xda.open_ensemble(tmp_path / "run*")


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (files.nemo_mesh().isel(x=slice(1, None)), "'glamt' has the sizes"),
        (files.nemo_mesh().isel(nav_lev=[0, 1]), "'tmask' has the sizes"),
        (files.nemo_mesh(I + 9), "km from the state's own 'nav_lon'"),
        (xr.Dataset({"area": ("cell", [1.0])}), "Nothing in the grid fits"),
    ],
)
def test_the_grid_of_another_run_is_refused(mesh, message):
    with pytest.raises(ValueError, match=message):
        xda.label(files.nemo_restart(0), grid=mesh)


def test_mom6_gets_true_positions_and_masks_for_its_faces():
    with pytest.warns(xda.XdaWarning, match="ocean_geometry.nc") as said:
        xda.label(ensemble(files.mom6_restart))
    assert "true longitudes" in str(said[0].message)
    prior = xda.label(ensemble(files.mom6_restart), grid=files.mom6_grid())
    values, status = seen(prior, "Temp", lon=[6, 6, 2.5], lat=4, depth=[50, 250, 50])
    assert status == ["used", "used", "land"]
    assert_allclose(values[:2], [20, 4])
    assert_allclose(seen(prior, "u", lon=6.2, lat=4, depth=50)[0], 6.2, atol=1e-3)
    assert_array_equal(prior[prior["u"].attrs["xda_mask"]][0], np.arange(9) > 2)


def test_faces_of_a_global_grid_wrap_round():
    grid = files.mom6_grid().assign(geolon=(("lath", "lonh"), 45 * I))
    state = xda.label(files.mom6_restart(0), grid=grid)
    assert_allclose(state["lon_u"][0], 45 * np.arange(9) - 22.5)
    assert_array_equal(state["wet_u"][0], [0, 0, 0, 1, 1, 1, 1, 1, 0])


def test_roms_opens_at_its_latest_record_and_current_level(tmp_path):
    with xda.open_ensemble(write(tmp_path, files.roms_restart), grid=files.roms_grid()) as prior:
        assert list(prior["ocean_time"]) == [200]
        values, status = seen(prior, "temp", lon=3, lat=[0.4, 3, 0], depth=[15, 45, 15])
        assert status == ["used", "below_bottom", "land"]
        assert_allclose(values[0], 12)
        assert prior["angle"].attrs["standard_name"] == "angle_of_rotation_from_east_to_x"


@pytest.mark.parametrize("lazy", [False, True])
def test_wrf_is_observed_by_height_and_by_pressure_on_both_kinds_of_level(lazy):
    prior = ensemble(files.wrf_input)
    prior = xda.label(prior.chunk(member=1) if lazy else prior)
    assert prior["Time"] == np.datetime64("2020-01-02T06")
    where = {
        "lon": 3.3,
        "lat": 2,
        "height": [2200, np.nan],
        "pressure": [np.nan, pressure_at(2200)],
    }
    assert_allclose(seen(prior, "T", **where)[0], 22)
    assert_allclose(seen(prior, "U", **where)[0], 3.3)
    assert_allclose(seen(prior, "W", **where)[0], 2.2, atol=0.12)
    assert_allclose(seen(prior, "W", **where)[0][0], 2.2)
    assert seen(prior, "T", lon=3, lat=2, pressure=[1e5, 1e3])[1] == ["outside"] * 2
    with pytest.raises(ValueError, match="height=, pressure="):
        seen(prior, "T", lon=3, lat=2)
    bare = xda.label(ensemble(files.wrf_input).drop_vars(["P", "PH"]))
    obs = xda.observations("T", 22, error_std=1, lon=3, lat=2, bottom_top=1)
    with pytest.raises(ValueError, match=r"vertical radius needs .* 'P'"):
        bare.enkf.analyze(obs, localization=xda.Localization(300, vertical=500))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("field", "place", "reached"),
    [
        ("T", {"height": 2400}, [0, 1, 1, 0]),
        ("T", {"pressure": pressure_at(2400)}, [0, 1, 1, 0]),
        ("MU", {}, [1, 1, 0, 0]),
    ],
)
def test_wrf_has_a_vertical_radius_in_metres_from_its_own_ground(field, place, reached, lazy):
    prior = xda.label(ensemble(files.wrf_input))
    obs = xda.observations(field, 30.0, error_std=5, lon=3, lat=2, **place)
    near = xda.Localization(taper="uniform", radius=150, vertical=510)
    change = (prior.chunk(member=1) if lazy else prior).enkf.analyze(obs, localization=near)
    change = (change[["T", "MU"]] != prior[["T", "MU"]]).any(["member", "Time"])
    assert_array_equal(change["T"][:, 2, 3], reached)
    assert change["MU"][2, 3] == reached[0]


def test_fixed_variables_change_only_when_they_are_named():
    state = xda.label(files.wrf_input(0))
    prior = state.da.perturb(members=3, std=0.1, rng=0)
    assert (prior["HGT"] == 1500).all()
    assert_allclose(prior["THM"] - state["THM"], prior["T"] - state["T"], atol=1e-9)
    prior = prior.da.perturb(std=1.0, variables="HGT", rng=0)
    obs = xda.observations("T", 30.0, error_std=1, lon=3, lat=2, height=2400)
    assert prior.enkf.analyze(obs)["HGT"].equals(prior["HGT"])
    assert not prior.enkf.analyze(obs, variables="HGT")["HGT"].equals(prior["HGT"])
    with pytest.warns(xda.XdaWarning, match="observations of 'HGT', but"):
        prior.enkf.analyze(xda.observations("HGT", 1500.0, error_std=1, lon=3, lat=2))


def cam(**lev):
    """T is 100 K for each 1 of ln p, over a plateau at 600 hPa."""
    a, b = np.array([0.1, 0.1, 0.0]), np.array([0.1, 0.5, 1.0])
    pressure = (a * 1e5 + b * 6e4)[:, None, None] + 0 * I
    return xr.Dataset(
        {
            "T": (("member", "lev", "lat", "lon"), np.add.outer(OFFSETS, 100 * np.log(pressure))),
            "PS": (("lat", "lon"), 6e4 + 0 * I, {"units": "Pa"}),
            "hyam": ("lev", a),
            "hybm": ("lev", b),
        },
        {"lev": ("lev", 1000 * (a + b), {"units": "hPa"} | lev), "lat": J[:, 0], "lon": I[0]},
    )


def test_cam_has_its_true_pressures_or_says_what_is_lacking():
    where = {"lon": 3, "lat": 2, "pressure": 5e4}
    older = cam(A_var="hyam", B_var="hybm", P0_var="P0", PS_var="PS").assign(P0=1e5)
    partial = cam(
        standard_name="atmosphere_hybrid_sigma_pressure_coordinate",
        formula_terms="a: hyam b: hybm p0: P0 ps: PS",
    )
    for prior in (xda.label(cam()), xda.label(partial), older, xda.label(older)):
        assert_allclose(seen(prior, "T", **where)[0], 100 * np.log(5e4))
    with pytest.raises(ValueError, match="needs 'PS'"):
        seen(xda.label(cam().drop_vars("PS"), model="cam"), "T", **where)


def test_cice_takes_corners_in_radians_and_land_from_other_files():
    state = xr.Dataset(
        {
            "aicen": (("member", "ncat", "nj", "ni"), np.add.outer(OFFSETS, [I, I]) / 99),
            "uvel": (("member", "nj", "ni"), np.add.outer(OFFSETS, I + 0.5)),
        }
    )
    dims = ("ny", "nx")
    corners = xr.Dataset(
        {"ulon": (dims, np.radians(I + 0.5)), "ulat": (dims, np.radians(J + 70.5))}
    )
    prior = xda.label(state, grid=[corners, xr.Dataset({"kmt": (dims, 40 * WET[0])})])
    assert prior["ncat"].attrs["standard_name"] == "sea_ice_category"
    values, status = seen(prior, "aicen", lon=[4.2, 0.5], lat=72, ncat=0)
    assert (status, values[0]) == (["used", "land"], pytest.approx(4.2 / 99))
    assert_allclose(seen(prior, "uvel", lon=4.2, lat=72)[0], 4.2)


def cells(dim, **more):
    return xr.Dataset(
        {"temp": (("member", "time", dim), np.add.outer(OFFSETS, [I.ravel()]))}, **more
    )


def test_meshes_come_from_a_file_of_their_own():
    lon, lat = I.ravel(), J.ravel()
    days = ("time", [20200102.25], {"units": "day as %Y%m%d.%f"})
    icon = xr.Dataset({"clon": ("cell", np.radians(lon)), "clat": ("cell", np.radians(lat))})
    for state, mesh in [
        (cells("nod2"), xr.Dataset({"lon": ("nod2", lon), "lat": ("nod2", lat)})),
        (cells("points"), xr.Dataset({"lon": ("n", lon), "lat": ("n", lat)})),
        (cells("ncells", coords={"time": days}), icon),
    ]:
        prior = xda.label(state + 1, grid=mesh)
        assert_allclose(seen(prior, "temp", lon=4.2, lat=2)[0], 5.2, atol=0.01)
    assert prior["time"] == np.datetime64("2020-01-02T06")


def test_mpas_has_the_sea_floor_or_the_heights_of_its_static_file():
    dims, levels = ("member", "Time", "nCells", "nVertLevels"), np.arange(3.0) + np.ones((1, 48, 1))
    field = (dims, np.add.outer(OFFSETS, levels))
    mesh = xr.Dataset({"lonCell": ("nCells", I.ravel()), "latCell": ("nCells", J.ravel())}) / 57.3
    sea = xr.Dataset({"temperature": field, "layerThickness": (dims, 10 + 0 * field[1])})
    prior = xda.label(sea, grid=mesh.assign(maxLevelCell=("nCells", np.full(48, 2))))
    values, status = seen(prior, "temperature", lon=3, lat=2, depth=[10, 25])
    assert (status, values[0]) == (["used", "below_bottom"], pytest.approx(1.5))
    zgrid = (("nCells", "nVertLevelsP1"), np.tile([100.0, 200, 400, 800], (48, 1)))
    air = xr.Dataset({"theta": field, "xtime": ("Time", [b"2020-01-02_06:00:00    "])})
    prior = xda.label(air, grid=mesh.assign(zgrid=zgrid))
    assert_allclose(seen(prior, "theta", lon=3, lat=2, height=450)[0], 2.5)


def test_fvcom_has_sigma_levels_at_its_nodes_and_cells():
    sigma = np.array([-0.25, -0.75])[:, None] * np.ones(48)
    corners = np.array([[k, k + 1, k + 8] for k in range(40) if k % 8 < 7]).T
    state = xr.Dataset(
        {
            "u": (("member", "siglay", "nele"), np.add.outer(OFFSETS, sigma[:, :35])),
            "zeta": ("node", np.zeros(48)),
        }
    )
    node = {"lon": I.ravel(), "lat": J.ravel(), "h": np.full(48, 40.0)}
    grid = xr.Dataset(
        {name: ("node", values) for name, values in node.items()}
        | {"nv": (("three", "nele"), corners + 1), "siglay": (("siglay", "node"), sigma)}
    )
    assert_allclose(seen(xda.label(state, grid=grid), "u", lon=3, lat=2, depth=20)[0], -0.5)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stored_run_keeps_the_labels_and_resumes(tmp_path, lazy):
    with xda.open_ensemble(write(tmp_path, files.nemo_restart), grid=files.nemo_mesh()) as opened:
        prior = opened if lazy else opened.compute()
        obs = xda.observations(
            "un", [4.4, 4.5], error_std=0.1, lon=4.2, lat=2, depth=5, time=[97, 98]
        )
        shared = {"model": lambda state, start, stop: state, "model_error": 0.01, "rng": 0}
        whole = prior.enkf.cycle(obs=obs, **shared)
        prior.enkf.cycle(obs=obs.isel(obs=[0]), store=tmp_path / "run.zarr", **shared)
        run = prior.enkf.cycle(obs=obs, store=tmp_path / "run.zarr", resume=True, **shared)
        last = run["analysis"].to_dataset().isel(time_counter=-1).compute()
        assert_allclose(last["un"], whole["analysis"]["un"][-1])
        assert (last["tn"].values[:, ~WET] == 0).all()
        assert_allclose(last["ub"], last["un"])
        assert_array_equal(last["rhop"], prior["rhop"][:, 0])
        assert seen(last, "tn", lon=0.5, lat=2, depth=5)[1] == ["land"]


def test_a_cartesian_mom6_domain_is_not_put_on_the_globe():
    state = ensemble(files.mom6_restart).drop_dims("lonq")
    state["lonh"].attrs = {"units": "km", "cartesian_axis": "X"}
    state["lath"].attrs = {"units": "km", "cartesian_axis": "Y"}
    prior = xda.label(state, grid=files.mom6_grid().assign(geolon=(("lath", "lonh"), I)))
    assert "geolon" not in prior.coords
    assert seen(prior, "Temp", lonh=[5, 0.5], lath=2, depth=50)[1] == ["used", "land"]


def test_wrf_meets_a_row_with_no_level_at_two_metres():
    prior = ensemble(files.wrf_input)
    prior = xda.label(prior.assign(T2=290 + 0 * prior["MU"]))
    assert_allclose(seen(prior, "air_temperature", lon=3, lat=2)[0], 290)
    aloft = seen(prior, "air_temperature", lon=3, lat=2, height=2200)[0]
    assert_allclose(aloft, 322 * (pressure_at(2200) / 1e5) ** (2 / 7), atol=0.3)
