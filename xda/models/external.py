"""A model that is a program of its own."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import threading
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from xda.files import PathLike, existing, open_labelled, without_default_fill
from xda.forecasting.failures import ModelFailure
from xda.forecasting.frame import Arrays, Frame
from xda.grids.fields import align
from xda.grids.state import Labelled, State
from xda.grids.times import Duration
from xda.keywords import require_unshadowed, whole_or_none
from xda.messages import listing
from xda.models.base import Model, stamped
from xda.models.process import NETCDF, execute, last_words, side_by_side, spelled
from xda.threads import available_threads


@dataclass(frozen=True)
class External(Model):
    """Runs an executable for each member, side by side, each in a new folder of its own.

    The member is written to `input` there, without the ensemble dimension. The program must
    leave the same variables, at the time to stop, in `output`, and exit with status 0.

    Parameters
    ----------
    command : list of str
        The program and its arguments. No shell is involved. In each, ``{input}``, ``{output}``,
        ``{start}``, ``{stop}`` and ``{member}`` are replaced. Dates are written in ISO 8601.
    input, output : str, optional
        The netCDF files' names. Give the same for both if the program works in place.
    files : list of path-like, optional
        Files or folders that the program needs beside it, such as a namelist. They are copied.
    folder : str or path-like, optional
        Where the members' folders are made. By default, the system's temporary folder. They are
        removed after use, but that of a member which failed is kept.
    workers : int, optional
        How many members run at once. By default, one for each core.
    timeout : float, optional
        Seconds after which a member counts as failed.
    dt : float, str or timedelta, optional
        The program's time step, if it can stop only on whole ones.

    Raises
    ------
    FileNotFoundError
        If the program, or one of `files`, is not there.
    TypeError
        If `command` is one string, and not a list.
    ValueError
        If `input` or `output` is outside a member's folder, or `workers` is below 1.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.External(["cp", "{input}", "{output}"])
    >>> state = xda.models.Lorenz63().initial_state(rng=0).da.perturb(members=2, std=1.0)
    >>> bool((model(state, 0.0, 1.0)["state"] == state["state"]).all())
    True
    """

    command: Sequence[PathLike]
    _: KW_ONLY
    input: str = "input.nc"
    output: str = "output.nc"
    files: Sequence[PathLike] = ()
    folder: PathLike | None = None
    workers: int | None = None
    timeout: float | None = None
    dt: Duration | None = None

    def __post_init__(self) -> None:
        require_unshadowed(self)
        if isinstance(self.command, str | bytes | os.PathLike) or not self.command:
            raise TypeError(
                f"The command is {self.command!r}. Give a list of the program and its arguments, "
                "as in ['./model', '{input}', '{output}']: no shell will split it."
            )
        program, *arguments = map(str, self.command)
        if (found := shutil.which(os.path.expanduser(program))) is None:  # noqa: PTH111
            raise FileNotFoundError(
                f"There is no executable {program!r}. Give its path, and make it executable."
            )
        for name in (self.input, self.output):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(f"{name!r} is outside a member's folder. Give a plain file name.")
        whole_or_none("workers", self.workers, 1)
        # Absolute, because the program runs elsewhere, and perhaps on another worker.
        files = [self.files] if isinstance(self.files, str | os.PathLike) else self.files
        object.__setattr__(self, "command", (str(Path(found).absolute()), *arguments))
        object.__setattr__(self, "files", tuple(existing(path).absolute() for path in files))
        object.__setattr__(self, "folder", self.folder and Path(self.folder).absolute())

    @property
    def _side_by_side(self) -> int:
        return self.workers or available_threads()

    def __call__(
        self, state: Labelled, start: object, stop: object, forcing: Labelled | None = None
    ) -> Any:
        """The state at `stop`, from a run of the program for each member.

        Parameters
        ----------
        state : xarray.Dataset or xarray.DataArray
            One state or an ensemble.
        start, stop : float or date
            The times to run from and to.
        forcing : xarray.Dataset or xarray.DataArray, optional
            A run's ``forcing=``. Each member's part is written to ``forcing.nc`` in its folder.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            What the program wrote, labelled as the state was.

        Raises
        ------
        xda.models.ModelFailure
            If the program fails, times out, or writes values that are not finite.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.External(["cp", "{input}", "{output}"])
        >>> model(xda.models.Lorenz63().initial_state(rng=0), 0.0, 1.0)["time"].item()
        1.0
        """
        known = State(stamped(state, start).compute())
        frame = Frame(known)

        def run(number: int, cancelled: threading.Event) -> Arrays:
            member = _Member(self, frame, known.dataset, number, times=(start, stop))
            which = {frame.member: number}
            own = None if forcing is None else forcing.isel(which, missing_dims="ignore").compute()
            return member.run(cancelled, own)

        results = side_by_side(run, frame.members, self._side_by_side)
        arrays = {
            name: results[0][name]
            if frame.member is None
            else np.stack([r[name] for r in results], frame.axis(name) or 0)
            for name in frame.variables
        }
        return frame.as_given(frame.dataset(arrays, stop))


class _Member:
    """One run of the program."""

    def __init__(
        self,
        model: External,
        frame: Frame,
        ensemble: xr.Dataset,
        number: int,
        times: tuple[object, object],
    ) -> None:
        self.model, self.frame, self.label = model, frame, str(frame.labels[number])
        self.state = ensemble if frame.member is None else ensemble.isel({frame.member: number})
        self.start, self.stop = map(spelled, times)

    def run(self, cancelled: threading.Event, forcing: Labelled | None) -> Arrays:
        if cancelled.is_set():
            return {}
        model = self.model
        if model.folder is not None:
            Path(model.folder).mkdir(parents=True, exist_ok=True)
        prefix = "xda-member-" + re.sub(r"\W", "_", self.label)[:40] + "-"
        self.folder = Path(tempfile.mkdtemp(prefix=prefix, dir=model.folder))
        for path in map(Path, model.files):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, self.folder / path.name)
        for name in (model.input, model.output):
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        with NETCDF:
            self.state.to_netcdf(self.folder / model.input, engine="netcdf4")
            if forcing is not None:
                forcing.to_netcdf(self.folder / "forcing.nc", engine="netcdf4")
        result = self._read() if self._execute(cancelled) else {}
        shutil.rmtree(self.folder, ignore_errors=True)
        return result

    def _execute(self, cancelled: threading.Event) -> bool:
        """Run the program to its end. False if another member failed meanwhile."""
        model = self.model
        words = {"start": self.start, "stop": self.stop, "member": self.label}
        words |= {
            "input": str(self.folder / model.input),
            "output": str(self.folder / model.output),
        }
        pattern = re.compile(r"\{(" + "|".join(words) + r")\}")
        command = [pattern.sub(lambda match: words[match[1]], str(part)) for part in model.command]
        fault = execute(command, self.folder, self.folder, model.timeout, cancelled)
        if fault and not cancelled.is_set():
            self._fail(fault)
        return fault is None

    def _read(self) -> Arrays:
        path = self.folder / self.model.output
        if not path.exists():
            self._fail(f"wrote no {self.model.output}")
        try:
            with NETCDF, open_labelled(path, decode_times=False) as data:
                if lacking := [name for name in self.frame.variables if name not in data.variables]:
                    raise ValueError(f"it lacks {listing(lacking)}")
                result = without_default_fill(data[list(self.frame.variables)].load())
            return {name: self._values(result[name], name) for name in self.frame.variables}
        except ValueError as error:
            self._fail(f"wrote an unusable {self.model.output}: {str(error).rstrip('.')}")

    def _values(self, array: xr.DataArray, name: Hashable) -> np.ndarray:
        old = self.state[name]
        array = array.squeeze([d for d in array.dims if d not in old.dims and array.sizes[d] == 1])
        if dict(array.sizes) != dict(old.sizes):
            raise ValueError(f"{name!r} has the sizes {dict(array.sizes)}, not {dict(old.sizes)}")
        array = align(array.drop_vars([self.frame.time], errors="ignore"), old, repr(name))
        values = array.transpose(*old.dims).values
        if (np.isfinite(old.values) & ~np.isfinite(values)).any():
            self._fail(f"gave values of {name!r} that are not finite")
        return values.astype(old.dtype)

    def _fail(self, what: str) -> NoReturn:
        who = "The model" if self.frame.member is None else f"Member {self.label}"
        raise ModelFailure(
            f"{who} {what}, on its way from the time {self.start} to {self.stop}. Its files are "
            f"kept in {self.folder}. {last_words(self.folder)}"
        )
