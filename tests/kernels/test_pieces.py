import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from xda.kernels import compiling
from xda.kernels.ensemble.rational import inverse_square_root
from xda.kernels.random import Streams


@pytest.mark.parametrize("tolerance", [1e-6, 1e-13])
@pytest.mark.parametrize("largest", [1.0, 3.0, 200.0, 1e5, 1e9])
def test_the_quadrature_reaches_its_tolerance(largest, tolerance):
    rule, values = inverse_square_root(largest, tolerance), np.geomspace(1, largest, 500)
    found = (rule.gains / (values[:, None] + rule.shifts)).sum(axis=1)
    assert_allclose(found, values**-0.5, rtol=tolerance)


def test_keyed_draws_are_normal_and_independent():
    index = np.arange(50_000)
    draws = np.vstack(
        [
            Streams(0).normal("a", range(2), index),
            Streams(0).normal("a", range(1), index + 1),
            Streams(0).normal("b", range(1), index),
            Streams(1).normal("a", range(1), index),
            Streams(0, cycle=1).normal("a", range(1), index),
        ]
    )
    assert stats.kstest(draws[[0, 1, 3, 4, 5]].ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws) - np.eye(6)).max() < 4 / np.sqrt(len(index))


def test_a_draw_depends_only_on_its_member_and_index():
    everything = Streams(7).normal("a", range(5), np.arange(100))
    assert_array_equal(Streams(7).normal("a", range(3), np.array([90, 4])), everything[:3, [90, 4]])


def test_rotations_keep_the_mean_and_prefer_no_direction():
    rotations = np.array([Streams(seed).rotation(5) for seed in range(400)])
    assert_allclose(rotations[0] @ rotations[0].T, np.eye(5), atol=1e-14)
    assert_allclose(rotations[0].sum(axis=0), 1)
    assert_allclose(rotations.mean(axis=0), 1 / 5, atol=0.07)


def test_compiled_code_is_cached_under_the_sources_of_other_folders_too(tmp_path, monkeypatch):
    shutil.copytree(Path(compiling.__file__).parent, tmp_path / "kernels")
    monkeypatch.setattr(compiling, "__file__", str(tmp_path / "kernels" / "compiling.py"))
    monkeypatch.setattr(compiling, "_checksum", compiling._checksum.__wrapped__)
    before = compiling._checksum("xda.kernels.ensemble.local")
    with (tmp_path / "kernels" / "simd" / "lanes.py").open("a") as source:
        source.write("# changed")
    assert compiling._checksum("xda.kernels.ensemble.local") != before
