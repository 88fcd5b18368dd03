"""Veros, the primitive-equation ocean model of Häfner et al. (2018), run within this process."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import json
import runpy
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.files import PathLike, existing
from xda.forecasting.failures import ModelFailure
from xda.forecasting.frame import Frame
from xda.forecasting.timeline import Days, Timeline
from xda.grids.fields import CARRIED
from xda.grids.state import Labelled, State
from xda.grids.times import Clock
from xda.keywords import require_unshadowed
from xda.messages import listing, suggestion
from xda.model_files.profiles.labelling import label
from xda.models.base import Model, stamped

_DAY, _RESTART = 86400.0, "restart"
#: The fields that the state shows, and the masks of Veros for them.
_FIELDS = {"temp": "maskT", "salt": "maskT", "u": "maskU", "v": "maskV"}
_INNER = np.s_[2:-2, 2:-2]
#: Veros keeps what it is doing in globals, so a process runs one member at a time.
_TURN = threading.RLock()


@dataclass(frozen=True)
class Veros(Model):
    """A set-up of Veros. It needs the extra ``veros``.

    The state has ``temp`` and ``salt``, which are analysed; ``u`` and ``v``, which are analysed
    if ``variables=`` names them; and ``restart``, which carries all else that the model needs.
    Times are days since the model's start, or dates, which count from 1 January 1900.

    Parameters
    ----------
    setup : type, str or path
        A subclass of ``veros.VerosSetup``, the file that defines one, or the name of one that comes
        with Veros, such as ``"acc"``. Its diagnostics are not written.
    settings : mapping, optional
        Settings of Veros, in place of the set-up's.

    Raises
    ------
    ImportError
        If Veros is not installed.
    ValueError
        If Veros has no set-up of that name, or the file has none or several.
    TypeError
        If `setup` is none of those.

    Examples
    --------
    >>> import xda
    >>> model = xda.models.Veros("acc")
    >>> model.run(model.initial_state(), [0, 1])["temp"].shape
    (2, 15, 42, 30)
    """

    setup: type | PathLike
    _: KW_ONLY
    settings: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        require_unshadowed(self)
        if importlib.util.find_spec("veros") is None:
            raise ImportError("This model needs Veros: pip install 'xarray-da[veros]'.")
        object.__setattr__(self, "setup", _setup_class(self.setup))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_ocean"}

    @cached_property
    def _ocean(self) -> _Ocean:
        assert isinstance(self.setup, type)
        return _Ocean(self.setup, self.settings or {})

    @property
    def dt(self) -> float:
        """The tracers' time step, in days."""
        return Days(self._ocean.settings.dt_tracer / _DAY)

    def initial_state(self) -> xr.Dataset:
        """The state that the set-up starts from.

        Returns
        -------
        xarray.Dataset
            With the grid, the masks and the model's time.

        Raises
        ------
        RuntimeError
            If Veros refuses the set-up's settings.

        Examples
        --------
        >>> import xda
        >>> list(xda.models.Veros("acc").initial_state())
        ['temp', 'salt', 'u', 'v', 'restart']
        """
        return self._ocean.labelled()

    def __call__(self, state: Labelled, start: Any, stop: Any) -> Any:
        """Advance the state to `stop`, one member after the other.

        Parameters
        ----------
        state : xarray.Dataset
            One state or an ensemble, from `initial_state` or a run.
        start, stop : float or date
            The times to run from and to.

        Returns
        -------
        xarray.Dataset
            Labelled as the state was.

        Raises
        ------
        ValueError
            If the state is not this set-up's, or `stop` is between two steps.
        xda.models.ModelFailure
            If the solution diverges.

        Examples
        --------
        >>> import xda
        >>> model = xda.models.Veros("acc")
        >>> model(model.initial_state(), 0, 0.5)["time"].item()
        0.5
        """
        known = State(stamped(state, start).compute())
        frame, ocean = Frame(known), self._ocean
        ocean.require_fit(known.dataset, frame)
        (end,) = Timeline(frame.time, frame.origin, self.dt).instants([stop], "stop")
        arrays, parts = frame.initial(known), []
        dims = {n: [d for d in v.dims if d != frame.member] for n, v in frame.variables.items()}
        for number in frame.members:
            part = frame.part(arrays, number)
            own = {
                name: xr.Variable(frame.variables[name].dims, part[name]).squeeze(
                    [d for d in (frame.member, frame.time_dim) if d in frame.variables[name].dims]
                )
                for name in (*_FIELDS, _RESTART)
            }
            moved = ocean.advance(own, _seconds(frame.origin), int(end.tick))
            for name, variable in moved.items():
                order = [dim for dim in dims[name] if dim in variable.dims]
                part[name] = variable.transpose(*order).values.reshape(part[name].shape)
            parts.append(part)
        return frame.as_given(frame.dataset(frame.joined(parts), stop))


