"""The quantile-conserving rank histogram filter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.analysis.methods.base import carries_out
from xda.analysis.methods.serial import Serial, SerialUpdate
from xda.kernels.ensemble.transforms import Transform, Whitened

if TYPE_CHECKING:
    from xda.analysis.localization.footprints import Footprints
    from xda.kernels.ensemble.histogram import Tables
    from xda.kernels.random import Streams


@dataclass(frozen=True, kw_only=True)
class RankHistogram(Serial):
    """The quantile-conserving filter with bounded rank histograms (Anderson 2022, 2023).

    It takes observations one at a time. Each moves its predictions by Bayes' rule, with their
    histogram as the prior, and the state follows by regression among probits. Members stay within
    ``bounds=``, and may stay on them. An observation on a bound stands for all values beyond it.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`.
    fine : bool, optional
        Sum the likelihood over the tails too, so that an accurate observation can pull members
        beyond the ensemble's edge. By default it is taken only at the members, as in DART.

    Examples
    --------
    >>> import xarray as xr, xda
    >>> prior = xr.DataArray([0.0, 0.0, 0.2, 0.6, 1.0], dims="member", name="ice")
    >>> obs = xda.observations("ice", 0.05, error_std=0.1)
    >>> posterior = prior.enkf.analyze(obs, method="rank_histogram", bounds=(0, 1))
    >>> float(posterior.min()), bool(posterior.max() < 0.5)
    (0.0, True)
    """

    fine: bool = False

    def weights(
        self, anomalies: np.ndarray, innovation: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Raise TypeError: this filter is not linear in the members, and so has no weights.

        Parameters
        ----------
        anomalies, innovation : numpy.ndarray
            As for `Method.weights`.
        rng : numpy.random.Generator
            As for `Method.weights`.

        Raises
        ------
        TypeError
            Always.

        Examples
        --------
        >>> import numpy as np, xda
        >>> xda.RankHistogram().weights(np.zeros((2, 1)), np.ones(1), np.random.default_rng(0))
        Traceback (most recent call last):
        TypeError: The rank histogram filter is not linear in the members: it has no weights.
        """
        raise TypeError(
            "The rank histogram filter is not linear in the members: it has no weights."
        )


@carries_out(RankHistogram)
class RankHistogramUpdate(SerialUpdate):
    """The serial update, with Bayes' rule on each observation's histogram."""

    traits = replace(
        SerialUpdate.traits, is_gaussian=False, uses_ranks=True, needs_only_covariance=False
    )

    def _prior(
        self, whitened: Whitened
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Tables, np.ndarray]:
        """The probits and tables that both sweeps start from, given `Marginals.raw`'s result."""
        values, _, data = whitened
        histogram, members = kernels.ensemble.histogram, values.shape[1]
        cells = kernels.ensemble.scalar.fine_cells() if self.method.fine else np.empty(0)
        probits, ordered = histogram.probits_of(values, data[:, 2], data[:, 3])
        return probits, ordered, data, histogram.tables_for(members), cells

    def transform(self, whitened: Whitened) -> Transform:
        matrix = kernels.ensemble.scalar.sweep_ensemble_space(*self._prior(whitened))
        return Transform(np.eye(len(matrix)), matrix)

    def localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        prior = self._prior(whitened)
        slopes, increments = np.empty((2, *whitened.predicted.shape))
        for pairs in footprints.later_pairs():
            kernels.ensemble.scalar.sweep_observations(*prior, slopes, increments, *pairs)
        return Whitened(slopes, whitened.innovation, increments)
