import numpy as np
import pytest

from tests.experiments.helpers import quickly
from xda.experiments.colorado.case import Case


def rmse(case, localization):
    return float(case.reconstruct(localization=localization).da.rmse(case.withheld)["tmax"])


def test_pooled_the_automatic_radius_is_within_two_percent_of_the_best():
    case = Case.draw()
    assert rmse(case, "auto") < 1.02 * min(rmse(case, radius) for radius in (500, 700, 1000))


def test_on_a_sparse_network_it_is_at_most_one_percent_worse_than_none():
    case = Case.draw(stations=10)
    assert rmse(case, "auto") < 1.01 * rmse(case, None)


def test_no_withheld_value_is_assimilated():
    case = Case.draw(months=24)
    given, withheld = (
        set(zip(part["time"].values, part["station"].values, strict=True))
        for part in (case.given, case.withheld)
    )
    assert (len(given), given & withheld) == (24 * 30, set())
    assert case.past["time"].max() < np.datetime64("1981")


def test_every_estimate_halves_the_priors_error_even_in_one_year(tmp_path):
    measured = quickly("colorado", tmp_path)["measured"].filter(like="30 stations")
    prior = measured.pop("30 stations: RMSE, prior")
    assert measured.to_numpy() == pytest.approx(0.35 * prior, rel=0.3)
