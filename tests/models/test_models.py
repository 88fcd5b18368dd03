import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import xda
from tests.cases import ocean
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run
from xda.models import External, Lorenz63, Lorenz96, ModelFailure

EQUATIONS = {
    Lorenz96: lambda _, x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
    Lorenz63: lambda _, s: [
        10 * (s[1] - s[0]),
        s[0] * (28 - s[2]) - s[1],
        s[0] * s[1] - 8 / 3 * s[2],
    ],
}


@pytest.mark.parametrize("kind", EQUATIONS)
def test_the_lorenz_models_converge_to_their_equations_at_fourth_order(kind):
    state = kind().initial_state(rng=0)
    start = state["state"].values
    np.testing.assert_allclose(kind().tendency(state)["state"], EQUATIONS[kind](0, start))
    exact = solve_ivp(EQUATIONS[kind], (0, 0.2), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = [abs(kind(dt=dt)(state, 0, 0.2)["state"] - exact).max() for dt in (0.004, 0.002)]
    assert 13 < errors[0] / errors[1] < 19


def test_members_dimension_order_and_parameters_in_the_state():
    ensemble = Lorenz96(8).initial_state(rng=0).da.perturb(3, 1.0, rng=0)
    ensemble["forcing"] = ("member", [6.0, 7, 8])
    moved = Lorenz96(8)(ensemble.transpose("x", "member").astype("f4"), 1.0, 1.1)
    assert (moved["state"].dims, moved["state"].dtype, moved["time"]) == (
        ("x", "member"),
        "f4",
        1.1,
    )
    for number in range(3):
        alone = Lorenz96(8, 6.0 + number)(ensemble["state"][number], 0, 0.1)
        np.testing.assert_allclose(moved["state"][:, number], alone, rtol=1e-5)
    with pytest.raises(ValueError, match="whole number of the model's steps"):
        Lorenz96(8).run(ensemble, [0, 0.07])


class Still(xda.models.Model):
    dt = 0.5

    def __call__(self, state, start, stop):
        return state


ZEROS = xr.Dataset(
    {"a": (("x", "member"), np.zeros((2, 20_000))), "b": ("member", np.zeros(20_000))}
)
COVARIANCE = np.array([[1.0, 0.5, 0.0], [0.5, 2.0, -1.0], [0.0, -1.0, 4.0]])


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (0.25, 0.25 * np.eye(3)),
        ({"b": 4.0}, np.diag([0, 0, 4.0])),
        (COVARIANCE, COVARIANCE),
        (xda.ModelError(COVARIANCE, every_step=True), 2 * COVARIANCE),
    ],
)
def test_model_error_has_its_covariance(error, expected):
    last = Still().run(ZEROS, [0, 1], model_error=error, rng=0).isel(time=1)
    np.testing.assert_allclose(np.cov(last["a"], last["b"]), expected, atol=0.03 * expected.max())


def test_correlated_model_error_is_stationary_and_forgets_at_its_time_scale():
    path = Still().run(ZEROS, [0, 1, 2, 4], model_error=xda.ModelError(1.0, time_scale=2), rng=0)
    expected = np.exp(-abs(np.subtract.outer([1, 2, 4], [1, 2, 4])) / 2)
    np.testing.assert_allclose(np.cov(path["b"].diff("time")), expected, atol=0.03)


def test_perturb_spares_land_and_is_the_same_lazily_and_for_more_members():
    state = ocean().isel(member=0)
    keywords = {
        "std": {"temp": state["depth"] / 100, "drag": 2.0},
        "mask": state["lon"] < 9,
        "rng": 0,
    }
    ensemble = state.da.perturb(400, **keywords)
    xr.testing.assert_identical(
        state.chunk(lon=3).da.perturb(5, **keywords).compute(), ensemble.isel(member=slice(5))
    )
    spread = ensemble.da.spread([])
    np.testing.assert_allclose(
        spread["temp"][..., 2:-1].mean(["lat", "lon"]), [0.05, 0.5, 2], rtol=0.02
    )
    assert spread["temp"][..., -1].max() < 1e-12 > spread["ssh"].max()
    assert ensemble["temp"][..., :2, :2].isnull().all()
    assert (ensemble["salt"].dtype, ensemble["steps"].dims) == (np.float32, ())
    with pytest.raises(ValueError, match="already has 400"):
        ensemble.da.perturb(3, 1.0)


SCRIPT = """
import sys, time, netCDF4, shutil
source, target, start, stop, member, word = sys.argv[1:]
shutil.copy(source, target)
if member == "2" and float(stop) > 2:
    print("earlier\\n" * 50 + "CFL violated", file=sys.stderr, flush=True)
    if word == "crash":
        sys.exit(3)
    time.sleep(60 * (word == "hang"))
with netCDF4.Dataset(target, "r+") as file:
    file["temp"][:] += float(open("rate").read()) * (float(stop) - float(start))
    if word == "nan" and member == "2" and float(stop) > 2:
        file["temp"][0] = float("nan")
"""


@pytest.fixture
def external(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rate").write_text("0.5")

    def make(word, **keywords):
        command = [
            sys.executable,
            "-c",
            SCRIPT,
            "{input}",
            "{output}",
            "{start}",
            "{stop}",
            "{member}",
            word,
        ]
        return External(command, files=["rate"], folder="work dir", **keywords)

    return make


def test_an_executable_cycles_like_a_function_and_sees_no_shell(external):
    prior, obs = PRIOR[:3], LINEAR_OBS.isel(obs=range(3))
    expected = prior.enkf.cycle(lambda state, start, stop: state + (stop - start) / 2, obs)
    for state in (prior, prior.chunk(member=2)):
        assert_same_run(state.enkf.cycle(external("; touch {x} $(touch y)"), obs), expected, 1e-12)
    assert sorted(path.name for path in Path().rglob("*")) == ["rate", "work dir"]


@pytest.mark.parametrize(
    ("word", "message"), [("crash", "status 3"), ("nan", "not finite"), ("hang", "timeout of 4")]
)
def test_a_failed_member_is_named_and_earlier_cycles_are_kept(external, word, message):
    with pytest.raises(
        ModelFailure, match=f"(?s)Member 2 .*{message}.* 2.0 to 3.0.*CFL violated"
    ) as caught:
        PRIOR[:3].enkf.cycle(external(word, timeout=4), LINEAR_OBS, store="run.zarr")
    assert str(caught.value).count("earlier") < 25
    assert list(xda.open_run("run.zarr")["analysis"]["time"]) == [1, 2]
    assert [path.name for path in Path("work dir").glob("*/input.nc")] == ["input.nc"]


@pytest.mark.parametrize("kind", ["f4", "f8"])
@pytest.mark.parametrize("fill", ["None", "-999"])
def test_cells_that_a_program_left_unwritten_are_a_failure(tmp_path, kind, fill):
    script = (
        "import netCDF4; file = netCDF4.Dataset('output.nc', 'w'); file.createDimension('x', 4); "
        f"file.createVariable('temp', '{kind}', 'x', fill_value={fill})[:3] = 1; file.close()"
    )
    with pytest.raises(ModelFailure, match="temp"):
        External([sys.executable, "-c", script], folder=tmp_path)(PRIOR[0], 0.0, 1.0)


def test_a_bad_command_is_refused_at_once(tmp_path):
    with pytest.raises(TypeError, match="list"):
        External("cp {input} {output}")
    with pytest.raises(FileNotFoundError, match="no executable"):
        External(["./absent"])
    with pytest.raises(ModelFailure, match=r"wrote no output\.nc"):
        External(["true"], folder=tmp_path)(PRIOR[0], 0.0, 1.0)
