"""The package in `lake_plugin` adds a reader, a profile, a method and a state format.

It is found by its entry points alone, in a new process, as an installed package is.
"""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda

PACKAGE = Path(__file__).with_name("lake_plugin")
DEPTHS = [0.0, 2, 5, 10]
TEMP = np.random.default_rng(0).normal(12, 1, (5, 4))
MODEL = """
import json
state = json.load(open("in.lake"))
state.update(wtemp=[0.9 * t + 1 for t in state["wtemp"]], step=state["step"] + 1)
json.dump(state, open("out.lake", "w"))
"""


@pytest.fixture
def python(tmp_path):
    project = tomllib.loads((PACKAGE / "pyproject.toml").read_text())["project"]
    (info := tmp_path / "site/xda_lake-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: xda-lake\nVersion: 1.0\n")
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *map(" = ".join, points.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    for number, temp in enumerate(TEMP):
        state = {"z": DEPTHS, "wtemp": temp.tolist(), "step": 7}
        (tmp_path / f"mem{number}.lake").write_text(json.dumps(state))
    (tmp_path / "a.chain").write_text("2m=14.1\n7.5m=11\n")
    paths = os.pathsep.join(map(str, [info.parent, PACKAGE, Path(xda.__file__).parents[1]]))

    def run(*words):
        command, env = [sys.executable, "-B", *words], os.environ | {"PYTHONPATH": paths}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run


def damped(temp, share):
    prior = xr.DataArray(temp, {"depth": DEPTHS}, ("member", "depth"), "wtemp")
    obs = xda.observations("wtemp", [14.1, 11], error_std=0.2, depth=[2, 7.5])
    return share * prior.enkf.analyze(obs).values + (1 - share) * temp


def assert_written(paths, expected, step):
    states = [json.loads(path.read_text()) for path in sorted(paths)]
    np.testing.assert_allclose([state["wtemp"] for state in states], expected, rtol=1e-10)
    assert {state["step"] for state in states} == {step}


def test_the_manual_shows_the_whole_package():
    page = (PACKAGE.parents[1] / "docs/plugins.md").read_text()
    assert (PACKAGE / "pyproject.toml").read_text() in page
    assert (PACKAGE / "xda_lake.py").read_text() in page


def test_python_uses_all_four(python, tmp_path):
    python(
        "-c",
        "import xda\n"
        "prior = xda.open_ensemble('mem*.lake')\n"
        "assert prior['wtemp'].units == 'degC'\n"
        "obs = xda.read_observations('a.chain', error_std=0.2)\n"
        "xda.write_members(prior.enkf.analyze(obs, method='damped'), 'mem*.lake', 'post')",
    )
    assert_written(tmp_path.glob("post/*"), damped(TEMP, 0.5), 7)


def test_the_command_uses_all_four(python, tmp_path):
    given = "analyze mem*.lake --obs a.chain --error-std 0.2 -o post"
    python("-m", "xda", *given.split(), "--method", "damped", "--method-option", "share=0.3")
    assert_written(tmp_path.glob("post/*"), damped(TEMP, 0.3), 7)


def test_a_run_uses_all_four(python, tmp_path):
    for number, path in enumerate(sorted(tmp_path.glob("mem*.lake"))):
        (folder := tmp_path / f"members/{number}").mkdir(parents=True)
        path.rename(folder / "in.lake")
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "run.toml").write_text(f"""
        start = 2020-01-01
        times = [2020-01-02]
        [model]
        members = "members/*"
        command = [{sys.executable!r}, "{{here}}/model.py"]
        restarts = {{ "in.lake" = "out.lake" }}
        [[observations]]
        files = "a.chain"
        error_std = 0.2
        column = {{ time = "2020-01-02" }}
        [analysis]
        method = "damped"
    """)
    python("-m", "xda", "cycle", "run.toml")
    assert_written(tmp_path.glob("members/*/in.lake"), damped(0.9 * TEMP + 1, 0.5), 8)