def _seconds(time: np.ndarray) -> float:
    """Convert a time to seconds on the clock of Veros."""
    if time.dtype.kind in "fiu":
        return float(time.item()) * _DAY
    origin = np.array(["1900-01-01"], "M8[us]")
    return -float(Clock("time", time.reshape(1)).measure(origin)[0])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence the log of Veros, and undo its import's change to how warnings are shown."""
    with _TURN:
        shown = warnings.showwarning
        from veros import logger, runtime_settings  # noqa: F401  (it switches the logger on)

        warnings.showwarning = shown
        logger.disable("veros")
        try:
            yield
        finally:
            logger.enable("veros")
            warnings.showwarning = shown


def _setup_class(setup: object) -> type:
    with _quietly():
        import veros
        import veros.setups

        if isinstance(setup, type) and issubclass(setup, veros.VerosSetup):
            return setup
        if not isinstance(setup, str) and not hasattr(setup, "__fspath__"):
            raise TypeError(
                f"The set-up is {setup!r}. Give a subclass of veros.VerosSetup, and not an "
                "instance of it; or the path of its file; or a name such as 'acc'."
            )
        known = [
            path.parent.name
            for path in existing(veros.setups.__path__[0]).glob("[a-z]*/__init__.py")
        ]
        if setup in known:
            names = vars(importlib.import_module(f"veros.setups.{setup}"))
        elif not str(setup).endswith(".py"):
            raise ValueError(
                f"Veros has no set-up {setup!r}.{suggestion(setup, known)} Choose from "
                f"{listing(sorted(known))}, or give the path of your own .py file."
            )
        else:
            names = runpy.run_path(str(existing(str(setup))), run_name=_OWN)
        kinds = [
            k for k in names.values() if isinstance(k, type) and issubclass(k, veros.VerosSetup)
        ]
    kinds = [kind for kind in kinds if kind.__module__ == _OWN] or kinds
    if len(kinds := [kind for kind in kinds if not inspect.isabstract(kind)]) != 1:
        raise ValueError(f"{setup} has {len(kinds)} set-ups. Import the one to use, and give it.")
    return kinds[0]


_OWN = "xda_veros_setup"


