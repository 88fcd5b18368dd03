"""Radial currents from HF radar, against a uniform current whose radials are worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda

AWAY = "radial_sea_water_velocity_away_from_instrument"
TOWARD = "radial_sea_water_velocity_toward_instrument"
BEARING = "direction_of_radial_vector_away_from_instrument"
#: The surface current is 0.3 m/s to the east and 0.4 m/s to the south.
DEGREES, OUTWARD = np.array([0.0, 90.0, 180.0, 36.8698976]), np.array([-0.4, 0.3, 0.4, -0.14])
HERE = {"lon": 5.0, "lat": 0.0, "error_std": 0.05}


def sea(turn=30.0):
    """A C grid whose x is `turn` degrees north of east. The current reverses at depth."""
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    state = xr.Dataset(coords={"depth": ("depth", [2.0, 50.0], {"units": "m"})})
    along = {"u": 0.3 * cos - 0.4 * sin, "v": -0.3 * sin - 0.4 * cos}
    for name, axis in zip("uv", "xy", strict=True):
        x, y = np.meshgrid(*(np.arange(-3, 3) / 10 + 0.05 * (axis == one) for one in "xy"))
        dims = f"j_{name}", f"i_{name}"
        state.coords[f"lon_{name}"] = dims, 5 + x * cos - y * sin, {"units": "degrees_east"}
        state.coords[f"lat_{name}"] = dims, x * sin + y * cos, {"units": "degrees_north"}
        attrs = {"standard_name": f"sea_water_{axis}_velocity", "units": "m s-1"}
        values = np.multiply.outer([along[name], -along[name]], np.ones(x.shape))
        state[name] = ("depth", *dims), values, attrs
    return state


def predicted(state, obs):
    return state.da.innovations(obs)["predicted"].values.ravel()


@pytest.mark.parametrize("turn", [0, 30, 200])
@pytest.mark.parametrize(("name", "sign"), [(AWAY, 1), (TOWARD, -1)])
def test_a_radial_is_the_surface_current_along_the_beam(turn, name, sign):
    obs = xda.observations(name, np.zeros(4), **{BEARING: DEGREES}, **HERE)
    assert_allclose(predicted(sea(turn), obs), sign * OUTWARD, atol=1e-4)


@pytest.mark.parametrize(
    "column",
    [
        {"bearing": DEGREES},
        {"direction_of_radial_vector_toward_instrument": DEGREES - 180},
        {"beam": xr.DataArray(np.radians(DEGREES), dims="obs")},
    ],
)
def test_the_direction_may_have_other_names(column):
    obs = xda.observations(AWAY, np.zeros(4), **column, **HERE)
    if "beam" in obs:
        obs["beam"].attrs = {"standard_name": BEARING, "units": "radian"}
    assert_allclose(predicted(sea(), obs), OUTWARD, atol=1e-4)


def test_a_depth_counts_and_a_component_may_be_the_field():
    obs = xda.observations(AWAY, np.zeros(2), bearing=90, depth=[np.nan, 50], **HERE)
    assert_allclose(predicted(sea(), obs), [0.3, -0.3], atol=1e-4)
    obs = xda.observations("u", 0.0, standard_name=AWAY, bearing=0, **HERE)
    assert_allclose(predicted(sea(), obs), [-0.4], atol=1e-4)


def test_a_state_of_surface_currents_serves():
    grid = {"lat": [-1.0, 1.0], "lon": [4.0, 6.0]}
    state = xr.Dataset()
    for way, speed in (("east", 30.0), ("north", -40.0)):
        attrs = {"standard_name": f"surface_{way}ward_sea_water_velocity", "units": "cm/s"}
        state[way] = xr.DataArray(np.full((2, 2), speed), grid, attrs=attrs)
    obs = xda.observations(AWAY, OUTWARD, units="m/s", bearing=DEGREES, **HERE)
    assert_allclose(state.da.innovations(obs)["innovation"], 0, atol=1e-5)


def test_a_radial_that_cannot_be_worked_out_is_refused():
    with pytest.raises(ValueError, match=f"no direction away from the radar.*{BEARING}"):
        predicted(sea(), xda.observations(AWAY, 0.0, **HERE))
    obs = xda.observations("u", 0.0, standard_name=AWAY, bearing=0, **HERE)
    with pytest.raises(ValueError, match="the state needs"):
        predicted(sea().drop_vars("v"), obs)
    with pytest.raises(ValueError, match="'u' has no standard_name"):
        predicted(sea().assign(u=sea()["u"].drop_attrs(deep=False)), obs)


@pytest.mark.parametrize("lazy", [False, True])
def test_two_radars_find_the_current(lazy):
    state, rng = sea(), np.random.default_rng(0)
    prior = state.copy()
    for name in "uv":
        offsets = xr.DataArray(rng.normal(size=8), dims="member")
        prior[name] = (state[name] + offsets).assign_attrs(state[name].attrs)
    obs = xda.observations(AWAY, OUTWARD[:2], bearing=DEGREES[:2], **HERE | {"error_std": 1e-3})
    mean = (prior.chunk(member=4) if lazy else prior).enkf.analyze(obs).mean("member")
    xr.testing.assert_allclose(mean, state, atol=1e-3)


def test_radials_that_cross_are_not_merged():
    obs = xda.observations(AWAY, [0.3, -0.4, 0.3], bearing=[92.0, 0.0, 94.0], **HERE)
    merged = sea().da.superob(obs)
    assert_allclose(merged["value"], [0.3, -0.4])
    assert_allclose(merged["bearing"], [93, 0])
    assert sea().da.thin(obs).sizes["obs"] == 2


def lluv(tmp_path, zone='"UTC" +0.000 0', without=(), **changed):
    """A radial map. The bearing at the radar is 2° off the direction at the cell."""
    toward, head = -100 * OUTWARD, (DEGREES + 180) % 360
    columns = {
        "LOND": [5.0] * 4,
        "LATD": [0.0] * 4,
        "VELU": toward * np.sin(np.radians(head)),
        "VELV": toward * np.cos(np.radians(head)),
        "VFLG": [0, 2, 0, 0],
        "ESPC": [999, 3, 0, 4],
        "BEAR": DEGREES + 2 * ("HEAD" not in without),
        "VELO": toward,
        "HEAD": head,
    } | changed
    columns = {name: values for name, values in columns.items() if name not in without}
    rows = (" ".join(f"{cell:12.5f}" for cell in row) for row in np.transpose([*columns.values()]))
    lines = ["%CTF: 1.00", '%FileType: LLUV rdls "RadialMap"', '%Site: CAPE ""']
    lines += ["%TimeStamp: 2020 04 03  12 30 00", f"%TimeZone: {zone}", "%TableType: LLUV RDL9"]
    lines += [f"%TableColumnTypes: {' '.join(columns)}", "%TableStart:", "%% Longitude", *rows]
    lines += ["%TableEnd:", "%TableType: rads rad1", "%TableColumnTypes: TIME AMP1"]
    lines += ["%TableStart: 2", "% -1800 0.3", "  600 0.4", "%TableEnd: 2", "%End:"]
    (path := tmp_path / "RDLi.ruv").write_text("\n".join(lines))
    return path


def assert_fits_the_sea(obs, count=4):
    assert_allclose(sea().da.innovations(obs)["innovation"], np.zeros(count), atol=2e-4)


@pytest.mark.parametrize("without", [(), ("HEAD",), ("VELU", "VELV")])
@pytest.mark.parametrize("asked", [{}, {"value": AWAY}, {"field": AWAY}, {"field": TOWARD}])
def test_lluv_is_read_with_its_sign_units_and_direction(tmp_path, without, asked):
    obs = xda.read_observations(lluv(tmp_path, without=without), error_std=5, **asked)
    assert_fits_the_sea(obs)
    assert (obs["platform"] == "CAPE").all()
    assert (obs["time"] == np.datetime64("2020-04-03T12:30")).all()


def test_the_time_of_lluv_becomes_utc(tmp_path):
    obs = xda.read_observations(lluv(tmp_path, '"PDT" -7.000 1'), error_std=5)
    assert (obs["time"] == np.datetime64("2020-04-03T19:30")).all()


def test_radials_with_no_error_or_over_land_are_left_out(tmp_path):
    with pytest.warns(xda.LeftOutWarning, match="2 values.*'ESPC' has no error"):
        obs = xda.read_observations(lluv(tmp_path), error_std="ESPC")
    assert_allclose(obs["error_std"], [3, 4])
    with pytest.warns(xda.LeftOutWarning, match="2 values.*'PRIM', 'VFLG'"):
        obs = xda.read_observations(
            lluv(tmp_path, VFLG=[128, 0, 0, 0], PRIM=[1, 4, 1, 2]), error_std=5
        )
    assert_allclose(obs["value"], -100 * OUTWARD[2:])


def test_a_damaged_lluv_is_refused(tmp_path):
    text = (path := lluv(tmp_path)).read_text()
    path.write_text(text.partition("%TableEnd")[0])
    with pytest.raises(ValueError, match="cut short"):
        xda.read_observations(path, error_std=5)
    path.write_text(text.replace("999.00000", ""))
    with pytest.raises(ValueError, match="line 10: there should be 9 numbers"):
        xda.read_observations(path, error_std=5)


def polar(direction, components=True):
    """A file in the European layout, with one range and a fifth bearing that has no data."""
    dims, speed = ("TIME", "RNGE", "BEAR"), {"units": "m s-1"}

    def cells(values, **attrs):
        return dims, np.append(values, np.nan).reshape(1, 1, 5), attrs

    data = xr.Dataset(
        {
            "RDVA": cells(OUTWARD, standard_name=AWAY, **speed),
            "DRVA": cells(direction, standard_name=BEARING, units="degree_true"),
            "LONGITUDE": (dims[1:], np.full((1, 5), 5.0), {"standard_name": "longitude"}),
            "LATITUDE": (dims[1:], np.zeros((1, 5)), {"standard_name": "latitude"}),
        },
        {"TIME": [np.datetime64("2020-04-03", "ns")], "BEAR": [*DEGREES, 50], "RNGE": [6.0]},
    )
    for way, part in (("east", np.sin), ("north", np.cos)) if components else ():
        values = OUTWARD * part(np.radians(DEGREES))
        data[way] = cells(values, standard_name=f"{way}ward_sea_water_velocity", **speed)
    return data


@pytest.mark.parametrize("components", [True, False])
def test_netcdf_radials_get_the_direction_that_the_file_bears_out(tmp_path, components):
    polar(DEGREES, components).to_netcdf(path := tmp_path / "radials.nc")
    assert_fits_the_sea(xda.read_observations(path, error_std=0.05))
    for wrong, taken in ((DEGREES + 180, "the reverse of 'DRVA'"), (DEGREES / 10, "'BEAR'")):
        with pytest.warns(xda.XdaWarning, match=f"so {taken} was taken"):
            obs = xda.read_observations(polar(wrong, components), error_std=0.05)
        assert_fits_the_sea(obs)


def test_a_part_of_a_radial_is_not_passed_off_as_the_current():
    with pytest.warns(xda.XdaWarning, match="only a part of a radial"):
        xda.read_observations(polar(DEGREES), value="east", error_std=0.05)


def test_radials_share_a_table_and_may_be_averages():
    radials = xda.observations(AWAY, np.zeros(4), bearing=DEGREES, footprint_radius=5, **HERE)
    drifter = xda.observations("eastward_sea_water_velocity", 0.0, depth=50, bearing=np.nan, **HERE)
    obs = xr.concat([drifter.assign(footprint_radius=("obs", [np.nan])), radials], "obs")
    assert_allclose(predicted(sea(), obs), [-0.3, *OUTWARD], atol=1e-4)


def test_radials_that_cross_are_no_buddies():
    site = np.repeat([0, 1, 2], [12, 12, 1])
    where = HERE | {"lon": 5 + np.arange(25) / 1000}
    beam = site // 2
    obs = xda.observations(AWAY, OUTWARD[beam], bearing=DEGREES[beam], platform=site, **where)
    assert not xda.quality_control(obs, buddy=50)["rejected"].str.contains("buddy").any()
