import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import routes
from tests.model_files.profiles import files
from tests.model_files.profiles.files import OFFSETS, WET, I, J, checksum, raw, round_trip, write
from xda.cli import main


@pytest.fixture(autouse=True, params=routes.WAYS)
def route(request, monkeypatch):
    routes.take(request.param, monkeypatch)
    if request.param == "bands":
        # Bands of one row.
        monkeypatch.setattr("xda.execution.route.chunk_bytes", lambda: 1)


def at(field, value, **place):
    return xda.observations(field, value, error_std=0.1, **{"lon": 5, "lat": 2} | place)


def command(*arguments, succeeds=True):
    result = CliRunner().invoke(main, ["analyze", *map(str, arguments)], catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return result.output


def flags(folder, field, value):
    (folder / "obs.csv").write_text(f"lon,lat,depth,{field}\n1.8,2,5,{value}\n")
    return "--obs", folder / "obs.csv", "--error-std", 0.1, "-o", folder / "post"


@pytest.mark.parametrize("block", ["128MiB", "200B"])
def test_nemo_gets_the_same_increment_a_step_before_and_nothing_else(tmp_path, block):
    paths = write(tmp_path, files.nemo_restart)
    with (
        dask.config.set({"array.chunk-size": block}),
        xda.open_ensemble(paths, grid=files.nemo_mesh()) as prior,
    ):
        posterior, old, new = round_trip(
            prior, at("tn", 25, depth=5), paths, variables=["tn", "un"]
        )
        assert_array_equal(new["tn"], posterior["tn"][-1])
    assert abs(new["tn"] - old["tn"]).values[0, WET].min() > 0.1
    assert_allclose(new["tb"] - old["tb"], new["tn"] - old["tn"], atol=1e-12)
    assert_array_equal(new["ub"], new["un"])
    assert not new["tn"].values[0, ~WET].any()
    assert [name for name in old if not new[name].identical(old[name])] == ["tn", "tb", "un", "ub"]
    assert {name: v.attrs for name, v in new.items()} == {name: {} for name in old}


def test_split_mom6_restarts_go_back_with_right_checksums(tmp_path):
    write(tmp_path, lambda m: files.mom6_restart(m).drop_dims("lonq"), "MOM.res.nc")
    paths = write(tmp_path, lambda m: files.mom6_restart(m)[["u"]], "MOM.res_1.nc")
    with netCDF4.Dataset(tmp_path / "mem1/MOM.res.nc", "r+") as file:
        file["Temp"].checksum = "ABC"
    files.mom6_grid().to_netcdf(tmp_path / "ocean_geometry.nc")
    (tmp_path / "obs.csv").write_text("lon,lat,depth,Temp\n5,2,5,21\n")
    given = "--obs", tmp_path / "obs.csv", "--error-std", 0.1, "-o", tmp_path / "post"
    command(paths, "--grid", tmp_path / "ocean_geometry.nc", "--model", "mom6", *given)
    for file, name in (("MOM.res.nc", "Temp"), ("MOM.res_1.nc", "u")):
        old, new = (raw(folder / "mem0" / file)[name] for folder in (tmp_path, tmp_path / "post"))
        assert (new != old).any()
        assert_array_equal(new == 0, old == 0)
        assert new.attrs == {"checksum": checksum(new)}
    assert raw(tmp_path / "post/mem1/MOM.res.nc")["Temp"].attrs == {}


def test_an_analysis_carries_no_stale_checksum():
    prior = xr.Dataset({"t": (("member", "x"), OFFSETS[:, None] + I[0], {"checksum": "1F"})})
    assert prior.enkf.analyze(xda.observations("t", 1.0, error_std=1, x=0))["t"].attrs == {}


def test_roms_gets_its_latest_record_on_every_level_and_stays_periodic(tmp_path):
    paths = write(tmp_path, files.roms_restart)
    with xda.open_ensemble(paths, grid=files.roms_grid()) as prior:
        obs = at("temp", 16, lon=6, depth=15)
        posterior, old, new = round_trip(prior, obs, paths, localization=300)
        assert_array_equal(new["temp"][0, 1, ..., 1:-1], posterior["temp"][-1, 0, ..., 1:-1])
    change = (new["temp"] - old["temp"]).values
    assert not change[1].any()
    assert change[0, 1, 0, 2, 6] > 0.1
    assert_allclose(change[0, 0], change[0, 1], atol=1e-12)
    assert_array_equal(new["temp"][..., :2], new["temp"][..., -2:])


def test_cells_at_one_place_stay_alike_and_vectors_turn_at_a_fold(tmp_path):
    lon, lat, flow = 10 * I, 60 + J + I / 99, 1 + I + J
    lon[-1], lat[-1], flow[-1] = lon[-2, ::-1], lat[-2, ::-1], -flow[-2, ::-1]
    dims = ("j", "i")
    state = xr.Dataset({"u": (dims, flow), "t": (dims, abs(flow))})
    paths = write(tmp_path, lambda m: (state * (1 + m)).assign(lon=(dims, lon), lat=(dims, lat)))
    with xda.open_ensemble(paths) as prior:
        noisy = prior.da.perturb(std=0.1, rng=0)
        new = raw(xda.write_members(noisy, paths, tmp_path / "post")[0])
        assert_array_equal(new["u"][:-1], noisy["u"][0, :-1])
    assert_array_equal(new["t"][-1], new["t"][-2, ::-1])
    assert_array_equal(new["u"][-1], -new["u"][-2, ::-1])


@pytest.mark.parametrize("variables", [None, "T", "QVAPOR"])
def test_wrf_restarts_from_a_moist_theta_that_fits_the_analysis(tmp_path, variables):
    paths = write(tmp_path, files.wrf_input)
    with xda.open_ensemble(paths) as prior:
        _, old, new = round_trip(prior, at("T", 25, height=2400), paths, variables=variables)
    assert (new["THM"] != old["THM"]).all()
    assert_allclose(new["THM"], (new["T"] + 300) * (1 + 461.6 / 287 * new["QVAPOR"]) - 300)


def plain(folder, kind="f4", holed=None, group=None, **options):
    for number, offset in enumerate(OFFSETS):
        with netCDF4.Dataset(folder / f"mem{number}.nc", "w") as root:
            file = root.createGroup(group) if group else root
            for name, values in (("lat", J[:, 0]), ("lon", I[0])):
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,))[:] = values
            temp = file.createVariable("sst", kind, ("lat", "lon"), **options)
            if "i" in kind:
                temp.scale_factor = 0.001
            temp[1 if number in (holed or ()) else 0 :] = 10 + offset
    return folder / "mem*.nc"


