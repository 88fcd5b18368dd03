"""Veros, as an object and through its own restart files."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xda
from xda.cli import main

VEROS = str(Path(sys.executable).with_name("veros"))
SETUP = """
from veros import veros_routine
from veros.setups import acc


class Channel(acc.ACCSetup):
    @veros_routine
    def set_diagnostics(self, state):
        state.diagnostics["snapshot"].output_frequency = 86400
"""
RUN = f"""
start = 2020-01-01
stop = 2020-01-03
every = "1D"
[model]
members = "members/*"
command = \"""{VEROS} run {{here}}/channel.py -s runlen {{seconds}}
    -s restart_input_filename in.h5 -s restart_output_filename out.h5\"""
restarts = {{ "in.h5" = "out.h5" }}
grid = "acc.snapshot.nc"
output = "acc.*.nc"
[[observations]]
files = "sst.csv"
field = "temp"
[analysis]
localization = 1500
"""


@pytest.fixture(scope="module")
def spun_up(tmp_path_factory):
    """A folder with the restart and the snapshot of one day, the model, and its own state then."""
    folder = tmp_path_factory.mktemp("veros")
    (folder / "channel.py").write_text(SETUP)
    settings = ["-s", "runlen", "86400", "-s", "restart_output_filename", "day1.h5"]
    subprocess.run(
        [VEROS, "run", "channel.py", *settings], cwd=folder, check=True, capture_output=True
    )
    model = xda.models.Veros(folder / "channel.py")
    return folder, model, model(model(model.initial_state(), 0, 0.5), 0.5, 1)


def test_the_object_gives_the_bits_and_the_labels_of_the_program_s_restart(spun_up):
    folder, _, state = spun_up
    with xda.open_ensemble(folder / "day1.h5", grid=folder / "acc.snapshot.nc") as restart:
        for name in ("temp", "salt", "u", "v"):
            theirs = restart[name].squeeze().transpose(*state[name].dims).compute()
            xr.testing.assert_equal(theirs.drop_vars("time"), state[name].drop_vars("time"))
            assert theirs.attrs == state[name].attrs
    places = {"lon": [58, 0, 30, 30], "lat": [-30, 0, 0, 0], "depth": [0, 0, 500, 5000]}
    seen = state.da.innovations(xda.observations("temp", 1.0, error_std=1e3, **places))
    assert seen["status"].values.tolist() == ["used", "land", "used", "below_bottom"]
    seam = state["temp"].isel(zt=-1, xt=[0, -1]).sel(yt=[-31, -29]).mean()
    np.testing.assert_allclose(seen["predicted"][0], seam)


def test_a_restart_without_its_grid_is_doubted(spun_up):
    with pytest.warns(xda.XdaWarning, match="snapshot"):
        xda.open_ensemble(spun_up[0] / "day1.h5").close()


def test_cycling_its_restart_files_is_cycling_the_object(spun_up, tmp_path):
    folder, model, state = spun_up
    for name in ("channel.py", "acc.snapshot.nc"):
        shutil.copy(folder / name, tmp_path)
    for number in range(3):
        (tmp_path / f"same/{number}").mkdir(parents=True)
        shutil.copy(folder / "day1.h5", tmp_path / f"same/{number}/in.h5")
    ensemble = state.da.perturb(members=3, std={"temp": 0.3}, length_scale=1000, rng=0)
    xda.write_members(ensemble[["temp"]], tmp_path / "same/*/in.h5", tmp_path / "members")
    with h5py.File(tmp_path / "members/0/in.h5") as new, h5py.File(folder / "day1.h5") as old:
        changed = [n for n in old["core"] if not np.array_equal(old["core"][n], new["core"][n])]
        assert changed == ["temp"]
        np.testing.assert_array_equal(new["core/temp"][:2], new["core/temp"][-4:-2])

    rows = ["2020-01-02,58,-30,0,13.5,0.2", "2020-01-03,30,10,100,14.5,0.2"]
    (tmp_path / "sst.csv").write_text("\n".join(["time,lon,lat,depth,value,error_std", *rows]))
    (tmp_path / "run.toml").write_text(RUN)
    result = CliRunner().invoke(main, ["cycle", str(tmp_path / "run.toml")], catch_exceptions=False)
    assert (result.exit_code, result.stderr) == (0, "")
    obs = xda.read_observations(tmp_path / "sst.csv", field="temp")
    start = ensemble.assign_coords(time=np.datetime64("2020-01-01"))
    expected = start.enkf.cycle(model, obs, localization=1500)["analysis"]["temp"]
    found = xda.open_run(tmp_path / "run.zarr")["analysis"]["temp"]
    np.testing.assert_allclose(found.transpose(*expected.dims), expected, 0, 1e-9)


def test_in_a_twin_the_error_falls_at_the_surface_and_below_and_a_run_resumes(spun_up, tmp_path):
    _, model, state = spun_up
    scales = {"length_scale": 1500, "vertical_scale": 600}
    everyone = state.da.perturb(members=9, std={"temp": 0.5}, rng=1, **scales)
    truth, ensemble = (
        model.run(everyone.isel(member=0), [1, 1.5, 2]),
        everyone.isel(member=slice(1, None)),
    )
    obs = truth["temp"][1:, -1, ::3, ::3].da.observe(error_std=0.1, rng=2)
    keywords = {"localization": xda.Localization(1500, vertical=1000), "rng": 0}
    run = ensemble.enkf.cycle(model, obs, **keywords)
    ends = run["analysis"]["temp"].isel(time=-1), model(ensemble, 1, 2)["temp"]
    error, free = (end.da.rmse(truth["temp"][-1], dim=["xt", "yt"]) for end in ends)
    assert ((error / free).sel(zt=[-14, -106, -258]) < [0.3, 0.5, 1]).all()

    assert "restart" not in run["analysis"]
    store = {"store": tmp_path / "run.zarr", "resume": True}
    half = ensemble.enkf.cycle(model, obs.where(obs["time"] < 2, drop=True), **keywords, **store)
    onward = model(half["checkpoint"].to_dataset(), 1.5, 2)
    np.testing.assert_array_equal(onward["temp"], run["forecast"]["temp"][-1])
    resumed = ensemble.enkf.cycle(model, obs, **keywords, **store)
    np.testing.assert_array_equal(resumed["analysis"]["u"], run["analysis"]["u"])


def test_what_is_not_its_own_is_refused(spun_up):
    _, model, state = spun_up
    with pytest.raises(ValueError, match="Did you mean 'acc'"):
        xda.models.Veros("ACCC")
    with pytest.raises(ValueError, match=r"run\['checkpoint'\]"):
        model(state.drop_vars("restart"), 1, 2)
    with pytest.raises(ValueError, match="cannot be averaged"):
        model(state.expand_dims(member=2).mean("member"), 1, 2)
    with pytest.raises(ValueError, match="whole number of the model's steps"):
        model(state, 1, 1.2)
