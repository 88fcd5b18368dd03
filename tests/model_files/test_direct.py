"""Values that are read and written at their bytes' places are those that the library gives."""

import os

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xda
from tests import routes
from xda.execution import analyze, route, write
from xda.execution.route import Way
from xda.files.classic import ClassicHeader
from xda.files.direct import FileChanged, copy_around, direct_arrays, stamp_of
from xda.memory import Buffers
from xda.model_files import stacked

SIZES = {"time": 2, "z": 3, "y": 7, "x": 5}
CLASSIC = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"


def layouts(path):
    return direct_arrays(path, None, stamp_of(path))


def write_file(path, form, unlimited, dtype="f4", **storage):
    rng = np.random.default_rng(0)
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in SIZES.items():
            file.createDimension(dim, None if unlimited and dim == "time" else size)
        file.createVariable("flag", "i2", ("time", "z"))[:] = np.ones((2, 3))
        for name in ("before", "temp", "after"):
            variable = file.createVariable(name, dtype, tuple(SIZES), **storage)
            variable[:] = rng.normal(size=tuple(SIZES.values()))


def part(size):
    ends = st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True)
    return st.just(slice(None)) | ends.map(lambda two: slice(*sorted(two)))


chunks = st.tuples(*(st.integers(1, size) for size in SIZES.values()))
forms = st.tuples(st.sampled_from([*CLASSIC, "NETCDF4"]), st.just({})) | st.tuples(
    st.just("NETCDF4"), st.fixed_dictionaries({"chunksizes": chunks})
)


@settings(max_examples=60)
@given(forms, st.booleans(), st.sampled_from(["f4", "f8"]), st.tuples(*map(part, SIZES.values())))
def test_any_box_is_read_and_written_as_by_the_library(
    tmp_path_factory, form, unlimited, dtype, box
):
    folder = tmp_path_factory.mktemp("box")
    write_file(path := folder / "a.nc", form[0], unlimited, dtype, **form[1])
    array, expected = layouts(path)["temp"], xr.load_dataset(path)
    np.testing.assert_array_equal(array[box], expected["temp"].values[box])
    copy_around(path, copy := folder / "b.nc", [])
    array.write(box, -array[box], copy, 0)
    expected["temp"].values[box] *= -1
    xr.testing.assert_identical(xr.load_dataset(copy), expected)


def test_what_is_compressed_or_partly_unwritten_is_left_to_the_library(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 4)
        file.createVariable("plain", "f4", "x")[:] = 1
        file.createVariable("zipped", "f4", "x", zlib=True)[:] = 1
        file.createVariable("summed", "f4", "x", fletcher32=True)[:] = 1
        file.createVariable("half", "f4", "x", chunksizes=[2])[:2] = 1
        file.createVariable("never", "f4", "x")
    assert list(layouts(path)) == ["plain"]


def test_a_file_that_has_changed_is_not_read_at_its_old_offsets(tmp_path):
    write_file(path := tmp_path / "a.nc", "NETCDF4", False)
    array = layouts(path)["temp"]
    write_file(path, "NETCDF3_CLASSIC", False)
    with pytest.raises(FileChanged, match="Open it again"):
        array[(slice(None),) * 4]


@pytest.mark.parametrize("form", CLASSIC)
@pytest.mark.parametrize("attrs", [{}, {"title": "a"}, {"a": 1, "history": "née\n", "z": "b"}])
def test_a_classic_header_takes_a_longer_history_without_the_library(tmp_path, form, attrs):
    write_file(path := tmp_path / "a.nc", form, True)
    with netCDF4.Dataset(path, "r+") as file:
        file.setncatts(attrs)
    header = ClassicHeader(path)
    new = header.with_text("history", lambda old: f"{old}more")
    copy_around(path, copy := tmp_path / "b.nc", [], new, header.length)
    expected = xr.load_dataset(path).assign_attrs(history=attrs.get("history", "") + "more")
    xr.testing.assert_identical(xr.load_dataset(copy), expected)


def member(number):
    values = 10 + np.random.default_rng(number).normal(size=(2, 1, 3, 12, 10)).astype("f4")
    values[:, :, 1:, 4:7, :3] = np.nan
    fields = {
        n: (("time", "z", "y", "x"), v) for n, v in zip(("temp", "salt"), values, strict=True)
    }
    soil = ("time", "y", "x"), np.full((1, 12, 10), number, "i4")
    coords = {"time": [0.0], "z": [0.0, 1, 2], "y": np.arange(12.0), "x": np.arange(10.0)}
    return xr.Dataset(
        fields | {"drag": float(number), "soil": soil}, coords, {"history": "a model"}
    )


def saved(encoding=(), attrs=(), **options):
    def save(data, stem):
        data["temp"].attrs.update(attrs)
        own = {name: dict(encoding) for name in ("temp", "salt")}
        data.to_netcdf(f"{stem}.nc", encoding=own, **options)

    return save


