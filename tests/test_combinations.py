"""Whatever keywords are combined, some things must always hold.

For a longer search, set XDA_EXAMPLES to a multiple of the usual number of examples.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import xda
from tests.cases import ensemble
from tests.oracles import kalman_smoother
from tests.plugins import Jittered, Square, cone

pytestmark = pytest.mark.filterwarnings("ignore::xda.XdaWarning")

SIZE, X = 6, np.arange(6.0)
PRIOR = xr.Dataset(
    {
        "temp": ensemble(9, 0, x=X).assign_attrs(units="degC"),
        "salt": ensemble(9, 1, x=X) + ensemble(9, 0, x=X) / 2 - 5,
        "rate": ensemble(9, 2) / 10,
    },
    {"time": 0.0},
)
_FIELDS = np.array(["temp", "salt", "temp", "temp", "salt", "temp", "salt", "temp"], object)
_SITES, _TIMES = [0, 1, 2, 1, 2, 0, 1, 2], [2.0, 2, 2, 4, 4, 6, 6, 6]
OBS = xda.observations(
    _FIELDS, 10 + np.sin(np.arange(8)), error_std=np.linspace(0.5, 1, 8), x=_SITES, time=_TIMES
).assign(reach=("obs", np.linspace(2, 5, 8)))
FIRST = OBS.isel(obs=[0, 1, 2])
_SHIFT = 0.8 * np.eye(SIZE) + 0.15 * np.roll(np.eye(SIZE), 1, axis=0)
#: One step of the model, on temp, salt and rate in turn.
MATRIX = np.block(
    [
        [_SHIFT, 0.04 * np.eye(SIZE), np.full((SIZE, 1), 0.1)],
        [0.05 * np.eye(SIZE), _SHIFT.T, np.zeros((SIZE, 1))],
        [np.zeros((1, 2 * SIZE)), np.ones((1, 1))],
    ]
)


def vectors(state):
    parts = state["temp"].values, state["salt"].values, state["rate"].values[..., None]
    return np.concatenate(parts, axis=-1)


def linear(state, start, stop):
    moved = vectors(state)
    for _ in range(round(stop - start)):
        moved = np.vecdot(moved[..., None, :], MATRIX)
    return state.copy(
        data={"temp": moved[..., :SIZE], "salt": moved[..., SIZE:-1], "rate": moved[..., -1]}
    )


def noisy(state, start, stop, rng):
    for step in range(round(start), round(stop)):
        state = linear(state, step, step + 1)
        state["salt"].values[...] += 0.1 * rng.normal(size=SIZE)
    return state


def still(state, start, stop):
    return state


linear.dt = noisy.dt = still.dt = 1.0


def picking(members, obs):
    columns = [
        members[f].values[:, int(x)]
        for f, x in zip(obs["field"].values, obs["x"].values, strict=True)
    ]
    return xr.DataArray(np.stack(columns, axis=1), dims=("member", "obs"))


def curved(members, obs):
    seen = picking(members, obs)
    return seen.copy(data=seen.values + 0.1 * np.sin(seen.values))


def along_x(state, obs):
    return abs(state["x"] - obs["x"])


EXACT = ["etkf", "eakf", "continuous", Square()]
LINEAR_OPERATORS = [None, picking, {"salt": picking}]
ANALYSIS = {
    "method": [*EXACT, "denkf", "stochastic", "enkf-n", xda.ETKF(rotate=True), Jittered()],
    "localization": [
        None,
        2.5,
        {"temp": 2.5, "salt": np.inf},
        xda.Localization(3, taper=cone),
        xda.Localization(3, through_land=False),
        xda.Localization(4, stride=2, time=9.0),
        xda.Localization("reach", updates={"temp": ["temp", "rate"], "salt": None}),
        "auto",
    ],
    "inflation": [
        None,
        1.2,
        xda.RTPS(0.6),
        [1.1, xda.RTPP(0.4)],
        [xda.PosteriorInflation(1.1), xda.AdditiveInflation(0.1)],
        "auto",
    ],
    "operator": [*LINEAR_OPERATORS, curved, {"temp": curved}],
    "bounds": [None, {"temp": (9.5, 11.0)}],
    "variables": [None, ["salt"], ["temp", "rate"]],
    "outliers": [None, 1.0, xda.Moderated(0.5)],
}
SCHEMES = [
    {},
    {"update": "iau"},
    {"update": xda.IAU(window=4.0)},
    {"update": "mollified"},
    {"update": xda.Mollified(window=4.0)},
    {"smoother": "enks"},
    {"smoother": "enks", "lag": 1},
    {"smoother": "enks", "lag": 1, "update": xda.IAU(window=4.0)},
    {"smoother": "enks", "update": "iau"},
    {"smoother": "enks", "lag": 1, "update": "mollified"},
    {"smoother": "es", "lag": 2},
    {"smoother": "es-mda", "lag": 2, "iterations": 2},
    {"smoother": "ienks", "iterations": 3},
    {"smoother": "ienks", "lag": 2, "iterations": 2},
]


HISTORY = xr.Dataset(
    {"temp": ensemble(7, 5, x=X), "salt": ensemble(7, 6, x=X), "rate": ensemble(7, 7) / 10}
)
_MOLLIFIED, _IENKS, _GRADUAL = {3, 4, 9}, {12, 13}, {1, 2, 3, 4, 7, 8, 9}
#: Keywords, the numbers of the schemes that they cannot go with, and what those then say.
BEYOND = {
    "hybrid": (
        {"static": xda.Static(HISTORY, 0.4, 0.7)},
        {*_MOLLIFIED, 11, *_IENKS},
        "static or modulated one does not|never runs the static",
    ),
    "enoi": (
        {"static": HISTORY, "inflation": None},
        {*range(3, 10), 11, *_IENKS},
        "static or modulated one does not|never runs the static|have no past",
    ),
    "anamorphosis": (
        {"anamorphosis": "temp", "bounds": {"temp": (0, None)}},
        _IENKS,
        "undoing the weights",
    ),
    "rank histogram": ({"method": "rank_histogram"}, _IENKS, "undoing the weights"),
    "lknetf": ({"method": xda.LKNETF(rotate=False)}, _IENKS, "undoing the weights"),
    "correlated": (
        {"error_covariance": xda.CorrelatedErrors(2, 0.6, ["field", "time"]), "method": "etkf"},
        set(),
        "",
    ),
    "bias": ({"obs_bias": xda.ObservationBias(anchors="salt")}, _MOLLIFIED, "before their time"),
    "transform": ({"transform": {"temp": "log"}}, _GRADUAL, "out of a transform's range"),
    "gaps": ({"skip_gaps": True}, _GRADUAL, "have lost their values"),
    "distance": ({"localization": xda.Localization(3, distance=along_x)}, set(), ""),
    "correlation": (
        {"localization": xda.Localization(3, correlation=1.0)},
        _IENKS,
        "undoing the weights",
    ),
}


def is_meaningful(keywords):
    """All that is refused, for the reasons that tests/cycling/test_schemes.py checks."""
    update, method = keywords.get("update"), keywords["method"]
    mollified = update == "mollified" or isinstance(update, xda.Mollified)
    tuned = "auto" in (keywords["localization"], keywords["inflation"])
    return not ((update and getattr(method, "rotate", False)) or (mollified and tuned))


def analyses(**choices):
    drawn = {key: st.sampled_from(values) for key, values in (ANALYSIS | choices).items()}
    return st.fixed_dictionaries(drawn | {"rng": st.integers(0, 9)})


def runs(schemes=SCHEMES, bias=(None, 0.2), **choices):
    parts = analyses(bias=bias, **choices), st.sampled_from(schemes)
    return st.builds(lambda one, other: one | other, *parts).filter(is_meaningful)


@st.composite
def beyond(draw, schemes=True):
    """One of BEYOND, with other keywords that it can go with."""
    own, refused, _ = BEYOND[draw(st.sampled_from(list(BEYOND)))]
    usual = analyses(
        method=["etkf", "denkf", "stochastic", "eakf", "continuous", Square()],
        localization=ANALYSIS["localization"][: None if schemes else -1],
        inflation=[None, 1.2],
        bounds=[None],
    )
    able = [scheme for number, scheme in enumerate(SCHEMES) if number not in refused]
    keywords = draw(usual) | own | (draw(st.sampled_from(able)) if schemes else {})
    assume(is_meaningful(keywords))
    return keywords


def state_for(keywords, prior=PRIOR):
    return prior.isel(member=0) if keywords.get("static") is HISTORY else prior


def examples(count):
    return settings(max_examples=count * int(os.environ.get("XDA_EXAMPLES", 1)))


def run(keywords, prior=PRIOR, model=linear, obs=OBS, **more):
    prior = state_for(keywords, prior)
    verb = prior.enkf.smooth if "smoother" in keywords else prior.enkf.cycle
    return verb(model, obs, **keywords | more)


def assert_close(one, other, tolerance=1e-8):
    for name in ("temp", "salt", "rate"):
        np.testing.assert_allclose(one[name], other[name], rtol=0, atol=tolerance)


def assert_same_estimates(one, other, tolerance=1e-8):
    for group in {"forecast", "analysis", "smoothed", "bias"} & set(one.children):
        for name in one[group].data_vars:
            np.testing.assert_allclose(one[group][name], other[group][name], 0, tolerance)
    for name in ("innovation", "residual"):
        pair = (found["observations"][name] for found in (one, other))
        np.testing.assert_allclose(*pair, rtol=0, atol=tolerance)


@examples(30)
@given(analyses() | beyond(schemes=False))
def test_an_analysis_on_dask_is_that_in_memory(keywords):
    priors = (state_for(keywords, one) for one in (PRIOR.chunk(member=4, x=4), PRIOR))
    assert_close(
        *(one.enkf.analyze(FIRST.assign(time=0.0), **keywords).compute() for one in priors)
    )


@examples(16)
@given(runs() | beyond())
def test_a_run_on_dask_is_that_in_memory(keywords):
    obs = OBS.isel(obs=slice(5))
    assert_same_estimates(
        run(keywords, PRIOR.chunk(member=5, x=4), obs=obs), run(keywords, obs=obs)
    )


@examples(40)
@given(
    analyses(localization=ANALYSIS["localization"][:-1], inflation=ANALYSIS["inflation"][:-1]),
    st.sampled_from(
        [{}, *({"smoother": name} for name in ("enks", "es"))]
        + [{"smoother": name, "iterations": 1} for name in ("es-mda", "ienks")]
    ),
)
def test_one_cycle_is_one_analysis(keywords, scheme):
    start = PRIOR.assign_coords(time=2.0)
    expected, found = (
        start.enkf.analyze(FIRST, **keywords),
        run(keywords | scheme, start, obs=FIRST),
    )
    assert_close(found["analysis"].isel(time=0), expected)
    after = expected.da.innovations(FIRST, operator=keywords["operator"])
    np.testing.assert_allclose(found["observations"]["residual"], after["innovation"], atol=1e-8)


@examples(30)
@given(analyses(localization=[None]), st.sampled_from(["iau", xda.IAU(window=4.0)]))
def test_iau_with_a_model_that_stands_still_ends_at_the_analysis(keywords, update):
    assume(is_meaningful(keywords | {"update": update}))
    found = run(keywords, model=still, obs=FIRST, update=update)["analysis"]
    assert_close(found, run(keywords, model=still, obs=FIRST)["analysis"])


@examples(40)
@given(runs(localization=[None], method=[m for m in ANALYSIS["method"] if m != "continuous"]))
def test_a_huge_uniform_radius_is_no_radius(keywords):
    huge = xda.Localization(1e6, taper="uniform")
    assert_same_estimates(run(keywords, localization=huge), run(keywords), 1e-7)


@examples(40)
@given(
    analyses(localization=[None, 20.0, "auto"], inflation=[[], [xda.RTPS(0.6)], [xda.RTPP(0.4)]]),
    st.sampled_from([{}, {"smoother": "es"}, {"smoother": "es-mda"}, {"smoother": "ienks"}]),
)
def test_inflation_is_inflating_by_hand(keywords, scheme):
    mean, keywords = PRIOR.mean("member"), keywords | scheme
    wide = PRIOR.copy(data={n: v.values for n, v in ((PRIOR - mean) * 1.3 + mean).items()})
    found = run(keywords, model=still, obs=FIRST, inflation=[1.3, *keywords["inflation"]])
    expected = run(keywords, wide, still, FIRST)
    for name in keywords["variables"] or PRIOR:
        ours, theirs = (one["analysis"][name][0].values for one in (found, expected))
        reached = (ours != PRIOR[name].values).any(axis=0)
        np.testing.assert_allclose(np.where(reached, ours, theirs), theirs, atol=1e-7)


@examples(50)
@given(runs() | beyond(), st.sampled_from([linear, noisy]), st.sampled_from([None, 0.01]))
def test_what_is_recorded_changes_no_result(keywords, model, model_error):
    plain = run(keywords, model=model, model_error=model_error)
    kept = run(keywords, model=model, model_error=model_error, keep_steps=True, keep="moments")
    assert (np.diff(kept["trajectory"]["time"]) == 1).all()
    for group in {"forecast", "analysis", "smoothed"} & set(plain.children):
        members = plain[group].to_dataset()
        assert_close(kept[group], members.mean(set(members.dims) & {"member"}), 1e-12)


@examples(16)
@given(runs() | beyond(), st.sampled_from([3, 5, 6]))
def test_a_resumed_run_is_an_unbroken_one(keywords, moment):
    def stopping(state, start, stop):
        if stop >= moment:
            raise InterruptedError
        return linear(state, start, stop)

    stopping.dt = 1.0
    with tempfile.TemporaryDirectory() as folder:
        stored = {"store": Path(folder) / "run.zarr", "resume": True, "model_error": 0.01}
        with pytest.raises(InterruptedError):
            run(keywords, model=stopping, **stored)
        assert_same_estimates(run(keywords, **stored), run(keywords, model_error=0.01), 0)


@examples(50)
@given(runs() | beyond())
def test_the_observations_units_change_nothing(keywords):
    hot = OBS["field"] == "temp"
    other = OBS.assign(
        value=OBS["value"].where(~hot, 1.8 * OBS["value"] + 32),
        error_std=OBS["error_std"].where(~hot, 1.8 * OBS["error_std"]),
        units=("obs", np.where(hot, np.array("degF", object), np.nan)),
    )
    assert_same_estimates(run(keywords, obs=other), run(keywords), 1e-7)


@examples(40)
@given(
    runs(
        [scheme for scheme in SCHEMES if "update" not in scheme],
        [None],
        method=EXACT,
        localization=[None, xda.Localization(1e6, taper="uniform")],
        operator=LINEAR_OPERATORS,
        **{key: [None] for key in ("inflation", "bounds", "variables", "outliers")},
    )
)
def test_in_a_linear_model_every_exact_method_and_smoother_is_kalmans(keywords):
    assume(keywords["method"] != "continuous" or keywords["localization"] is None)
    places = np.eye(len(MATRIX))[np.add(_SITES, SIZE * (_FIELDS == "salt"))]
    columns = map(int, _TIMES), places, OBS["value"].values, OBS["error_std"].values
    rows, members = list(zip(*columns, strict=True)), vectors(PRIOR)
    smoother, found = keywords.get("smoother"), run(keywords)
    lag = keywords.get("lag", {None: 0, "ienks": 1}.get(smoother, 9))
    group = found["smoothed" if smoother else "analysis"]
    for number, estimate in enumerate(vectors(group)):
        seen = (number // lag + 1) * lag if smoother in ("es", "es-mda") else number + 1 + lag
        known = [row for row in rows if row[0] <= 2 * seen]
        means, covariances = kalman_smoother(members.mean(0), np.cov(members.T), MATRIX, 6, known)
        np.testing.assert_allclose(estimate.mean(axis=0), means[2 * number + 1], atol=1e-8)
        np.testing.assert_allclose(np.cov(estimate.T), covariances[2 * number + 1], atol=1e-8)


@examples(30)
@given(
    runs(
        bias=[None],
        method=["etkf", "eakf", Square()],
        operator=LINEAR_OPERATORS,
        **{key: [None] for key in ("localization", "inflation", "bounds", "outliers")},
    )
)
def test_the_variables_that_are_updated_get_the_kalman_update_and_the_others_none(keywords):
    found = run(keywords, model=still, obs=FIRST)["analysis"].isel(time=-1)
    whole = PRIOR.enkf.analyze(FIRST.assign(time=0.0))
    for name in PRIOR:
        expected = whole if name in (keywords["variables"] or PRIOR) else PRIOR
        for moment in (np.mean, np.std):
            pair = (moment(one[name].values, axis=0) for one in (found, expected))
            np.testing.assert_allclose(*pair, atol=1e-8)


@examples(30)
@given(beyond(schemes=False))
def test_one_cycle_is_one_analysis_beyond_the_plain_filter_too(keywords):
    start = PRIOR.assign_coords(time=2.0)
    expected = state_for(keywords, start).enkf.analyze(FIRST, **keywords)
    assert_close(run(keywords, start, obs=FIRST)["analysis"].isel(time=0), expected)


@pytest.mark.parametrize("name", [name for name, row in BEYOND.items() if row[1]])
def test_a_scheme_that_has_no_room_for_a_method_says_why(name):
    keywords, refused, reason = BEYOND[name]
    for number in refused:
        with pytest.raises(ValueError, match=reason):
            run({"localization": 2.5} | keywords | SCHEMES[number])


@pytest.mark.parametrize("name", BEYOND)
def test_a_validation_of_one_analysis_is_that_of_one_cycle(name):
    start, keywords = PRIOR.assign_coords(time=2.0), BEYOND[name][0]
    validate = state_for(keywords, start).enkf.validate
    one, other = (
        validate(OBS.assign(time=2.0), model=model, **keywords) for model in (None, linear)
    )
    np.testing.assert_allclose(one.scores(), other.scores(), atol=1e-8)
    np.testing.assert_allclose(one.consistency(), other.consistency(), atol=1e-8)
