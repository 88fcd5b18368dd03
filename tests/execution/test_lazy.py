import errno
import os
import subprocess
import sys
import time

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.cases import METHODS, ensemble, ocean, ocean_observations, plane, scattered
from xda.analysis.solution import Solution

OCEAN, OBS = ocean(), ocean_observations()
CHUNKINGS = {
    "member": {"member": 1},
    "member and layer": {"member": 1, "depth": 1},
    "member and tile": {"member": 2, "lat": 2, "lon": 3},
    "tile": {"lat": 2, "lon": 3},
    "uneven": {"member": (1, 5), "lat": (1, 4, 2), "lon": (7, 3)},
}


def at_nearest_point(members, obs):
    assert members["temp"].chunks is None
    near = members.sel(lon=obs["lon"], lat=obs["lat"], method="nearest")
    return (near["temp"].isel(depth=0) * near["area"] + near["drag"]) ** 0.5 - 4 + obs["value"]


OPTIONS = [
    *({"method": m, "localization": r} for m in METHODS for r in (None, 500)),
    {"method": xda.ETKF(rotate=True), "localization": 5000},
    {"method": xda.StochasticEnKF(sampled_errors=True), "localization": 500},
    {"localization": xda.Localization({"temp": 450, "ssh": 700}, vertical=100, stride=2)},
    {"localization": xda.Localization(None, vertical=100), "outliers": 50},
    {"inflation": [1.2, xda.RTPS(0.5), xda.AdditiveInflation(0.3)], "localization": 500},
    {"inflation": [xda.RTPP(0.5), xda.AdditiveInflation(0.3)], "variables": ["salt", "drag"]},
    {"bounds": {"temp": (OCEAN["lat"] / 6, 11)}, "mask": OCEAN["lon"] < 9},
    {"error_covariance": np.eye(5) + 0.3},
    {"operator": at_nearest_point, "inflation": 1.3, "localization": 500},
]


def refuse(*_, **__):
    raise AssertionError("the ensemble was computed")


def assert_same(lazy, eager):
    for name in eager.data_vars:
        tolerance = 2e-5 if eager[name].dtype == np.float32 else 1e-11
        assert lazy[name].dtype == eager[name].dtype
        xr.testing.assert_allclose(lazy[name], eager[name], rtol=0, atol=tolerance)
    assert lazy.attrs == eager.attrs


@pytest.fixture
def large(tmp_path):
    """Make the small test ensembles count as large, and give the folder that they spill to."""
    with dask.config.set(
        {"array.chunk-size": "2kiB", "temporary-directory": str(tmp_path / "spill")}
    ):
        yield tmp_path / "spill"


def check_lazy(prior, **keywords):
    with dask.config.set(scheduler=refuse):
        lazy = prior.enkf.analyze(OBS, rng=0, **keywords)
    for variable in lazy.data_vars.values():
        assert all(
            set(sizes[:-1]) <= {sizes[0]} and sizes[-1] <= sizes[0]
            for sizes in variable.chunks or ()
        )
    assert lazy["salt"].chunks is not None
    assert_same(lazy.compute(), OCEAN.enkf.analyze(OBS, rng=0, **keywords))


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@pytest.mark.parametrize("chunks", ["member and layer", "member and tile"])
def test_every_option_equals_the_in_memory_result(chunks, options, large):
    check_lazy(OCEAN.chunk(CHUNKINGS[chunks]), **options)


@pytest.mark.parametrize("size", ["1B", "2kiB", "128MiB"])
@pytest.mark.parametrize("chunks", CHUNKINGS)
def test_every_route_equals_the_in_memory_result(chunks, size):
    with dask.config.set({"array.chunk-size": size}):
        check_lazy(OCEAN.chunk(CHUNKINGS[chunks]), **OPTIONS[-1])
        check_lazy(OCEAN.chunk(CHUNKINGS[chunks]), method="stochastic", localization=500)


