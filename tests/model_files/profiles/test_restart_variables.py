"""What the profiles do with each variable of a restart, as the models' sources require."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.model_files.profiles import files
from tests.model_files.profiles.files import WET, I, J, round_trip, seen, write
from xda.cli import main

RHO, AT_U = ("eta_rho", "xi_rho"), ("eta_u", "xi_u")
S_W = np.array([-1, -0.6, -0.25, 0])
FLOOR = 40 + 20 * J + 30 * ((I - 1) % 6)


def roms_layers():
    """The thickness of the layers at the u points, by ROMS's second transformation."""
    s = S_W[:, None, None]
    at_rho = np.diff(FLOOR * (20 * s + FLOOR * s**3) / (20 + FLOOR), axis=0)
    return (at_rho[..., 1:] + at_rho[..., :-1]) / 2


def roms(offset):
    """An ordinary restart of a channel that is periodic from west to east."""
    s, along = (S_W[1:] + S_W[:-1]) / 2, np.cos((I - 1) % 6)
    u = offset * np.array([0.2, -1, 3])[:, None, None] * np.ones((6, 7))
    true = {"standard_name": "grid_longitude_at_cell_center", "units": "degree_east"}
    datum = {"standard_name": "sea_surface_height_above_geopotential_datum", "units": "meter"}
    return xr.Dataset(
        {
            "nl_visc2": 10 + offset,
            "Vtransform": 2,
            "hc": 20.0,
            "Cs_r": ("s_rho", s**3),
            "Cs_w": ("s_w", S_W**3),
            "h": (RHO, FLOOR),
            "mask_rho": (RHO, 1 + 0 * I),
            "zeta": (RHO, 0.7 + offset + 0.01 * along, datum),
            "temp": (("s_rho", *RHO), 10 + offset + along + 0 * s[:, None, None]),
            "u": (("s_rho", *AT_U), u),
            "ubar": (AT_U, np.average(u, axis=0, weights=roms_layers())),
        },
        {"s_rho": s, "s_w": S_W, "lon_rho": (RHO, I / 10, true), "lat_rho": (RHO, J / 10)},
        {
            "type": "ROMS restart file",
            "NLM_LBC": "\nEDGE:  WEST SOUTH EAST NORTH\nzeta:   Per  Clo  Per  Clo",
        },
    )


def test_roms_keeps_ubar_the_mean_of_u_in_the_ensemble_and_the_files(tmp_path):
    prior = xda.open_ensemble(paths := write(tmp_path, roms))
    obs = xda.observations("u", 0.5, error_std=0.1, lon=0.35, lat=0.2, depth=5.0)
    posterior, before, after = round_trip(
        prior, obs, paths, localization=xda.Localization(40, vertical=60)
    )
    assert_allclose(after["ubar"], np.average(after["u"], axis=0, weights=roms_layers()))
    assert_array_equal(after["ubar"], posterior["ubar"][-1])
    assert abs(after["ubar"] - before["ubar"]).max() > 0.001
    assert after["nl_visc2"] == before["nl_visc2"]


def test_members_that_the_command_makes_are_consistent_too(tmp_path):
    roms(0.1).to_netcdf(tmp_path / "rst.nc")
    words = [tmp_path / "rst.nc", "--members", 2, "--std", "u=0.1", "-o", tmp_path / "out"]
    result = CliRunner().invoke(main, ["perturb", *map(str, words)])
    assert result.exit_code == 0, result.output
    after = files.raw(tmp_path / "out/mem002/rst.nc")
    assert_allclose(after["ubar"], np.average(after["u"], axis=0, weights=roms_layers()))
    assert abs(after["ubar"] - roms(0.1)["ubar"].variable).max() > 0.01


def test_settings_do_not_bury_the_fields(tmp_path):
    prior = xda.open_ensemble(write(tmp_path, roms))
    assert list(prior)[-5:] == ["nl_visc2", "Vtransform", "hc", "Cs_r", "Cs_w"]
    assert "nl_visc2" not in repr(prior.da)
    with pytest.raises(ValueError, match="state's variables are") as refusal:
        seen(prior, "tmep", lon=0.3, lat=0.3)
    assert "nl_visc2" not in str(refusal.value)


def test_an_analysis_of_roms_reaches_across_its_seam(tmp_path):
    prior = xda.open_ensemble(write(tmp_path, roms)).load()
    obs = xda.observations("zeta", 1.0, error_std=0.1, lon=0.6, lat=0.2)
    change = (prior.enkf.analyze(obs, localization=25)["zeta"] - prior["zeta"]).mean("member")[2]
    assert change[5] > 0.01
    assert_allclose(change[[1, 7]], change[5].item(), rtol=1e-3)


