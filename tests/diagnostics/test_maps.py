import numpy as np
import pytest
from matplotlib.figure import Figure

import xda
from tests.cases import ocean

PRIOR = ocean(12).drop_vars("area")
OBS = PRIOR.isel(member=0)[["temp"]].da.observe(error_std=0.3, count=80, rng=0)
RECORD = xda.experiments.load_colorado()


def axes():
    return Figure().subplots()


@pytest.mark.parametrize("of", ["mean", "spread"])
def test_a_map_shows_one_level_with_its_own_observations(of):
    depth = float(PRIOR["depth"][1])
    mesh, dots = PRIOR.da.plot.map(of, obs=OBS, depth=depth, ax=axes()).collections
    level = PRIOR["temp"].sel(depth=depth)
    expected = level.mean("member") if of == "mean" else level.std("member", ddof=1)
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), expected, rtol=1e-5)
    own = OBS.isel(obs=OBS["depth"] == depth)
    assert sorted(map(tuple, dots.get_offsets().tolist())) == sorted(
        zip(own["lon"].values, own["lat"].values, strict=True)
    )


def test_stations_are_not_drawn_on_the_grey_of_land():
    assert RECORD.da.ensemble("2000-07").da.plot.map(ax=axes()).get_facecolor() == (1, 1, 1, 1)
    assert PRIOR.da.plot.map(ax=axes()).get_facecolor() != (1, 1, 1, 1)


def test_the_inflation_leaves_land_blank():
    posterior = PRIOR.enkf.analyze(OBS, localization=900, inflation="auto")
    drawn = posterior.da.plot.inflation(ax=axes()).collections[0].get_array()
    land = PRIOR["ssh"].isnull().all("member")
    assert land.any()
    np.testing.assert_array_equal(drawn.mask, land)


def test_a_global_choice_is_called_so():
    prior, obs = RECORD.da.ensemble("1990-01"), RECORD.sel(time="1990-01")[:, :4]
    with pytest.warns(xda.XdaWarning, match="The analysis is global"):
        posterior = prior.enkf.analyze(xda.observations(obs, error_std=0.5), localization="auto")
    ax = posterior.da.plot.radius_scores(ax=axes())
    assert ax.get_legend().get_texts()[0].get_text() == "Chosen: global"
    assert posterior.da.plot.radius(ax=axes()).get_legend().get_texts()[0].get_text() == "global"


def test_withheld_observations_can_be_ranked():
    ax = PRIOR.da.plot.rank_histogram(OBS, ax=axes())
    np.testing.assert_allclose(
        ax.patches[0].get_data()[0], PRIOR.da.rank_histogram(OBS)["temp"] / 80
    )


def profiles(levels, far=False):
    lon = np.append(np.full(levels, 5.0), [120.0] * far)
    depth = np.resize([float(PRIOR["depth"][0]), 9000], len(lon))
    return xda.observations("temp", 10.0, error_std=1.0, lon=lon, lat=52.0, depth=depth)


def test_used_rows_lie_on_top_and_markers_go_by_the_number_of_places():
    few, many = (PRIOR.da.plot.observations(profiles(n), ax=axes()) for n in (2, 5000))
    _, used, left_out = many.collections
    assert used.get_zorder() > left_out.get_zorder()
    assert used.get_sizes() == few.collections[1].get_sizes()


def test_far_rows_do_not_widen_a_map():
    for draw in (PRIOR.da.plot.map, PRIOR.da.plot.observations):
        near, far = (draw(obs=profiles(2, far), ax=axes()) for far in (False, True))
        assert far.get_xlim() == near.get_xlim()
    assert "1 outside, 1 off the map" in far.get_legend_handles_labels()[1]


def test_a_report_maps_the_observations_and_draws_their_profile_inline():
    prior = PRIOR[["temp"]].assign_coords(time=0.0)
    run = prior.enkf.cycle(lambda state, *_: state, OBS.assign(time=1.0), localization=900)
    inline = run.da.report()._repr_html_()
    assert "the largest misfit shows" in inline
    assert "against the observations, by level" in inline
    assert "<html" not in inline
    assert "body {" not in inline
