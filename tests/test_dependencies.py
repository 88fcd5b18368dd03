"""What xda takes from other packages: each is declared, and each internal is used in one file.

After an upgrade of dask, distributed or xarray, a failure here names the file to mend.
"""

import ast
import importlib.metadata
import pkgutil
import re
import sys
import tomllib
from pathlib import Path

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

ROOT = Path(__file__).parents[1]
#: Names that their packages document for users, beyond those at the top of a package.
PUBLIC = {
    "dask.array",
    "dask.array.core.normalize_chunks",
    "dask.config",
    "dask.delayed.Delayed",
    "dask.typing.Key",
    "dask.utils.parse_bytes",
    "dask.utils.parse_timedelta",
    "xarray.backends.list_engines",
    "xarray.coders.CFDatetimeCoder",
}
#: The internals that are imported, by the one file that may.
IMPORTED = {
    "files/tiles.py": {"xarray.backends.BackendArray", "xarray.core.indexing"},
    "spill/graph.py": {
        "dask._task_spec.GraphNode",
        "dask._task_spec.convert_legacy_graph",
        "dask.base",
        "dask.base.get_scheduler",
        "dask.highlevelgraph.HighLevelGraph",
        "dask.local",
        "dask.local.get_sync",
        "dask.task_spec.Alias",
        "dask.task_spec.DataNode",
        "dask.task_spec.List",
        "dask.task_spec.Task",
        "dask.task_spec.TaskRef",
        "dask.threaded",
        "dask.threaded.get",
    },
    "spill/writer.py": {"dask.callbacks.Callback"},
    "spill/cluster.py": {"distributed.protocol.to_serialize"},
    "netcdf.py": {
        "xarray.backends.CachingFileManager",
        "xarray.backends.NetCDF4DataStore",
        "xarray.backends.StoreBackendEntrypoint",
        "xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK",
    },
}
#: The internals that are reached through objects or by name, with the one file that may.
WORDS = {
    r"(?<!self)\._data\b": "grids/variables.py",
    r"fastpath=": "grids/variables.py",
    r"(?<!self\.)\b_meta\b": "grids/units.py",
    r"thread_state": "threads.py",
    r'state\["cache"\]': "spill/writer.py",
    r"self\._scheduler\.|self\._worker\.": "spill/cluster.py",
}
#: What `spill/cluster.py` uses of a running scheduler, a task's record there, and a worker.
SCHEDULER = {"client_desires_keys", "client_releases_keys", "clients", "handlers", "tasks"}
SCHEDULER |= {"stimulus_queue_slots_maybe_opened", "transitions", "worker_send", "workers"}
TASK = {"dependencies", "dependents", "key", "state", "who_wants"}
WORKER = {"address", "extensions", "get_current_task", "handlers", "local_directory", "log_event"}
WORKER |= {"loop", "rpc", "scheduler", "security", "stream_handlers"}
SOURCES = {
    path.relative_to(ROOT / "xda").as_posix(): path.read_text() for path in ROOT.glob("xda/**/*.py")
}
needs_sources = pytest.mark.skipif(not SOURCES, reason="The tests are not beside the source.")


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def internals(source):
    """The names that a file takes from submodules of the three packages, less the public ones."""
    short = {"xr": "xarray", "da": "dask.array"}
    dotted = re.findall(r"(?<![\w.`\"])(xr|da|dask)\.([a-z_]\w*\.\w+)", source)
    names = {f"{short.get(top, top)}.{rest}" for top, rest in dotted if "config." not in rest}
    names = {name for name in names if is_in_a_module(name)}
    names |= {name for name in imported(source) if re.match(r"(dask|distributed|xarray)\.", name)}
    return {name for name in names - PUBLIC if name.rpartition(".")[0] != "dask.array"}


def is_in_a_module(name):
    try:
        return isinstance(pkgutil.resolve_name(name.rpartition(".")[0]), type(sys))
    except (ImportError, AttributeError):
        return False


@needs_sources
def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = sum(project["optional-dependencies"].values(), project["dependencies"])
    declared = {re.match(r"[\w-]+", line)[0].lower().replace("-", "_") for line in lines}
    others = [path.read_text() for top in ("tests", "docs") for path in ROOT.glob(f"{top}/**/*.py")]
    used = {
        name.partition(".")[0] for one in [*SOURCES.values(), *others] for name in imported(one)
    }
    used -= {*sys.stdlib_module_names, "xda", "tests", "docs", "ci"}
    assert {{"PIL": "pillow"}.get(name, name.lower()) for name in used} - declared == set()


@needs_sources
def test_what_is_imported_at_once_is_no_extra():
    required = importlib.metadata.requires("xarray-da")
    extras = {re.match(r"\w+", line)[0] for line in required if "extra ==" in line} - {"xarray"}
    pattern = re.compile(rf"^(import|from) ({'|'.join(extras)})\b", re.MULTILINE)
    core = {name: text for name, text in SOURCES.items() if not re.search("plot|experim", name)}
    assert [name for name, source in core.items() if pattern.search(source)] == []


@needs_sources
def test_each_imported_internal_is_named_here_and_used_in_one_file():
    found = {name: used for name, source in SOURCES.items() if (used := internals(source))}
    assert found == IMPORTED


@needs_sources
@pytest.mark.parametrize(("pattern", "file"), WORDS.items())
def test_each_other_internal_is_used_in_one_file(pattern, file):
    assert [name for name, source in SOURCES.items() if re.search(pattern, source)] == [file]


@needs_sources
def test_all_that_is_used_of_a_cluster_is_named_here():
    source = SOURCES["spill/cluster.py"]
    assert (
        set(re.findall(r"(?<!worker\.)(?<![\w.])(?:self\._)?scheduler\.(\w+)", source)) == SCHEDULER
    )
    assert set(re.findall(r"(?<!by_)worker(?:\(\))?\.(\w+)", source)) == WORKER


@pytest.mark.parametrize("name", sorted(PUBLIC.union(*IMPORTED.values())))
def test_the_name_is_still_there(name):
    assert pkgutil.resolve_name(name) is not None


def test_a_variable_still_wraps_its_array_and_takes_one_unconverted():
    days = np.array(["2020-01-01"], "M8[D]")
    assert xr.Variable("time", days, fastpath=True)._data is days
    assert da.ones(3, dtype="f4")._meta.dtype == "f4"


def test_a_local_scheduler_still_shows_callbacks_its_constants():
    from dask.task_spec import DataNode, Task, TaskRef

    def swap(graph, state):
        state["cache"]["constant"] = 2

    graph = {"constant": DataNode("constant", 1), "sum": Task("sum", abs, TaskRef("constant"))}
    with Callback(start_state=swap):
        assert dask.get(graph, "sum") == 2


def test_a_cluster_still_has_what_the_spill_uses():
    def in_a_task():
        return distributed.utils.thread_state.key == distributed.get_worker().get_current_task()

    options = {"processes": False, "n_workers": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        future = client.submit(in_a_task)
        assert future.result()
        scheduler, worker = cluster.scheduler, cluster.workers[0]
        for names, holder in zip(
            (SCHEDULER, TASK, WORKER), (scheduler, scheduler.tasks[future.key], worker), strict=True
        ):
            assert [name for name in names if not hasattr(holder, name)] == []
        assert hasattr(worker.loop, "asyncio_loop")
