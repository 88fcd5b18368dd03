"""Units that pint holds, or that an attribute states, are never dropped."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from xda.observing.table import Table

Q = pint.UnitRegistry().Quantity
FORMS = {
    "bare": lambda numbers, units: Q(np.array(numbers), units),
    "list": lambda numbers, units: [Q(number, units) for number in numbers],
    "array": lambda numbers, units: xr.DataArray(Q(np.array(numbers), units), dims="station"),
}


def labelled(numbers, units):
    return xr.DataArray(numbers, dims="station", attrs={"units": units})


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_quantities_are_converted_and_errors_take_no_offset(form):
    obs = xda.observations(
        "temp",
        form([283.15, 293.15], "K"),
        error_std=form([0.9, 1.8], "degF"),
        units="degC",
        depth=form([0.5, 1.0], "km"),
        depth_span=form([100.0, 200.0], "cm"),
        lon=form([np.pi, 0.0], "radian"),
        footprint_radius=form([500.0, 0.0], "m"),
    )
    expected = {"value": [10, 20], "error_std": [0.5, 1], "depth": [500, 1000], "lon": [180, 0]}
    for name, numbers in (expected | {"depth_span": [1, 2], "footprint_radius": [0.5, 0]}).items():
        assert_allclose(obs[name], numbers, atol=1e-6)


@pytest.mark.parametrize("form", [*FORMS.values(), labelled], ids=[*FORMS, "attribute"])
def test_values_give_their_units_to_a_table_without_any(form):
    table = Table(xda.observations("ssh", form([10.0, 20.0], "cm"), error_std=form([1, 2], "mm")))
    table.convert("ssh", np.arange(2), "m")
    assert_allclose([table.value, table.error_std], [[0.1, 0.2], [0.001, 0.002]])


def test_a_list_may_mix_units_and_have_gaps():
    values = [Q(10.0, "degC"), Q(293.15, "K"), np.nan]
    obs = xda.observations("temp", values, error_std=Q(0.9, "delta_degF"))
    assert_allclose(obs["value"], [10, 20, np.nan])
    assert_allclose(obs["error_std"], 0.5)


def test_each_observation_is_brought_to_its_own_units():
    obs = xda.observations("ssh", [1.0, 100.0], error_std=Q(20, "mm"), units=["m", "cm"])
    assert_allclose(obs["error_std"], [0.02, 2])


def test_a_salinity_error_in_psu_is_not_scaled_to_a_fraction():
    obs = xda.observations("s", [35.0], error_std=labelled([0.1], "psu"), units="1")
    assert_allclose(obs["error_std"], 0.1)


def test_a_grid_and_its_errors_may_be_quantities():
    grid = xr.DataArray(Q(np.array([1.0, np.nan, 3.0]), "m"), {"x": [0, 1, 2]}, name="ssh")
    obs = xda.observations(grid, error_std=grid.copy(data=Q(np.arange(1.0, 4), "mm")), units="cm")
    assert_allclose([obs["value"], obs["error_std"]], [[100, 300], [0.1, 0.3]])


def test_columns_that_are_added_to_a_table_keep_their_units():
    obs = xda.observations("ssh", [1.0, 2.0], error_std=1.0, units="m", lon=1.0, lat=2.0)
    obs = obs.assign(error_std=("obs", Q([5.0, 6.0], "cm")), depth=("obs", Q([1.0, 2.0], "km")))
    for table in (Table(obs).dataset, xda.read_observations(obs)):
        assert_allclose([table["error_std"], table["depth"]], [[0.05, 0.06], [1000, 2000]])
    assert_allclose(
        Table(obs.assign(error_std=("obs", [5, 6], {"units": "cm"}))).error_std[0], 0.05
    )


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_reader_keeps_units_where_flags_drop_observations(form):
    frame = pd.DataFrame({"lon": 1.0, "lat": 2.0, "ssh (m)": [1.0, 2.0], "ssh_qc": [4, 1]})
    frame["depth"] = pd.Series([Q(1.0, "km"), Q(2.0, "km")], dtype=object)
    obs = xda.read_observations(frame, value="ssh", error_std=form([1.0, 2.0], "cm"), qc=1)
    assert_allclose([obs["error_std"], obs["depth"]], [[0.02], [2000]])


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ({"values": Q(1, "m"), "units": "K"}, "'value' is in 'meter', which cannot be converted"),
        ({"values": labelled([1.0], "K"), "units": "degC"}, "attribute 'K', but .* 'degC'"),
        ({"values": [Q(1, "m"), 2.0]}, "Only some entries of 'value' have units"),
        ({"error_std": Q(1, "cm")}, "'error_std' is a quantity .* State the units of the values"),
        ({"error_std": labelled([1.0], "%"), "units": "m"}, "'%', which cannot be converted"),
        ({"depth": Q(1, "dbar")}, "'depth' is in 'decibar', which cannot be converted to 'm'"),
        ({"x": Q(1, "km")}, "'x' is a quantity in 'kilometer', .* Give plain numbers"),
    ],
)
def test_units_that_cannot_be_used_are_refused(given, text):
    with pytest.raises(ValueError, match=text):
        xda.observations("h", **{"values": 1.0, "error_std": 1.0} | given)
