"""netCDF-3 files that end early, for which the netCDF library gives zeros."""

import os

import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xda
from xda.files.classic import require_whole

FORMATS = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"
VARIABLES = st.lists(
    st.tuples(st.sampled_from(["i1", "i2", "f4", "f8"]), st.booleans(), st.integers(1, 7)),
    min_size=1,
    max_size=4,
)


def write(path, format, variables, records=2, room=0):
    """No byte of any value is zero, so a lost byte changes what is read."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.note, file.title = "x" * room, "é"
        file.createDimension("time", None)
        for number, (kind, in_records, size) in enumerate(variables):
            file.createDimension(dim := f"x{number}", size)
            variable = file.createVariable(f"v{number}", kind, ["time"] * in_records + [dim])
            variable.steps = np.arange(number + 1, dtype="i2")
            value = np.frombuffer(b"\x41" * np.dtype(kind).itemsize, kind)[0]
            variable[:] = np.full([records] * in_records + [size], value)
        file.delncattr("note")


def as_read(path):
    try:
        with netCDF4.Dataset(path) as file:
            return {name: variable[:].tobytes() for name, variable in file.variables.items()}
    except OSError:
        return None


@given(
    st.sampled_from(FORMATS),
    VARIABLES,
    st.integers(1, 3),
    st.sampled_from([0, 5, 4096]),
    st.integers(0, 60),
)
def test_a_file_is_refused_just_if_the_library_would_read_it_wrongly(
    tmp_path_factory, format, variables, records, room, lost
):
    write(path := tmp_path_factory.mktemp("cut") / "a.nc", format, variables, records, room)
    whole = as_read(path)
    os.truncate(path, path.stat().st_size - lost)
    if as_read(path) == whole:
        require_whole(path)
    else:
        with pytest.raises(ValueError, match=r"a\.nc is cut short"):
            require_whole(path)


@pytest.mark.parametrize("format", FORMATS)
def test_each_reader_names_the_file(tmp_path, format):
    for number in (1, 2):
        write(path := tmp_path / f"mem{number}.nc", format, [("f8", False, 2000)], room=16384)
    os.truncate(path, path.stat().st_size - 8000)
    for read in (
        lambda: xda.open_ensemble(tmp_path / "mem*.nc"),
        lambda: xda.open_ensemble(tmp_path / "mem1.nc", grid=path),
        lambda: xda.read_observations(path, error_std=1),
    ):
        with pytest.raises(ValueError, match=r"mem2\.nc is cut short"):
            read()