@pytest.mark.parametrize("field", ["zeta", "sea_surface_height_above_mean_sea_level"])
@pytest.mark.parametrize("model", [None, "none"])
def test_an_anomaly_of_roms_sea_level(tmp_path, field, model):
    prior = xda.open_ensemble(write(tmp_path, roms), model=model)
    told = {"standard_name": "sea_surface_height_above_mean_sea_level"}
    found, _ = seen(prior, field, lon=0.1, lat=0.2, mean_dynamic_topography=0.5, **told)
    assert_allclose(found, 0.21)


@pytest.mark.parametrize(
    ("make", "field", "place", "done"),
    [
        (lambda x: roms(x).assign(EXTRA=roms(x)["temp"]), "zeta", {}, "analysed like any other"),
        (
            lambda x: files.wrf_input(x).rename(U="U_2").assign(EXTRA=files.wrf_input(x)["MU"]),
            "MU",
            {},
            "left as it is",
        ),
    ],
)
def test_a_variable_that_the_profile_does_not_know_is_named(tmp_path, make, field, place, done):
    prior = xda.open_ensemble(write(tmp_path, make)).load()
    obs = xda.observations(field, 1.0, error_std=0.5, lon=0.3, lat=0.3, **place)
    with pytest.warns(xda.XdaWarning, match=f"does not know 'EXTRA', so each is {done}"):
        posterior = prior.enkf.analyze(obs)
    assert posterior["EXTRA"].equals(prior["EXTRA"]) == (done == "left as it is")
    assert not prior.enkf.analyze(obs, variables=[field, "EXTRA"])["EXTRA"].equals(prior["EXTRA"])


def test_nemo_is_consistent_in_the_ensemble_and_the_files(tmp_path):
    thickness = np.array([10.0, 20, 60])[:, None, None] * np.ones(WET.shape)
    at_u = WET & np.roll(WET, -1, 2)

    def mean(u):
        return (u * thickness * at_u).sum(-3) / np.maximum((thickness * at_u).sum(0), 1)

    def restart(offset):
        state, flat = files.nemo_restart(offset), ("time_counter", "y", "x")
        full, depth = state["tn"].dims, np.maximum((thickness * WET).sum(0), 1)
        state["un"] = full, [offset * np.array([3, 1, -1])[:, None, None] * at_u]
        for level, ssh in (("n", offset * WET[0]), ("b", (0.9 * offset + 0.01) * WET[0])):
            state[f"ssh{level}"] = flat, [ssh]
            state[f"e3t_{level}"] = full, [thickness * (1 + WET * ssh / depth)]
        length = (full, [np.exp(-9 * offset) * WET])
        return state.assign(
            uu_n=(flat, mean(state["un"].values)), hmxl_n=length, ssha=state["sshn"]
        )

    mesh = files.nemo_mesh().assign(e3t_1d=(("time_counter", "nav_lev"), [thickness[:, 0, 0]]))
    prior = xda.open_ensemble(paths := write(tmp_path, restart), grid=mesh)
    obs = xda.observations("sshn", 0.6, error_std=0.05, lon=4.0, lat=2.0)
    posterior, before, after = round_trip(
        prior, obs, paths, localization=xda.Localization(400, vertical=40)
    )
    assert_allclose(after["uu_n"], mean(after["un"].values), atol=1e-12)
    for level in "nb":
        risen = ((after[f"e3t_{level}"] - thickness) * WET).sum("nav_lev")
        assert_allclose(risen, after[f"ssh{level}"], atol=1e-12)
    assert_array_equal(after["ssha"], after["sshn"])
    assert_array_equal(after["hmxl_n"], before["hmxl_n"])
    for name in ("tb", "sshb", "e3t_b", "uu_n"):
        assert_array_equal(after[name], posterior[name][-1])
        assert (after[name] != before[name]).any()


def test_the_tracers_of_nemo_are_analysed_at_either_time_level(tmp_path):
    def restart(offset):
        return (state := files.nemo_restart(offset)).assign(TRBNO3=state["tn"] / 2)

    prior = xda.open_ensemble(write(tmp_path, restart), grid=files.nemo_mesh())
    posterior = prior.enkf.analyze(
        xda.observations("tn", 25.0, error_std=0.1, lon=4, lat=2, depth=5)
    )
    assert_allclose(posterior["TRBNO3"], posterior["tn"] / 2)


def test_a_run_resumes_that_was_begun_before_its_period_was_known(tmp_path):
    prior = xda.open_ensemble(write(tmp_path, roms)).load().assign_coords(time=0.0)
    earlier = prior.copy(deep=True)
    for name in ("lon_rho", "lon_u"):
        del earlier[name].attrs["modulo"], earlier[name].attrs["xda_labelled"]
    obs = xda.observations("zeta", 1.0, error_std=0.1, lon=0.3, lat=0.2, time=[1.0, 2.0])
    earlier.enkf.cycle(lambda state, *_: state, obs.isel(obs=[0]), store=tmp_path / "run.zarr")
    run = prior.enkf.cycle(lambda state, *_: state, obs, store=tmp_path / "run.zarr", resume=True)
    assert run["analysis"].sizes["time"] == 2


