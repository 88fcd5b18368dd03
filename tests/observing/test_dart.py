import numpy as np
import pytest
import xarray as xr

import xda
from tests.observing.samples import RECORDS, ascii_obs_seq, binary_obs_seq, minutes


def test_an_ascii_sequence_has_the_values_of_its_records(read):
    obs = read(ascii_obs_seq(), error_std=None)
    found = obs[["value", "error_std", "lon", "lat", "depth", "pressure"]].to_dataframe()
    expected = [[12.5, 0.5, 180, 30, 100, np.nan], [250, 2, 90, -45, np.nan, 50000]]
    np.testing.assert_allclose(found, expected)
    assert minutes(obs) == ["2019-12-01T01:00", "2019-12-01T00:00"]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("real", "df")
@pytest.mark.parametrize("extra", [b"", b"gpsroref", bytes(12)])
def test_a_binary_sequence_equals_the_ascii_one(read, order, real, extra):
    binary = read(binary_obs_seq(order, real, extra), error_std=None)
    xr.testing.assert_allclose(binary, read(ascii_obs_seq(), error_std=None), rtol=1e-6)


def test_a_binary_sequence_that_is_cut_anywhere_is_refused(read):
    raw = binary_obs_seq()
    for end in range(20, len(raw), 4):
        with pytest.raises(ValueError, match="again"):
            read(raw[:end])


def test_many_records_read_as_each_does_alone(read):
    rng = np.random.default_rng(0)
    records = [
        (rng.normal(), *RECORDS[i % 2][1:3], rng.random(), *RECORDS[i % 2][4:]) for i in range(500)
    ]
    text = ascii_obs_seq(records)
    for saved in (text, text.replace("\n", "\r\n"), text.replace(" 0.25\n", " 2.5D-001\n")):
        obs = read(saved, error_std=None)
        assert obs["value"].values.tolist() == [record[0] for record in records]
        np.testing.assert_allclose(np.radians(obs["lat"]), [record[3] for record in records])
        assert obs["error_std"].values.tolist() == [0.5, 2] * 250


@pytest.mark.parametrize(
    ("kind", "vertical"),
    [("BATS_OXYGEN", "depth"), ("SATELLITE_SSS", "depth"), ("RADIOSONDE_TEMPERATURE", "height")],
)
def test_metres_are_depths_in_the_ocean_and_otherwise_heights(read, kind, vertical):
    assert read(ascii_obs_seq(RECORDS[:1], {5: kind}))[vertical].item() == 100


def test_cartesian_locations_are_x_y_and_z(read):
    record = (12.5, 0.0, 1000.0, 2000.0, 50.0, "", 5, 0, 1.0)
    obs = read(ascii_obs_seq([record]).replace("loc3d", "loc3Dxyz"))
    assert [obs[name].item() for name in "xyz"] == [1000, 2000, 50]


TIMES = np.array(["2020-04-03T12:00", "2020-04-01T00:00:01", "2020-04-02"], "M8[us]")


def written(tmp_path, obs, **keywords):
    xda.write_observations(obs, path := tmp_path / "obs_seq.out", mode="w", **keywords)
    return xda.read_observations(path)


@pytest.mark.parametrize(
    "place",
    [
        {"lon": [10.5, 350, 0], "lat": [-90, 0.1, 60], "depth": [0, 5.5, 4000]},
        {"lon": 1.0, "lat": 2.0, "pressure": [5e4, np.nan, 1e5], "height": [np.nan, 10, np.nan]},
        {"x": [0.1, 0.5, 0.9]},
        {"x": 1.0, "y": [2.0, 3, 4], "z": -5.0},
    ],
)
def test_a_written_sequence_reads_back_equal(tmp_path, place):
    obs = xda.observations(
        ["a", "b", "a"], [0.1, np.nan, -1e-30], error_std=[0.3, 1, 2e5], time=TIMES, **place
    )
    xr.testing.assert_allclose(written(tmp_path, obs)[list(obs)], obs, rtol=1e-14, atol=1e-40)


def test_a_sequence_keeps_its_copies_flags_and_own_lines_when_written_again(read, tmp_path):
    text = ascii_obs_seq().replace("kind\n 9\n", "kind\n 9\nplatform\n 1.5 2.5\n")
    obs = read(text.replace("Data QC", "WOD QC"), error_std=None)
    assert obs["dart_metadata"][1] == "platform\n1.5 2.5"
    assert obs["wod_qc"].values.tolist() == [0, 1]
    xr.testing.assert_allclose(written(tmp_path, obs), obs)
    assert "\nWOD QC\n" in (tmp_path / "obs_seq.out").read_text()


def test_the_links_of_a_written_sequence_run_in_order_of_time(tmp_path):
    written(tmp_path, xda.observations("a", [1.0, 2, 3], error_std=1, x=0.5, time=TIMES))
    lines = [line.split() for line in (tmp_path / "obs_seq.out").read_text().splitlines()]
    assert ["first:", "2", "last:", "1"] in lines
    links = [lines[i - 1][:2] for i, line in enumerate(lines) if line == ["obdef"]]
    assert links == [["3", "-1"], ["-1", "3"], ["2", "1"]]


def test_known_types_are_written_in_darts_units(tmp_path):
    obs = xda.observations(
        ["s", "t"], [35, 283.15], error_std=1, units=["psu", "K"], lon=-10, lat=0, time=TIMES[0]
    )
    back = written(tmp_path, obs, field={"s": "FLOAT_SALINITY", "t": "FLOAT_TEMPERATURE"})
    found = back[["value", "error_std", "lon"]].to_dataframe()
    np.testing.assert_allclose(found, [[0.035, 0.001, 350], [10, 1, 350]])


def test_what_dart_cannot_hold_is_refused_and_leaves_no_file(tmp_path):
    obs = xda.observations("t", 10.0, error_std=1, lon=1, lat=2, time=TIMES[0])
    potential = obs.assign(standard_name=("obs", ["sea_water_potential_temperature"]))
    for table, keywords, message in [
        (obs.drop_vars("time"), {}, "needs a date"),
        (obs, {"field": {"t": "two words"}}, "cannot name a type"),
        (potential, {"field": {"t": "FLOAT_TEMPERATURE"}}, "DART takes FLOAT_TEMPERATURE to be"),
        (obs, {"format": "iota"}, "Did you mean 'ioda'"),
    ]:
        with pytest.raises(ValueError, match=message):
            written(tmp_path, table, **keywords)
    assert not list(tmp_path.iterdir())
    written(tmp_path, obs)
    with pytest.raises(FileExistsError):
        xda.write_observations(obs, tmp_path / "obs_seq.out")


@pytest.mark.parametrize(
    "kind",
    [
        "GOES_CWP_PATH",
        "GOES_LWP_PATH",
        "GOES_IWP_PATH",
        "GOES_CWP_ZERO",
        "GEO_CO_ASI",
        "GEO_CO_NAM",
        "GEO_CO_EUR",
        "TES_NADIR_OBS",
        "HARMONIZED_SIF",
        "SLANT_GPS_VTEC",
        "gpsro_refractivity",
    ],
)
def test_a_type_that_needs_lines_of_its_own_is_warned_of_without_them(tmp_path, kind):
    obs = xda.observations(kind, 0.2, error_std=0.05, time="2020-01-01", lon=3.0, lat=60.0)
    with pytest.warns(xda.XdaWarning, match="dart_metadata"):
        xda.write_observations(obs, tmp_path / "obs_seq.out", format="dart")
