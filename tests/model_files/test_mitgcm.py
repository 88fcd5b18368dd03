"""MITgcm's binary and netCDF pickups, and its grid."""

import sys

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import routes
from tests.model_files import layouts
from tests.model_files.layouts import I, J, K, pickup_fields, write_grid, write_pickups
from xda.cli import main

OBS = {"error_std": 0.05, "lon": 4.5, "lat": 3.5}


def records(folder):
    """A member's pickup, read as the model does: by the place of each tile."""
    if whole := list(folder.glob("pickup.??????????.data")):
        return np.fromfile(whole[0], ">f8").reshape(-1, J, I)
    values = np.empty((5 * K + 3, J, I))
    for y, x, i, j in layouts.boxes(True):
        (path,) = folder.glob(f"pickup.*.{i:03}.{j:03}.data")
        values[:, y, x] = np.fromfile(path, ">f8").reshape(-1, 3, 4)
    return values


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("tiled", [False, True])
def test_a_pickup_has_its_values_at_their_own_places(tmp_path, tiled, kind):
    paths = write_pickups(tmp_path, tiled=tiled, kind=kind)
    prior = xda.open_ensemble(paths, grid=write_grid(tmp_path / "grid", tiled=tiled))
    for name, values in pickup_fields(2).items():
        assert_array_equal(prior[name][2], values.astype(kind))
    assert_array_equal(
        prior["Theta"][2, 1, ::-2, 3], pickup_fields(2)["Theta"].astype(kind)[1, ::-2, 3]
    )
    assert prior["time"] == 1000
    for name, lon, lat in [("Uvel", 5, 4.5), ("Vvel", 5.5, 4), ("Theta", 5.5, 4.5)]:
        obs = xda.observations(name, [0.0], error_std=1, lon=lon, lat=lat, depth=100)
        seen = prior.da.innovations(obs)["innovation"]
        assert_allclose(-seen, prior[name][:, 1, 4, 5].mean(), 1e-5)
    for name, shares in zip(["Theta", "Uvel", "Vvel"], layouts.SHARES.values(), strict=True):
        assert_array_equal(prior[prior[name].attrs["xda_mask"]], shares > 0)


@pytest.mark.parametrize("way", routes.WAYS)
@pytest.mark.parametrize("tiled", [False, True])
def test_copies_have_the_analysis_and_carry_the_tendencies(tmp_path, monkeypatch, tiled, way):
    routes.take(way, monkeypatch)
    paths = write_pickups(tmp_path, tiled=tiled)
    prior = xda.open_ensemble(f"{paths}data", grid=write_grid(tmp_path / "grid") / "*.meta")
    posterior = prior.enkf.analyze(xda.observations("EtaN", [0.3], **OBS), localization=250)
    copies = xda.write_members(posterior, paths, tmp_path / "new")
    old, new = records(tmp_path / "mem1"), records(tmp_path / "new" / "mem1")
    assert_array_equal(new[6:9], posterior["Theta"][1])
    assert (new[6:9] != old[6:9]).any()
    assert_array_equal(new[[12, 13, 14, 16]], old[[12, 13, 14, 16]])
    assert_allclose(new[17] - old[17], new[15] - old[15], atol=1e-15)
    assert not new[old == 0].any()
    for copy in (copy for copy in copies if copy.suffix == ".meta"):
        assert copy.read_bytes() == (tmp_path / copy.parent.name / copy.name).read_bytes()


def test_an_unused_eta_h_stays_zero(tmp_path):
    paths = write_pickups(tmp_path, uses_eta_h=False)
    prior = xda.open_ensemble(paths, grid=write_grid(tmp_path / "grid"))
    xda.write_members(prior.da.perturb(std={"EtaN": 1}, rng=0), paths, tmp_path / "new")
    old, new = records(tmp_path / "mem1"), records(tmp_path / "new" / "mem1")
    assert (new[15] != old[15]).any()
    assert not new[17].any()


@pytest.mark.parametrize(("step", "width"), [(2e4, 2e4), (0.01, 0.01)])
def test_a_cartesian_grid_is_in_metres_however_small(tmp_path, step, width):
    grid = write_grid(tmp_path / "grid", step=step, width=width)
    prior = xda.open_ensemble(write_pickups(tmp_path), grid=grid)
    assert prior["Xg"].attrs["units"] == prior["Y"].attrs["units"] == "m"


