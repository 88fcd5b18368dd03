"""What a model needs of a state is kept, and innovations that make no sense are told of."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ensemble
from xda.analysis.update.column import Columns
from xda.analysis.update.constraints import ColumnSum

X = np.arange(8.0)


def column(dtype=float, surface=True):
    """Layers that add up to 300 m and, if there is one, the surface's height."""
    h = 100 + 20 * (ensemble(layer=[0, 1, 2], x=X) - 10)
    ssh = (ensemble(seed=1, x=X) - 10 + h[:, 0].drop_vars("layer") / 20 - 5) * surface
    h = h + (300 + ssh - h.sum("layer")) / 3
    state = xr.Dataset({"h": h.assign_attrs(standard_name="cell_thickness", units="m")})
    if surface:
        state["ssh"] = (100 * ssh).assign_attrs(
            standard_name="sea_surface_height_above_geoid", units="cm"
        )
    return state.astype(dtype)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(
    ("surface", "keywords"),
    [
        (True, {"localization": xda.Localization(3, vertical=120)}),
        (True, {"inflation": xda.RTPS(0.9)}),
        (True, {"variables": "h", "localization": 3}),
        (False, {"localization": xda.Localization(3, vertical=120)}),
    ],
    ids=str,
)
def test_layers_stay_positive_and_sum_to_the_column(surface, keywords, dtype, lazy):
    prior = column(dtype, surface)
    obs = xda.observations("h", 20.0, error_std=1.0, x=1.0, layer=0)
    after = (prior.chunk(x=3) if lazy else prior).enkf.analyze(obs, **keywords).compute()
    assert after["h"].min() >= 0
    assert after["h"][:, 0, 1].mean() < 60
    np.testing.assert_allclose(after["h"].sum("layer") - after.get("ssh", 0) / 100, 300, rtol=1e-6)
    if "localization" in keywords:
        xr.testing.assert_equal(after.isel(x=slice(5, None)), prior.isel(x=slice(5, None)))


@pytest.mark.parametrize("update", ["instantaneous", "iau", "mollified"])
@pytest.mark.parametrize("localization", [None, 3])
@pytest.mark.parametrize(("units", "full"), [("1", 1), ("%", 100)])
def test_ice_categories_cover_at_most_the_cell(units, full, localization, update):
    area = (0.25 + 0.03 * (ensemble(ncat=[1, 2, 3], x=X) - 10)).clip(0, 1 / 3).astype("f4") * full
    prior = area.assign_attrs(standard_name="sea_ice_area_fraction", units=units).rename("a")
    obs = xda.observations("sea_ice_area_fraction", 1.4, error_std=0.05, units="1", x=1.0, time=1.0)
    run = prior.assign_coords(time=0.0).enkf.cycle(
        lambda state, *_: state, obs, localization=localization, update=update
    )
    total = run["analysis"]["a"].sum("ncat")
    assert total.max() <= full
    np.testing.assert_allclose(total[..., 1].median(), full, rtol=1e-5)


def test_ice_has_area_exactly_where_it_has_volume():
    names = {"a": "sea_ice_area_fraction", "v": "sea_ice_volume_per_unit_area"}
    names["s"] = "surface_snow_volume_per_unit_area"
    prior = xr.Dataset(
        {
            key: (0.1 + 0.02 * (ensemble(seed=seed, ncat=[1, 2], x=X) - 10)).assign_attrs(
                standard_name=name
            )
            for seed, (key, name) in enumerate(names.items())
        }
    )
    after = prior.enkf.analyze(xda.observations("a", -0.01, error_std=0.01, x=1.0, ncat=1))
    assert (after["a"] == 0).any()
    np.testing.assert_array_equal(after["a"] == 0, after["v"] == 0)
    assert not after["s"].where(after["a"] == 0, 0).any()


def test_a_variables_own_bounds_hold_unless_others_are_given():
    prior = ensemble(x=X).assign_attrs(xda_bounds=[9.0, np.inf])
    obs = xda.observations("temp", 8.0, error_std=0.1, x=1.0)
    assert prior.enkf.analyze(obs).min() == 9
    assert prior.enkf.analyze(obs, bounds=(8.5, None)).min() == 8.5
    assert prior.isel(member=0).clip(9).assign_attrs(prior.attrs).da.perturb(9, 3.0).min() == 9


@pytest.mark.filterwarnings("ignore:.*had no spread")
@pytest.mark.parametrize(
    "noise",
    [{"model_error": 1.0}, {"model_error": xda.ModelError(1.0, time_scale=2.0)}, {"bias": 0.9}],
    ids=str,
)
def test_model_error_and_drift_keep_within_bounds(noise):
    prior = (0.5 + (ensemble(x=X) - 10) / 10).assign_coords(time=0.0)
    obs = xda.observations("temp", 0.05, error_std=0.1, x=0.0, time=[1.0, 5.0])
    run = prior.enkf.cycle(lambda s, *_: s, obs, bounds=(0, None), localization=2, rng=0, **noise)
    assert run["forecast"]["temp"].min() == run["analysis"]["temp"].min() == 0


PRIOR = (20 + X + (ensemble(x=X) - 10) / 10).rename("temp").assign_coords(time=0.0)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (293.15 + X, "kelvin against Celsius"),
        ((20 + X) / 1000, "1000 times"),
        (-20 - X, "signs are opposite"),
        (45 + X, "datum"),
    ],
)
@pytest.mark.parametrize("road", ["analyze", "lazy", "cycle", "kalman"])
def test_innovations_far_beyond_spread_and_error_get_a_warning_with_the_cause(road, values, cause):
    obs = xda.observations("temp", values, error_std=0.1, x=X, time=0.0)
    call = {
        "analyze": lambda: PRIOR.enkf.analyze(obs),
        "lazy": lambda: PRIOR.chunk().enkf.analyze(obs).compute(),
        "cycle": lambda: PRIOR.enkf.cycle(lambda state, *_: state, obs),
        "kalman": lambda: PRIOR[0].kalman.analyze(obs, covariance=0.01),
    }
    with pytest.warns(xda.XdaWarning, match=f"innovations of 'temp'.*{cause}"):
        call[road]()


@pytest.mark.parametrize(("totals", "expected"), [([10.0, 10.0], 10), ([9.0, 12.0], 11)])
def test_one_state_keeps_its_column_sum_only_if_the_static_members_do(totals, expected):
    def layers(sums):
        return {"h": xr.Variable(("member", "layer"), np.outer(sums, [0.25, 0.75]))}

    rule, after = ColumnSum("h", "layer", "member", {}, False), layers([11.0])
    after |= rule(
        Columns(layers([10.0]), after, {}, {"h": [xr.Variable((), 0.0)]}, {}, layers(totals))
    )
    assert after["h"].values.sum() == pytest.approx(expected)
