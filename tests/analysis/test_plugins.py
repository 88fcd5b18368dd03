"""A user's own method, taper and operators."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xda
from tests.cases import distances, ensemble, flat, interpolated, plane, scattered
from tests.oracles import local_filter
from tests.plugins import Jittered, Square, at_points, cone
from tests.runs import LINEAR_OBS, linear
from tests.runs import PRIOR as START
from xda.analysis.methods import METHODS

PRIOR = plane()
OBS = scattered(PRIOR)
LINE = xr.Dataset({"temp": ensemble(x=np.arange(8.0)), "salt": ensemble(seed=1, x=np.arange(8.0))})
LINE["temp"].attrs["units"] = "degC"
MIXED = xda.observations(["temp", "salt", "temp"], [11, 9, 10.5], error_std=0.5, x=[1, 2.5, 6])


@pytest.mark.parametrize("radius", [None, 3.0, xda.Localization(5, stride=2)])
def test_a_method_from_the_textbook_is_the_etkf(radius):
    expected = PRIOR.enkf.analyze(OBS, localization=radius, inflation=1.1)
    found = PRIOR.enkf.analyze(OBS, method=Square(), localization=radius, inflation=1.1)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert "method=Square(" in found.attrs["history"]


@pytest.mark.parametrize("radius", [None, 3.0])
@pytest.mark.parametrize(
    "base", [xda.ETKF, xda.DEnKF, xda.StochasticEnKF, xda.EAKF, xda.Continuous, xda.EnKFN]
)
def test_the_weights_of_any_subclass_are_used(base, radius):
    class Idle(base):
        def weights(self, anomalies, innovation, rng):
            return np.eye(len(anomalies))

    found = PRIOR.enkf.analyze(OBS, method=Idle(), localization=radius)
    np.testing.assert_allclose(found, PRIOR, atol=1e-12)


@pytest.mark.parametrize("base", [xda.ETKF, xda.DEnKF, xda.EAKF, xda.EnKFN])
def test_a_subclass_can_build_on_the_weights_that_it_inherits(base):
    @dataclasses.dataclass(frozen=True)
    class Damped(base):
        share: float = 0.5

        def weights(self, anomalies, innovation, rng):
            whole = super().weights(anomalies, innovation, rng)
            return self.share * whole + (1 - self.share) * np.eye(len(whole))

    expected = (PRIOR + PRIOR.enkf.analyze(OBS, method=base())) / 2
    np.testing.assert_allclose(PRIOR.enkf.analyze(OBS, method=Damped()), expected, atol=1e-10)


def test_an_option_that_a_subclass_sets_is_used_or_refused():
    class Turning(Square):
        rotate = True

    class Euler(xda.Continuous):
        steps = 50

    class Cone(xda.Localization):
        taper = staticmethod(cone)

    expected = PRIOR.enkf.analyze(OBS, method=xda.ETKF(rotate=True), rng=0)
    np.testing.assert_allclose(PRIOR.enkf.analyze(OBS, method=Turning(), rng=0), expected)
    for keywords in ({"method": Euler()}, {"localization": Cone(3)}):
        with pytest.raises(TypeError, match="takes its place"):
            PRIOR.enkf.analyze(OBS, **keywords)


@pytest.mark.parametrize("radius", [None, 3.0])
@pytest.mark.parametrize("base", [Square, xda.ETKF])
def test_no_private_name_of_a_users_method_means_anything_to_xda(base, radius):
    names = {name for kind in METHODS.values() for name in dir(kind) if name[0] == "_"}
    names = {name for name in names if name[1] != "_"} | {"_bound", "_sweeps", "_own", "_condenses"}
    method = type("Mine", (base,), dict.fromkeys(names, 3.0))
    method.weights = lambda self, *given: Square().weights(*given)
    found = PRIOR.enkf.analyze(OBS, method=method(), localization=radius)
    np.testing.assert_allclose(found, PRIOR.enkf.analyze(OBS, localization=radius), atol=1e-10)


class Private(Square):
    def __init__(self, setting):
        self._setting, self._calls = setting, 0

    def weights(self, anomalies, innovation, rng):
        self._calls += 1
        return super().weights(anomalies, innovation, rng)


@pytest.mark.parametrize(
    ("first", "other"),
    [
        (1.0, 0.1),
        ({1}, {2}),
        (SimpleNamespace(a=1), SimpleNamespace(a=2)),
        ({"a": 1}, {"a": 2}),
        (np.zeros(3), np.arange(3.0)),
    ],
    ids=str,
)
def test_resuming_notices_a_private_setting_but_not_a_counter(first, other, tmp_path):
    store, early = tmp_path / "run.zarr", LINEAR_OBS.isel(obs=slice(3))
    START.enkf.cycle(linear, early, method=(used := Private(first)), store=store)
    with pytest.raises(ValueError, match="method"):
        START.enkf.cycle(linear, LINEAR_OBS, method=Private(other), store=store, resume=True)
    run = START.enkf.cycle(linear, LINEAR_OBS, method=used, store=store, resume=True)
    assert run["analysis"].sizes["time"] == 5


class Power:
    def __init__(self, power):
        self.power = power

    def __call__(self, ratio):
        return (1 - ratio) ** self.power


@pytest.mark.parametrize(
    "keywords",
    [
        lambda n: {"localization": xda.Localization(3, Power(n))},
        lambda n: {"bounds": {"temp": (START["x"].assign_attrs(units="cm"[-n:]), None)}},
        lambda n: {"static": START.drop_vars("time").assign_attrs(units="cm"[-n:])},
    ],
    ids=["taper", "bounds", "static"],
)
def test_resuming_notices_a_tapers_attributes_and_a_settings_units(keywords, tmp_path):
    start, store = START.assign_attrs(units="m"), tmp_path / "run.zarr"
    start.enkf.cycle(linear, LINEAR_OBS.isel(obs=[0]), store=store, **keywords(1))
    with pytest.raises(ValueError, match="other settings"):
        start.enkf.cycle(linear, LINEAR_OBS, store=store, resume=True, **keywords(2))


def test_a_methods_draws_follow_the_seed():
    first, again, other = (PRIOR.enkf.analyze(OBS, method=Jittered(), rng=r) for r in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert abs(first - other).max() > 0.01


@pytest.mark.parametrize(
    ("result", "message"), [(np.ones(8), "shape"), (np.full((8, 8), np.nan), "NaN"), (None, "real")]
)
def test_weights_that_make_no_sense_are_refused(result, message):
    class Broken(xda.Method):
        def weights(self, anomalies, innovation, rng):
            return result

    with pytest.raises(ValueError, match=f"Broken.weights.*{message}"):
        PRIOR.enkf.analyze(OBS, method=Broken())


@pytest.mark.parametrize(
    ("method", "message"), [(Square, r"Square\(\)"), (xda.Method(), "weights")]
)
def test_what_is_no_method_is_refused(method, message):
    with pytest.raises(TypeError, match=message):
        PRIOR.enkf.analyze(OBS, method=method)


@pytest.mark.parametrize(
    "taper", [cone, lambda ratio: max(1 - ratio, 0)], ids=["arrays", "numbers"]
)
def test_a_taper_is_given_distance_over_radius(taper):
    weights = np.maximum(1 - distances(PRIOR, OBS) / 3, 0)
    seen = interpolated(PRIOR, OBS), OBS["value"].values, 0.7
    found = PRIOR.enkf.analyze(OBS, localization=xda.Localization(3, taper=taper))
    np.testing.assert_allclose(flat(found), local_filter(flat(PRIOR), *seen, weights), atol=1e-10)


@pytest.mark.parametrize("method", ["etkf", "eakf", "continuous"])
def test_a_taper_ends_at_the_radius(method):
    own, named = (
        PRIOR.enkf.analyze(OBS, method=method, localization=xda.Localization(20, taper=taper))
        for taper in (lambda ratio: 1, "uniform")
    )
    xr.testing.assert_equal(own, named)
    near = PRIOR.enkf.analyze(OBS.isel(obs=[0]), localization=xda.Localization(2, lambda r: 1))
    beyond = distances(PRIOR, OBS)[:, 0] > 2
    np.testing.assert_array_equal((flat(near) == flat(PRIOR)).all(axis=0), beyond)


@pytest.mark.parametrize("taper", [lambda r: 1 - 2 * r, lambda r: r * np.nan, lambda r: 0 * r])
def test_a_taper_that_gives_no_weights_is_refused(taper):
    with pytest.raises(ValueError, match="taper"):
        xda.Localization(3, taper=taper)


@pytest.mark.parametrize("radius", [None, 3.0])
def test_an_operator_for_one_field_gets_its_rows_and_the_others_are_interpolated(radius):
    given = []

    def salinity(members, obs):
        given.append(obs["field"].values.tolist())
        return at_points("salt")(members, obs)

    obs = MIXED.assign(field=MIXED["field"].where(MIXED["field"] == "temp", "psal"))
    found = LINE.enkf.analyze(obs, operator={"psal": salinity}, localization=radius, inflation=1.2)
    xr.testing.assert_allclose(found, LINE.enkf.analyze(MIXED, localization=radius, inflation=1.2))
    assert given == [["psal"]]


def test_an_operator_for_a_field_that_is_not_observed_is_told_of():
    with pytest.warns(xda.XdaWarning, match="operator for 'tmep'"):
        LINE.enkf.analyze(MIXED, operator={"tmep": at_points("temp")})


@pytest.mark.parametrize("by_field", [False, True])
@pytest.mark.parametrize("result", ["state's", "labelled"])
def test_units_are_converted_with_an_operator(by_field, result):
    def operator(members, obs):
        seen = at_points("temp")(members, obs)
        return seen if result == "state's" else (seen + 273.15).assign_attrs(units="K")

    kelvin = xda.observations("temp", 284.15, error_std=0.5, units="K", x=1.0)
    found = LINE.enkf.analyze(kelvin, operator={"temp": operator} if by_field else operator)
    xr.testing.assert_allclose(found, LINE.enkf.analyze(MIXED.isel(obs=[0])))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("name", "units", "operator"),
    [
        ("temp", "m", lambda seen: (100 * seen).assign_attrs(units="cm")),
        ("temp", None, lambda seen: (100 * seen).assign_attrs(units="cm")),
        ("height", "cm", lambda seen: (100 * seen).assign_attrs(seen.attrs)),
        ("height", "cm", lambda seen: seen),
    ],
    ids=["labelled", "a table with no units", "converted by hand", "as the state has it"],
)
def test_an_operators_own_label_is_told_from_one_that_came_along(name, units, operator, lazy):
    state = LINE.assign(temp=LINE["temp"].assign_attrs(units="m"))
    state["salt"].attrs["units"], scale = "cm", 100 if units == "cm" else 1
    obs = xda.observations(name, 11 * scale, error_std=0.5 * scale, units=units, x=1.0)

    def predict(members, obs):
        return operator(members["temp"].sel(x=obs["x"]).drop_vars("x"))

    found = (state.chunk() if lazy else state).enkf.analyze(obs, operator=predict)
    np.testing.assert_allclose(found["temp"], LINE.enkf.analyze(MIXED.isel(obs=[0]))["temp"])


def test_a_row_that_a_local_analysis_cannot_use_is_not_called_used():
    def mean(members, obs):
        return members["temp"].mean("x") * xr.ones_like(obs["value"])

    obs = xda.observations("mean", [10.5, 12, 12], error_std=0.5, x=[2, np.nan, 99])
    keywords = {"operator": mean, "localization": 3}
    status = LINE.da.innovations(obs, **keywords)["status"]
    assert status.values.tolist() == ["used", "missing", "outside"]
    with pytest.warns(xda.XdaWarning, match="2 of 3"):
        found = LINE.enkf.analyze(obs, **keywords)
    xr.testing.assert_equal(found, LINE.enkf.analyze(obs.isel(obs=[0]), **keywords))


def test_all_three_work_on_a_clusters_processes():
    keywords = {"method": Jittered(), "localization": xda.Localization(3, cone), "rng": 0}
    keywords["operator"] = {"salt": at_points("salt")}
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster):
        found = LINE.chunk(member=3, x=4).enkf.analyze(MIXED, **keywords).compute()
    xr.testing.assert_allclose(found, LINE.enkf.analyze(MIXED, **keywords))
