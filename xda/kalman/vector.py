"""The matrix that a Kalman filter works on: the state beside a square root of its covariance."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.grids.state import Labelled
from xda.kalman.flat import Flat
from xda.kalman.methods import FullKF, KalmanMethod
from xda.kernels.covariance.roots import compress
from xda.kernels.random import Streams
from xda.memory import require_memory
from xda.perturbing.model_error import ModelError
from xda.perturbing.sampling import Amount

#: An analysis holds about this many arrays of the size of the square root at once.
_COPIES = 12
#: The columns of a matrix that the filter works on: the state that the model and the operator
#: are linearised about, the estimate less that, and then the square root.
BASE, OFFSET, ROOT = 0, 1, 2


class Vector(Flat):
    """A flat state, and the matrices that a Kalman filter makes of it.

    Attributes
    ----------
    rank, width
        The number of columns in the square root, and in the whole matrix with model error.
    ensemble
        A state with a member for each column, on which observations are placed.
    """

    def __init__(
        self,
        data: Labelled,
        obs: xr.Dataset,
        settings: Settings,
        method: KalmanMethod,
        error: ModelError | None,
    ) -> None:
        super().__init__(data, obs, settings, ".kalman")
        self.limit = method.rank if isinstance(method, FullKF) else None
        chosen = sum(self.state.dataset[name].size for name in self.chosen)
        self.require_room(min(self.limit or chosen, chosen), 0)
        self.rank = min(self.limit or len(self.values), int(self.free.sum()))
        usual = 0.02 if self.single else 1e-4 if isinstance(method, FullKF) else 1e-5
        self.epsilon = getattr(method, "epsilon", None) or usual

        self.noise = None if error is None else self.parse(error.covariance, "model_error")
        extra = (
            0 if self.noise is None else self.rank if self.noise.ndim == 1 else self.noise.shape[1]
        )
        self.width = ROOT + self.rank + extra
        self.ensemble = self.widened(self.width)

    def require_room(self, rank: int, kept: int) -> None:
        """Refuse a covariance that will not fit, along with `kept` earlier ones."""
        size = max(part.stop for part in self.parts.values())
        require_memory(
            8 * size * rank * (_COPIES + 3 * kept),
            f"A covariance of rank {rank:,} over {size:,} values",
            f"Use a {'shorter lag=, a ' * bool(kept)}reduced rank, as in "
            "method=xda.FullKF(rank=50), or an ensemble with .enkf.",
        )

    def root_of(self, covariance: Amount | None) -> np.ndarray:
        """The `covariance` keyword as a square root (size, rank)."""
        found = self.parse(covariance, "covariance")
        root = np.zeros((len(found), self.rank))
        if found.ndim == 2:
            if found.shape[1] > self.rank:
                return self.reduced(found)[0]
            return np.pad(found, ((0, 0), (0, self.rank - found.shape[1])))
        cells = np.flatnonzero(self.free)
        if self.rank == len(cells):
            root[cells, np.arange(self.rank)] = found[cells]
            return root
        # Any directions are as good as any others here, and scattered ones leave no cell out.
        draws = Streams(0).normal("directions", range(self.rank), cells).T
        root[cells] = found[cells, None] * np.linalg.qr(draws * found[cells, None])[0]
        return root

    def reduced(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reduce a wider square root to `rank` columns. Also returns the matrix that does so."""
        basis = compress(root[self.free], self.rank)
        return root @ basis, basis

    def noise_root(self, root: np.ndarray) -> np.ndarray:
        """The columns that model error adds to `root`.

        At a reduced rank, independent errors count only along the directions that are carried.
        """
        assert self.noise is not None
        if self.noise.ndim == 2:
            return self.noise
        if self.rank < self.free.sum():
            directions = np.linalg.qr(root)[0]
            return directions @ np.linalg.qr(self.noise[:, None] * directions)[1].T
        columns = np.zeros_like(root)
        columns[self.free, np.arange(self.rank)] = self.noise[self.free]
        return columns

    def matrix(
        self, mean: np.ndarray, root: np.ndarray, base: np.ndarray | None = None
    ) -> np.ndarray:
        """The matrix of an estimate, to be linearised about `base` or else about itself."""
        matrix = np.zeros((len(mean), self.width))
        matrix[:, BASE], matrix[:, ROOT : ROOT + root.shape[1]] = mean, root
        if base is not None:
            matrix[self.free, BASE] = base[self.free]
            matrix[self.free, OFFSET] = (mean - base)[self.free]
        return matrix

    def members(self, matrix: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Make members for finite differences: the base, and the base plus ε times each column."""
        rows = np.multiply(matrix.T, self.epsilon, order="C")
        rows[BASE] = 0
        rows += matrix[:, BASE]
        return self.split(rows)

    def differences(self, results: np.ndarray) -> np.ndarray:
        """Turn the results (any, columns) for those members into a base and its derivatives."""
        matrix = (results - results[:, :1]) / self.epsilon
        matrix[:, BASE] = results[:, BASE]
        return matrix