@given(st.data())
def test_generated_chunkings_and_dimension_orders(data):
    prior = ensemble(5, time=[0.0, 1], y=np.arange(6.0), x=np.arange(7.0))
    obs = scattered(prior)
    prior = prior.transpose(*data.draw(st.permutations(prior.dims)))
    chunks = {dim: data.draw(st.integers(1, size)) for dim, size in prior.sizes.items()}
    keywords = {"localization": xda.Localization(3, time=2, stride=2), "rng": 1}
    keywords |= {
        "method": data.draw(st.sampled_from(METHODS)),
        "inflation": xda.AdditiveInflation(1),
    }
    with dask.config.set({"array.chunk-size": data.draw(st.sampled_from([500, 1500, 10**6]))}):
        lazy = prior.chunk(chunks).enkf.analyze(obs, **keywords)
    xr.testing.assert_allclose(
        lazy.compute(), prior.enkf.analyze(obs, **keywords), atol=1e-11, rtol=0
    )


def test_only_some_variables_need_be_lazy(large):
    check_lazy(OCEAN.assign(salt=OCEAN["salt"].chunk(member=1)), localization=500)
    check_lazy(OCEAN.assign(salt=OCEAN["salt"].chunk(member=1)), **OPTIONS[-1])


@pytest.mark.parametrize("chunks", ["member", "tile"])
def test_a_lazy_result_can_be_analysed_again_and_computed_twice(chunks, large):
    def twice(prior):
        return prior.enkf.analyze(OBS, localization=500).enkf.analyze(OBS, localization=300)

    lazy = twice((OCEAN.chunk(CHUNKINGS[chunks]) * 2).roll(lon=1) / 2)
    expected = twice((OCEAN * 2).roll(lon=1) / 2)
    assert_same(lazy.compute(), expected)
    assert_same(lazy.isel(lat=[3]).compute(scheduler="synchronous"), expected.isel(lat=[3]))


def test_innovations_and_scores_are_lazy(large):
    prior, truth = OCEAN.chunk(member=1, lon=4), OCEAN.isel(member=0)

    def diagnose(state):
        return state.da.innovations(OBS, outliers=0.5), state.da.rmse(truth), state.da.spread("lon")

    with dask.config.set(scheduler=refuse):
        lazy = diagnose(prior)
    for found, expected in zip(lazy, diagnose(OCEAN), strict=True):
        xr.testing.assert_allclose(found.compute(), expected)


def test_errors_and_warnings_that_need_the_data_come_at_compute_time(large):
    prior = OCEAN.copy(deep=True)
    lazy = prior.chunk(member=1).enkf.analyze(OBS.assign(lon=-7.5, lat=50.5), localization=500)
    with pytest.warns(xda.XdaWarning, match="5 land.*prior comes back") as seen:
        xr.testing.assert_equal(lazy.compute(), prior)
    assert len(seen) == 1
    prior["salt"][4, 0, 5, 5] = np.nan
    lazy = prior.chunk(member=1).enkf.analyze(OBS, localization=500)
    with pytest.raises(ValueError, match=r"'salt'.* in members 4\."):
        lazy.compute()


def counted(prior, chunks, loads, fail=None):
    def load(block, block_id):
        loads.append(block_id)
        if block_id == fail:
            raise OSError("a corrupt chunk")
        return block.copy()

    array = da.from_array(prior.values, chunks)
    return prior.copy(data=array.map_blocks(load, meta=prior.values[:0, :0, :0]))


