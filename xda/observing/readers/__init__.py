"""Reading observations. A new format needs a module and an entry in `_FILE_FORMATS`."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xda import plugins
from xda.files import PathLike, first_bytes, is_netcdf, is_zarr, matching
from xda.files.foreign import foreign_format
from xda.grids.times import is_dated
from xda.messages import keyword, listing, once_each, warn
from xda.observing.readers.bufr import is_bufr, read_bufr
from xda.observing.readers.dart import is_obs_sequence, read_dart
from xda.observing.readers.decoding import beginning
from xda.observing.readers.flag_columns import report_dropped
from xda.observing.readers.frame import read_frame, read_parquet
from xda.observing.readers.interpret import interpret
from xda.observing.readers.lluv import is_lluv, read_lluv
from xda.observing.readers.netcdf import read_dataset
from xda.observing.readers.netcdf.opening import open_observed
from xda.observing.readers.numbers import as_text
from xda.observing.readers.records import NotInFile, Records, Request
from xda.observing.readers.selection import is_box, join, select
from xda.observing.readers.text import read_text
from xda.observing.readers.text.isd import is_isd, is_isd_lite, read_isd, read_isd_lite
from xda.observing.readers.text.workbook import read_workbook
from xda.observing.readers.unpack import Source, unpack
from xda.observing.table import Table, is_table
from xda.observing.units import in_table_units, without_pint

#: A test on the start of a file, and its reader. The first match is used. Archives have been
#: unpacked by then, except xlsx workbooks, which are zip archives too.
_FILE_FORMATS: list[tuple[Callable[[str], bool], Callable[[Source, Request], Records]]] = [
    (is_obs_sequence, read_dart),
    (lambda start: start.startswith("PAR1\x15"), read_parquet),
    (lambda start: start.startswith("PK\x03\x04"), read_workbook),
    (is_bufr, read_bufr),
    (is_lluv, read_lluv),
    (is_isd, read_isd),
    (is_isd_lite, read_isd_lite),
    (lambda start: True, read_text),
]
Observed: TypeAlias = PathLike | pd.DataFrame | xr.Dataset


def read_observations(
    path: Observed | Iterable[Observed],
    *,
    field: str | Mapping[str, str] | None = None,
    value: str | None = None,
    error_std: ArrayLike | None = None,
    units: str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    qc: int | str | Iterable[int | str] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    time_window: Sequence[object] | None = None,
    region: Sequence[float] | str | None = None,
    **columns: object,
) -> xr.Dataset:
    """Read a table of observations. The format is detected from the contents.

    Parameters
    ----------
    path : path-like, pandas.DataFrame, xarray.Dataset or a list of them
        A file, a pattern such as ``"argo/*.nc"``, or a list of them, in any mix of formats: text,
        netCDF, zarr, BUFR, Parquet, xlsx, DART's obs_seq or a saved table, also compressed or in a
        zip or tar archive. A DataFrame or a CF Dataset is converted in the same way. Plug-ins in
        the entry-point group ``xda.readers`` add formats, and are asked first.
    field : str or mapping, optional
        The state variable that was observed. By default, the name of `value`. Where the file
        has a field for each row, as DART's types are, a mapping picks some and renames them.
    value : str, optional
        The column, variable or DART type that holds the observations, or its standard name.
    error_std : float or str, optional
        The errors' standard deviation: a number, or the name of a column.
    units : str, optional
        The units of the values and errors, in place of what the file states.
    missing : float, str or a list of them, optional
        The codes that stand for no value, such as -999. Without this, a number that looks like
        such a code is an error. An empty list says that all numbers are real.
    qc : int, str or a list of them, optional
        The quality flags to keep. By default: 1 and 2 for Argo, all for DART, and otherwise all
        that are not known to be bad or suspect.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April.
    date_format : str, optional
        The exact spelling of times, in ``strptime`` codes, or ``"excel"`` for a spreadsheet's day
        numbers. ``"number"`` keeps them as numbers.
    decimal : str, optional
        The decimal mark, ``"."`` or ``","``, where the file leaves it in doubt.
    encoding : str, optional
        The text encoding, where it is not Unicode or Windows-1252.
    header : str or list of str, optional
        The names of all columns in order, for a table that has no header.
    sheet : str or int, optional
        The name or index of a workbook's sheet, where several hold a table.
    time_window : tuple, optional
        ``(start, stop)``: keep only these times, both included. Either may be None.
    region : tuple of float, optional
        ``(west, east, south, north)``: keep only this box, which runs eastward from `west`, as
        ``(170, -170, -10, 10)`` does across the date line. Both selections are applied to each
        file as it is read.
    **columns : dict
        More columns for the table. Each is the name of one in the file, as in ``lon="X_POS"``,
        or else a value for it, as in ``layer=0``.

    Returns
    -------
    xarray.Dataset
        A table like that of `xda.observations`, with ``lon`` and ``lat`` in degrees, ``depth``
        in metres and ``time`` in UTC. The file's other columns ride along.

    Raises
    ------
    ValueError
        If a file is damaged, too large or ambiguous, or no file has `value`. The message names the
        keyword that settles it.
    FileNotFoundError
        If a path or a pattern matches no file.
    ImportError
        If the format needs an extra that is not installed.

    Examples
    --------
    >>> import pandas as pd, xda
    >>> buoys = pd.DataFrame({"Longitude": [3.1], "Latitude": [61.0], "WTMP (degC)": [14.2]})
    >>> list(xda.read_observations(buoys, field="sst", value="WTMP", error_std=0.5))
    ['value', 'error_std', 'field', 'lon', 'lat', 'units']
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"{keyword('decimal', decimal)} is not a decimal mark. Give '.' or ','.")
    for key, given in columns.items():
        if isinstance(given, slice):
            raise TypeError(
                f"{key}= names or adds a column, so it takes no slice. To select, give "
                "time_window=(start, stop) or region=(west, east, south, north)."
            )
    if region is not None and not is_box(region):
        columns["region"], region = region, None
    if isinstance(header, str):
        header = header.split(",")
    selection, inputs = select(time_window, region), _inputs(path)
    request = Request(
        field=field,
        value=value,
        error_std=error_std,
        units=units,
        missing=_several(missing),
        qc=_several(qc),
        dayfirst=dayfirst,
        date_format=date_format,
        decimal=decimal,
        encoding=encoding,
        columns=columns,
        header=None if header is None else tuple(str(name).strip() for name in header),
        sheet=sheet,
        several=len(inputs) > 1,
    )
    tables, lacking = [], {}
    with once_each():
        has_files = any(isinstance(one, Path) for one in inputs)
        added = plugins.load_all(plugins.READERS, "can_read", "read") if has_files else {}
        for name, read in (reader for one in inputs for reader in _readers(one, added)):
            try:
                tables.append(selection.apply(read(replace(request, source=name)), name))
            except NotInFile as error:
                lacking[name] = str(error)
    if lacking and not tables:
        raise ValueError(next(iter(lacking.values())))
    if lacking:
        warn(f"{listing(lacking, 5)} gave no observations. {next(iter(lacking.values()))}")
    report_dropped(request)
    table = join(tables)
    if not Table(table).count and (selection.window or selection.box):
        warn(
            f"No observation is within {keyword('time_window')} and {keyword('region')}. Check the "
            "order of their edges."
        )
    return table