@pytest.mark.parametrize("kind", [">f4", ">f8", ">i2"])
def test_big_endian_members_are_written_rightly(tmp_path, kind):
    command(plain(tmp_path, kind, endian="big"), *flags(tmp_path, "sst", 11))
    spread = OFFSETS.var(ddof=1)
    with xda.open_ensemble(tmp_path / "post/*") as post:
        assert_allclose(post["sst"].mean("member"), 10 + spread / (spread + 0.01), atol=1e-3)


@pytest.mark.parametrize("kind", ["f4", "f8", "i2"])
def test_cells_that_were_never_written_are_no_data(tmp_path, kind):
    with (
        xda.open_ensemble(plain(tmp_path, kind, holed=[1])) as prior,
        pytest.raises(ValueError, match=r"NaN .* in members 1\."),
    ):
        prior.enkf.analyze(at("sst", 11)).compute()
    command(plain(tmp_path, kind, holed=[0, 1, 2]), *flags(tmp_path, "sst", 11))
    new = raw(tmp_path / "post/mem0.nc")["sst"]
    assert (new[0] == np.array(netCDF4.default_fillvals[kind], kind)).all()
    assert_allclose(new[1:] * new.attrs.get("scale_factor", 1), 10.8, atol=0.1)


def test_a_state_in_a_group_must_be_named_and_goes_back_there(tmp_path):
    given = plain(tmp_path, group="core"), *flags(tmp_path, "sst", 11)
    assert "groups 'core'. Name one with --group" in command(*given, succeeds=False)
    assert "no group 'cor'" in command(*given, "--group", "cor", succeeds=False)
    command(*given, "--group", "core")
    assert_allclose(raw(tmp_path / "post/mem0.nc", "core")["sst"], 10.8, atol=0.1)


def test_the_mask_may_come_straight_from_a_mesh_file(tmp_path):
    files.nemo_mesh().to_netcdf(tmp_path / "mesh_mask.nc")

    def output(offset):
        state = files.nemo_restart(offset)[["tn", "nav_lon", "nav_lat"]].rename(nav_lev="deptht")
        return state.assign(ssh=state["tn"].isel(deptht=0, drop=True))

    mask = "--mask", f"{tmp_path}/mesh_mask.nc:tmask"
    printed = command(write(tmp_path, output), *mask, *flags(tmp_path, "tn", 25))
    assert ["tn", "1", "0", "0.5000"] in [line.split()[:4] for line in printed.splitlines()]
    assert "Warning" not in printed


def test_an_ensemble_that_does_not_fit_its_files_is_refused(tmp_path):
    paths = plain(tmp_path)
    with xda.open_ensemble(paths) as prior:
        for wrong, message in [
            (prior.isel(member=[0, 1]), "2 members, but the files are for 3"),
            (prior.isel(lon=slice(1, None)), "has the sizes"),
            (prior.isel(lat=slice(None, None, -1)), "another order"),
            (prior.rename(sst="t"), "no variable 't'"),
            (prior.assign_attrs(xda_model="mine"), "Give that as model="),
        ]:
            with pytest.raises(ValueError, match=message):
                xda.write_members(wrong, paths, tmp_path / "post")
        with pytest.raises(ValueError, match="Inputs are never"):
            xda.write_members(prior, paths, tmp_path, overwrite=True)
    assert not (tmp_path / "post").exists()


def test_grib_is_read_by_the_command(tmp_path):
    import eccodes

    for number, offset in enumerate(OFFSETS):
        with (tmp_path / f"mem{number}.grib").open("wb") as file:
            for name, level in (("t", "isobaricInhPa"), ("u", "isobaricInhPa"), ("t", "hybrid")):
                message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
                keys = {"typeOfLevel": level, "shortName": name, "uvRelativeToGrid": 1}
                eccodes.codes_set_key_vals(message, keys)
                count = eccodes.codes_get(message, "numberOfPoints")
                eccodes.codes_set_values(message, np.full(count, 280 + offset))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    given = tmp_path / "mem*.grib", *flags(tmp_path, "t", 281)
    assert "one netCDF file for each" in command(*given, succeeds=False)
    given = *given[:-1], tmp_path / "post.nc"
    assert "--filter-by-keys typeOfLevel=" in command(*given, succeeds=False)
    command(*given, "--filter-by-keys", "typeOfLevel=isobaricInhPa")
    post = xr.load_dataset(tmp_path / "post.nc", decode_timedelta=True)
    assert_allclose(post["t"].mean(), 280.875, atol=1e-3)
    assert post["u"].attrs["standard_name"] == "x_wind"
    assert not list(tmp_path.glob("*.idx"))
