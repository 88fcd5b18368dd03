"""Writing observations for other systems. A new format needs a module and a row in `WRITERS`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from xda.files import PathLike
from xda.files.outputs import staged
from xda.messages import listing, suggestion, warn
from xda.observing.table import REJECTED, Table
from xda.observing.writers.dart import write_dart
from xda.observing.writers.ioda import write_ioda

#: The writer of each format, which takes a table and a path that does not exist yet.
WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {"dart": write_dart, "ioda": write_ioda}


def write_observations(
    obs: xr.Dataset,
    path: PathLike,
    format: str = "dart",
    *,
    field: Mapping[str, str] | None = None,
    mode: str = "w-",
) -> None:
    """Write a table of observations for another assimilation system.

    Parameters
    ----------
    obs : xarray.Dataset
        The table. Rows that `xda.quality_control` rejected are left out.
    path : str or path-like
        The file, which appears whole or not at all.
    format : {"dart", "ioda"}, optional
        ``"dart"`` for an obs_seq in ASCII, or ``"ioda"`` for JEDI's netCDF file with groups.
    field : mapping, optional
        The other system's names for some fields, as in ``{"temp": "FLOAT_TEMPERATURE"}``. The
        rest keep their own.
    mode : {"w-", "w"}, optional
        ``"w"`` replaces a file that exists.

    Raises
    ------
    FileExistsError
        If the file exists, and `mode` is not ``"w"``.
    ValueError
        If `format` or `mode` is unknown, or the table lacks what the format needs.

    Examples
    --------
    >>> import tempfile, xda
    >>> place = {"lon": 3.1, "lat": 61.0, "depth": 5.0, "time": "2020-04-03T12:00"}
    >>> obs = xda.observations("temp", 14.2, error_std=0.5, **place)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = f"{folder}/obs_seq.out"
    ...     xda.write_observations(obs, path, field={"temp": "FLOAT_TEMPERATURE"})
    ...     xda.read_observations(path)["depth"].values
    array([5.])
    """
    if (write := WRITERS.get(str(format).lower())) is None:
        raise ValueError(
            f"format={format!r} is not one of {listing(WRITERS)}.{suggestion(format, WRITERS)} "
            "To keep a table for xda itself, use its to_netcdf."
        )
    if mode not in ("w", "w-"):
        raise ValueError(f"mode={mode!r} is unknown. Give 'w' to replace a file, or leave it out.")
    output = Path(path).expanduser()
    if output.is_dir():
        raise ValueError(f"{output} is a folder. Name a file.")
    if output.exists() and mode != "w":
        raise FileExistsError(f"{output} exists. Choose another path, or give mode='w'.")
    table = _accepted(_renamed(Table(obs), {} if field is None else field))
    with staged(output) as unfinished:
        write(table, unfinished)


def _accepted(obs: xr.Dataset) -> xr.Dataset:
    """Drop what quality control rejected, since another system would ignore that column."""
    if not (rejected := Table(obs).rejected != 0).any():
        return obs
    warn(f"{rejected.sum()} observations that quality control rejected were not written.")
    return obs.isel(obs=~rejected).drop_vars(REJECTED)


def _renamed(table: Table, names: Mapping[str, str]) -> xr.Dataset:
    if not isinstance(names, Mapping):
        raise TypeError(f"field={names!r} is no mapping. Give field={{name_here: name_in_file}}.")
    fields = np.array(table.column("field"), object)
    for old, new in names.items():
        if old not in table.fields:
            raise ValueError(
                f"field= renames {old!r}, but the observations are of {listing(table.fields)}."
                f"{suggestion(old, table.fields)}"
            )
        fields[table.fields[old]] = new
    return table.dataset.assign(field=("obs", fields)) if names else table.dataset