def _inputs(given: Observed | Iterable[Observed]) -> list[Path | pd.DataFrame | xr.Dataset]:
    found: list[Path | pd.DataFrame | xr.Dataset] = []
    files: set[Path] = set()
    single = isinstance(given, str | os.PathLike | pd.DataFrame | xr.Dataset)
    items: Any = [given] if single else given
    for one in items:
        if isinstance(one, pd.DataFrame | xr.Dataset):
            found.append(one)
            continue
        for path in matching(one):
            if path.resolve() in files:
                raise ValueError(f"{path} is given twice, and would count twice. Give it once.")
            files.add(path.resolve())
            found.append(path)
    if not found:
        raise ValueError("The list of files is empty. Give paths, or a pattern.")
    return found


def _several(given: float | str | Iterable[float | str] | None) -> tuple[float | str, ...] | None:
    if given is None:
        return None
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _readers(
    given: Path | pd.DataFrame | xr.Dataset, added: Mapping[str, Any]
) -> Iterator[tuple[str, Callable[[Request], xr.Dataset]]]:
    """The name of each table in an input, and its reader. The `added` plug-ins are asked first."""
    if not isinstance(given, Path):
        kind = "DataFrame" if isinstance(given, pd.DataFrame) else "Dataset"
        yield f"the {kind}", partial(_from_memory, given)
    elif (name := _claimed_by(added, given)) is not None:
        yield str(given), partial(_from_memory, _read_by_plugin(name, added[name], given))
    elif given.is_dir() or is_netcdf(first_bytes(given)):
        yield str(given), partial(_from_file, given)
    else:
        yield from ((source.name, partial(_from_bytes, source)) for source in unpack(given))


