"""What each observation saw, and whether it is used."""

from typing import NamedTuple

import numpy as np

from xda.messages import warn
from xda.observing.status import Status, count_reasons


class Screened(NamedTuple):
    """The inflated predictions as `mean` (obs,) and `anomalies` (obs, N), and their `status`."""

    mean: np.ndarray
    anomalies: np.ndarray
    status: np.ndarray

    def inflated(self, factors: np.ndarray, rows: np.ndarray | None) -> "Screened":
        """With the anomalies of some `rows`, or of all, multiplied by `factors`."""
        anomalies = self.anomalies.copy()
        anomalies[slice(None) if rows is None else rows] *= factors[:, None]
        return Screened(self.mean, anomalies, self.status)

    def report(self) -> None:
        """Warn, once, of what an analysis leaves out or cannot use."""
        used, total = self.status == Status.USED, len(self.status)
        notes = []
        if total == 0:
            notes.append("There are no observations.")
        elif not used.all():
            notes.append(
                f"{total - used.sum()} of {total} observations were left out: "
                f"{count_reasons(np.bincount(self.status, minlength=len(Status)))}. "
                "prior.da.innovations(obs) tells which."
            )
        if not used.any():
            notes.append("The prior comes back unchanged.")
        if flat := (used & ~self.anomalies.any(axis=1)).sum():
            notes.append(
                f"{flat} observations lie where the ensemble has no spread, and have no effect. "
                "If that is land stored as numbers, mark it with mask=."
            )
        if notes:
            warn(" ".join(notes))


#: What a solution carries where nobody will ask what was seen, so that it is light to send.
NOTHING = Screened(np.empty(0), np.empty((0, 0)), np.empty(0, np.int8))
