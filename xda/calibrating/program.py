"""A program as the forward model. Each run has a fresh copy of the model's folder."""

import contextlib
import shutil
import stat
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from xda.calibrating.forward import Stoppable
from xda.calibrating.outputs import Output
from xda.files import open_labelled
from xda.files.outputs import numbered
from xda.forecasting.failures import ModelFailure
from xda.grids.fields import align, require_variables
from xda.grids.state import Labelled
from xda.messages import listing
from xda.models.process import NETCDF, last_words
from xda.models.program.commands import Commands
from xda.models.program.folder import MemberFolder
from xda.models.program.setup import ModelSetup
from xda.models.program.words import Words, parameter_words

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")


@dataclass(eq=False)
class ForwardProgram(Stoppable):
    """Runs the program of `setup` for one member, and reads its `outputs`.

    Attributes
    ----------
    folder
        The model's own files, which are copied for each run, less the paths in `unwanted`.
    fields
        The files to write, each with the parameters that go into it.
    fill_value
        What those files get for a masked cell.
    work
        Where the runs' folders are made. One is removed once it is read, unless `keep` is true.
    """

    setup: ModelSetup
    folder: Path | None
    unwanted: Sequence[Path]
    fields: Mapping[str, Sequence[str]]
    outputs: Sequence[Output]
    work: Path
    keep: bool
    fill_value: float = np.nan
    _proven: bool = False
    _made: set[Path] = field(default_factory=set)

    @property
    def __name__(self) -> str:
        """What the result's ``history`` calls it."""
        return " ".join(self.setup.command)

    def words(self, member: xr.Dataset, iteration: int, folder: Path) -> Words:
        """What the placeholders stand for in one run."""
        own = {"member": member["member"].item(), "iteration": iteration}
        return parameter_words(
            member.data_vars.variables, own | {"folder": folder, "here": self.setup.here}
        )

    def run(self, member: Labelled, iteration: int, cancelled: threading.Event) -> np.ndarray:
        assert isinstance(member, xr.Dataset)
        label = member["member"].item()
        folder = self._new_folder(iteration, label)
        words, own = self.words(member, iteration, folder), MemberFolder(folder)
        self._prepare(folder, member, words)
        before = own.stamps(["**/*"])
        (logs := folder / ".xda-logs").mkdir()
        fault = Commands(self.setup, folder, words, logs, cancelled).forecast()
        if not fault:
            written = [path for path in own.written(["**/*"], before) if path.parent != logs]
            try:
                values = self._read(folder, written)
            except OverflowError as error:
                fault = f"overflowed ({error})"
            except (ValueError, TypeError, KeyError, OSError) as error:
                # Until one run has been read, that is a mistake in the set-up and no crash.
                if not self._proven and written:
                    raise ValueError(f"{error} The run's files are in {folder}.") from None
                fault = f"gave no predictions ({str(error).rstrip('.')})"
        if fault:
            raise ModelFailure(
                f"Member {label} {fault}, in iteration {iteration}. Its files are in {folder}. "
                f"{last_words(logs)}"
            )
        self._proven = True
        if not self.keep and np.isfinite(values).all():
            shutil.rmtree(folder)
        return values

    def _prepare(self, folder: Path, member: xr.Dataset, words: Words) -> None:
        """Fill a run's folder with the model's files, and with the member's parameters."""

        def ignored(parent: str, names: list[str]) -> list[str]:
            return [name for name in names if Path(parent, name).resolve() in self.unwanted]

        if self.folder is not None:
            shutil.copytree(self.folder, folder, ignore=ignored, dirs_exist_ok=True)
        # The model's own files may well be kept read-only.
        for path in (folder, *folder.rglob("*")):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        # An output that came with the model's folder must not pass for this run's.
        for name in (*(one.name for one in self.outputs), *self.setup.templates):
            (folder / name).unlink(missing_ok=True)
        for name in (*self.setup.templates, *self.fields):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in self.setup.texts(words).items():
            (folder / name).write_bytes(text)
            shutil.copymode(self.setup.templates[name], folder / name)
        for name, variables in self.fields.items():
            fields = member[list(variables)].drop_vars("member")
            write_field_file(fields.fillna(self.fill_value), folder / name)

    def _read(self, folder: Path, written: list[Path]) -> np.ndarray:
        for name in (one.name for one in self.outputs if not (folder / one.name).is_file()):
            others = listing((str(path.relative_to(folder)) for path in written), 8)
            raise FileNotFoundError(
                f"The model wrote no {name}, which observations.output names. It wrote {others}."
            )
        return np.concatenate([one.predictions(folder) for one in self.outputs])

    def _new_folder(self, iteration: int, label: object) -> Path:
        """Make a run's folder, with a number after its name if that is taken."""
        parent = self.work / f"iteration-{iteration}"
        self._made.update(path for path in (self.work, parent) if not path.exists())
        parent.mkdir(parents=True, exist_ok=True)
        for folder in numbered(parent / f"member-{label}"):
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def tidy(self) -> None:
        """Remove the folders that were made to hold the runs, if they are now empty."""
        for folder in sorted(self._made, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()


def write_field_file(fields: xr.Dataset, path: Path) -> None:
    """Write one member's `fields`: as netCDF, or else as text with a line for each row of cells.

    A netCDF file that the model's folder has keeps all else that is in it.
    """
    if path.suffix.lower() not in NETCDF_SUFFIXES:
        arrays = (np.atleast_1d(variable.values) for variable in fields.data_vars.values())
        lines = (row for array in arrays for row in array.reshape(-1, array.shape[-1]).tolist())
        path.write_text("".join(" ".join(map(repr, row)) + "\n" for row in lines))
        return
    with NETCDF:
        if path.exists():
            _replace_variables(fields, path)
        else:
            fields.drop_encoding().to_netcdf(path, engine="netcdf4")


def _replace_variables(fields: xr.Dataset, path: Path) -> None:
    import netCDF4

    with open_labelled(path, decode_times=False) as stored:
        require_variables(fields.data_vars, stored, f"model.fields, for {path.name},")
        arrays = {}
        for name, new in fields.data_vars.items():
            like = stored[name].squeeze(
                [d for d in stored[name].dims if d not in new.dims and stored.sizes[d] == 1]
            )
            if dict(like.sizes) != dict(new.sizes):
                raise ValueError(
                    f"model.fields: {name!r} has the sizes {dict(like.sizes)} in {path.name}, but "
                    f"its prior has {dict(new.sizes)}. Give the prior that file as its grid."
                )
            new = align(new, like, f"The prior of {name!r}").transpose(*like.dims)
            arrays[name] = new.values.reshape(stored[name].shape)
    with netCDF4.Dataset(path, "a") as file:
        for name, values in arrays.items():
            variable = file[str(name)]
            if variable.dtype.kind != "f":
                raise ValueError(
                    f"model.fields: {path.name} stores {name!r} as {variable.dtype}, which cannot "
                    "hold every new value. Store it as floating-point numbers."
                )
            variable[...] = np.ma.masked_invalid(values)
