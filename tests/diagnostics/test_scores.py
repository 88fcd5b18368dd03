import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.cases import ensemble, ocean

RUN = ensemble(time=np.cumsum(np.full(6, 0.1)), x=np.arange(4)).assign_attrs(units="m")
TRUTH = ensemble(1, 5, time=np.arange(9) / 10, x=np.arange(4))[0]
ERROR = RUN.values.mean(axis=0) - TRUTH.values[1:7]


def test_rmse_is_the_error_of_the_mean_at_times_that_match_within_round_off():
    assert_allclose(RUN.da.rmse(TRUTH), np.sqrt((ERROR**2).mean()))
    assert_allclose(RUN.da.rmse(TRUTH[:, ::-1].T, dim="x"), np.sqrt((ERROR**2).mean(axis=1)))
    assert_allclose(RUN.isel(time=2).da.rmse(TRUTH, dim=[]), abs(ERROR[2]))
    assert_allclose(RUN.mean("member").da.rmse(TRUTH.to_dataset()), RUN.da.rmse(TRUTH))
    assert RUN.da.rmse(TRUTH).attrs == {"units": "m"}
    assert RUN.da.rmse(TRUTH, "x")["time"].equals(RUN["time"])


def test_spread_is_the_root_of_the_mean_variance():
    assert_allclose(RUN.da.spread("time"), np.sqrt(RUN.values.var(axis=0, ddof=1).mean(axis=0)))


def test_weights_and_land():
    state = ocean()
    weights = np.cos(np.radians(state["lat"]))
    spread = state.da.spread(weights=weights)
    variance = np.ma.masked_invalid(state["ssh"].values.var(axis=0, ddof=1))
    assert_allclose(
        spread["ssh"] ** 2, np.ma.average(variance, weights=np.outer(weights, [1] * 10))
    )
    assert_allclose(spread["drag"], state["drag"].std(ddof=1))
    assert list(spread) == ["temp", "salt", "ssh", "drag"]
    assert state["ssh"].da.spread(dim=[]).isnull().sum() == 4


def test_the_truth_is_converted_to_the_same_units():
    assert_allclose(RUN.da.rmse((TRUTH * 100).assign_attrs(units="cm")), RUN.da.rmse(TRUTH))


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda: RUN.da.rmse(TRUTH[:5]), "lacks 2 of the data's 6 times"),
        (lambda: RUN.da.rmse(TRUTH[:, 1:]), "lacks 1 of the 4 labels along 'x'"),
        (lambda: RUN.da.rmse(TRUTH.rename(x="site")), "Rename the dimensions"),
        (lambda: RUN.da.rmse(RUN), "single state"),
        (lambda: RUN.da.rmse(TRUTH.assign_attrs(units="K")), "'K'.*'m'"),
        (lambda: RUN.da.rmse(xr.Dataset({"other": TRUTH})), "nothing to score"),
        (lambda: RUN.da.spread("y"), "dim names 'y'"),
        (lambda: TRUTH.da.spread(), "no ensemble dimension"),
        (lambda: RUN.where(RUN < 12).da.rmse(TRUTH), "only some members"),
    ],
)
def test_a_score_drops_nothing_silently(score, message):
    with pytest.raises(ValueError, match=message):
        score()


def test_spread_is_compared_with_error_only_where_there_is_a_truth():
    from matplotlib.figure import Figure

    values = np.outer([-1.0, 0, 1], [2, 2, 10, 10])
    ensemble = xr.DataArray(values, dims=("member", "x"), name="sst").expand_dims(time=[0.0, 1])
    truth = xr.DataArray([1.0, -1, np.nan, np.nan], dims="x", name="sst")
    assert ensemble.da.spread_error_ratio(truth) == 2
    assert ensemble.da.summary(truth).loc[["spread", "spread / rmse"], "sst"].tolist() == [2, 2]
    lines = ensemble.da.plot.errors(truth, ax=Figure().subplots()).lines
    assert [line.get_ydata()[0] for line in lines] == [1, 2]