def test_wrf_keeps_an_analysis_of_the_moist_potential_temperature(tmp_path):
    prior = xda.open_ensemble(paths := write(tmp_path, files.wrf_input))
    obs = xda.observations("MU", 0.6, error_std=0.05, lon=3.0, lat=2.0)
    posterior, before, after = round_trip(prior, obs, paths, variables=["THM", "QVAPOR"])
    assert_allclose(after["THM"], posterior["THM"][-1])
    assert_allclose(after["THM"] + 300, (after["T"] + 300) * (1 + 461.6 / 287 * after["QVAPOR"]))
    assert (after["THM"] > before["THM"] + 0.2).all()


def test_cice_gives_new_snow_an_enthalpy(tmp_path):
    def restart(offset):
        snow = max(-offset, 0)
        fields = {"aicen": 0.3 + offset / 2, "vicen": 0.6 + offset, "vsnon": snow}
        fields |= {"qsno001": -1.1e8 * (snow > 0), "Tsfcn": -3.0}
        return xr.Dataset({k: (("ncat", "nj", "ni"), [v + 0 * I]) for k, v in fields.items()})

    degrees = {"units": "degrees"}
    grid = xr.Dataset({"TLON": (("nj", "ni"), I, degrees), "TLAT": (("nj", "ni"), J, degrees)})
    prior = xda.open_ensemble(paths := write(tmp_path, restart), grid=grid)
    obs = xda.observations("sea_ice_area_fraction", 0.2, error_std=0.02, lon=3.0, lat=2.0)
    _, before, after = round_trip(prior, obs, paths)
    assert (before["vsnon"].max(), after["vsnon"].min() > 0) == (0, True)
    assert_allclose(after["qsno001"], -1.1e8)


def test_the_ice_of_nemo_and_fesom_covers_at_most_the_cell():
    noise = xr.DataArray([-1.0, 0, 1], dims="member")
    cover = xr.DataArray(np.full((1, 2, 6, 8), 0.47), dims=("time_counter", "numcat", "y", "x"))
    nemo = xr.Dataset(
        {"a_i": cover + 0.02 * noise, "nav_lon": (("y", "x"), I), "nav_lat": (("y", "x"), J)}
    )
    fesom = xr.Dataset({"a_ice": (0.9 + 0.05 * noise) * xr.DataArray(np.ones(48), dims="nod2")})
    fesom["a_ice"].attrs["units"] = "fraction"
    mesh = xr.Dataset({"lon": ("nod2", I.ravel()), "lat": ("nod2", J.ravel())})
    obs = xda.observations("sea_ice_area_fraction", 1.02, error_std=0.04, lon=3.0, lat=2.0)
    with pytest.warns(xda.XdaWarning, match="mesh_mask"):
        nemo = xda.label(nemo.assign(sn=0 * nemo["nav_lon"]))
    assert nemo.enkf.analyze(obs)["a_i"].sum("numcat").max() == pytest.approx(1)
    assert xda.label(fesom, grid=mesh).enkf.analyze(obs)["a_ice"].max() == 1


def test_a_profile_that_no_model_has_started_from_says_so(tmp_path):
    def output(offset):
        return xr.Dataset({"ssh": ("nod2", offset + I.ravel())})

    mesh = xr.Dataset({"lon": ("nod2", I.ravel()), "lat": ("nod2", J.ravel())})
    prior = xda.open_ensemble(paths := write(tmp_path, output), grid=mesh)
    with pytest.warns(xda.XdaWarning, match="profile 'fesom' wrote.*xda check") as heard:
        xda.write_members(prior, paths, tmp_path / "out")
    assert len(heard) == 1


def test_fvcom_is_dated_to_the_millisecond():
    since = {"units": "days since 1858-11-17 00:00:00"}
    state = xr.Dataset(
        {
            "zeta": (("time", "node"), np.zeros((1, 48))),
            "Itime": ("time", [59000], since),
            "Itime2": ("time", [3_723_000], {"units": "msec since 00:00:00"}),
            "lon": ("node", I.ravel()),
            "lat": ("node", J.ravel()),
        },
        {"time": ("time", np.float32([59000.043]), since)},
        {"source": "FVCOM_4.4"},
    )
    assert xda.label(state)["time"].values[0] == np.datetime64("2020-05-31T01:02:03")


def test_the_history_of_mom6_with_teos10():
    axes = {"zl": [5.0, 15], "yh": J[:, 0], "xh": I[0]}
    state = xr.DataArray(np.full((2, 6, 8), 35.16504), axes).to_dataset(name="abssalt")
    for name, units in (("xh", "degrees_east"), ("yh", "degrees_north"), ("zl", "meters")):
        state[name].attrs["units"] = units
    with pytest.warns(xda.XdaWarning, match="true longitudes"):
        state = xda.label(state)
    found, _ = seen(state, "sea_water_practical_salinity", lon=3.0, lat=2.0, depth=5.0)
    assert_allclose(found, 35, atol=0.01)
