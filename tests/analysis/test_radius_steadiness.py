"""Skipping the implausible candidates saves time, and must not make the radius leap."""

from dataclasses import replace

import numpy as np
import pytest

from xda.analysis.localization.footprints import Footprints
from xda.analysis.tuning.radius import IN_A_RUN, RadiusSearch
from xda.experiments.self_tuning import lorenz
from xda.grids.horizontal.metric import Metric
from xda.kernels.ensemble.transforms import Whitened

PLACES = 40
POINTS = np.arange(PLACES)[:, None] * np.array([1.0, 0, 0])
SEARCH = replace(RadiusSearch.on(1.0, POINTS), linked=True)
NUMBERS = np.arange(len(SEARCH.candidates))


def bowl(best):
    """A cycle's −2 ln likelihood for each candidate, as shallow as the mean on Lorenz-96."""
    return 0.025 * (NUMBERS - best) ** 2


@pytest.fixture
def radii(monkeypatch):
    """The radius after each cycle, where the candidates' −2 ln likelihoods are prescribed."""
    nowhere = np.full(PLACES, np.nan)
    footprints = Footprints(Metric(()), None, None, None, POINTS, nowhere != 0, *[nowhere] * 3)
    whitened = Whitened(np.zeros((PLACES, 2)), np.zeros(PLACES), np.empty((PLACES, 0)))

    def follow(cycles):
        def analyse_at(targets, whitened, footprints, apart):
            deviance = cycles[len(found)][SEARCH.candidates.searchsorted(footprints.radius[0])]
            return np.full((PLACES, 2), np.sqrt(1 + deviance / PLACES))

        monkeypatch.setattr("xda.analysis.tuning.radius.analyse_at", analyse_at)
        pooled, found = SEARCH.no_evidence(), []
        while len(found) < len(cycles):
            pooled, _ = SEARCH.learn(pooled, len(found), whitened, footprints)
            found.append(SEARCH.choose(pooled, len(POINTS)))
        return np.array(found) / IN_A_RUN

    return follow


@pytest.mark.parametrize("lucky", [12, 0], ids=["up", "down"])
def test_a_few_lucky_cycles_do_not_outweigh_hundreds(radii, monkeypatch, lucky):
    # The bowl is deep enough for most cycles to skip the far candidates.
    cycles = [8 * bowl(6)] * 400 + [8 * bowl(lucky)] * 25
    found = radii(cycles)
    monkeypatch.setattr(RadiusSearch, "_plausible", lambda *_: (0, NUMBERS[-1]))
    none_skipped = radii(cycles)
    np.testing.assert_allclose(np.log2(found / none_skipped), 0, atol=0.5)


@pytest.mark.parametrize(("before", "after"), [(3, 9), (9, 3)])
def test_a_lasting_change_is_followed(radii, before, after):
    found = radii([bowl(before)] * 100 + [bowl(after)] * 300)
    expected = SEARCH.candidates[[before, after]]
    np.testing.assert_allclose(np.log2(found[[99, -1]] / expected), 0, atol=0.5)


def test_a_first_search_is_charged_nothing(radii):
    likelihood = np.exp(-bowl(6) / 2)
    expected = np.exp(np.average(np.log(SEARCH.candidates), weights=likelihood))
    np.testing.assert_allclose(radii([bowl(6)]), expected)


def test_the_radius_of_a_settled_run_is_steady():
    case = lorenz.CASES["wrong forcing"]
    run, _ = lorenz.twin(case, 0, 300, localization="auto", inflation="auto")
    late = run["tuning"]["localization_radius"][200:]
    assert late.max() / late.min() < 2
