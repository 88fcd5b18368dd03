"""The predictions of the observations after screening, and counts of what was left out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xda.messages import by_front_end, keyword, tell_left_out
from xda.observing.status import Status, count_reasons

#: Where the user of one analysis finds each observation's status.
STATUSES = "prior.da.innovations(obs)"


class Tally(NamedTuple):
    """The `counts` of rows with each status, and how many used ones are `flat`, with no spread."""

    counts: np.ndarray
    flat: int

    @classmethod
    def join(cls, parts: Sequence["Tally"]) -> "Tally":
        """Add up the status counts of several regions."""
        return cls(np.sum([one.counts for one in parts], axis=0), sum(one.flat for one in parts))

    def report(self, statuses: str = STATUSES) -> None:
        """Warn, once, of what an analysis leaves out, and say where the `statuses` are."""
        used, total = self.counts[Status.USED], self.counts.sum()
        notes = []
        if total == 0:
            notes.append("There are no observations.")
        elif used < total:
            notes.append(
                f"{total - used} of {total} observations were left out: "
                f"{count_reasons(self.counts)}."
                + by_front_end(python=f" {statuses} tells which.", command="")
            )
        if not used:
            notes.append("The prior comes back unchanged.")
        if self.flat:
            notes.append(
                f"{self.flat} observations lie where the ensemble has no spread, and have no "
                f"effect. If that is land stored as numbers, mark it with {keyword('mask')}. "
                "If all members are on a bound there, only model error can take them off it."
            )
        if notes:
            tell_left_out(" ".join(notes), doubtful=not used or self.flat > 0)


class Screened(NamedTuple):
    """The inflated predictions as `mean` (obs,) and `anomalies` (obs, N), and their `status`.

    Attributes
    ----------
    augmented : (obs, K)
        The anomalies of an `AugmentedEnsemble`, if the covariance is not the ensemble's own.
    bias : (2, obs)
        What is added to each prediction, and the variance of that.
    errors
        The standard deviations, once they are moderated.
    """

    mean: np.ndarray
    anomalies: np.ndarray
    status: np.ndarray
    augmented: np.ndarray | None = None
    bias: np.ndarray | None = None
    errors: np.ndarray | None = None

    @classmethod
    def join(cls, parts: Sequence["Screened"]) -> "Screened":
        """Concatenate the rows of several parts, leaving out their `errors`."""
        mean, anomalies, status, augmented, bias, _ = zip(*parts, strict=True)
        return cls(
            np.concatenate(mean),
            np.concatenate(anomalies),
            np.concatenate(status),
            None if augmented[0] is None else np.concatenate(augmented),
            None if bias[0] is None else np.concatenate(bias, axis=1),
        )

    @property
    def expected(self) -> np.ndarray:
        """The mean prediction plus any bias, which is what an observation is compared with."""
        return self.mean if self.bias is None else self.mean + self.bias[0]

    @property
    def sample(self) -> np.ndarray:
        """The anomalies whose covariance the analysis uses."""
        return self.anomalies if self.augmented is None else self.augmented

    @property
    def variance(self) -> np.ndarray:
        """The variance of `expected`: the ensemble's, plus that of any bias."""
        sample = self.sample
        variance = np.einsum("om,om->o", sample, sample) / max(sample.shape[1] - 1, 1)
        return variance if self.bias is None else variance + self.bias[1]

    def tally(self) -> Tally:
        """Count the observations by status, and those used where the ensemble has no spread."""
        flat = (self.status == Status.USED) & ~self.sample.any(axis=1)
        return Tally(np.bincount(self.status, minlength=len(Status)), int(flat.sum()))


#: An empty record, for a solution whose screening nobody will ask about. It is light to send.
NOTHING = Screened(np.empty(0), np.empty((0, 0)), np.empty(0, np.int8))
