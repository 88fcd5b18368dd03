"""Members that crash, hang or blow up."""

import sys
import threading

import numpy as np
import pytest
import xarray as xr

import xda
from tests.runs import LINEAR_OBS, PRIOR, assert_same_run, linear, twin
from xda.diagnostics.report import report
from xda.models import External, ModelFailure

pytestmark = pytest.mark.filterwarnings("ignore:.* of a member failed")


def crash(state):
    raise ArithmeticError("CFL violated")


def failing(fault, members=(2,), at=3.0):
    """`linear`, in which `fault` befalls some members on their way to a time."""

    def model(state, start, stop):
        moved = linear(state, start, stop)
        return fault(moved) if stop == at and state["member"].item() in members else moved

    return model


def sources(run):
    return [int(label) for label in run["failures"]["drawn_from"].values[0].split(",")]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (crash, "ArithmeticError: CFL violated"),
        (lambda state: sys.exit(3), "SystemExit"),
        (lambda state: state * np.nan, "no longer finite"),
        (lambda state: state * 1e20, "blown up"),
        (lambda state: state + 100, "beyond 50"),
        (lambda state: threading.Event().wait(30), "timeout"),
    ],
)
def test_a_lost_member_is_drawn_between_two_others_and_recorded(fault, reason):
    ranges = {"temp": (None, 50)} if "beyond" in reason else None
    failures = xda.Replace(timeout=1 if reason == "timeout" else None, ranges=ranges)
    with pytest.warns(xda.XdaWarning, match="1 had to be redrawn"):
        run = PRIOR.enkf.cycle(failing(fault), LINEAR_OBS, failures=failures, rng=0)
    row = run["failures"].to_dataset().squeeze()
    assert (row["time"], row["member"], row["attempts"], row["outcome"]) == (3, 2, 2, "redrawn")
    assert reason in row["reason"].item()
    healthy = PRIOR.enkf.cycle(linear, LINEAR_OBS)["forecast"]["temp"].sel(time=3).values
    healthy[2] = [0.75, 0.25] @ healthy[sources(run)]
    np.testing.assert_allclose(run["forecast"]["temp"].sel(time=3), healthy, 1e-12)
    assert len({2, *sources(run)}) == 3


def test_a_member_that_gets_through_on_a_retry_changes_nothing():
    faults = [crash]
    model = failing(lambda state: faults.pop()(state) if faults else state)
    run = PRIOR.enkf.cycle(model, LINEAR_OBS, failures="replace")
    assert run["failures"]["outcome"].values.tolist() == ["retried"]
    del run["failures"]
    assert_same_run(run, PRIOR.enkf.cycle(linear, LINEAR_OBS), 1e-12)


@pytest.mark.parametrize(
    "keywords",
    [
        {"times": [6.0], "inflation": 1.2},
        {"smoother": "enks"},
        {"smoother": "es", "inflation": 1.2},
        {"smoother": "es-mda", "iterations": 2},
    ],
)
def test_a_redrawn_member_has_the_past_that_leads_to_it(keywords):
    """With a linear model, that is as if it had been drawn so at the start."""
    verb = "smooth" if "smoother" in keywords else "cycle"
    faults = [crash, crash]
    model = failing(lambda state: faults.pop()(state) if faults else state)
    obs = LINEAR_OBS.isel(obs=slice(3, None)) if keywords.get("smoother") == "enks" else LINEAR_OBS
    keywords = {"times": [1.0, 2, 3, 6]} | keywords
    run = getattr(PRIOR.enkf, verb)(model, obs, failures="replace", rng=0, **keywords)
    mended = PRIOR.copy(deep=True)
    mended[2] = [0.75, 0.25] @ PRIOR.values[sources(run)]
    expected = getattr(mended.enkf, verb)(linear, obs, **keywords)
    group = "smoothed" if verb == "smooth" else "analysis"
    np.testing.assert_allclose(run[group]["temp"], expected[group]["temp"], 1e-10)


@pytest.mark.parametrize("keywords", [{}, {"update": xda.IAU(steps=2)}, {"update": "mollified"}])
def test_dask_redraws_as_memory_does(keywords):
    model, _, obs, ensemble = twin(cycles=3, members=8)
    ensemble["state"][5] *= 1e4
    keywords = {"failures": "replace", "rng": 0, "model_error": 1e-3, **keywords}
    run = ensemble.enkf.cycle(model, obs, **keywords)
    assert set(run["failures"]["member"].values) == {5}
    lazy = ensemble.chunk(member=3).enkf.cycle(model, obs, **keywords)
    np.testing.assert_allclose(lazy["analysis"]["state"], run["analysis"]["state"], 1e-9)
    xr.testing.assert_equal(lazy["failures"]["drawn_from"], run["failures"]["drawn_from"])


