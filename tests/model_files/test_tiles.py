"""A domain in tiles, as NEMO and FMS write it."""

import pickle
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import xda
from tests import routes
from tests.model_files.layouts import I, J, K, checksum, save, write_fms_tiles, write_nemo_tiles
from xda.cli import main

DIMS = ("time_counter", "nav_lev", "y", "x")
LAT, LON = np.mgrid[:J, :I] + 20.0
#: The north-eastern tile is all land.
WET = np.broadcast_to((LAT < 23) | (LON < 24), (1, K, J, I))
MESH = xr.Dataset(
    {"glamt": (DIMS[2:], LON), "gphit": (DIMS[2:], LAT), "tmask": (DIMS, WET.astype("i1"))}
)


def nemo(number):
    values = np.random.default_rng(number).normal(10, 1, (2, 1, K, J, I)) * WET
    fields = {"tn": (DIMS, values[0]), "tb": (DIMS, values[1]), "kt": 6.0}
    return xr.Dataset(fields, {"nav_lev": [5.0, 20, 50], "time_counter": [6.0]})


def write_nemo(folder, **options):
    for number in range(3):
        write_nemo_tiles(nemo(number), folder / f"mem{number}" / "restart", **options)
    write_nemo_tiles(MESH, folder / "mesh_mask", **options)
    return folder / "mem*/restart_*.nc", folder / "mesh_mask_*.nc"


@pytest.mark.parametrize("way", ["whole", "bands"])
@pytest.mark.parametrize(("halo", "without"), [(0, ()), (1, ()), (0, [3]), (1, [3])])
def test_tiles_are_analysed_as_the_whole_domain_is(tmp_path, monkeypatch, halo, without, way):
    routes.take(way, monkeypatch)
    paths, grid = write_nemo(tmp_path, halo=halo, without=without)
    for number in range(3):
        save(nemo(number), tmp_path / f"whole{number}.nc")
    obs = xda.observations("tn", [12.0], error_std=0.5, lon=23, lat=22, depth=5)
    cases = {"tiles": (paths, grid), "whole": (tmp_path / "whole?.nc", MESH)}
    for name, (files, mesh) in cases.items():
        with xda.open_ensemble(files, grid=mesh) as prior:
            xda.write_members(prior.enkf.analyze(obs, localization=400), files, tmp_path / name)
    whole = xr.load_dataset(tmp_path / "whole" / "whole1.nc")
    write_nemo_tiles(whole, tmp_path / "wanted" / "restart", halo=halo, without=without)
    assert (whole["tb"] != nemo(1)["tb"]).any()
    for path in (tmp_path / "wanted").iterdir():
        written = xr.load_dataset(tmp_path / "tiles" / "mem1" / path.name)
        xr.testing.assert_allclose(written, xr.load_dataset(path), rtol=1e-12)


def test_a_stale_halo_is_neither_read_nor_changed(tmp_path):
    paths, grid = write_nemo(tmp_path, halo=1)
    with netCDF4.Dataset(tmp_path / "mem0/restart_0001.nc", "r+") as file:
        file["tn"][..., 0] = -1
    with xda.open_ensemble(paths, grid=grid) as prior:
        assert_array_equal(pickle.loads(pickle.dumps(prior))["tn"][0], nemo(0)["tn"])
        xda.write_members(prior[["tn"]] + 1, paths, tmp_path / "new")
        xda.write_members(prior[["tn"]] + 1, paths, tmp_path / "added", increments=True)
    assert (xr.load_dataset(tmp_path / "new/mem0/restart_0001.nc")["tn"][..., 0] == -1).all()
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "added/mem0/restart_0001.nc")["tn"], 1)


def test_tiles_that_do_not_belong_together_are_refused(tmp_path):
    paths, _ = write_nemo(tmp_path)
    with netCDF4.Dataset(path := tmp_path / "mem1/restart_0002.nc", "r+") as file:
        file["kt"][...] = 12
    with pytest.raises(ValueError, match="tiles of one domain, but differ in 'kt'"):
        xda.open_ensemble(paths)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="cut short"):
        xda.open_ensemble(paths)
    path.unlink()
    with pytest.raises(ValueError, match=r"3 tiles like .*mem1.*, but the model wrote 4"):
        xda.open_ensemble(paths)