def in_tiles(shared, outside=0):
    """As FMS writes them. Each has a few `shared` cells of the next.

    The first cells may lie `outside` the domain, as a halo's do.
    """

    def save(data, stem):
        for number, (top, left) in enumerate([(0, 0), (0, 5), (6, 0), (6, 5)]):
            tile = data.isel(
                y=slice(top, top + 6 + shared), x=slice(left, left + 5 + shared)
            ).copy()
            for dim, first in (("y", top), ("x", left)):
                ends = [1 + outside, data.sizes[dim], first + 1, first + tile.sizes[dim]]
                tile[dim].attrs = {
                    "domain_decomposition": np.array(ends, "i4"),
                    "axis": dim.upper(),
                }
            tile.drop_vars("drag").to_netcdf(f"{stem}.nc.{number:04}")

    return save


SAVERS = {
    "plain": saved(),
    "unlimited": saved({"chunksizes": (1, 2, 5, 4)}, unlimited_dims=["time"]),
    "netCDF-3": saved({"_FillValue": -999.0}, format="NETCDF3_64BIT", unlimited_dims=["time"]),
    "missing value": saved({"_FillValue": None, "missing_value": np.float32(1e20)}),
    "range left": saved(attrs={"valid_max": np.float32(13), "checksum": "AB"}),
    "range kept": saved(attrs={"valid_max": np.float32(99)}, format="NETCDF3_CLASSIC"),
    "tiles": in_tiles(0),
    "tiles that overlap": in_tiles(1),
    "tiles past the domain": in_tiles(0, 1),
}
OBS = xda.observations("temp", 15.0, error_std=0.5, x=[4.0, 5, 8], y=[2.0, 6, 10], z=0.0)


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@pytest.mark.parametrize("form", SAVERS)
def test_bands_give_the_files_that_the_library_writes(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    for number in range(5):
        SAVERS[form](member(number), f"mem{number}")
    with xda.open_ensemble("mem*") as prior:
        posterior = prior.compute().enkf.analyze(OBS, localization=4)
    names = [path.name for path in xda.write_members(posterior, "mem*", "whole")]
    ways = []
    for module, name in ((analyze, "choose_route"), (write, "choose_writing")):

        def noted(*arguments, choose=getattr(route, name)):  # noqa: B008
            ways.append((chosen := choose(*arguments)).way)
            return chosen

        monkeypatch.setattr(module, name, noted)
    routes.take("bands", monkeypatch)
    with dask.config.set({"array.chunk-size": "8KiB"}), xda.open_ensemble("mem*") as prior:
        monkeypatch.setattr(stacked, "with_gaps", None)  # which any read by the library calls
        xda.write_members(prior.enkf.analyze(OBS, localization=4), "mem*", "bands")
    assert set(ways) == {Way.BANDS}
    for name in names:
        found, expected = (
            xr.load_dataset(f"{n}/{name}", decode_cf=False) for n in ("bands", "whole")
        )
        xr.testing.assert_allclose(found, expected, atol=1e-4)
        xr.testing.assert_identical(found.copy(data=dict(expected.data_vars)), expected)
        assert "enkf.analyze" in found.attrs["history"]


@pytest.mark.parametrize("count", [20, 3000], ids=["one region", "several regions"])
def test_bands_are_read_in_the_order_of_the_files(tmp_path, monkeypatch, count):
    monkeypatch.chdir(tmp_path)
    rng, grid = np.random.default_rng(0), {"y": np.arange(120.0), "x": np.arange(32.0)}
    for number in range(5):
        values = rng.normal(size=(120, 32)).astype("f4")
        xr.Dataset({"temp": (tuple(grid), values)}, grid).to_netcdf(f"mem{number}.nc")
    places = {dim: rng.uniform(0, axis[-1], count) for dim, axis in grid.items()}
    obs = xda.observations("temp", rng.normal(size=count), error_std=1.0, **places)
    starts, read_band = [], stacked.Stacked.read_band

    def noted(self, buffers, box):
        starts.append(box[1].start)
        return read_band(self, buffers, box)

    monkeypatch.setattr(stacked.Stacked, "read_band", noted)
    routes.take("bands", monkeypatch)
    config = {"array.chunk-size": "2KiB", "scheduler": "synchronous"}
    with dask.config.set(config), xda.open_ensemble("mem*") as prior:
        xda.write_members(prior.enkf.analyze(obs, localization=4), "mem*", "out")
    assert len(starts) >= 20
    assert np.count_nonzero(np.diff(starts) < 0) <= 2


def test_an_ensemble_whose_files_were_removed_is_still_read_while_they_are_open(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for number in range(5):
        member(number).to_netcdf(f"mem{number}.nc")
    routes.take("bands", monkeypatch)
    with dask.config.set({"array.chunk-size": "8KiB"}), xda.open_ensemble("mem*") as prior:
        expected, lazy = (p.enkf.analyze(OBS, localization=4) for p in (prior.compute(), prior))
        os.remove("mem3.nc")  # noqa: PTH107
        xr.testing.assert_allclose(lazy.compute(), expected)


def test_a_buffer_is_used_again_only_when_no_view_of_it_is_left():
    buffers, kind = Buffers(9), np.dtype("f4")
    view = buffers.empty((4, 5), kind).T[1:].reshape(4, 2, 2)[0]
    view[...], place = 7, view.ctypes.data
    (other := buffers.empty((4, 5), kind))[...] = 0
    assert (view == 7).all()
    del view
    assert buffers.empty((4, 5), kind)[:, 1:].ctypes.data == place != other.ctypes.data