def _claimed_by(added: Mapping[str, Any], path: Path) -> str | None:
    """The name of the one plug-in that can read a file, if there is one."""
    claims = []
    for name, plugin in added.items():
        try:
            claims += [name] if plugin.can_read(path) else []
        except Exception as error:
            warn(
                f"The plug-in {name!r} failed to tell whether it can read {path} "
                f"({type(error).__name__}: {error}), so it was not used for that file."
            )
    if len(claims) > 1:
        raise ValueError(
            f"The plug-ins {listing(claims)} each claim to read {path}. Uninstall all but one, or "
            "make their can_read stricter."
        )
    return claims[0] if claims else None


def _read_by_plugin(name: str, plugin: Any, path: Path) -> pd.DataFrame | xr.Dataset:
    try:
        data = plugin.read(path)
    except Exception as error:
        raise ValueError(
            f"The plug-in {name!r} failed to read {path} ({type(error).__name__}: {error}). Check "
            "the file, or mend the plug-in."
        ) from error
    if not isinstance(data, pd.DataFrame | xr.Dataset):
        raise TypeError(
            f"The plug-in {name!r} returned a {type(data).__name__} for {path}. Its read must "
            "return a pandas DataFrame or an xarray Dataset."
        )
    return data


def _from_memory(data: pd.DataFrame | xr.Dataset, request: Request) -> xr.Dataset:
    if isinstance(data, pd.DataFrame):
        return interpret(read_frame(data, request), request)
    data, held = without_pint(data)
    if held and is_table(data):
        data = in_table_units(data, held)
    return _from_dataset(data, request)


def _from_file(path: Path, request: Request) -> xr.Dataset:
    if is_zarr(path) or is_netcdf(first_bytes(path)):
        with open_observed(path, request) as data:
            return _from_dataset(data, request)
    raise ValueError(
        f"{path} is a folder, and not a zarr store. Give its files, as in '{path}/*'. A reader "
        "for another format can be added as a plug-in."
    )


def _from_bytes(source: Source, request: Request) -> xr.Dataset:
    if is_netcdf(source.raw):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "unpacked.nc")).write_bytes(source.raw)
            return _from_file(path, request)
    start = beginning(source.raw)
    read = next(read for fits, read in _FILE_FORMATS if fits(start))
    if read is read_text and (foreign := foreign_format(source.raw)):
        raise ValueError(
            f"{source.name} is {foreign[0]}, which xda does not read as observations. {foreign[1]} "
            "A reader for another format can also be added as a plug-in."
        )
    if request.sheet is not None and read is not read_workbook:
        request = replace(request, columns=request.columns | {"sheet": request.sheet})
    return interpret(read(source, request), request)


def _from_dataset(data: xr.Dataset, request: Request) -> xr.Dataset:
    asked = (request.field, request.value, request.error_std, request.units, request.missing)
    as_it_is = not request.columns and all(item is None for item in (*asked, request.qc))
    if as_it_is and is_table(data):
        return _restore(data)
    return interpret(read_dataset(data, request), request)


def _restore(saved: xr.Dataset) -> xr.Dataset:
    """A saved table as it was before saving, which turned absent strings into empty ones."""
    table = saved.compute().drop_encoding()
    for name, variable in list(table.variables.items()):
        values = variable.values
        if values.dtype.kind in "SUT" or (values.dtype.kind == "O" and not is_dated(values)):
            texts = as_text(values.ravel(), trim=False).reshape(values.shape)
            table[name] = xr.Variable(variable.dims, np.asarray(texts), variable.attrs)
    indexed = [dim for dim in table.dims if dim in table.coords and dim not in table.xindexes]
    return table.assign_coords({dim: table[dim].values for dim in indexed})