def test_one_tile_of_each_member_opens_as_it_is_with_a_warning(tmp_path):
    write_nemo(tmp_path)
    with pytest.warns(xda.XdaWarning, match="75% of it is in no tile"):
        part = xda.open_ensemble(tmp_path / "mem*/restart_0000.nc", model="none")
    assert part["tn"].shape == (3, 1, K, 3, 4)


def test_joined_files_that_are_numbered_as_tiles_are_members(tmp_path):
    stale = {"size_global": [I, J], "position_first": [1, 1], "position_last": [4, 3]}
    for number in range(3):
        attrs = {f"DOMAIN_{key}": value for key, value in stale.items()}
        save(nemo(number).assign_attrs(attrs), tmp_path / f"restart_{number:04}.nc")
    assert xda.open_ensemble(tmp_path / "*.nc", grid=MESH).sizes["member"] == 3


def test_fms_tiles_share_a_column_and_the_checksum_of_the_domain(tmp_path):
    rng, east = np.random.default_rng(0), {"units": "degrees_east"}
    axes = {"lonh": ("lonh", np.arange(I) + 0.5, east), "lonq": ("lonq", np.arange(I + 1.0), east)}
    for number in range(2):
        for name, dim, file in [("Temp", "lonh", "MOM.res.nc"), ("u", "lonq", "MOM.res_1.nc")]:
            values = rng.normal(size=(J, len(axes[dim][1])))
            data = xr.Dataset({name: (("lath", dim), values)}, axes)
            write_fms_tiles(data, tmp_path / f"mem{number}" / file)
    with xda.open_ensemble(paths := tmp_path / "mem*/MOM.res*", model="none") as prior:
        posterior = (2 * prior).load()
    assert dict(posterior.sizes) == {"member": 2, "lath": J, "lonh": I, "lonq": I + 1}
    xda.write_members(posterior, paths, tmp_path / "new", model="none")
    for number, start in enumerate((0, 4)):
        u = xr.load_dataset(tmp_path / f"new/mem1/MOM.res_1.nc.{number:04}", engine="netcdf4")["u"]
        assert_array_equal(u, posterior["u"][1, :, start : start + 5])
        assert u.attrs["checksum"] == checksum(posterior["u"][1].values)


def test_a_run_cycles_tiles_that_the_model_writes_under_other_names(tmp_path):
    for number in range(2):
        state = nemo(number).drop_vars("time_counter")
        write_nemo_tiles(state, tmp_path / f"mem{number}" / "restart", halo=1, without=[3])
    write_nemo_tiles(MESH, tmp_path / "mesh_mask", halo=1, without=[3])
    copy = "import glob, shutil; [shutil.copy(p, 'GYRE_' + p) for p in glob.glob('restart_*')]"
    (tmp_path / "obs.csv").write_text("time,lon,lat,depth,tn\n1,23,22,5,12\n2,23,22,5,12\n")
    (tmp_path / "run.toml").write_text(f"""
        start = 0
        stop = 2
        every = 1
        [model]
        members = "mem*"
        command = [{sys.executable!r}, "-c", "{copy}"]
        restarts = {{ "restart_*.nc" = "GYRE_restart_*.nc" }}
        grid = "mesh_mask_*.nc"
        [[observations]]
        files = "obs.csv"
        value = "tn"
        error_std = 0.5
        [analysis]
        localization = 400
    """)
    result = CliRunner().invoke(main, ["cycle", str(tmp_path / "run.toml")])
    assert result.exit_code == 0, result.output
    last = xda.open_run(tmp_path / "run.zarr")["analysis"]["tn"].isel(time=-1, member=0).squeeze()
    tile = xr.load_dataset(tmp_path / "mem0/restart_0000.nc")["tn"][0, :, :3, :4]
    np.testing.assert_allclose(tile, last[:, :3, :4], rtol=1e-6)
    assert (tile != nemo(0)["tn"][0, :, :3, :4]).any()
