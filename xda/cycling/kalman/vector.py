"""A state as one vector, and a covariance as columns beside it."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import psutil
import xarray as xr

from xda.analysis.settings import Settings
from xda.cycling.kalman.methods import FullKF, KalmanMethod
from xda.grids.fields import align, check_mask, real_cells, require_variables
from xda.grids.layout import SPREAD_OF, spread_attributes
from xda.grids.roles import find_member_dim
from xda.grids.state import Labelled, State, as_given
from xda.kernels.random import Streams
from xda.kernels.roots import compress
from xda.messages import listing
from xda.models.noise import ModelError, Sampler
from xda.observing.network import check_decoded

#: An analysis holds about this many arrays of the size of the square root at once.
_COPIES = 12
#: The columns of a matrix that the filter works on: the state that the model and the operator
#: are linearised about, the estimate less that, and then the square root.
BASE, OFFSET, ROOT = 0, 1, 2


class Vector:
    """Every floating-point field of a state in turn, each in C order.

    Attributes
    ----------
    values : (size,)
    free : (size,)
        The cells that are uncertain: those of `variables` that are not land.
    rank, width
        The columns of the square root, and of the whole matrix with those for model error.
    ensemble
        A state with a member for each column, on which observations are placed.
    """

    def __init__(
        self, data: Labelled, settings: Settings, method: KalmanMethod, error: ModelError | None
    ) -> None:
        if isinstance(data, xr.Dataset):
            data = data.drop_vars([n for n, v in data.data_vars.items() if SPREAD_OF in v.attrs])
        self.state = state = State(data)
        geometry, self.mask = state.geometry, settings.mask
        if geometry.member is not None:
            raise ValueError(
                ".kalman takes one state, but this has the ensemble dimension "
                f"{geometry.member!r}. Use .enkf, or give it as the covariance of its "
                f".mean({geometry.member!r})."
            )
        self.names = geometry.fields
        self.chosen = list(settings.variables or self.names)
        require_variables(self.chosen, state.dataset, "variables")
        if not self.chosen or not set(self.chosen) <= set(self.names):
            raise ValueError(f"Only floating-point fields can be estimated: {listing(self.names)}.")
        self.chosen = [name for name in self.names if name in self.chosen]
        variables = {name: geometry.variables[name] for name in self.names}
        ends = np.cumsum([variable.size for variable in variables.values()]).tolist()
        self.parts = {
            n: slice(e - v.size, e) for (n, v), e in zip(variables.items(), ends, strict=True)
        }
        self.shapes = {name: variable.shape for name, variable in variables.items()}
        self.limit = method.rank if isinstance(method, FullKF) else None
        self.require_room(
            min(self.limit or ends[-1], sum(variables[n].size for n in self.chosen)), 0
        )

        check_mask(settings.mask, state.dataset)
        self.values = np.concatenate([v.values.ravel() for v in variables.values()], dtype=float)
        self.free = np.zeros(len(self.values), bool)
        for name in self.chosen:
            check_decoded(name, variables[name])
            real = real_cells(settings.mask, geometry, name)
            wet = True if real is None else real.set_dims(variables[name].sizes).values.ravel()
            self.free[self.parts[name]] = wet & ~np.isnan(self.values[self.parts[name]])
        if np.isinf(self.values[self.free]).any() or not self.free.any():
            raise ValueError("The state is infinite somewhere, or is all land. Repair it.")
        self.rank = min(self.limit or len(self.values), int(self.free.sum()))
        single = any(variable.dtype.itemsize <= 4 for variable in variables.values())
        usual = 0.02 if single else 1e-4 if isinstance(method, FullKF) else 1e-5
        self.epsilon = getattr(method, "epsilon", None) or usual

        self.noise = None if error is None else self._parse(error.covariance, "model_error")
        extra = (
            0 if self.noise is None else self.rank if self.noise.ndim == 1 else self.noise.shape[1]
        )
        self.width = ROOT + self.rank + extra
        members = {
            n: xr.Variable(
                ("member", *v.dims),
                np.broadcast_to(v.values.astype(float), (self.width, *v.shape)),
                v.attrs,
                v.encoding,
            )
            for n, v in variables.items()
        }
        self.ensemble = State(
            as_given(state.dataset.assign(members), state.is_array, state.anonymous)
        )

    def require_room(self, rank: int, kept: int) -> None:
        """Refuse a covariance that will not fit, along with `kept` earlier ones."""
        size = max(part.stop for part in self.parts.values())
        needed, total = 8 * size * rank * (_COPIES + 3 * kept), psutil.virtual_memory().total
        if needed > total:
            raise ValueError(
                f"A covariance of rank {rank:,} over {size:,} values needs about "
                f"{needed / 2**30:,.1f} GiB, and the machine has {total / 2**30:.1f} GiB. Use a "
                f"{'shorter lag=, a ' * bool(kept)}reduced rank, as in method=xda.FullKF(rank=50), "
                "or an ensemble with .enkf."
            )

    def _parse(self, covariance: Any, keyword: str) -> np.ndarray:
        """Standard deviations (size,), or a square root (size, any)."""
        labelled = isinstance(covariance, xr.Dataset | xr.DataArray)
        if labelled and (member := find_member_dim(covariance)) is not None:
            return self._anomalies(covariance, member, keyword)
        amount = dict(covariance.data_vars) if isinstance(covariance, xr.Dataset) else covariance
        sampler = Sampler(
            self.state.geometry, self.chosen, amount, self.mask, keyword=keyword, squared=True
        )
        if sampler.root is not None:
            root = np.zeros((len(self.values), sampler.root.shape[1]))
            root[np.r_[tuple(self.parts[name] for name in self.chosen)]] = sampler.root
            return root * self.free[:, None]
        std = np.zeros(len(self.values))
        for name, scale in sampler.scales.items():
            std[self.parts[name]] = np.broadcast_to(scale, self.shapes[name]).ravel()
        return std * self.free

    def _anomalies(self, ensemble: Labelled, member: Hashable, keyword: str) -> np.ndarray:
        if isinstance(ensemble, xr.DataArray):
            ensemble = ensemble.to_dataset(
                name=ensemble.name if len(self.chosen) > 1 else self.chosen[0]
            )
        root = np.zeros((len(self.values), ensemble.sizes[member]))
        for name in self.chosen:
            dims = self.state.dataset[name].dims
            if name not in ensemble or set(ensemble[name].dims) != {member, *dims}:
                raise ValueError(
                    f"The ensemble given as {keyword} lacks members of {name!r} on its grid. Add "
                    "them."
                )
            members = align(ensemble[name], self.state.dataset, keyword).transpose(*dims, member)
            root[self.parts[name]] = members.values.reshape(-1, root.shape[1])
        root[~self.free] = 0
        if not np.isfinite(root).all() or root.shape[1] < 2:
            raise ValueError(
                f"The ensemble given as {keyword} must have 2 or more finite members. Repair it."
            )
        return (root - root.mean(axis=1, keepdims=True)) / np.sqrt(root.shape[1] - 1)

    def root_of(self, covariance: Any) -> np.ndarray:
        """The `covariance` keyword as a square root (size, rank)."""
        if covariance is None:
            raise TypeError(
                ".kalman needs covariance=: the variance of the state's error, a mapping from "
                "variables to variances, a matrix, or an ensemble."
            )
        found = self._parse(covariance, "covariance")
        root = np.zeros((len(found), self.rank))
        if found.ndim == 2:
            return (
                self.reduced(found)[0]
                if found.shape[1] > self.rank
                else np.pad(found, ((0, 0), (0, self.rank - found.shape[1])))
            )
        cells = np.flatnonzero(self.free)
        if self.rank == len(cells):
            root[cells, np.arange(self.rank)] = found[cells]
            return root
        # Any directions are as good as any others here, and scattered ones leave no cell out.
        draws = Streams(0).normal("directions", range(self.rank), cells).T
        root[cells] = found[cells, None] * np.linalg.qr(draws * found[cells, None])[0]
        return root

    def reduced(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A wider root brought back to `rank` columns, and the matrix that does so."""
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
            matrix[self.free, BASE], matrix[self.free, OFFSET] = (
                base[self.free],
                (mean - base)[self.free],
            )
        return matrix

    def split(self, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Vectors (count, size) as arrays (count, ...) by name."""
        return {
            n: rows[:, part].reshape(len(rows), *self.shapes[n]) for n, part in self.parts.items()
        }

    def join(self, arrays: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """The reverse of `split`."""
        flat = [arrays[name].reshape(len(arrays[name]), -1) for name in self.names]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)

    def members(self, matrix: np.ndarray) -> dict[Hashable, np.ndarray]:
        """The base state, and then the base plus ε times each other column."""
        rows = np.multiply(matrix.T, self.epsilon, order="C")
        rows[BASE] = 0
        rows += matrix[:, BASE]
        return self.split(rows)

    def differences(self, results: np.ndarray) -> np.ndarray:
        """From what `members` gave, as (any, columns), back to a base and its derivatives."""
        matrix = (results - results[:, :1]) / self.epsilon
        matrix[:, BASE] = results[:, BASE]
        return matrix

    def spread(self, variance: np.ndarray) -> np.ndarray:
        """Standard deviations, which are NaN where the state is."""
        return np.sqrt(np.maximum(variance, 0)) + 0 * self.values

    def label(self, mean: np.ndarray, variance: np.ndarray, note: str) -> Labelled:
        """The state with new values, each beside its standard deviation."""
        state, variables = self.state, self.state.geometry.variables
        means, spreads = (self.split(vector[None]) for vector in (mean, self.spread(variance)))
        result = state.relabel(
            {n: means[n][0].astype(variables[n].dtype) for n in self.chosen}, note
        )
        for name in self.chosen:
            attrs = spread_attributes(name, variables[name].attrs)
            spread = xr.Variable(
                variables[name].dims, spreads[name][0].astype(variables[name].dtype), attrs
            )
            (result.coords if state.is_array else result)[f"{name}_spread"] = spread
        return result
