import numpy as np
import pytest
import xarray as xr

import xda
from xda.models import SlowFastLorenz96

START = SlowFastLorenz96().initial_state(rng=0)


@pytest.mark.parametrize("coupling", [0.1, 0.5])
def test_energy_is_conserved_without_forcing(coupling):
    model = SlowFastLorenz96(forcing=0, drag=0, coupling=coupling)
    energy = model.energy(model.run(START, np.linspace(0, 1, 11)))
    assert float(abs(energy / energy[0] - 1).max()) < 1e-4


def test_uncoupled_it_is_lorenz96():
    plain = xda.models.Lorenz96(dt=0.0025)(START[["slow"]].rename(slow="state"), 0, 0.25)
    slow = SlowFastLorenz96(coupling=0)(START, 0, 0.25)["slow"]
    np.testing.assert_allclose(slow, plain["state"], atol=5e-3)


def test_a_free_run_keeps_an_imbalance_in_proportion_to_epsilon():
    assert float(SlowFastLorenz96().imbalance(START)) < 1e-12
    large, small = (
        float(model.imbalance(model.run(START, 0.05 * np.arange(201))).mean())
        for model in (SlowFastLorenz96(), SlowFastLorenz96(epsilon=0.00125, dt=0.00125))
    )
    assert 0.1 < large < 0.4
    assert 1.7 < large / small < 2.3


@pytest.mark.parametrize(("damping", "low", "high"), [(0, 0.85, 1.15), (1, 0.2, 0.45)])
def test_only_damping_takes_waves_away(damping, low, high):
    model = SlowFastLorenz96(damping=damping)
    shaken = START.da.perturb(4, {"fast": 1.0}, rng=1)
    waves = model.imbalance(model.run(shaken, 0.0025 * np.arange(1001))) ** 2
    assert low < float(waves[-100:].mean() / waves[:100].mean()) ** 0.5 < high


def test_the_order_of_dimensions_does_not_matter():
    model, members = SlowFastLorenz96(), START.assign(blend=START["slow"]).da.perturb(3, 0.1, rng=0)
    later = model(members, 0, 0.1)
    xr.testing.assert_equal(model(members.transpose(), 0, 0.1), later.transpose())
    xr.testing.assert_allclose(later["blend"], (later["slow"] + later["fast"]) / 2)


def test_an_unstable_step_and_a_foreign_state_are_refused():
    with pytest.raises(ValueError, match=r"stable only below .* 0.00354"):
        SlowFastLorenz96(dt=0.0036)
    with pytest.raises(ValueError, match="initial_state"):
        SlowFastLorenz96()(xda.models.Lorenz96().initial_state(rng=0), 0, 1)
