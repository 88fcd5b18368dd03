"""The observations' bias G b: correcting for it, allowing for its uncertainty, and learning it.

The state is analysed with the error covariance R + G B Gᵀ, for the coefficients' covariance B. A
step from that analysis then gives b. Globally, the two are the joint Kalman estimate.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from xda.analysis.options.errors import ObservationBias
from xda.messages import by_front_end, keyword, listing, suggestion, warn
from xda.observing.table import Table

#: For each field and group, the coefficients (terms,) above their precision (terms, terms).
Coefficients = dict[tuple[str, str], np.ndarray]
ENTRY, CONSTANT = "entry", "constant"
_LABELS = ("field", "group", "predictor")


class _Groups(NamedTuple):
    """The bias groups in use, with coefficients. `rows[i]` is in group ``numbers[which[i]]``."""

    rows: np.ndarray
    which: np.ndarray
    numbers: np.ndarray
    value: np.ndarray
    precision: np.ndarray

    def sums(self, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Gᵀ `values` for each group, as (groups, terms, any)."""
        from scipy.sparse import csr_array

        where, shape = (self.which, self.rows), (len(self.numbers), len(values))
        return np.stack(
            [csr_array((g[self.rows], where), shape) @ values for g in design.T], axis=1
        )


@dataclass(eq=False)
class BiasModel:
    """The observations' bias, as a linear model with coefficients for each group.

    Row o is in the group ``keys[group[o]]``, or in none for −1. `design` (obs, terms) is G. `std`
    is each group's before any observation, and `start` is what is known beforehand.
    """

    terms: list[str]
    keys: list[tuple[str, str]]
    std: np.ndarray
    group: np.ndarray
    design: np.ndarray
    memory: float
    start: Coefficients

    @classmethod
    def plan(cls, options: ObservationBias, table: Table) -> Self:
        """Sort the rows into groups."""
        for name in (*([options.by] if options.by else []), *options.scales):
            if name not in table.columns:
                raise ValueError(
                    f"{by_front_end(python='obs_bias', command='The bias')} names the column "
                    f"{name!r}, but the observations have "
                    f"{listing(table.columns)}.{suggestion(name, table.columns)}"
                )
        codes, texts = labels_of(table.column(options.by or "field"))
        free = ~np.isin(texts, [label(anchor) for anchor in options.held]) & (texts != "")
        group, keys, std = np.full(table.count, -1), list[tuple[str, str]](), []
        for field, rows in table.fields.items():
            own = options.std_of(field)
            rows = rows[free[codes[rows]] & table.present[rows] & (own is not None)]
            found, which = np.unique(texts[codes[rows]], return_inverse=True)
            group[rows] = which + len(keys)
            keys += [(field, text) for text in found.tolist()]
            std += [own] * len(found)
        design = np.ones((table.count, 1 + len(options.scales)))
        for column, (name, (centre, scale)) in enumerate(options.scales.items(), 1):
            design[:, column] = (table.numbers(name) - centre) / scale
            if (odd := np.flatnonzero((group >= 0) & ~np.isfinite(design[:, column]))).size:
                raise ValueError(
                    f"The predictor {name!r} has no value for observation {table.ids[odd[0]]} "
                    f"({len(odd)} such in all). Fill it in, or leave those rows out."
                )
        design[group < 0], terms = 0, [CONSTANT, *options.scales]
        start = _from_table(options.start, terms)
        return cls(terms, keys, np.array(std, float), group, design, options.memory, start)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The bias model of some of the observations."""
        return replace(self, group=self.group[rows], design=self.design[rows])

    def _groups(self, known: Coefficients | None) -> _Groups:
        known, size = self.start if known is None else known, len(self.terms)
        rows = np.flatnonzero(self.group >= 0)
        numbers, which = np.unique(self.group[rows], return_inverse=True)
        state = np.eye(size + 1, size, -1) / self.std[numbers, None, None] ** 2
        for place, number in enumerate(numbers.tolist()):
            if (found := known.get(self.keys[number])) is not None:
                state[place] = found
        return _Groups(rows, which, numbers, state[:, 0], state[:, 1:])

    def predict(self, known: Coefficients | None) -> np.ndarray:
        """Each row's bias, and the variance of that, as (2, obs)."""
        rows, which, _, value, precision = self._groups(known)
        found = np.zeros((2, len(self.group)))
        design = self.design[rows]
        found[0, rows] = np.vecdot(design, value[which])
        found[1, rows] = np.einsum("oi,oij,oj->o", design, np.linalg.inv(precision)[which], design)
        return found

    def discount(self, values: np.ndarray, design: np.ndarray, known: Coefficients | None) -> None:
        """Multiply whitened `values` (obs, any) by (I + G B Gᵀ)^(−½), for a whitened `design`."""
        groups = self._groups(known)
        root = np.linalg.cholesky(np.linalg.inv(groups.precision))
        spectrum, basis = np.linalg.eigh(root.mT @ groups.sums(design, design) @ root)
        total, basis = 1 + np.maximum(spectrum, 0), root @ basis
        amounts = (
            (basis / (total + np.sqrt(total))[:, None]) @ basis.mT @ groups.sums(design, values)
        )
        for term, column in enumerate(design[groups.rows].T):
            values[groups.rows] -= column[:, None] * amounts[groups.which, term]

    def learn(
        self,
        residual: np.ndarray,
        design: np.ndarray,
        informative: np.ndarray,
        known: Coefficients | None,
    ) -> Coefficients:
        """The observed groups' coefficients, after an analysis that left a whitened `residual`.

        Their precision gains Gᵀ(R + D)⁻¹G, where the diagonal D is the ensemble's variance at the
        observations. So `informative` is G whitened by R + D, as `design` is by R.
        """
        groups = self._groups(known)
        step = np.linalg.solve(
            groups.precision + groups.sums(design, design), groups.sums(design, residual)
        )
        least = np.eye(len(self.terms)) / self.std[groups.numbers, None, None] ** 2
        kept = least + (1 - 1 / self.memory) * (groups.precision - least)
        precision = kept + groups.sums(informative, informative)
        state = np.concatenate([groups.value[:, None] + step.mT, precision], axis=1)
        return {self.keys[number]: one for number, one in zip(groups.numbers, state, strict=True)}