class _Ocean:
    """One live model, which each member borrows in turn."""

    def __init__(self, setup: type, settings: Mapping[str, object]) -> None:
        with _quietly():
            from veros import veros_routine

            def set_diagnostics(self: object, state: object) -> None:
                """Write no diagnostics, since all members would write to the same files."""

            silent = type(
                setup.__name__, (setup,), {"set_diagnostics": veros_routine(set_diagnostics)}
            )
            self._model = silent(override={**settings, "restart_output_filename": None})
            self._model.setup()
        state = self._model.state
        self.settings, self._variables, self._meta = state.settings, state.variables, state.var_meta
        # Veros never changes an array in place, so these stay as the set-up made them.
        self._first = dict(self._variables.items())
        kept = (name for name in self._first if self._meta[name].write_to_restart)
        self._restart = {name: np.asarray(self._first[name]) for name in sorted(kept)}
        self._size = sum(values.size for values in self._restart.values())

    def _read(self, variables: Mapping[str, Any]) -> dict[str, xr.Variable]:
        tau = int(variables["tau"])
        found = {
            name: xr.Variable(
                self._meta[name].dims[:3], np.array(variables[name][*_INNER, :, tau])
            ).T
            for name in _FIELDS
        }
        # As integers, which nothing interpolates, averages or inflates.
        packed = np.concatenate([np.ravel(variables[name]) for name in self._restart], dtype=float)
        return found | {_RESTART: xr.Variable("restart_word", packed.view(np.int64), {CARRIED: 1})}

    def labelled(self) -> xr.Dataset:
        """The set-up's initial state, labelled by the Veros profile."""
        first, fields = self._first, self._read(self._first)
        axes = {
            dim: (dim, np.array(first[dim][_INNER[0] if dim != "zt" else ...]), {"units": units})
            for dim in ("xt", "xu", "yt", "yu", "zt")
            for units in [self._meta[dim].units if dim == "zt" else self._degrees(dim)]
        }
        wet = {
            n: fields[n].where(np.array(first[mask][_INNER]).T > 0) for n, mask in _FIELDS.items()
        }
        settings = {
            key: getattr(self.settings, key) for key in ("enable_cyclic_x", "eq_of_state_type")
        }
        grid = xr.Dataset(wet, axes, {"setup_settings": json.dumps(settings)})
        state = label(xr.Dataset(fields), grid=grid, model="veros")
        return state.assign_coords(time=float(first["time"]) / _DAY)

    def _degrees(self, dim: str) -> str:
        return (
            {"x": "degrees_east", "y": "degrees_north"}[dim[0]]
            if self.settings.coord_degree
            else "m"
        )

    def require_fit(self, state: xr.Dataset, frame: Frame) -> None:
        """Refuse a state that is not this set-up's."""
        if lacking := [name for name in (*_FIELDS, _RESTART) if name not in frame.variables]:
            raise ValueError(
                f"The state has no members of {listing(lacking)}. Start from initial_state() or "
                "from a free run, and perturb it without variables=. To go on from a cycled run, "
                "take run['checkpoint'], which alone keeps 'restart'."
            )
        if state[_RESTART].dtype != np.int64 or state.sizes["restart_word"] != self._size:
            raise ValueError(
                "The state's 'restart' is not one of this set-up's. It cannot be averaged or "
                "changed: take it from one member."
            )

    def advance(
        self, member: Mapping[str, xr.Variable], seconds: float, steps: int
    ) -> dict[str, xr.Variable]:
        """Advance one member by some steps, from a time in seconds."""
        with _quietly(), np.errstate(all="ignore"):
            values = self._first | self._unpacked(member) | {"time": seconds}
            with self._variables.unlock():
                self._variables.update(values)
            try:
                for _ in range(steps):
                    self._model.step(self._model.state)
            except RuntimeError as error:
                raise ModelFailure(
                    f"Veros stopped: {error}. Try less inflation, or a longer radius."
                ) from error
            return self._read(dict(self._variables.items()))

    def _unpacked(self, member: Mapping[str, xr.Variable]) -> dict[str, Any]:
        """Unpack a member's restart, and add any change of its fields to all their time levels."""
        from veros.core.operators import numpy as npx
        from veros.core.utilities import enforce_boundaries

        ends = np.cumsum([values.size for values in self._restart.values()])
        parts = np.split(np.array(member[_RESTART].values).view(float), ends[:-1])
        pairs = zip(self._restart.items(), parts, strict=True)
        found = {name: part.reshape(like.shape).astype(like.dtype) for (name, like), part in pairs}
        for name, mask in _FIELDS.items():
            levels, tau = found[name][_INNER], int(found["tau"])
            new = member[name].transpose(*self._meta[name].dims[:3]).values
            new = np.where(np.asarray(self._first[mask][_INNER]) > 0, new, levels[..., tau])
            if not np.array_equal(new, levels[..., tau]):
                levels += (new - levels[..., tau])[..., None]
                levels[..., tau] = new
                found[name] = enforce_boundaries(
                    npx.asarray(found[name]), self.settings.enable_cyclic_x
                )
        return found
