"""Observations that say what they measure, against a field that says what it is."""

import pytest
import xarray as xr

import xda
from tests.observing.test_quantities import AT, field, predicted, sea

NAMES = {
    "u": "x_wind",
    "v": "y_wind",
    "t2": "air_temperature",
    "q": "specific_humidity",
    "ps": "surface_air_pressure",
    "skin": "surface_temperature",
}
STATE = xr.merge(
    [sea(), {name: field(5, 0.1, standard, "") for name, standard in NAMES.items()}],
    combine_attrs="override",
)


@pytest.mark.parametrize(
    ("name", "measured"),
    [
        ("s", "sea_surface_temperature"),
        ("s", "sea_water_temperature"),
        ("t", "sea_water_salinity"),
        ("t", "air_temperature"),
        ("u", "northward_wind"),
        ("u", "eastward_sea_water_velocity"),
        ("t2", "relative_humidity"),
        ("t2", "dew_point_temperature"),
        ("sea_water_temperature", "air_temperature"),
    ],
)
def test_another_kind_of_quantity_is_refused(name, measured):
    with pytest.raises(ValueError, match=r"are \w+, but .* is \w+, which is another kind.*field="):
        predicted(STATE, name, standard_name=measured, depth=5, **AT)


@pytest.mark.parametrize(
    ("name", "measured", "like"),
    [
        ("t", "sea_surface_temperature", None),
        ("t", "sea_water_conservative_temperature", None),
        ("s", "sea_water_absolute_salinity", None),
        ("u", "eastward_wind", None),
        ("v", "wind_speed", None),
        ("q", "humidity_mixing_ratio", None),
        ("skin", "sea_surface_temperature", "skin"),
    ],
)
def test_a_form_of_the_variable_is_compared_without_a_word(name, measured, like):
    place = AT | ({"depth": 5} if name in "ts" else {})
    found = predicted(STATE, name, standard_name=measured, **place)
    assert found == pytest.approx(predicted(STATE, like or measured, **place))


def test_an_unknown_name_with_nothing_in_common_gets_a_warning():
    with pytest.warns(xda.XdaWarning, match="seems to be another kind"):
        predicted(STATE, "t", standard_name="sea_surface_wave_mean_period", depth=5, **AT)