def label(value: object) -> str:
    """A group's name. 7 and 7.0 are one, since joining tables turns integers into floats."""
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def labels_of(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's index into a column's distinct labels, and those labels. "" means no label."""
    codes, distinct = pd.factorize(column)
    texts, which = np.unique([*map(label, distinct), ""], return_inverse=True)
    return which[codes], texts


def warn_of_unmatched(options: ObservationBias | None, obs: xr.Dataset) -> None:
    """Warn of anchors and fields that a table lacks. They may be misspelt, or absent today."""
    if options is None:
        return
    for what, column, names in (
        ("anchors", options.by or "field", options.held),
        ("std", "field", options.fields),
    ):
        if names and column in obs.variables:
            texts = [text for text in labels_of(obs[column].values.ravel())[1].tolist() if text]
            flag = keyword(f"bias_{what.removesuffix('s')}")
            for name in (name for name in map(label, names) if name not in texts):
                has = by_front_end(
                    python=f"obs_bias has {name!r} in its {what}", command=f"{flag} has {name!r}"
                )
                warn(
                    f"{has}, but the observations' {column!r} has "
                    f"only {listing(texts)}.{suggestion(name, texts)}"
                )


def as_columns(known: Coefficients, terms: list[str]) -> dict[str, np.ndarray]:
    """The columns of a table with a row for each coefficient."""
    state = np.reshape(list(known.values()), (-1, len(terms) + 1, len(terms)))
    labels = np.array([(*key, term) for key in known for term in terms], object).reshape(-1, 3)
    std = np.sqrt(np.einsum("gii->gi", np.linalg.inv(state[:, 1:])))
    numbers = {"coefficient": state[:, 0].ravel(), "std": std.ravel()}
    return dict(zip(_LABELS, labels.T, strict=True)) | numbers


def _from_table(table: xr.Dataset | xr.DataTree | None, terms: list[str]) -> Coefficients:
    """Read a table from `as_columns`, with no correlations. A coefficient's last row counts."""
    if table is None:
        return {}
    if lacking := [
        name for name in (*_LABELS, "coefficient", "std") if name not in table.variables
    ]:
        wanted = by_front_end(
            python="what .da.observation_bias returned, or a run's group 'obs_bias'",
            command=f"an earlier {keyword('bias_output')}",
        )
        raise ValueError(f"The bias's start lacks {listing(lacking)}. Give {wanted}.")
    columns = [table.variables[name].values.tolist() for name in (*_LABELS, "coefficient", "std")]
    if columns[2] and set(columns[2]) != set(terms):
        raise ValueError(
            f"The bias's start has coefficients for {listing(dict.fromkeys(columns[2]))}, but "
            f"those for {listing(terms)} are needed. Give the same predictors."
        )
    known: Coefficients = {}
    for field, group, term, value, std in zip(*columns, strict=True):
        state = known.setdefault(
            (label(field), label(group)), np.zeros((len(terms) + 1, len(terms)))
        )
        place = terms.index(term)
        state[0, place], state[1 + place, place] = value, 1 / std**2 if std > 0 else np.nan
    for key, state in known.items():
        if not (np.isfinite(state).all() and state[1:].diagonal().all()):
            raise ValueError(
                f"The bias's start is incomplete for {key}. Give each predictor a coefficient, and "
                "a std above zero."
            )
    return known
