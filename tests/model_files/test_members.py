import numpy as np
import pytest
import xarray as xr

import xda
from tests.cases import ocean

OCEAN = ocean(11).assign(nudging=(("boundary", "tracer"), np.ones((4, 2))))


def write(folder, change=lambda state: state, odd=None):
    for number in range(11):
        state = OCEAN.isel(member=number).assign_coords(time=5.0)
        (change(state) if odd in (None, number) else state).to_netcdf(
            folder / f"mem{number + 1}.nc"
        )
    return folder / "mem*.nc"


def test_members_open_lazily_in_numeric_order(tmp_path):
    pattern = write(tmp_path)
    expected = OCEAN.assign(area=OCEAN["area"].expand_dims(member=11)).assign_coords(time=5.0)
    for paths in (pattern, str(pattern), sorted(tmp_path.iterdir())):
        with xda.open_ensemble(paths) as opened:
            assert opened["temp"].chunksizes["member"] == (1,) * 11
            xr.testing.assert_identical(opened, expected)


@pytest.mark.parametrize("odd", [0, 1, 9])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state.drop_vars("salt"), "lacks 'salt'"),
        (lambda state: state.assign(more=1.0), "also has 'more'"),
        (lambda state: state.isel(lon=slice(1, None)), "has the sizes"),
        (lambda state: state.assign_coords(lon=state["lon"] + 0.1), "'lon' has other values"),
        (lambda state: state.assign(temp=state["temp"].assign_attrs(units="K")), "units 'K'"),
    ],
)
def test_the_file_that_differs_is_named(tmp_path, change, message, odd):
    with pytest.raises(ValueError, match=rf"^\S*mem{odd + 1}\.nc differs from .*{message}"):
        xda.open_ensemble(write(tmp_path, change, odd))


def test_files_may_carry_their_own_member_label_and_dimension_order(tmp_path):
    for number in (1, 2):
        state = OCEAN[["ssh"]].isel(member=[number]).assign_coords(member=[10 * number])
        state.transpose("lon" if number == 1 else "lat", ...).to_netcdf(tmp_path / f"{number}.nc")
    with xda.open_ensemble(tmp_path / "*.nc") as opened:
        assert list(opened["member"]) == [10, 20]
        np.testing.assert_array_equal(
            opened["ssh"].transpose("member", "lat", "lon"), OCEAN["ssh"][1:3]
        )


def test_bad_paths_and_files_are_refused(tmp_path):
    write(tmp_path)
    with pytest.raises(FileNotFoundError, match="No file matches"):
        xda.open_ensemble(tmp_path / "ens*.nc")
    with pytest.raises(ValueError, match="same file"):
        xda.open_ensemble([tmp_path / "mem1.nc", tmp_path / "mem*.nc"])
    for kind in ("NETCDF3_64BIT", "NETCDF4"):
        OCEAN.isel(member=0).to_netcdf(tmp_path / "mem3.nc", format=kind)
        (tmp_path / "mem3.nc").write_bytes((tmp_path / "mem3.nc").read_bytes()[:-500])
        with pytest.raises(ValueError, match=r"mem3\.nc.*cut short"):
            xda.open_ensemble(tmp_path / "mem*.nc")


def test_static_fields_get_no_members_and_lagged_times_warn(tmp_path):
    for number in range(3):
        state = OCEAN[["ssh"]].isel(member=number).expand_dims(time=[float(number)])
        state.assign(area=OCEAN["area"]).to_netcdf(tmp_path / f"{number}.nc")
    with pytest.warns(xda.XdaWarning, match=r"1\.nc is for another time"):
        opened = xda.open_ensemble(tmp_path / "*.nc")
    with opened:
        assert (opened["area"].dims, opened["ssh"].dims[:2]) == (("lat", "lon"), ("member", "time"))


@pytest.mark.filterwarnings("error::xarray.SerializationWarning", "error::RuntimeWarning")
def test_packed_settings_with_no_fill_value_are_written_with_their_gaps(tmp_path):
    for number in range(3):
        packed = {"scale_factor": 0.5}
        state = {"t": ("x", [number, 1.0]), "nudging": ((), np.int16(-32767), packed)}
        coords = {"x": ("x", np.array([0, 2], "i2"), packed)}
        xr.Dataset(state, coords).to_netcdf(tmp_path / f"mem{number}.nc")
    with xda.open_ensemble(tmp_path / "mem*.nc") as prior:
        posterior = prior.enkf.analyze(xda.observations("t", 1.0, error_std=1.0, x=0))
        posterior.to_zarr(tmp_path / "post.zarr", consolidated=False)
    written = xr.open_zarr(tmp_path / "post.zarr", consolidated=False)
    assert np.isnan(written["nudging"])
    assert list(written["x"]) == [0, 1]


@pytest.mark.parametrize("output", ["post.nc", "post.zarr"])
def test_dates_that_differ_between_members_can_be_written(output, tmp_path):
    dates = np.datetime64("2020-01-01", "ns") + np.array([0, 36], "m8[h]")
    for number, date in enumerate(dates):
        state = xr.Dataset({"temp": ("x", [1.0 * number]), "thaw": ("x", [date])})
        state.to_netcdf(tmp_path / f"mem{number}.nc")
    with xda.open_ensemble(tmp_path / "mem*.nc") as ensemble:
        if output == "post.nc":
            ensemble.to_netcdf(tmp_path / output)
        else:
            ensemble.to_zarr(tmp_path / output, zarr_format=2)
    assert (dates == xr.load_dataset(tmp_path / output)["thaw"].values.T).all()


@pytest.mark.parametrize("chunks", [None, {"member": 1}])
def test_members_that_netcdf_reads_but_cannot_edit(tmp_path, chunks):
    """netCDF edits only HDF5 files that track the order in which their variables were made."""
    h5netcdf = pytest.importorskip("h5netcdf")
    for number in range(2):
        with h5netcdf.File(tmp_path / f"m{number}.nc", "w", track_order=False) as file:
            file.dimensions = {"x": 3}
            file.create_variable("x", ("x",), data=np.arange(3.0))
            file.create_variable("temp", ("x",), data=np.arange(3.0) + 2 * number)
    pattern = str(tmp_path / "m?.nc")
    prior = xda.open_ensemble(pattern)
    prior = prior.load() if chunks is None else prior.chunk(chunks)
    posterior = prior.enkf.analyze(
        xda.observations("temp", 4.0, error_std=1, x=1.0), localization=9
    )
    xda.write_members(posterior, pattern, tmp_path / "out")
    xr.testing.assert_allclose(
        xda.open_ensemble(f"{tmp_path}/out/m?.nc")["temp"], posterior["temp"]
    )
