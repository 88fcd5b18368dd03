import dask
import numpy as np
import pandas as pd
import pytest
import scores
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests.cases import ocean, plane
from tests.execution.test_lazy import refuse
from tests.runs import twin
from xda.diagnostics.report import _verdicts


@given(
    members=st.integers(2, 9),
    seed=st.integers(0, 99),
    fair=st.booleans(),
    dim=st.sampled_from([None, "x"]),
)
def test_scores_agree_with_the_scores_package(members, seed, fair, dim):
    ensemble, truth = plane(members, seed=seed).round(), plane(1, seed=seed + 1)[0].round()
    weights, over = 1 + ensemble["x"], {"reduce_dims": dim and [dim]}
    expected = scores.probability.crps_for_ensemble(
        ensemble, truth, "member", method="fair" if fair else "ecdf", weights=weights, **over
    )
    np.testing.assert_allclose(
        ensemble.da.crps(truth, dim, weights=weights, fair=fair), expected, atol=1e-12
    )
    mean = ensemble.mean("member")
    np.testing.assert_allclose(
        ensemble.da.bias(truth, dim),
        scores.continuous.additive_bias(mean, truth, **over),
        atol=1e-12,
    )
    np.testing.assert_allclose(
        ensemble.da.rmse(truth, dim), scores.continuous.rmse(mean, truth, **over)
    )
    shares = scores.probability.rank_histogram(ensemble, truth, "member")
    np.testing.assert_allclose(ensemble.da.rank_histogram(truth) / truth.size, shares, atol=1e-12)


def test_a_mean_and_spread_score_like_a_large_gaussian_ensemble():
    prior = xr.DataArray([0.0, 1, 5], {"x": range(3), "time": 0.0}, "x", "t").da.perturb(
        20_000, 2.0, rng=0
    )
    obs = xda.observations("t", 1.0, error_std=3.0, x=0, time=1.0)
    runs = (prior.enkf.cycle(lambda s, *_: s, obs, keep=keep) for keep in ("members", "moments"))
    np.testing.assert_allclose(*(run["analysis"].da.crps(2.0, [])["t"] for run in runs), rtol=0.01)


@pytest.mark.parametrize("block", ["128MiB", "400B"])
def test_statistics_of_members_are_lazy_and_skip_land_but_no_broken_member(block):
    state = ocean(7)[["temp", "salt"]]
    truth = state.isel(member=0) + 0.1
    for name, arguments in (("median", ()), ("crps", (truth,)), ("rank_histogram", (truth,))):
        with dask.config.set({"scheduler": refuse, "array.chunk-size": block}):
            lazy = getattr(state.chunk(member=1).da, name)(*arguments)
        xr.testing.assert_allclose(lazy, getattr(state.da, name)(*arguments))
        with pytest.raises(ValueError, match="only some members"):
            getattr(state.where(state < 12.5).da, name)(*arguments)
    np.testing.assert_array_equal(state.da.median()["salt"], np.median(state["salt"], axis=0))
    assert state.da.rank_histogram(truth)["temp"].sum() == truth["temp"].count()


@pytest.mark.parametrize("localization", [None, 20])
def test_innovations_tell_whether_the_errors_are_right(tmp_path, localization):
    model, truth, obs, ensemble = twin(600, 24, interval=0.05)
    keywords = {"inflation": 1.02, "localization": localization}
    run = ensemble.enkf.cycle(model, obs, store=tmp_path / "run.zarr", **keywords)
    lazy = (
        run.da.chi_squared(),
        run.da.rmse(truth)["analysis"]["state"],
        run.da.desroziers()["spread"],
    )
    assert all(score.chunks is not None for score in lazy)
    table = run.da.summary(truth, burn_in=50)["state"]
    assert table["innovation χ²"] == pytest.approx(1, abs=0.05)
    assert table["error_std by Desroziers"] == pytest.approx(1, abs=0.03)
    assert table["spread by Desroziers"] == pytest.approx(table["forecast spread"], rel=0.1)
    assert table["observations used"] == 550 * 12
    late = run["analysis"].isel(time=slice(50, None))
    assert table["analysis rmse"] == pytest.approx(float(late.da.rmse(truth)["state"]))
    counts = run.da.rank_histogram()["state"].values
    assert abs(counts / counts.mean() - 1).max() < 0.2
    wrong = ensemble.enkf.cycle(model, obs.assign(error_std=2 * obs["error_std"]), **keywords)
    assert wrong.da.chi_squared() < 0.3
    assert wrong.da.desroziers()["estimated_error_std"].item() == pytest.approx(1, abs=0.05)


def test_a_score_at_one_label_uses_the_truth_there():
    ensemble, truth = ocean()["temp"], ocean()["temp"][0] + 1
    at = {"depth": 50}
    assert ensemble.sel(at).da.rmse(truth) == ensemble.sel(at).da.rmse(truth.sel(at))
    with pytest.warns(xda.XdaWarning, match="time 1.0.*truth for 2.0"):
        ensemble.assign_coords(time=1.0).da.rmse(truth.assign_coords(time=2.0))


@pytest.mark.parametrize(
    ("chi_squared", "grade", "words"),
    [
        (0.3, "verdict bad", "too small"),
        (0.6, "verdict fair", "somewhat smaller"),
        (1.1, "verdict", "as large as"),
        (1.8, "verdict fair", "somewhat larger"),
        (2.5, "verdict bad", "too large"),
    ],
)
def test_the_report_calls_a_run_healthy_only_near_a_chi_squared_of_one(chi_squared, grade, words):
    (verdict,) = _verdicts(pd.DataFrame({"temp": [chi_squared]}, ["innovation χ²"]))
    assert f'class="{grade}">The innovations of temp are {words}' in verdict
