"""Every route gives the analysis in memory: from Python, from the command and in a run."""

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from tests import routes
from tests.cases import ensemble, plane, scattered
from tests.runs import assert_same_run
from xda.cli import main
from xda.execution import analyze, route, write
from xda.execution.route import Way, choose_route

GRID = {"y": np.arange(16.0), "x": np.arange(12.0)}
PRIOR = xr.Dataset(
    {"temp": ensemble(6, **GRID), "salt": ensemble(6, 1, layer=[0, 1], **GRID)}
).assign(drag=ensemble(6, 2))
OBS = scattered(PRIOR["temp"], 150)
KEYWORDS = {"localization": 4, "inflation": 1.1, "method": "stochastic", "rng": 0}
EXPECTED = PRIOR.enkf.analyze(OBS, **KEYWORDS)
#: Of this size of block, the ensemble takes several, and so do the predictions.
SMALL = {"array.chunk-size": "8KiB"}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(6):
        PRIOR.isel(member=number).to_netcdf(f"mem{number}.nc")
    OBS.to_dataframe().to_csv("obs.csv", index=False)


@pytest.fixture
def taken(monkeypatch):
    """The ways that were chosen for reading and for writing, in turn."""
    ways = []

    def noting(choose):
        def noted(*arguments):
            ways.append((chosen := choose(*arguments)).way)
            return chosen

        return noted

    monkeypatch.setattr(analyze, "choose_route", noting(route.choose_route))
    monkeypatch.setattr(write, "choose_writing", noting(route.choose_writing))
    return ways


def from_python():
    with xda.open_ensemble("mem*.nc") as prior:
        xda.write_members(prior.enkf.analyze(OBS, **KEYWORDS), "mem*.nc", "post")


def from_the_command():
    flags = [word for name, value in KEYWORDS.items() for word in (f"--{name}", str(value))]
    words = ["analyze", "mem*.nc", "--obs", "obs.csv", "-o", "post", *flags]
    assert CliRunner().invoke(main, words, catch_exceptions=False).exit_code == 0


def assert_analysed(found):
    for name in PRIOR.data_vars:
        np.testing.assert_allclose(found[name], EXPECTED[name], rtol=0, atol=1e-10)


@pytest.mark.parametrize("front_end", [from_python, from_the_command])
@pytest.mark.parametrize("way", routes.WAYS)
def test_python_and_the_command_take_the_same_route_to_the_same_files(
    files, taken, monkeypatch, way, front_end
):
    routes.take(way, monkeypatch)
    with dask.config.set(SMALL):
        front_end()
        told = CliRunner().invoke(main, ["inspect", "mem*.nc"]).output
    assert Way[way.upper()].value in told
    # The command computes at once, so what it reads whole is in memory from then on.
    assert {Way.WHOLE if one is Way.IN_MEMORY else one for one in taken} == {Way[way.upper()]}
    with xda.open_ensemble("post/*.nc") as found:
        assert_analysed(found)


def still(state, start, stop):
    return state


def run(prior):
    obs = OBS.assign(time=("obs", 1.0 + np.arange(150) // 75))
    return prior.assign_coords(time=0.0).enkf.cycle(still, obs, **KEYWORDS)


@pytest.mark.parametrize("way", routes.WAYS)
def test_a_run_from_files_is_the_run_in_memory(files, monkeypatch, way):
    routes.take(way, monkeypatch)
    with dask.config.set(SMALL), xda.open_ensemble("mem*.nc") as prior:
        assert_same_run(run(prior), run(prior.compute()), 1e-10)


def cuts(size):
    edges = st.sets(st.integers(1, size - 1), max_size=3)
    return edges.map(lambda inner: tuple(np.diff([0, *sorted(inner), size]).tolist()))


@settings(max_examples=8)
@given(st.fixed_dictionaries({dim: cuts(size) for dim, size in PRIOR.sizes.items()}), st.booleans())
def test_random_chunks_change_neither_an_analysis_nor_a_run(chunks, small):
    with dask.config.set(SMALL if small else {}):
        lazy = PRIOR.chunk(chunks)
        assert choose_route(lazy).way is (Way.CHUNKS if small else Way.WHOLE)
        assert_analysed(lazy.enkf.analyze(OBS, **KEYWORDS).compute())
        assert_same_run(run(lazy), run(PRIOR), 1e-10)


@pytest.mark.parametrize(
    "change",
    [
        lambda prior: prior + 1,
        lambda prior: prior.assign(temp=prior["temp"].where(prior["x"] > 3, 10 * prior["drag"])),
        lambda prior: prior.isel(member=slice(None, None, -1)),
        lambda prior: prior.isel(y=slice(None, None, -1)),
    ],
    ids=["sum", "one variable", "members reversed", "rows reversed"],
)
def test_an_ensemble_that_was_changed_after_opening_is_not_read_from_its_files(
    files, monkeypatch, change
):
    routes.take("bands", monkeypatch)
    with dask.config.set(SMALL), xda.open_ensemble("mem*.nc") as prior:
        found, expected = (
            change(one).enkf.analyze(OBS, **KEYWORDS).compute() for one in (prior, prior.compute())
        )
    xr.testing.assert_allclose(found, expected)


def unseeded(block):
    return block + np.random.default_rng().normal(size=block.shape)


@pytest.mark.parametrize("chunks", [{"x": 4}, {"member": 1}], ids=["tiles", "members"])
@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize(
    "noisy",
    [
        lambda prior: prior.copy(data=prior.data.map_blocks(unseeded)),
        lambda prior: xr.apply_ufunc(unseeded, prior, dask="parallelized") * 2 - 10,
        lambda prior: xr.map_blocks(unseeded, prior, template=prior),
    ],
    ids=["dask", "apply_ufunc", "map_blocks"],
)
def test_a_prior_that_differs_each_time_it_is_computed_is_computed_once(noisy, small, chunks):
    prior = noisy(plane(40, 8, 16).chunk(chunks))
    obs = xda.observations("temp", 5.0, error_std=1e-3, x=5.0, y=3.0)
    with dask.config.set(SMALL if small else {}):
        found = prior.enkf.analyze(obs, localization=4).compute()
    np.testing.assert_allclose(found.sel(x=5, y=3), 5, atol=0.01)
