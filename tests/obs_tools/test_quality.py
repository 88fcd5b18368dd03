import numpy as np
import pytest
import xarray as xr

import xda

X = np.arange(30.0)
PRIOR = xr.DataArray(np.zeros(30), {"x": X}, name="t").da.perturb(8, 1.0, length_scale=5, rng=0)


def reasons(obs, **keywords):
    found = xda.quality_control(obs, **keywords)["rejected"].values
    return {int(row): found[row] for row in np.flatnonzero(found != "")}


def test_each_check_has_its_status_and_the_analysis_leaves_those_rows_out():
    x, values = np.append(X, 3), np.zeros(31)
    values[[10, 20]] = 3, 99
    obs = xda.observations("t", values, error_std=0.3, x=x, platform=x.astype(int) + 41000)
    checked = xda.quality_control(obs, exclude="41005", ranges={"t": (-5, 40)}, buddy=4)
    expected = {5: "excluded", 10: "buddy", 20: "out_of_range", 30: "duplicate"}
    status = PRIOR.da.innovations(checked)["status"].values
    assert {row: s for row, s in enumerate(status) if s != "used"} == expected
    with pytest.warns(xda.XdaWarning, match="1 excluded, 1 out_of_range, 1 duplicate, 1 buddy"):
        posterior = PRIOR.enkf.analyze(checked)
    xr.testing.assert_allclose(posterior, PRIOR.enkf.analyze(obs.drop_isel(obs=list(expected))))


def test_verdicts_last_through_a_file_a_second_check_and_a_run(tmp_path):
    obs = xda.observations("t", [0, 99, -99], error_std=1.0, x=[1, 2, 3], time=[1.0] * 3)
    xda.quality_control(obs, ranges={"t": (None, 40)}).to_netcdf(tmp_path / "obs.nc")
    again = xda.quality_control(xr.load_dataset(tmp_path / "obs.nc"), ranges={"t": (-5, None)})
    with pytest.warns(xda.XdaWarning, match="2 out_of_range"):
        run = PRIOR.assign_coords(time=0.0).enkf.cycle(lambda s, *_: s, again)
    assert list(run["observations"]["status"].values) == ["used", "out_of_range", "out_of_range"]


def test_rejected_rows_are_not_written_for_another_system(tmp_path):
    obs = xda.observations("T", [1, 99], error_std=1.0, lon=[1, 2], lat=1, time="2020-01-01")
    with pytest.warns(xda.XdaWarning, match="1 observations that quality control rejected"):
        xda.write_observations(xda.quality_control(obs, ranges={"T": (0, 9)}), tmp_path / "seq")
    assert xda.read_observations(tmp_path / "seq")["value"].values.tolist() == [1]


def test_the_best_copy_of_a_duplicate_is_kept_however_its_place_is_written():
    obs = xda.observations(
        "t",
        [14.2, np.float32(14.2), 14.2, 15.0],
        error_std=[0.5, 0.2, 0.5, 0.5],
        lon=[-10.1, 349.9, -10.1, -10.1],
        lat=[3.3, np.float32(3.3), 3.3, 3.3],
        depth=[0, 0, 5, 0],
    )
    assert reasons(obs) == {0: "duplicate"}
    assert reasons(obs.assign(platform="a")) == {0: "duplicate", 3: "duplicate"}
    assert reasons(obs, duplicates=False) == {}
    assert reasons(obs, duplicates=["depth"]) == {0: "duplicate", 3: "duplicate"}


def test_a_range_is_converted_to_each_rows_units():
    obs = xda.observations("t", [290, 17, 290], error_std=1.0, x=[0, 1, 2])
    obs["units"] = "obs", ["K", "degC", "degC"]
    assert reasons(obs, ranges={"t": (-2, 40, "degC")}) == {2: "out_of_range"}
    with pytest.raises(ValueError, match="with its units"):
        reasons(obs, ranges={"t": (-2, 40)})


def test_the_buddy_check_finds_gross_errors_and_spares_good_rows():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(175, 185, 2000), rng.uniform(0, 10, 2000)
    values = np.sin(lon) + lat + rng.normal(0, 0.2, 2000)
    values[:40] += 4
    obs = xda.observations("t", values, error_std=0.2, lon=(lon + 180) % 360 - 180, lat=lat)
    rows = np.array(list(reasons(obs, buddy=60)))
    assert (rows < 40).sum() >= 39
    assert (rows >= 40).sum() <= 2


def test_buddies_are_of_the_same_level_and_time_and_from_other_platforms():
    obs = xda.observations("t", [0, 0.1, -0.1, 0, 0, 9], error_std=0.1, x=range(6))
    assert reasons(obs, buddy=9) == {5: "buddy"}
    assert reasons(obs.assign(depth=("obs", [0] * 5 + [500])), buddy=9) == {}
    assert reasons(obs.assign(time=("obs", [0] * 5 + [1])), buddy=9) == {}
    with pytest.warns(xda.XdaWarning, match="none was checked"):
        assert reasons(obs.assign(platform="one"), buddy=9) == {}


def test_a_mountain_that_the_background_knows_is_no_error():
    state = xr.DataArray(np.where(X == 10, -9.0, 0), {"x": X}, name="t")
    obs = state.da.observe(error_std=0.2, rng=0)
    assert reasons(obs, buddy=5) == {10: "buddy"}
    assert reasons(obs, buddy=5, background=state) == {}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"exclude": ["a"]}, "needs the column 'platform'"),
        ({"ranges": {"temps": (0, 1)}}, "Did you mean 'temp'"),
        ({"ranges": {"temp": (1, 0)}}, "lower, upper"),
        ({"buddy": -1}, "above 0"),
        ({"background": PRIOR}, "Give buddy="),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        xda.quality_control(xda.observations("temp", 1.0, error_std=1.0, x=[0, 1]), **keywords)