def test_a_curvilinear_grid_has_positions_for_each_face(tmp_path):
    grid = write_grid(tmp_path / "grid", bend=lambda x, y: (x + 0.2 * y, y))
    prior = xda.open_ensemble(write_pickups(tmp_path), grid=grid)
    obs = xda.observations("Uvel", [0.0], error_std=1, lon=5.9, lat=4.5, depth=25)
    seen = prior.da.innovations(obs)["innovation"]
    assert_allclose(-seen, prior["Uvel"][:, 0, 4, 5].mean(), atol=1e-4)


def test_without_a_grid_the_levels_are_not_taken_for_metres(tmp_path):
    with pytest.warns(xda.XdaWarning, match="XC.data"):
        prior = xda.open_ensemble(write_pickups(tmp_path))
    assert "Z" not in prior.coords
    assert xda.label(prior, grid=write_grid(tmp_path / "grid"))["Z"][0] == -25


def test_a_grid_of_several_faces_is_refused(tmp_path):
    grid = write_grid(tmp_path / "grid", bend=lambda x, y: (x + 40 * (x >= 4), y + 0.1 * x))
    with pytest.raises(ValueError, match="cubed sphere"):
        xda.open_ensemble(write_pickups(tmp_path), grid=grid)
    with pytest.raises(ValueError, match="cubed sphere"):
        xda.open_ensemble(write_pickups(tmp_path, tiled=True, more=" map2glob = [ 4, 0 ];\n"))


@pytest.mark.parametrize(
    ("suffix", "spoil", "message"),
    [
        ("data", lambda raw: raw[:-8], "cut short: its .meta describes"),
        ("meta", lambda raw: raw.replace(b"float64", b"float32"), "as it would in float64"),
        ("meta", lambda raw: raw[:40], "cut short or damaged"),
        ("meta", lambda raw: raw[:-20], "cut short or damaged"),
        ("meta", lambda raw: b"", "the .meta must be whole"),
        ("meta", lambda raw: raw.replace(b"E+03", b"E+04"), "differ in their time"),
    ],
)
def test_a_damaged_tile_is_refused(tmp_path, suffix, spoil, message):
    paths = write_pickups(tmp_path, tiled=True)
    path = tmp_path / "mem2" / f"pickup.0000000010.002.001.{suffix}"
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        xda.open_ensemble(paths)


def test_a_lacking_tile_is_refused_in_one_member_and_doubted_in_all(tmp_path):
    paths, grid = write_pickups(tmp_path, tiled=True), write_grid(tmp_path / "grid")
    for path in tmp_path.glob("mem1/*.002.002.*"):
        path.unlink()
    with pytest.raises(ValueError, match=r"mem1.* lack tiles"):
        xda.open_ensemble(paths, grid=grid)
    for path in tmp_path.glob("mem*/*.002.002.*"):
        path.unlink()
    with pytest.warns(xda.XdaWarning, match="25% of it is in no tile"):
        assert xda.open_ensemble(paths, grid=grid)["EtaN"][:, 3:, 4:].isnull().all()


def test_tiles_in_folders_of_their_own_are_not_members(tmp_path):
    write_pickups(tmp_path, tiled=True, members=1)
    for path in list(tmp_path.glob("mem0/*")):
        (folder := tmp_path / f"process{path.stem[-8:]}").mkdir(exist_ok=True)
        path.rename(folder / path.name)
    with pytest.raises(ValueError, match="different parts of the domain"):
        xda.open_ensemble(tmp_path / "process*/*")


def test_a_domain_both_whole_and_in_tiles_is_not_two_members(tmp_path):
    write_pickups(tmp_path, tiled=True)
    with pytest.raises(ValueError, match="both whole and in tiles"):
        xda.open_ensemble(write_pickups(tmp_path))