@pytest.mark.parametrize("chunks", [(1, -1, -1), (4, 8, 8), (-1, 8, 8)], ids=str)
@pytest.mark.parametrize("operator", [None, lambda e, o: e.interp(x=o["x"], y=o["y"])])
def test_the_scheduler_never_holds_much_of_the_ensemble(chunks, operator, tmp_path):
    prior, held = plane(48, 64, 64), []

    def weigh(key, result, graph, state, worker):
        arrays = {id(v): v for v in state["cache"].values() if isinstance(v, np.ndarray)}
        held.append(sum(array.nbytes for array in arrays.values()))

    prior.to_dataset().chunk(dict(zip(prior.dims, chunks, strict=True))).to_zarr(tmp_path / "prior")
    with dask.config.set({"array.chunk-size": "48kiB", "num_workers": 2}), Callback(posttask=weigh):
        lazy = xr.open_zarr(tmp_path / "prior")["temp"].enkf.analyze(
            scattered(prior, 200), localization=5, operator=operator, inflation=1.1
        )
        lazy.to_zarr(tmp_path / "posterior")
    assert 0 < max(held) < prior.nbytes / 3


@pytest.mark.parametrize("workers", [1, 2])
def test_nor_does_it_on_the_way_back_to_member_files(tmp_path, workers):
    prior, held = plane(48, 64, 64), []
    for number, member in enumerate(prior):
        member.to_netcdf(tmp_path / f"mem{number}.nc")

    def weigh(key, result, graph, state, worker):
        arrays = {id(v): v for v in state["cache"].values() if isinstance(v, np.ndarray)}
        held.append(sum(array.nbytes for array in arrays.values()))

    small = {"array.chunk-size": "48kiB", "num_workers": workers, "temporary-directory": tmp_path}
    with dask.config.set(small), xda.open_ensemble(tmp_path / "mem*.nc") as lazy:
        posterior = lazy.enkf.analyze(scattered(prior, 200), localization=5)
        with Callback(posttask=weigh):
            xda.write_members(posterior, tmp_path / "mem*.nc", tmp_path / "post")
    assert 0 < max(held) < prior.nbytes / 3
    assert not list(tmp_path.glob("xda-spill*"))


@pytest.mark.parametrize(("chunks", "blocks"), [((1, -1, -1), 8), ((-1, 4, 4), 16)])
def test_a_users_function_is_called_once_for_each_block(large, chunks, blocks):
    prior, loads = plane(8, 16, 16), []
    obs = xda.observations("temp", 11, error_std=1, x=1.5, y=1.5)
    counted(prior, chunks, loads).enkf.analyze(obs, localization=5).compute()
    assert len(loads) == blocks


@pytest.mark.parametrize("engine", ["zarr", "netcdf4"])
def test_a_file_that_is_read_in_tiles_is_not_spilled(large, tmp_path_factory, engine):
    prior, path = plane(8, 16, 16).to_dataset(), tmp_path_factory.mktemp("stored") / "prior"
    prior.chunk(x=4, y=4).to_zarr(path) if engine == "zarr" else prior.to_netcdf(path)
    obs = xda.observations("temp", 11, error_std=1, x=1.5, y=1.5)
    with xr.open_dataset(path, engine=engine, chunks={"x": 4, "y": 4}) as stored:
        found = stored.enkf.analyze(obs, localization=5).compute()
    assert not large.exists()
    assert_same(found, prior.enkf.analyze(obs, localization=5))


def test_a_tile_gets_only_nearby_observations():
    prior, counts = plane(4, 80, 80), []

    def note(key, result, *_):
        if isinstance(result, Solution):
            counts.append(len(result.whitened.innovation))

    with dask.config.set({"optimization.fuse.active": False}), Callback(posttask=note):
        prior.chunk(x=10, y=10).enkf.analyze(scattered(prior, 3000), localization=2).compute()
    assert len(counts) == 1 + 64
    assert sorted(counts)[-2] < 3000 / 15


def broken(prior):
    prior = prior.copy()
    prior[3, 15, 15] = np.nan
    return prior


def fail_downstream(block):
    raise OSError("the output is full")


