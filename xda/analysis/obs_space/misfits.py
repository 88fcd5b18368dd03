"""Warnings about innovations that are far too large to be chance, with their likely cause."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xda.observing.status import Status
from xda.observing.table import Table

#: Half of a field's innovations must be beyond this many times their spread and error together.
FAR = 10.0


class Fields(NamedTuple):
    """The observed fields' `names`, and the `number` of each row's field among them, or −1."""

    names: list[str]
    number: np.ndarray

    @classmethod
    def of(cls, table: Table) -> "Fields":
        """The field names of a table, and each row's field."""
        number = np.full(table.count, -1, np.int32)
        for index, rows in enumerate(table.fields.values()):
            number[rows] = index
        return cls(list(table.fields), number)

    def take(self, rows: np.ndarray | slice) -> "Fields":
        """The fields of some of the observations."""
        return Fields(self.names, self.number[rows])


def far_fields(
    fields: Fields, value: np.ndarray, mean: np.ndarray, expected: np.ndarray, status: np.ndarray
) -> Iterator[str]:
    """A warning for each field that is far from its predicted `mean`. Outliers count too."""
    counted = status <= Status.OUTLIER
    ratio = abs(value - mean) / expected
    for number in sorted(set(fields.number[counted & (ratio > FAR)].tolist())):
        rows = counted & (fields.number == number)
        if (typical := np.median(ratio[rows])) > FAR:
            yield (
                f"The innovations of {fields.names[number]!r} are about {typical:.0f} times the "
                f"spread and the error together: the observations average {value[rows].mean():.4g} "
                f"and their predictions {mean[rows].mean():.4g}. {_cause(value[rows], mean[rows])}"
            )


def count_far(
    fields: Fields, value: np.ndarray, mean: np.ndarray, expected: np.ndarray, status: np.ndarray
) -> np.ndarray:
    """How many rows of each field count, and how many of those are far. A warning takes half."""
    counted = status <= Status.OUTLIER
    far = counted & (abs(value - mean) / expected > FAR)
    return np.array(
        [np.bincount(fields.number[r], minlength=len(fields.names)) for r in (counted, far)]
    )


def _cause(value: np.ndarray, mean: np.ndarray) -> str:
    offset, size = np.median(value - mean), np.median(abs(value - mean))
    if abs(abs(offset) - 273.15) < 20:
        return "Check the units: that is kelvin against Celsius, or a temperature less a constant."
    if np.median(abs(value + mean)) < size / 4:
        return (
            "Check the direction: their signs are opposite, as for 'from' and 'to', or up and down."
        )
    observed, predicted = np.median(abs(value)), np.median(abs(mean))
    decades = abs(np.log10(observed / predicted)) if observed and predicted else 0.0
    if decades > 0.9 and abs(decades - np.rint(decades)) < 0.1:
        return f"Check the units: one is about {10 ** np.rint(decades):g} times the other."
    if len(value) > 2 and np.median(abs(value - mean - offset)) < size / 4:
        return f"Check the datum and the units: they differ by a nearly constant {offset:.4g}."
    return "Check their units, datum, direction and time, and that error_std is realistic."
