"""What a run does about members that crash, hang or blow up."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from xda.keywords import choose, is_number, require_number, require_unshadowed, whole_number

T = TypeVar("T")

#: A variable has blown up if one forecast takes it past `_ABSURD`, growing by `_GROWTH` or more.
_ABSURD, _GROWTH = 1e12, 1e6


class ModelFailure(RuntimeError):
    """A member crashed, or its values stopped being finite.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xda
    >>> try:
    ...     xda.models.ODE(lambda state: np.nan * state, 1.0).run(xr.DataArray(1.0), [0, 1])
    ... except xda.models.ModelFailure:
    ...     print("It blew up.")
    It blew up.
    """


@dataclass(frozen=True)
class Replace:
    """Run a member that failed again, and then redraw it from the others.

    Parameters
    ----------
    retries : int
        How often a member is run again before it is redrawn.
    limit : float
        The share of the members that one cycle may redraw, or one member if that is more. With
        more failures the run stops.
    timeout : float, optional
        Seconds after which a call of a Python model counts as failed. Python cannot end such a
        call, so it is left behind in a thread. A program has its own ``timeout``, which ends it.
    ranges : mapping, optional
        The lowest and highest credible values of some variables, as in ``{"u": (-10, 10)}``.
        A member that leaves them has blown up. A carried variable is checked only if it is here.

    Raises
    ------
    ValueError
        If an option is out of its range.
    TypeError
        If an option is no number.

    Examples
    --------
    >>> import xda
    >>> xda.Replace(retries=2, limit=0.1)
    Replace(retries=2, limit=0.1, timeout=None, ranges=None)
    """

    retries: int = 1
    limit: float = 0.25
    timeout: float | None = None
    ranges: Mapping[Hashable, tuple[float | None, float | None]] | None = None

    def __post_init__(self) -> None:
        whole_number("retries", self.retries, 0)
        require_number("limit", self.limit, lambda share: 0 <= share < 1, "from 0 to below 1")
        if self.timeout is not None:
            require_number("timeout", self.timeout, lambda seconds: seconds > 0, "of seconds")
        pairs = self.ranges.values() if isinstance(self.ranges, Mapping) else [self.ranges]
        if self.ranges is not None and not (
            isinstance(self.ranges, Mapping) and all(map(_is_range, pairs))
        ):
            raise ValueError(
                f"ranges is {self.ranges!r}. Give variables their lowest and highest values, as in "
                "{'u': (-10, 10)}."
            )

    def _allowed(self, members: int) -> int:
        """How many members may be redrawn in one cycle. A redraw needs two others."""
        return max(min(max(int(self.limit * members + 1e-9), self.limit > 0), members - 2), 0)

    def _range_fault(self, name: Hashable, before: np.ndarray, after: np.ndarray) -> str | None:
        """Say how a member's variable left its range or blew up, or None if it did not."""
        low, high = _extremes(after)
        lower, upper = (self.ranges or {}).get(name, (None, None))
        for value, limit, sign in ((low, lower, -1), (high, upper, 1)):
            if limit is not None and sign * value > sign * limit:
                return f"{name!r} has reached {value:.4g}, which is beyond {limit:g}"
        if (peak := max(-low, high)) > _ABSURD and peak > _GROWTH * _extremes(abs(before))[1]:
            return f"{name!r} has blown up to {peak:.3g}"
        return None

    def _unmasked_fault(self, name: Hashable, before: np.ndarray, after: np.ndarray) -> str | None:
        """Like `_range_fault`, for a variable with no mask: only cells that changed are checked."""
        moved = np.isfinite(before) & (after != before)
        if not np.isfinite(values := after[moved].astype(float)).all():
            return f"{name!r} is no longer finite"
        return self._range_fault(name, before.astype(float), values)


def _is_range(pair: object) -> bool:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        return False
    ends = [end for end in pair if end is not None]
    return all(map(is_number, ends)) and ends == sorted(ends)


def _extremes(values: np.ndarray) -> tuple[float, float]:
    low = np.fmin.reduce(values, axis=None, initial=np.inf)
    return float(low), float(np.fmax.reduce(values, axis=None, initial=-np.inf))


def parse_failures(failures: str | Replace) -> Replace | None:
    """Read the `failures` keyword as a `Replace`, or None for ``"raise"``."""
    if isinstance(failures, Replace):
        return require_unshadowed(failures)
    return Replace() if choose("failures", failures, ("raise", "replace")) == "replace" else None


class Incident(NamedTuple):
    """A member's failures in a forecast: how many, the last reason, and whether it was `lost`."""

    member: int
    times: int
    lost: bool
    reason: str


def lost_in(incidents: Iterable[Incident]) -> set[int]:
    """The members whose every attempt failed."""
    return {incident.member for incident in incidents if incident.lost}


def persevere(
    attempt: Callable[[], T], member: int, retries: int
) -> tuple[T | None, Incident | None]:
    """Try a member's forecast up to 1 + `retries` times. Returns any result, and any incident."""
    incident = None
    for times in range(1, retries + 2):
        try:
            return attempt(), incident and incident._replace(lost=False)
        except ModelFailure as failure:
            incident = Incident(member, times, True, str(failure))
    return None, incident


def guarded(call: Callable[[], T], timeout: float | None) -> T:
    """Call a user's model. However it fails, the error is a `ModelFailure`."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except (Exception, SystemExit) as error:
            future.set_exception(error)

    if timeout is None:
        work()
    else:
        threading.Thread(target=work, daemon=True, name="xda-model").start()
        if not wait([future], timeout).done:
            raise ModelFailure(f"The model took more than the timeout of {timeout:g} s.")
    if (error := future.exception()) is None or isinstance(error, ModelFailure):
        return future.result()
    raise ModelFailure(f"The model raised {type(error).__name__}: {error}") from error
