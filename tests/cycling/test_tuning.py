import numpy as np
import pytest
from matplotlib.figure import Figure

import xda
from tests.runs import assert_same_run, twin
from xda.diagnostics.report import report
from xda.models import Lorenz96

AUTO = {"localization": "auto", "inflation": "auto"}


def test_it_finds_the_inflation_that_a_wrong_model_needs():
    _, truth, obs, members = twin(400, model=Lorenz96(), interval=0.05)
    run = members.enkf.cycle(Lorenz96(forcing=7), obs, **AUTO)
    late = run["tuning"].to_dataset().isel(time=slice(200, None)).mean()
    assert 1.07 < float(late["inflation_factor"]) < 1.2
    assert 4 < float(late["localization_radius"]) < 20
    table = run.da.summary(truth, burn_in=150)["state"]
    assert table["analysis rmse"] < 0.46
    assert table["innovation χ²"] == pytest.approx(1, abs=0.05)
    for plot in (run.da.plot.radius, run.da.plot.inflation):
        assert len(plot(ax=Figure().subplots()).lines[0].get_ydata()) == 400


def test_the_inflation_relaxes_where_observations_stop():
    _, _, obs, members = twin(260, model=Lorenz96(), interval=0.05)
    obs = obs.isel(obs=(obs["time"] < 8) | (obs["x"] < 20))
    run = members.enkf.cycle(Lorenz96(forcing=7), obs, localization=6, inflation="auto")
    factor = run["tuning"]["inflation_factor"]
    assert float(factor[158, 30]) > 1.06 < float(factor[-1, 10])
    assert float(factor[-1, 30]) < 1.002


@pytest.mark.parametrize(
    "keywords", [{}, {"update": "iau"}, {"smoother": "enks", "lag": 2}], ids=str
)
def test_resuming_is_exact(keywords, tmp_path):
    model, _, obs, members = twin(8, model=Lorenz96(size=12, dt=0.025))
    verb = members.enkf.smooth if "smoother" in keywords else members.enkf.cycle
    keywords = keywords | AUTO | {"times": np.arange(1, 10) / 10}
    whole = verb(model, obs, **keywords)
    assert whole["tuning"].sizes["time"] == 9
    stored = keywords | {"store": tmp_path / "run", "resume": True}
    verb(model, obs.isel(obs=slice(48)), **stored | {"times": keywords["times"][:4]})
    assert_same_run(verb(model, obs, **stored), whole)


def test_chunks_change_nothing_and_the_report_shows_the_choices():
    model, _, obs, members = twin(4)
    run = members.enkf.cycle(model, obs, **AUTO)
    assert_same_run(members.chunk(member=4).enkf.cycle(model, obs, **AUTO), run, 1e-9)
    assert "<h2>Tuning</h2>" in report(run, None, 0, "run")


def test_a_smoother_does_not_inflate_the_past_again():
    _, _, obs, members = twin(3)
    obs = obs.assign(value=obs["value"] + 5)
    run = members.enkf.smooth(lambda state, start, stop: state, obs, inflation="auto")
    assert float(run["tuning"]["inflation_factor"][-1]) > 1.1
    spread = run.da.spread(dim=[])
    assert (spread["smoothed/state"] <= spread["analysis/state"] + 1e-12).all()


def test_it_is_refused_with_no_ensemble_and_doubted_with_few_observations():
    model, _, obs, members = twin(2)
    with pytest.raises(ValueError, match="inflates by a factor"):
        members.isel(member=0).kalman.cycle(model, obs, covariance=1.0, inflation="auto")
    with pytest.warns(xda.XdaWarning, match="too few observations"):
        members.enkf.cycle(model, obs, localization="auto")
