"""From the keywords to a cost. Bad input is refused here."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from xda.analysis.settings import Settings
from xda.forecasting.forecaster import Leg, ModelFunction
from xda.grids.state import Labelled
from xda.kalman.flat import Flat
from xda.keywords import choose, is_number
from xda.messages import listing
from xda.perturbing.fields import Scales
from xda.perturbing.model_error import ModelError, parse_model_error, scales_of
from xda.perturbing.sampling import Amount
from xda.variational.costs import Cost, StrongConstraint, WeakConstraint
from xda.variational.misfit import Misfit
from xda.variational.terms import RESIDUALS, CostTerm, Linear, roughness
from xda.variational.window import TimeWindow


class Problem:
    """A variational problem: its window, covariances and cost. See `.variational.solve`.

    Attributes
    ----------
    root, noise
        Square roots of the background's covariance and of the model's error, over the whole flat
        state. `noise` is None for the strong constraint.
    """

    cost: Cost

    def __init__(
        self,
        state: Labelled,
        model: ModelFunction,
        obs: xr.Dataset,
        settings: Settings,
        *,
        covariance: Amount | None,
        model_error: ModelError | Amount | None,
        times: ArrayLike | None,
        residual: str,
        smoothing: float,
    ) -> None:
        self.flat = flat = Flat(state, obs, settings, ".variational")
        self.obs, self.settings, error = obs, settings, parse_model_error(model_error)
        residual = choose("residual", "centred" if residual == "centered" else residual, RESIDUALS)
        if not (is_number(smoothing) and 0 <= smoothing < np.inf):
            raise ValueError(f"smoothing is {smoothing!r}. Give a weight from zero up.")
        if error is None and (residual != "step" or smoothing):
            raise ValueError(
                "Without model_error= the estimate is a run of the model, so residual= and "
                "smoothing= have nothing to act on. Give a model_error, or leave them out."
            )
        if error is not None and (error.time_scale is not None or scales_of(error) != Scales()):
            raise ValueError(
                ".variational takes model error that is white in time, as variances or a matrix. "
                "Use smoothing= in place of a time_scale, and a matrix in place of other scales."
            )
        cells = np.flatnonzero(flat.wet if error is None else flat.free)
        root = flat.parse(covariance, "covariance")
        std = (root if root.ndim == 1 else np.linalg.norm(root, axis=1))[cells]
        self.window = window = TimeWindow(flat, cells, np.where(std > 0, std, 1.0), model)
        centred = residual == "centred"
        every_step = (error is not None and error.every_step) or (centred and times is None)
        window.plan(obs, times, every_step, at_observations=error is None)
        self.misfit = Misfit(window, settings, interpolate=centred)
        self.root = self._columns(root)
        if error is None:
            self.noise = None
            self.cost = StrongConstraint(window, self.root[cells], self.misfit)
            return
        self.noise = self._columns(flat.parse(error.covariance, "model_error"))
        self._require_others_fixed()
        self.whiten = _whitener(self.root[cells], "covariance")
        at_start = sparse.kron(sparse.eye_array(1, len(window.ticks)), self.whiten)
        self.background = Linear(at_start, self.whiten @ flat.values[cells])
        parts: dict[str, CostTerm] = {
            "background": self.background,
            "observations": self.misfit,
            "model": RESIDUALS[residual](window, _whitener(self.noise[cells], "model_error")),
        }
        if smoothing:
            parts["smoothing"] = roughness(window, smoothing**0.5 * np.eye(len(cells)))
        self.cost = WeakConstraint(window, parts)

    def _columns(self, root: np.ndarray) -> np.ndarray:
        """Turn standard deviations or a square root into a square root. Refuses zero."""
        if root.ndim == 1:
            root = sparse.diags_array(root).tocsc()[:, np.flatnonzero(root)].toarray()
        if not root.any():
            raise ValueError(
                "covariance or model_error is zero everywhere. Give variances above zero, or "
                "model_error=None for the strong constraint."
            )
        return root

    def _require_others_fixed(self) -> None:
        flat, window = self.flat, self.window
        if flat.chosen == flat.names or len(window.ticks) < 2:
            return
        before = flat.split(flat.values[None])
        after = window.forecaster.advance(
            before, range(1), Leg(window.instants[0], window.instants[1], 0)
        )
        others = (name for name in flat.names if name not in flat.chosen)
        if moved := [n for n in others if not np.array_equal(before[n], after[n], equal_nan=True)]:
            raise ValueError(
                f"The model changes {listing(moved)}, so the weak constraint must estimate them "
                "too. Add them to variables=."
            )


def _whitener(root: np.ndarray, keyword: str) -> np.ndarray:
    """The whitening matrix W, such that WᵀW is the inverse of the covariance `root` `root`ᵀ."""
    size = len(root)
    if root.shape[1] >= size:
        lower = np.linalg.qr(root.T).R.T
        if (abs(lower.diagonal()) > 1e-7 * np.linalg.norm(root, axis=1)).all():
            return linalg.solve_triangular(lower, np.eye(size), lower=True)
    raise ValueError(
        f"The weak constraint needs the inverse of {keyword}, which is singular. Give every "
        "estimated value a variance above zero, however small, or leave the variables that are "
        "known out of variables=."
    )
