"""Filters that weigh the members by their likelihood, as a particle filter does."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from xda import kernels
from xda.analysis.methods.algorithm import LARGEST_TRACE, Algorithm, Traits
from xda.analysis.methods.base import BuiltIn, carries_out
from xda.analysis.methods.deterministic import SquareRootUpdate
from xda.kernels.ensemble.particles import effective_size, log_likelihoods, netf_root, normalised
from xda.kernels.ensemble.rational import inverse_square_root
from xda.kernels.ensemble.transforms import Transform, Whitened
from xda.keywords import require_number
from xda.messages import keyword, warn

if TYPE_CHECKING:
    from xda.analysis.localization.footprints import Footprints
    from xda.kernels.ensemble.neighbours import Neighbours
    from xda.kernels.random import Streams


@dataclass(frozen=True, kw_only=True)
class LKNETF(BuiltIn):
    """A step of the `LNETF`, and then one of the ETKF (Nerger 2022).

    It gains on the ETKF where forecasts are far from Gaussian. Only its mean keeps to bounds by
    itself.

    Parameters
    ----------
    rotate : bool, optional
        As for `ETKF`. Without it, a run is likely to diverge.
    gamma : float, optional
        The share of the observations' weight that the ETKF gets, from 0 to 1. By default each
        column takes 1 − N_eff / N, so that the ETKF does more where few members fit.

    Raises
    ------
    ValueError
        If `gamma` is not from 0 to 1.
    TypeError
        If that is no number.

    Examples
    --------
    >>> import xda
    >>> xda.LKNETF(gamma=0.8)
    LKNETF(rotate=True, gamma=0.8)
    """

    rotate: bool = True
    gamma: float | None = None

    def __post_init__(self) -> None:
        if self.gamma is not None:
            require_number("The gamma of LKNETF", self.gamma, lambda v: 0 <= v <= 1, "from 0 to 1")


@dataclass(frozen=True, kw_only=True)
class LNETF(LKNETF):
    """The nonlinear ensemble transform filter (Tödter and Ahrens 2015).

    The members get the mean and the covariance that their likelihood weights give. It needs many
    members or few observations in reach, and so `LKNETF` usually does better.

    Parameters
    ----------
    rotate : bool, optional
        As for `LKNETF`.

    Examples
    --------
    >>> import xda
    >>> xda.LNETF()
    LNETF(rotate=True)
    """

    gamma: float | None = field(default=0.0, init=False, repr=False)


@carries_out(LKNETF)
class LikelihoodUpdate(Algorithm):
    """A step by the members' likelihood weights, and then one of the ETKF with the share γ."""

    def __init__(self, method: LKNETF) -> None:
        super().__init__(method)
        self.gamma, fixed = method.gamma, method.gamma is not None
        self.traits = Traits(is_gaussian=False, needs_only_covariance=False, is_serial=fixed)

    def _shares(self, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first step's weights, and γ as (columns, 1), from log likelihoods (columns, N)."""
        if self.gamma is None:
            gamma = np.maximum(1 - effective_size(log)[:, None] / log.shape[1], 0)
        else:
            gamma = np.full((len(log), 1), self.gamma, log.dtype)
        return normalised((1 - gamma) * log), gamma

    def transform(self, whitened: Whitened) -> Transform:
        predicted, innovation, none = whitened
        weights, gamma = self._shares(log_likelihoods(whitened).sum(axis=0)[None])
        first, identity = netf_root(weights)[0], np.eye(predicted.shape[1])
        after = Whitened(predicted @ first, innovation - predicted @ weights[0], none)
        second = SquareRootUpdate().transform(
            after.weighted(np.full(len(innovation), gamma.item()))
        )
        return Transform(identity, weights + second.matrix() @ first - identity)

    def _warn_of_collapse(self, log: np.ndarray) -> None:
        if self.gamma is not None and np.median(effective_size((1 - self.gamma) * log)) < 1.5:
            warn(
                "The likelihood puts nearly all weight on one member, so the ensemble collapses. "
                ".da.effective_members shows where. Use a shorter radius, or "
                f"{keyword('method', 'lknetf')}."
            )

    def globally(self, whitened: Whitened, streams: Streams, repeated: bool) -> Transform:
        self._warn_of_collapse(log_likelihoods(whitened).sum(axis=0)[None])
        return self.transform(whitened)

    def localize(self, whitened: Whitened, footprints: Footprints, streams: Streams) -> Whitened:
        if self.gamma is not None:
            some = np.linspace(0, len(whitened.innovation) - 1, 16).astype(int)
            self._warn_of_collapse(footprints.sums_at(some, log_likelihoods(whitened)))
        return whitened

    def update(
        self, tile: np.ndarray, neighbours: Neighbours, whitened: Whitened, trace: float
    ) -> None:
        if trace >= LARGEST_TRACE:
            return super().update(tile, neighbours, whitened, trace)
        (predicted, innovation, _), members = whitened.astype(tile.dtype), tile.shape[1]
        group, halves = neighbours.weight.shape[1], kernels.ensemble.grams
        for column in range(0, tile.shape[2], group):
            grams, projected = halves.local_grams(tuple(neighbours), column, predicted, innovation)
            log = (members - 1) * (projected - np.einsum("cii->ci", grams) / 2)
            weights, gamma = self._shares(log)
            first, own = netf_root(weights), tile[..., column : column + group]
            rows = np.ascontiguousarray(own.transpose(2, 0, 1))
            moved = np.ascontiguousarray((rows @ first).transpose(1, 2, 0))
            if self.gamma != 0:
                first *= np.sqrt(gamma)[..., None]
                rest = np.sqrt(gamma)[..., None] * (
                    projected[..., None] - grams @ weights[..., None]
                )
                grams, projected = first @ grams @ first, (first @ rest)[..., 0]
                largest = 1 + max(float(np.einsum("cii->c", grams).max()), 0)
                function = inverse_square_root(largest, 10 * float(np.finfo(tile.dtype).eps))
                halves.transform_by_grams(moved, 0, grams, projected, function)
            np.add(moved, (rows @ weights[..., None]).transpose(1, 2, 0), out=own)
        return None
