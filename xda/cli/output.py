"""What `xda analyze` writes: one store or file, or a folder of the members' copies."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xda.cli import inputs
from xda.execution.route import copies_ahead
from xda.execution.write import write_copies
from xda.files.outputs import check_output, staged
from xda.flags import Given
from xda.grids.state import State
from xda.messages import XdaWarning
from xda.model_files.copies import Copier
from xda.model_files.formats import can_copy
from xda.model_files.members import Member
from xda.model_files.opening import open_ensemble
from xda.model_files.writing import MemberFiles, restart_names

_NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")


class Output:
    """The output, which is checked at once and takes its place if `stack` closes with no error.

    Attributes
    ----------
    names
        The files to write within it, or None if it is one store or file.
    """

    def __init__(
        self, path: Path, files: list[Path], flags: Given, stack: contextlib.ExitStack
    ) -> None:
        self.path, self.flags, self._stack = path, flags, stack
        self.names = _member_outputs(files, path, bool(flags["static"] or flags.get("covariance")))
        if flags["increments"] and self.names is None:
            raise ValueError(
                f"--increments writes files like the members', but the output {path} is one "
                "store or file. Give a folder, without .zarr or .nc at its end."
            )
        _check_outputs(path, self.names, flags)
        bias = flags["bias_output"]
        self._staged_bias = None if bias is None else stack.enter_context(staged(bias))
        self._staged = stack.enter_context(staged(path))
        stack.enter_context(_netcdf_failures(path))
        self._copier = None
        if self.names and copies_ahead(sum(path.stat().st_size for path in files)):
            targets = (self._staged / name for name in self.names)
            self._copier = Copier(dict(zip(files, targets, strict=True)))
            stack.callback(self._copier.close)

    def write(
        self, posterior: xr.Dataset, members: list[Member], updated: Iterable[Hashable]
    ) -> Any:
        """Write a posterior that is in memory. For a lazy one, return that work for dask to do."""
        if self.names is not None:
            model, group, increments = (self.flags[k] for k in ("model", "group", "increments"))
            files = MemberFiles(members, model, group, increments=increments)
            return write_copies(posterior, updated, files, self._staged, self._stack, self._copier)
        netcdf = self.path.suffix.lower() in _NETCDF
        write: Any = partial(posterior.to_netcdf, engine="netcdf4") if netcdf else posterior.to_zarr
        return write(self._staged, compute=not State(posterior).is_lazy)

    def write_bias(self, coefficients: xr.Dataset) -> None:
        """Write the bias's coefficients, if --bias-output asks for them."""
        if self._staged_bias is not None:
            coefficients.to_netcdf(self._staged_bias, engine="netcdf4")

    @contextlib.contextmanager
    def reopened(self) -> Iterator[xr.Dataset]:
        """Open what was written. Copies of the members lack the labels, and so need the grid."""
        with contextlib.ExitStack() as stack:
            with warnings.catch_warnings():
                # All that is odd about them has been said of the inputs.
                warnings.simplefilter("ignore", XdaWarning)
                if self.names is None:
                    written = stack.enter_context(open_ensemble(self._staged, model="none"))
                else:
                    paths = [self._staged / name for name in self.names]
                    members = inputs.members_of(self.flags, paths, stack)
                    written = inputs.ensemble_of(members, self.flags)
            yield written


def _check_outputs(output: Path, names: list[Path] | None, flags: Given) -> None:
    check_output(output, read := inputs.files_read(flags), flags["overwrite"], names)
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
    """Explain the netCDF library's RuntimeError, which is how it reports a full disk."""
    try:
        yield
    except RuntimeError as error:
        if not any(word in str(error) for word in ("NetCDF", "No space", "too large")):
            raise
        raise OSError(
            f"A netCDF file failed ({error}), and {output} was left as it was. Check that its "
            "disk is not full, and that the inputs are whole."
        ) from None
