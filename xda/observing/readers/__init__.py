"""Reading observations. A new format takes a file here and a row in a table below."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda.files import PathLike, existing, first_bytes, is_netcdf, is_zarr
from xda.grids.times import is_dated
from xda.observing.readers.bufr import is_bufr, read_bufr
from xda.observing.readers.dart import is_obs_sequence, read_dart
from xda.observing.readers.frame import read_frame
from xda.observing.readers.interpret import interpret
from xda.observing.readers.netcdf import open_observed, read_dataset
from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import Records, Request
from xda.observing.readers.text import marked_encoding, read_text, unpack
from xda.observing.table import REQUIRED, Table

#: A test on the start of a text file or on a dataset, and the reader. The first match is used.
_TEXT_FORMATS: list[tuple[Callable[[str], bool], Callable[[Path, Request], Records]]] = [
    (is_obs_sequence, read_dart),
    (lambda start: True, read_text),
]


def read_observations(
    path: PathLike | pd.DataFrame | xr.Dataset,
    *,
    field: str | Mapping[str, str] | None = None,
    value: str | None = None,
    error_std: ArrayLike | None = None,
    units: str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    qc: int | Iterable[int] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    **columns: object,
) -> xr.Dataset:
    """Read a table of observations. The format is detected from the contents.

    Parameters
    ----------
    path
        Delimited text, CF netCDF or zarr, an Argo profile file, a DART obs_seq in ASCII, or a
        saved table. A DataFrame or a CF Dataset is converted in the same way.
    field
        The state variable that was observed. By default, the name of `value`. Where the file
        has a field for each row, as DART's types are, a mapping picks some and renames them.
    value
        The column, variable or DART type that holds the observations.
    error_std
        The errors' standard deviation: a number, or the name of a column.
    units
        The units of the values and errors, in place of what the file states.
    missing
        The codes that stand for no value, such as -999. Without this, a number that looks like
        such a code is an error. An empty list says that all numbers are real.
    qc
        The quality flags to keep. By default: 1 and 2 for Argo, all for DART, and for CF files
        all that are not described as bad.
    dayfirst, date_format
        Whether 03/04/2020 is 3 April; or the exact spelling of times, in ``strptime`` codes
        or ``"excel"`` for a spreadsheet's day numbers.
    decimal
        The decimal mark, ``"."`` or ``","``, where the file leaves it in doubt.
    encoding
        The text encoding, where it is not Unicode or Windows-1252.
    **columns
        More columns for the table. Each is the name of one in the file, as in ``lon="X_POS"``,
        or else a value for it, as in ``layer=0``.

    Returns
    -------
    xarray.Dataset
        A table like that of `xda.observations`, with ``lon`` and ``lat`` in degrees, ``depth``
        in metres and ``time`` in UTC. The file's other columns ride along.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> buoys = pd.DataFrame({"Longitude": [3.1], "Latitude": [61.0], "WTMP (degC)": [14.2]})
    >>> list(xda.read_observations(buoys, field="sst", value="WTMP", error_std=0.5))
    ['value', 'error_std', 'field', 'lon', 'lat', 'units']
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} is not a decimal mark. Give '.' or ','.")
    given = isinstance(path, pd.DataFrame | xr.Dataset)
    request = Request(
        f"the {type(path).__name__}" if given else str(path),
        field,
        value,
        error_std,
        units,
        _several(missing),
        _several(qc),
        dayfirst,
        date_format,
        decimal,
        encoding,
        columns,
    )
    if isinstance(path, pd.DataFrame):
        table = interpret(read_frame(path, request), request)
    elif isinstance(path, xr.Dataset):
        table = _from_dataset(path, request)
    else:
        table = _from_file(existing(path), request)
    Table(table)
    return table


def _several(given: float | str | Iterable[float | str] | None) -> tuple[float | str, ...] | None:
    if given is None:
        return None
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _from_file(path: Path, request: Request) -> xr.Dataset:
    if is_zarr(path) or is_netcdf(first_bytes(path)):
        with open_observed(path, request) as data:
            return _from_dataset(data, request)
    if is_bufr(path):
        return interpret(read_bufr(path, request), request)
    if path.is_dir():
        raise ValueError(f"{path} is a folder, and not a zarr store. Name one file in it.")
    raw = unpack(path, 400)
    start = raw.decode(marked_encoding(raw), errors="ignore")
    if is_obs_sequence(start) and "\0" in start:
        raise ValueError(
            f"{path} is a binary obs_seq. Convert it to ASCII with DART's obs_sequence_tool, with "
            "write_binary_obs_sequence = .false."
        )
    read = next(read for fits, read in _TEXT_FORMATS if fits(start))
    return interpret(read(path, request), request)


def _from_dataset(data: xr.Dataset, request: Request) -> xr.Dataset:
    asked = (request.field, request.value, request.error_std, request.units, request.missing)
    saved = set(data.dims) >= {"obs"} and all(name in data.variables for name in REQUIRED)
    if saved and not request.columns and all(item is None for item in (*asked, request.qc)):
        return _restore(data)
    return interpret(read_dataset(data, request), request)


def _restore(saved: xr.Dataset) -> xr.Dataset:
    """A table as it was before it was saved, which turned absent strings into empty ones."""
    table = saved.compute().drop_encoding()
    for name, variable in list(table.variables.items()):
        values = variable.values
        if values.dtype.kind in "SUT" or (values.dtype.kind == "O" and not is_dated(values)):
            texts = as_text(values.ravel(), trim=False).reshape(values.shape)
            table[name] = xr.Variable(variable.dims, np.asarray(texts), variable.attrs)
    indexed = [dim for dim in table.dims if dim in table.coords and dim not in table.xindexes]
    return table.assign_coords({dim: table[dim].values for dim in indexed})