def test_too_many_failures_stop_the_run_with_its_last_cycle_whole(tmp_path):
    keywords = {"failures": "replace", "rng": 0, "store": tmp_path / "run.zarr"}
    with pytest.raises(ModelFailure, match=r"time 3.0: 1, 2, where 1 of 7 .*CFL"):
        PRIOR.enkf.cycle(failing(crash, (1, 2)), LINEAR_OBS, **keywords)
    assert xda.open_run(tmp_path / "run.zarr")["analysis"]["time"].values.tolist() == [1, 2]
    resumed = PRIOR.enkf.cycle(failing(crash), LINEAR_OBS, resume=True, **keywords)
    assert_same_run(
        resumed, PRIOR.enkf.cycle(failing(crash), LINEAR_OBS, failures="replace", rng=0)
    )


def test_what_cannot_be_mixed_comes_from_the_donor_and_what_is_carried_is_not_recorded():
    def model(state, start, stop):
        return state.assign(temp=failing(crash)(state["temp"], start, stop))

    own = np.arange(7)
    state = PRIOR.to_dataset().assign(
        seed=("member", own), hidden=("member", 1.0 * own, {"xda_carried": 1})
    )
    run = state.enkf.cycle(model, LINEAR_OBS, failures="replace", rng=0)
    assert "hidden" not in run["analysis"]
    own[2] = sources(run)[0]
    assert run["analysis"]["seed"][-1].values.tolist() == own.tolist()
    assert run["checkpoint"]["hidden"].values.tolist() == own.tolist()


@pytest.mark.parametrize("value", [np.nan, 99.0])
def test_a_carried_variable_is_held_to_its_range_where_it_changes(value):
    def model(state, start, stop):
        state["hidden"][..., 1] = value if state["member"].item() == 2 else 35.0
        return state

    hidden = np.tile([0.0, 34.0], (7, 1))
    state = PRIOR.to_dataset().assign(hidden=(("member", "k"), hidden, {"xda_carried": 1}))
    failures = xda.Replace(ranges={"hidden": (30, 40)})
    with pytest.warns(xda.XdaWarning, match="1 had to be redrawn"):
        run = state.enkf.cycle(model, LINEAR_OBS.isel(obs=[0]), failures=failures, rng=0)
    assert run["failures"]["member"].values.tolist() == [2]
    assert (run["checkpoint"]["hidden"] == [0, 35]).all()


def test_one_program_that_fails_does_not_stop_the_others(tmp_path):
    script = 'test {member} != 1 && cp "$0" "$1"'
    model = External(["sh", "-c", script, "{input}", "{output}"], folder=tmp_path)
    run = PRIOR.enkf.cycle(model, LINEAR_OBS.isel(obs=[0]), failures=xda.Replace(retries=0))
    assert run["failures"]["member"].values.tolist() == [1]
    assert "exited with status 1" in run["failures"]["reason"].item()


def test_what_has_no_room_for_redraws_is_refused():
    with pytest.raises(ValueError, match="'ienks' linearises"):
        PRIOR.enkf.smooth(linear, LINEAR_OBS, smoother="ienks", failures="replace")
    with pytest.raises(ValueError, match="Did you mean 'replace'"):
        PRIOR.enkf.cycle(linear, LINEAR_OBS, failures="replaced")
    with pytest.raises(ValueError, match="ranges names 'tmep'"):
        PRIOR.enkf.cycle(linear, LINEAR_OBS, failures=xda.Replace(ranges={"tmep": (0, 1)}))


def test_the_report_lists_them_as_text(tmp_path):
    def model(state, start, stop):
        if start == 1 and 2 in state["member"]:
            raise RuntimeError("CFL <b>violated</b>")
        return state

    prior = xr.DataArray(np.arange(6.0), {"member": range(6)}, name="a").assign_coords(time=0.0)
    obs = xda.observations("a", 2.0, error_std=2.0, time=[1.0, 2.0])
    with pytest.warns(xda.XdaWarning, match="redrawn"):
        run = prior.enkf.cycle(model, obs, failures="replace", store=tmp_path / "run.zarr")
    page = report(run, None, 0, "run")
    assert "1, of which 1 ended in a redraw" in page
    assert "<td>2</td><td>2</td><td>redrawn</td>" in "".join(page.split())
    assert "CFL &lt;b&gt;violated" in page
