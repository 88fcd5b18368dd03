"""Writing an ensemble into copies of its members' files, by the route that suits it."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from xda.execution.route import Way, choose_writing
from xda.files import PathLike
from xda.files.outputs import check_output, staged
from xda.grids.fields import Names, parse_names
from xda.model_files.members import Paths, open_members
from xda.model_files.profiles.catalogue import ProfileLike
from xda.model_files.writing import MemberFiles

if TYPE_CHECKING:
    from xda.model_files.copies import Copier


def write_members(
    ensemble: xr.Dataset | xr.DataTree,
    paths: Paths,
    folder: PathLike,
    *,
    model: ProfileLike | None = None,
    group: str | None = None,
    variables: Names | None = None,
    increments: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write each member into copies of its files, from which the model can restart.

    Only values change, and only where they differ. Checksums, halos and other time levels are
    kept consistent with them.

    Parameters
    ----------
    ensemble : xarray.Dataset or xarray.DataTree
        An analysis of what `open_ensemble` gave, in memory or on dask. If one of the files' times
        was selected, that one is written, and the others stay as they are. A single state, as
        EnOI gives, needs no dimension for members.
    paths : str, path-like or a list of them
        As for `open_ensemble`.
    folder : str or path-like
        Where the copies go, under their own names. It appears whole or not at all.
    model : str, path-like or mapping, optional
        As it was for `open_ensemble`. A profile that comes with xda need not be named.
    group : str, optional
        As it was for `open_ensemble`.
    variables : str or list of str, optional
        Those to write. By default, every floating-point field that has members.
    increments : bool, optional
        Whether the copies are to hold the ensemble minus each file, for a model that applies
        increments itself. State that is not written is then zero. Coordinates, static fields,
        settings and missing values stay as they are.
    overwrite : bool, optional
        Whether to replace the folder if it exists. The inputs are never written to.

    Returns
    -------
    list of pathlib.Path
        The copies.

    Raises
    ------
    FileExistsError
        If `folder` exists and `overwrite` is false, or it holds other files.
    ValueError
        If the ensemble does not fit the files, or `folder` holds one of them.
    TypeError
        If the ensemble is no Dataset.

    Examples
    --------
    >>> import tempfile, xarray as xr, xda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for number in (1, 2):
    ...         xr.Dataset({"temp": ("x", [float(number)])}).to_netcdf(f"{folder}/mem{number}.nc")
    ...     with xda.open_ensemble(f"{folder}/mem*.nc") as prior:
    ...         copies = xda.write_members(prior + 1, f"{folder}/mem*.nc", f"{folder}/post")
    ...     [xr.load_dataset(path)["temp"].item() for path in copies]
    [2.0, 3.0]
    """
    ensemble = ensemble.to_dataset() if isinstance(ensemble, xr.DataTree) else ensemble
    if not isinstance(ensemble, xr.Dataset):
        raise TypeError(f"The ensemble is a {type(ensemble).__name__}. Give a Dataset.")
    output = Path(folder).expanduser()
    with contextlib.ExitStack() as stack:
        members = open_members(paths, stack, group, {})
        files = MemberFiles(members, model, group, increments=increments)
        check_output(output, files.paths, overwrite, files.names)
        with staged(output) as path, contextlib.ExitStack() as writing:
            work = write_copies(ensemble, parse_names(variables), files, path, writing)
            if work is not None:
                work.compute()
    return [output / name for name in files.names]


def write_copies(
    ensemble: xr.Dataset,
    names: Iterable[Hashable] | None,
    files: MemberFiles,
    folder: Path,
    stack: contextlib.ExitStack,
    copier: Copier | None = None,
) -> Any:
    """Write copies of the members' `files` in a `folder`, with the variables `names`.

    If the ensemble is too large to load, nothing is written yet. The work is then returned as a
    dask array, to be computed before `stack` closes. A `copier` may have begun the copies.
    """
    from xda.model_files.bands import BandWriter

    fields, writer = files.writer_of(ensemble, names, [folder / name for name in files.names])
    bands = cache(partial(BandWriter.of, writer, fields))
    route = choose_writing(fields, lambda: 0 if (able := bands()) is None else able.stretch_bytes)
    if route.way in (Way.IN_MEMORY, Way.WHOLE):
        return writer.write(route.prepared(fields), copier)
    if copier is not None:
        copier.close()
    if route.way is Way.BANDS and (able := bands()) is not None:
        return able.work()
    return writer.write_by_spill(fields, stack)
