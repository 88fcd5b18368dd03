"""One state as a vector, for the methods that have an explicit covariance."""

from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.covariances.parsing import parse_models
from xda.grids.detect.roles import find_member_dim
from xda.grids.detect.spreads import with_spreads, without_spreads
from xda.grids.fields import align, check_mask, free, real_cells, require_variables, with_followers
from xda.grids.state import Labelled, State, as_given, is_planar
from xda.grids.units import in_units_of
from xda.grids.values import check_decoded
from xda.messages import listing
from xda.perturbing.sampling import Amount, Sampler


class Flat:
    """A state as one vector: its floating-point fields in turn, each in C order.

    Attributes
    ----------
    names, chosen
        The names of all the fields, and of those that are estimated.
    single
        Whether any field is in single precision.
    """

    def __init__(self, data: Labelled, obs: xr.Dataset, settings: Settings, accessor: str) -> None:
        self.state = state = State(without_spreads(data), is_planar(obs))
        geometry, self.mask, self._accessor = state.geometry, settings.mask, accessor
        if geometry.member is not None:
            raise ValueError(
                f"{accessor} takes one state, but this has the ensemble dimension "
                f"{geometry.member!r}. Use .enkf, or give it as the covariance of its "
                f".mean({geometry.member!r})."
            )
        self.names = geometry.fields
        chosen = with_followers(settings.variables or free(self.names, geometry), geometry)
        require_variables(chosen, state.dataset, "variables")
        if not chosen or not set(chosen) <= set(self.names):
            raise ValueError(f"Only floating-point fields can be estimated: {listing(self.names)}.")
        self.chosen = [name for name in self.names if name in chosen]
        self._variables = variables = {name: geometry.variables[name] for name in self.names}
        ends = np.cumsum([variable.size for variable in variables.values()]).tolist()
        self.parts = {
            n: slice(e - v.size, e) for (n, v), e in zip(variables.items(), ends, strict=True)
        }
        self.shapes = {name: variable.shape for name, variable in variables.items()}
        self.single = any(variable.dtype.itemsize <= 4 for variable in variables.values())
        check_mask(settings.mask, state.dataset)
        for name in self.chosen:
            check_decoded(name, variables[name])

    @cached_property
    def values(self) -> np.ndarray:
        """The state's values, as (size,)."""
        return np.concatenate([v.values.ravel() for v in self._variables.values()], dtype=float)

    @cached_property
    def wet(self) -> np.ndarray:
        """Which cells are neither NaN nor masked."""
        wet = ~np.isnan(self.values)
        for name, variable in self._variables.items():
            if (real := real_cells(self.mask, self.state.geometry, name)) is not None:
                wet[self.parts[name]] &= real.set_dims(variable.sizes).values.ravel()
        return wet

    @cached_property
    def free(self) -> np.ndarray:
        """Which cells are uncertain: the valid cells of the chosen variables."""
        free = np.zeros(len(self.values), bool)
        for name in self.chosen:
            free[self.parts[name]] = self.wet[self.parts[name]]
        if np.isinf(self.values[free]).any() or not free.any():
            raise ValueError("The state is infinite somewhere, or is all land. Repair it.")
        return free

    def widened(self, count: int) -> State:
        """The state as an ensemble of equal members in double precision. It takes no memory."""
        members = {
            n: xr.Variable(
                ("member", *v.dims),
                np.broadcast_to(v.values.astype(float), (count, *v.shape)),
                v.attrs,
                v.encoding,
            )
            for n, v in self._variables.items()
        }
        state = self.state
        given = as_given(state.dataset.assign(members), state.is_array, state.anonymous)
        return State(given, state.geometry.planar)

    def parse(self, covariance: Amount | None, keyword: str) -> np.ndarray:
        """Read a covariance as standard deviations (size,), or as a square root (size, any)."""
        if covariance is None:
            raise TypeError(
                f"{self._accessor} needs {keyword}=: the variance of the state's error, a mapping "
                "from variables to variances, a matrix, or an ensemble."
                + " It may also be an xda.Matern, or 'auto'."
                * (self._accessor == ".kalman")
            )
        if parse_models(covariance) is not None:
            raise TypeError(
                f"{keyword}= of {self._accessor} takes no covariance model. Give variances, or an "
                "ensemble that is drawn from the model by .da.perturb(members=..., covariance=...)."
            )
        if isinstance(covariance, Labelled) and (member := find_member_dim(covariance)) is not None:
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
            members = in_units_of(members, self.state.dataset[name], keyword, "difference")
            root[self.parts[name]] = members.values.reshape(-1, root.shape[1])
        root[~self.free] = 0
        if not np.isfinite(root).all() or root.shape[1] < 2:
            raise ValueError(
                f"The ensemble given as {keyword} must have 2 or more finite members. Repair it."
            )
        return (root - root.mean(axis=1, keepdims=True)) / np.sqrt(root.shape[1] - 1)

    def split(self, rows: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Split vectors (count, size) into arrays (count, ...) by variable."""
        return {
            n: rows[:, part].reshape(len(rows), *self.shapes[n]) for n, part in self.parts.items()
        }

    def join(self, arrays: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """Join arrays (count, ...) by variable into vectors (count, size)."""
        flat = [arrays[name].reshape(len(arrays[name]), -1) for name in self.names]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)

    def spread(self, variance: np.ndarray) -> np.ndarray:
        """Turn variances into standard deviations, which are NaN where the state is."""
        return np.sqrt(np.maximum(variance, 0)) + 0 * self.values

    def label(self, mean: np.ndarray, variance: np.ndarray, note: str) -> Labelled:
        """Label a mean as the state was, with each variable's standard deviation beside it."""
        state, variables = self.state, self.state.geometry.variables
        means, spreads = (self.split(vector[None]) for vector in (mean, self.spread(variance)))
        result = state.relabel(
            {n: means[n][0].astype(variables[n].dtype) for n in self.chosen}, note
        )
        return with_spreads(result, {name: spreads[name][0] for name in self.chosen})
