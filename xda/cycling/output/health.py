"""Watching a run's innovations, to tell the user when something is wrong."""

from collections import deque

import numpy as np

from xda.analysis.obs_space.misfits import far_fields
from xda.analysis.obs_space.screening import Screen
from xda.messages import keyword, warn
from xda.observing.status import Status, count_reasons

#: The filter has diverged if χ² per observation, which should be 1, is above `_LIMIT` in `_BAD`
#: of `_RECENT` cycles. With a single observation a cycle, chance does that once in 10⁹ cycles.
_LIMIT, _BAD, _RECENT = 4.0, 8, 10


class Health:
    """Warns once of divergence, and at the end of what was left out."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(Status), np.int64)
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self._diverged, self._flat = False, 0
        self._checked: set[str] = set()

    def check_new_fields(
        self,
        screen: Screen,
        mean: np.ndarray,
        expected: np.ndarray,
        status: np.ndarray,
        analysis: np.ndarray,
    ) -> None:
        """Warn of a field that is far off in the first analysis that has it.

        A mix-up shows there, and is hidden once the state has been pulled to it.
        """
        fields = screen.fields
        for number, name in enumerate(fields.names):
            if name in self._checked:
                continue
            if (rows := (fields.number == number) & (status <= Status.OUTLIER)).any():
                self._checked.add(name)
                first = np.where(rows & (analysis == analysis[rows][0]), status, Status.MISSING)
                for warning in far_fields(fields, screen.value, mean, expected, first):
                    warn(warning)

    def note(
        self, status: np.ndarray, scaled: np.ndarray, variance: np.ndarray, analysis: np.ndarray
    ) -> int | None:
        """Take in some rows. `scaled` is innovation² over its expected value.

        Returns the number in `analysis` by which the filter first diverged, if it now has.
        """
        self._counts += np.bincount(status, minlength=len(Status))
        self._flat += int(((status == Status.USED) & (variance == 0)).sum())
        # Outliers count, since a filter that has diverged rejects what would mend it.
        counted = status <= Status.OUTLIER
        counts, totals = (np.bincount(analysis[counted], w) for w in (None, scaled[counted]))
        for number in np.flatnonzero(counts).tolist() if not self._diverged else ():
            self._recent.append(totals[number] / counts[number])
            if self._recent[-1] > _LIMIT and sum(x > _LIMIT for x in self._recent) >= _BAD:
                self._diverged = True
                return int(number)
        return None

    def warn_of_divergence(self, time: object) -> None:
        """Warn that the filter has diverged by `time`, and say what may help."""
        shown = f"{time:.10g}" if isinstance(time, float) else time
        warn(
            f"The filter has diverged by the time {shown}: the innovations' χ² per observation is "
            f"about {np.median(self._recent):.3g}, and should be 1. The spread or error_std is too "
            "small. Try more inflation or members, a localization radius, or model_error. With "
            f"{keyword('static')}, try a larger scale."
        )

    def report(self, uses_spread: bool) -> None:
        """Warn of the observations that had no effect."""
        total, notes = self._counts.sum(), []
        if lost := total - self._counts[Status.USED]:
            notes.append(
                f"{lost} of {total} observations were left out: {count_reasons(self._counts)}. "
                "run['observations']['status'] tells which."
            )
        if self._flat and uses_spread:
            notes.append(
                f"{self._flat} observations lay where the ensemble had no spread, and had no "
                f"effect. If that is land stored as numbers, mark it with {keyword('mask')}. "
                "If all members are on a bound there, only model error can take them off it."
            )
        if notes:
            warn(" ".join(notes))