def ways_to_end(prior, obs):
    """Computations that spill, with the error that each ends in."""

    def analyze(state):
        return state.enkf.analyze(obs, localization=5).data

    good = analyze(prior.chunk(member=1))
    yield good, None
    yield good[0, :2], None
    yield analyze(broken(prior).chunk(member=1)), "in members 3"
    yield analyze(counted(prior, (1, -1, -1), [], fail=(5, 0, 0))), "corrupt"
    yield good.map_blocks(fail_downstream, meta=prior.values[:0, :0, :0]), "output is full"


def check_cleanup(folder, wait=0, **options):
    prior = plane(8, 16, 16)
    obs, kept = scattered(prior, 3), []
    for array, message in ways_to_end(prior, obs):
        if message is None:
            assert np.isfinite(array.compute(**options)).all()
        else:
            with pytest.raises((OSError, ValueError), match=message) as error:
                array.compute(**options)
            kept.append(error)  # as a notebook keeps the last traceback
        deadline = time.monotonic() + wait
        while any(folder.iterdir()) and time.monotonic() < deadline:
            time.sleep(0.02)
        assert not list(folder.iterdir())


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_spill_files_are_removed_however_a_computation_ends(large, scheduler):
    check_cleanup(large, scheduler=scheduler)


def test_separate_processes_without_a_cluster(large):
    lazy = OCEAN.chunk(member=1).enkf.analyze(OBS, localization=500)
    assert_same(lazy.compute(scheduler="processes"), OCEAN.enkf.analyze(OBS, localization=500))
    assert not list(large.iterdir())


def test_a_full_spill_disk_names_the_setting(large, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("tempfile.mkstemp", full)
    with pytest.raises(OSError, match=r"No space left.*'temporary-directory'"):
        OCEAN.chunk(member=1).enkf.analyze(OBS).compute()
    assert not list(large.iterdir())


def test_the_spill_of_a_killed_process_is_removed_by_the_next(large):
    script = (
        "import os, sys, dask; from tests.cases import *\n"
        "dask.config.set({'array.chunk-size': '2kiB', 'temporary-directory': sys.argv[1]})\n"
        "lazy = ocean().chunk(member=1).enkf.analyze(ocean_observations())['temp'].data\n"
        "lazy.map_blocks(lambda b: os._exit(9), meta=np.empty((0,) * 4)).compute()"
    )
    assert subprocess.run([sys.executable, "-c", script, str(large)]).returncode == 9
    assert list(large.glob("*/*"))
    OCEAN.chunk(member=1).enkf.analyze(OBS).compute()
    assert not list(large.iterdir())


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


@pytest.mark.parametrize("chunks", ["member", "tile"])
def test_on_a_cluster_with_persisted_input(client, large, chunks):
    for options in ({"method": "eakf", "localization": 500}, OPTIONS[-1]):
        check_lazy(OCEAN.chunk(CHUNKINGS[chunks]).persist(), **options)


def test_a_cluster_removes_spill_files_and_forwards_warnings(client, large):
    check_cleanup(large, wait=20)
    with pytest.warns(xda.XdaWarning, match="5 outside"):
        OCEAN.chunk(member=1).enkf.analyze(OBS.assign(lon=99)).compute()


@pytest.mark.parametrize("stage", ["loading", "updating"])
def test_a_killed_worker_changes_nothing(client, large, tmp_path, stage):
    def die_once(block, block_id):
        if block_id in ((5, 0, 0), (0, 2, 1)) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os._exit(9)
        return block

    def deadly(state, now):
        meta = np.empty((0, 0, 0))
        return (
            state.copy(data=state.data.map_blocks(die_once, meta=meta)) if stage == now else state
        )

    prior = plane(8, 16, 16)
    keywords = {"method": "stochastic", "localization": 5, "rng": 0}
    lazy = deadly(prior.chunk(member=1), "loading").enkf.analyze(scattered(prior), **keywords)
    result = deadly(lazy, "updating").compute()
    assert (tmp_path / "killed").exists()
    xr.testing.assert_allclose(result, prior.enkf.analyze(scattered(prior), **keywords), rtol=1e-13)