def test_netcdf_tiles_share_their_faces(tmp_path):
    for number in range(4):
        layouts.write_mnc_tiles(layouts.mnc_state(number), tmp_path / f"mem{number}" / "pickup")
    paths, grid = tmp_path / "mem*/*.nc", write_grid(tmp_path / "grid", step=1e3, width=1e3)
    prior = xda.open_ensemble(paths, grid=grid)
    assert_array_equal(prior["U"][3], layouts.mnc_state(3)["U"])
    obs = xda.observations("Eta", [0.3], error_std=0.05, x=2500, y=4500)
    xda.write_members(prior.enkf.analyze(obs, localization=4000), paths, tmp_path / "new")
    west, east = (xr.load_dataset(tmp_path / f"new/mem0/pickup.t00{n}.nc") for n in (3, 4))
    assert_array_equal(west["U"][..., -1], east["U"][..., 0])
    assert_array_equal(west["U"][..., 0], east["U"][..., -1])
    change = west - layouts.mnc_state(0)
    assert change["U"][..., -1].any()
    assert_allclose(change["EtaH"], change["Eta"], atol=1e-15)


@pytest.mark.parametrize("face", ["Xp1", "x_stag", "faces"])
def test_faces_are_localized_as_centres_are_without_a_profile(face):
    states = [layouts.mnc_state(number).isel(T=0, drop=True) for number in range(4)]
    prior = xr.concat(states, "member")[["Eta", "U"]].rename(Xp1=face)
    if face == "faces":
        prior[face].attrs["long_name"] = "X-Coordinate of cell corner"
    obs = xda.observations("Eta", [0.3], error_std=0.05, x=1500, y=4500)
    change = prior.enkf.analyze(obs, localization=2000)["U"] - prior["U"]
    assert change.sel({face: 2000}).any()
    assert not change.sel({face: 6000}).any()


def test_the_commands_take_binary_tiles_and_the_folder_of_their_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(write_grid(tmp_path, tiled=True))
    given = [write_pickups(tmp_path, tiled=True), "--grid", "."]
    (tmp_path / "obs.csv").write_text("lon,lat,field,value,error_std\n4.5,3.5,EtaN,0.3,0.05\n")
    assert "mitgcm" in CliRunner().invoke(main, ["inspect", *given]).output
    given += ["--obs", "obs.csv", "--localization", "250", "-o"]
    for more in (["new"], ["added", "--increments"]):
        result = CliRunner().invoke(main, ["analyze", *given, *more])
        assert result.exit_code == 0, result.output
    old, new, added = (records(tmp_path / folder / "mem0") for folder in (".", "new", "added"))
    assert added.any()
    assert_array_equal(added, new - old)


#: Reads the tiles for one step, warms the sea by one degree, and writes them for a later one.
STAND_IN = """
import sys, pathlib, numpy as np
first, last = (f"{int(step):010}" for step in sys.argv[1:])
for path in pathlib.Path().glob(f"pickup.{first}.*.data"):
    values = np.fromfile(path, ">f8").reshape(18, -1)
    values[6:9] += values[6:9] != 0
    values.tofile(new := pathlib.Path(path.name.replace(first, last)))
    text = path.with_suffix(".meta").read_text()
    times = (f"{100 * int(step):.12E}" for step in (first, last))
    new.with_suffix(".meta").write_text(text.replace(*times))
"""


def test_a_run_cycles_binary_tiles(tmp_path):
    write_pickups(tmp_path, tiled=True, members=2)
    write_grid(tmp_path / "grid", tiled=True)
    before = records(tmp_path / "mem0")
    (tmp_path / "model.py").write_text(STAND_IN)
    rows = [f"{time},0.5,5.5,EtaN,0.3,0.05" for time in (1500, 2000)]
    (tmp_path / "obs.csv").write_text("\n".join(["time,lon,lat,field,value,error_std", *rows]))
    (tmp_path / "run.toml").write_text(f"""
        start = 1000
        stop = 2000
        every = 500
        [model]
        members = "mem*"
        command = [{sys.executable!r}, "{{here}}/model.py", "{{step}}", "{{last_step}}"]
        restarts = {{ "pickup.{{step:010d}}.*" = "pickup.{{last_step:010d}}.*" }}
        grid = "grid"
        dt = 100
        step = 10
        [[observations]]
        files = "obs.csv"
        [analysis]
        localization = 150
    """)
    result = CliRunner().invoke(main, ["cycle", str(tmp_path / "run.toml")])
    assert result.exit_code == 0, result.output
    assert len(list(tmp_path.glob("mem0/pickup.0000000020.*"))) == 8
    after = records(tmp_path / "mem0")
    assert_allclose(after[6:9, 0, 7], before[6:9, 0, 7] + 2)
    assert after[15, 5, 0] != before[15, 5, 0]
