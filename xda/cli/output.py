"""What `xda analyze` writes: one store or file, or a folder of the members' copies."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xda.cli import options, static
from xda.files import existing
from xda.memory import fits_in_memory
from xda.messages import XdaWarning
from xda.model_files.copier import Copier
from xda.model_files.members import Member
from xda.model_files.opening import open_ensemble
from xda.model_files.writing import MemberFiles, can_copy, restart_names
from xda.outputs import check_output, staged
from xda.threads import available_threads

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


class Output:
    """It is checked at once, and takes its place when `stack` closes without an error.

    Attributes
    ----------
    names
        The files to write within it, or None if it is one store or file.
    """

    def __init__(
        self, path: Path, files: list[Path], flags: dict[str, Any], stack: contextlib.ExitStack
    ) -> None:
        self.path, self._flags, self._stack = path, flags, stack
        self.names = _member_outputs(files, path, bool(flags["static"]))
        _check_outputs(files, path, self.names, flags)
        self._staged = stack.enter_context(staged(path))
        stack.enter_context(_netcdf_failures(path))
        self._copier = None
        # Opening the inputs keeps one core busy, so another can copy them meanwhile.
        spare_core = flags["scheduler"] is None and available_threads() > 1
        if self.names and spare_core and fits_in_memory(sum(f.stat().st_size for f in files)):
            targets = (self._staged / name for name in self.names)
            self._copier = Copier(dict(zip(files, targets, strict=True)))
            stack.callback(self._copier.close)

    def write(
        self,
        posterior: xr.Dataset,
        members: list[Member],
        updated: Iterable[Hashable],
        now: bool,
        banded: bool,
    ) -> Any:
        """Unless that is to be `now`, give the work for dask to do. See `write_restarts`."""
        if self.names is not None:
            sources = MemberFiles(members, self._flags["model"], self._flags["group"], self._stack)
            return sources.copy_with(posterior, updated, self._staged, self._copier, banded)
        netcdf = self.path.suffix.lower() in _NETCDF
        write: Any = partial(posterior.to_netcdf, engine="netcdf4") if netcdf else posterior.to_zarr
        return write(self._staged, compute=now)

    def reopened(self) -> xr.Dataset:
        """What was written. Copies of the members lack the labels, and so need the grid."""
        if self.names is None:
            return open_ensemble(self._staged, model="none")
        with warnings.catch_warnings():
            # All that is odd about them has been said of the inputs.
            warnings.simplefilter("ignore", XdaWarning)
            return options.open_inputs(self._flags, [self._staged / name for name in self.names])


def _check_outputs(
    files: list[Path], output: Path, names: list[Path] | None, flags: dict[str, Any]
) -> None:
    start = [] if flags["bias_start"] is None else [existing(flags["bias_start"])]
    read = [*files, *options.other_files(flags), *static.static_files(flags), *start]
    check_output(output, read, flags["overwrite"], names)
    if (bias := flags["bias_output"]) is not None:
        if bias.suffix.lower() not in _NETCDF or bias.resolve().is_relative_to(output.resolve()):
            raise ValueError(f"--bias-output is {bias}. Give a NAME.nc, apart from --output.")
        check_output(bias, read, flags["overwrite"])


def _member_outputs(files: list[Path], output: Path, single: bool) -> list[Path] | None:
    """The files to write within the output, or None if it is one store or file.

    The inputs may be a `single` state.
    """
    if output.suffix.lower() in (".zarr", *_NETCDF):
        return None
    if (len(files) == 1 and not single) or not can_copy(files):
        raise ValueError(
            f"The output {output} has no .zarr or .nc at its end, so it is a folder for member "
            "files. That needs one netCDF file for each member as input. Add one of those endings."
        )
    return restart_names(files)


@contextlib.contextmanager
def _netcdf_failures(output: Path) -> Iterator[None]:
    """The netCDF library reports a full disk as a RuntimeError, and seldom says so."""
    try:
        yield
    except RuntimeError as error:
        if not any(word in str(error) for word in ("NetCDF", "No space", "too large")):
            raise
        raise OSError(
            f"A netCDF file failed ({error}), and {output} was left as it was. Check that its "
            "disk is not full, and that the inputs are whole."
        ) from None
