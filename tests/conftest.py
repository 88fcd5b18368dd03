import gc
from fnmatch import fnmatch
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
#: The files that the quick loop leaves out, by their folders. They take long, or need an extra.
SLOW = {
    "": "combinations docs guides plugins tutorials",
    "accounting": "spoiled_observations spoiled_states",
    "analysis": "bounded by_sea impact labels nonlinear plugins radius_steadiness static tuning",
    "archive": "archive archive_commits archive_kills archive_names archive_urls archive_writers",
    "cli": "analyze calibrate check cycle cycle_history demo inspect operational "
    "reconstruct released_cycle",
    "cycling": "failures gradual kalman schemes tuning",
    "diagnostics": "health plots",
    "execution": "clusters lazy regions",
    "experiments": "*",
    "grids": "curvilinear mappings",
    "kernels": "local",
    "mapping": "accuracy fitting",
    "model_files": "one_time restarts",
    "model_files/profiles": "models",
    "models": "*",
    "obs_tools": "validation withheld",
    "observing": "bufr fuzz",
    "reconstructing": "periods proxies",
    "variational": "*",
    "verifying": "verify",
}
_SLOW_PATHS = [
    "xda/*.py",  # the docstrings' examples
    *(
        Path("tests", top, f"test_{name}.py").as_posix()
        for top in SLOW
        for name in SLOW[top].split()
    ),
]


def is_slow(path):
    return any(fnmatch(path.as_posix(), f"{ROOT.as_posix()}/{pattern}") for pattern in _SLOW_PATHS)


def pytest_ignore_collect(collection_path, config):
    """The quick loop does not even import the slow files."""
    return (config.option.markexpr == "not slow" and is_slow(collection_path)) or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_slow(item.path):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Spare the collector the many objects that all tests share."""
    gc.freeze()
    gc.set_threshold(20_000)
