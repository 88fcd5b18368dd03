"""Each doubt is raised by the fault that it names, and its own line of Python settles it."""

import shlex

import dask
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xda
from tests.cases import ensemble

POTENTIAL = {"units": "degC", "standard_name": "sea_water_potential_temperature"}


def sound():
    temp = ensemble(depth=[5.0, 50], lat=np.arange(50.0, 56), lon=np.arange(8.0))
    temp["depth"].attrs["units"], temp["lon"].attrs["units"] = "m", "degrees_east"
    return temp.assign_attrs(POTENTIAL).to_dataset()


def with_zeros_for_land():
    state = sound().assign_coords(tmask=lambda ds: (ds["lon"] > 1) & (ds["lat"] > 0))
    return state.assign(temp=state["temp"].where(state["tmask"], 0))


def turned():
    j, i = np.mgrid[:4, :5]
    place = (i + 1j * j) * np.exp(0.5j)
    coords = {"lon": (("j", "i"), place.real), "lat": (("j", "i"), place.imag + 40)}
    wind = ensemble(j=range(4), i=range(5)).assign_attrs(units="m s-1")
    return wind.assign_coords(coords).to_dataset(name="u")


def with_attrs(state, **attrs):
    state["temp"].attrs = attrs
    return state


FAULTS = {
    "fit radians": sound().assign_coords(lon=np.arange(8) / 9, lat=np.arange(6) / 9),
    "mere labels": sound().assign_coords(depth=[1.0, 2]).rename(depth="lev"),
    "states no labels": sound().assign_coords(depth=[1.0, 2]).rename(depth="z"),
    "exactly 0": with_zeros_for_land(),
    "part of a vector": turned(),
    "potential, conservative": with_attrs(sound(), units="degC"),
    "labelled 'K'": with_attrs(sound(), **POTENTIAL | {"units": "K"}),
    "labelled 'degC'": with_attrs(sound() + 273, **POTENTIAL),
    "no units": with_attrs(sound(), standard_name="air_temperature"),
    "neither a position": sound().drop_vars("depth").rename(depth="slab"),
}


def test_sound_data_raises_no_doubt_and_shows_its_evidence():
    state = sound().assign_coords(time=np.datetime64("2020-01-01"))
    found = state.da.inspect()
    assert found.doubts == []
    assert found.coordinates["lon"] == "longitude, by units='degrees_east'"
    assert found.coordinates["lat"] == "latitude, by its name alone"
    assert "sea_water_temperature" in found.derivable
    assert repr(state.da) == repr(found)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_line_of_a_doubt_settles_it(fault):
    scope = {"ds": FAULTS[fault].copy(deep=True), "DEPTHS": [5.0, 50]}
    doubts = scope["ds"].da.inspect().doubts
    assert doubts
    for doubt in doubts:
        assert fault in doubt.text
        assert doubt.python in repr(scope["ds"].da)
        exec(doubt.python, scope)
    assert scope["ds"].da.inspect().doubts == []


@pytest.mark.parametrize(
    ("state", "fault"),
    [
        (sound().drop_vars(["lon", "lat"]).rename(lon="ni", lat="nj"), "no positions"),
        (ensemble(y=range(3), x=range(4)), "only count cells"),
        (sound().isel(member=[0]), "one member"),
        (sound().isel(member=[0, 0]), "alike"),
        (sound().where(lambda ds: (ds["member"] > 0) | (ds["lon"] > 0)), "some members only"),
        (sound().assign_coords(lat=np.arange(100.0, 106)), "beyond the poles"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_doubts(state, fault):
    assert [fault in doubt.text for doubt in state.da.inspect().doubts] == [True]


def test_showing_lazy_data_computes_nothing_but_inspecting_it_reads_values():
    lazy = with_zeros_for_land().chunk(member=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert "exactly 0" not in repr(lazy.da)
    assert "exactly 0" in repr(lazy.da.inspect())
    assert lazy.da.inspect(mask=lazy["tmask"]).doubts == []


def test_names_stay_text_in_the_page_and_in_the_commands():
    name = "<b>'$(x) \x1b"
    found = with_attrs(sound(), standard_name="air_temperature").rename(temp=name).da.inspect()
    assert "<b>'" not in found._repr_html_()
    assert "\x1b" not in repr(found) + found.as_text(shell=True)
    assert shlex.split(found.doubts[0].shell) == [
        "ncatted",
        "-a",
        f"units,{name},o,c,UNITS",
        "FILE",
    ]


def network():
    lon = [3.0, 4.0, 0.0, 30.0, 3.0]
    return xda.observations("temp", [11, 9, 9, 9, np.nan], error_std=0.5, lon=lon, lat=52, depth=5)


def test_statistics_of_each_field():
    prior = with_zeros_for_land()
    far = xda.observations("sea_water_potential_temperature", 283.0, error_std=0.5, lon=3, lat=52)
    obs = xr.concat([network(), far.assign(depth=("obs", [5.0]))], "obs")
    found = prior.da.inspect(obs, mask=prior["tmask"])
    own = found.statistics.sel(field="temp")
    counts = own["count"].to_series()
    assert counts[counts > 0].to_dict() == {"used": 2, "land": 1, "outside": 1, "missing": 1}
    members = prior["temp"].sel(depth=5, lat=52, lon=[3, 4])
    misfit, variance = [11, 9] - members.mean("member"), members.var("member", ddof=1)
    np.testing.assert_allclose(
        [own[name] for name in ("mean", "rms", "spread", "chi_squared")],
        [
            misfit.mean(),
            (misfit**2).mean() ** 0.5,
            variance.mean() ** 0.5,
            (misfit**2 / (variance + 0.25)).mean(),
        ],
    )
    assert ["kelvin against Celsius" in doubt.text for doubt in found.doubts] == [True]
    assert "1 land" in found._repr_html_()


def test_the_map_has_each_row_in_its_place():
    prior = with_zeros_for_land()
    obs = network().assign(lon=lambda table: table["lon"] + 360)
    ax = prior.da.plot.observations(obs, mask=prior["tmask"], ax=Figure().subplots())
    ground, used, *others = ax.collections
    assert ground.get_array().sum() == 36
    assert sorted(used.get_offsets()[:, 0]) == [3, 4]
    places = {dots.get_label(): dots.get_offsets()[0, 0] for dots in others}
    assert places == {"1 outside, 1 off the map": 30, "1 land": 0, "1 missing": 3}
    with pytest.raises(ValueError, match="Choose from 'temp'"):
        prior.da.plot.observations(obs, field="salt")


def test_the_air_has_no_land():
    temp = ensemble(depth=[5.0, 50], lat=np.arange(20.0), lon=np.arange(20.0))
    state = temp.assign_attrs(POTENTIAL).to_dataset()
    zeros = state["temp"].where(state["lon"] > 1, 0).drop_attrs(deep=False)
    low = zeros.where(state["lon"] > 1, -2000 - state["lat"] - state["lon"] / 7)
    state = state.assign(W=zeros, P=low)

    def doubted(data):
        return [doubt.text for doubt in data.da.inspect().doubts if "land" in doubt.text]

    assert doubted(state)[0].startswith("'W' is exactly 0")
    state["temp"].attrs["standard_name"] = "air_temperature"
    assert not doubted(state)
