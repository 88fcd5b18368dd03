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
