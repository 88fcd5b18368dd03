"""A state's labels, resolved once, so that a run can work on plain arrays."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xda.grids.fields import CARRIED, Mask, align, check_mask, real_cells
from xda.grids.state import Labelled, State, as_given, without_checksum
from xda.grids.units import conversion, without_pint
from xda.messages import listing

#: The values of the variables that evolve, each in its own order of dimensions.
Arrays = dict[Hashable, Any]


class Frame:
    """The labels and fixed variables of a run's state, without the values that evolve.

    Attributes
    ----------
    variables
        The variables that evolve, with placeholders for values: the numeric ones that have the
        ensemble dimension or, in a single state, all numeric ones.
    carried, recorded, floats
        The names of the variables that only the model needs, of the rest, and of its floats.
    fixed
        The coordinates, and all other variables, in memory.
    real
        The mask of valid cells, for each variable in `floats` that has one.
    gappy
        The variables whose cells may gain and lose their values in a forecast, as snow layers do.
    alone
        Whether the user has a single state, whose one member they never see.
    """

    def __init__(self, state: State, mask: Mask | None = None) -> None:
        # A forecast's reference time and period would be wrong from the first step on.
        geometry = state.geometry.at_valid_time()
        data = geometry.data
        self.member = geometry.member
        self.is_array, self.anonymous, self.alone = state.is_array, state.anonymous, state.alone
        self.time, self.time_dim = geometry.time_name, geometry.time_dim
        if self.time is None or data[self.time].size != 1:
            found = "has none" if self.time is None else f"has {data[self.time].size}"
            raise ValueError(
                f"A run starts from one time, but the state {found}. Select one, as in "
                ".isel(time=0), or assign one, as in .assign_coords(time=0.0). If the times are "
                f"those of each member's own forcing, give that the attribute {CARRIED}=1."
            )
        self.origin = data[self.time].values
        self.variables = {
            name: _placeholder(variable)
            for name, variable in data.data_vars.variables.items()
            if variable.dtype.kind in "fiub"
            and name not in geometry.roles
            and (self.member is None or self.member in variable.dims)
        }
        self.carried = [name for name, v in self.variables.items() if v.attrs.get(CARRIED)]
        self.recorded = [name for name in self.variables if name not in self.carried]
        self.floats = [name for name in self.recorded if self.variables[name].dtype.kind == "f"]
        self.fixed = data.drop_vars(list(self.variables)).drop_encoding().compute()
        for variable in self.fixed.variables.values():
            if not isinstance(variable, xr.IndexVariable):
                # Read-only, since a model that works in place would reach the user's own data.
                view = np.asarray(variable.values).view()
                view.flags.writeable = False
                variable.data = view
        self.order = list(data.data_vars)
        self.members = range(len(geometry.member_labels))
        self.labels = geometry.member_labels
        check_mask(mask, data)
        masks = {name: real_cells(mask, geometry, name) for name in self.floats}
        self.real = {name: real for name, real in masks.items() if real is not None}
        self.gappy: set[Hashable] = set()
        self._last: tuple[range | None, xr.Dataset] | None = None

    def axis(self, name: Hashable) -> int | None:
        """Which axis of a variable runs over the members."""
        return None if self.member is None else self.variables[name].dims.index(self.member)

    def part(self, arrays: Arrays, number: int) -> Arrays:
        """Slice one member out of the arrays, keeping the members' axis."""
        if self.member is None:
            return {name: arrays[name] for name in self.variables}
        members = slice(number, number + 1)
        return {
            n: arrays[n][(*[slice(None)] * (self.axis(n) or 0), members)] for n in self.variables
        }

    def joined(self, parts: Sequence[Arrays]) -> Arrays:
        """Join the arrays of several sets of members, in order."""
        if len(parts) == 1:
            return dict(parts[0])
        return {
            n: np.concatenate([part[n] for part in parts], self.axis(n)) for n in self.variables
        }

    def initial(self, state: State) -> Arrays:
        """The arrays of the initial state, still lazy if they were."""
        return {name: state.geometry.variables[name].data for name in self.variables}

    def dataset(
        self, arrays: Arrays, time: object = None, members: range | None = None
    ) -> xr.Dataset:
        """Label `arrays` as a Dataset at `time`. They hold all members, or only `members`."""
        data = self.template(members).copy()
        variables, old = data.variables, self.fixed.variables[self.time]
        for name in self.variables:
            variables[name].data = arrays[name]
        if time is None:
            return data
        if isinstance(old, xr.IndexVariable):
            return data.assign_coords(
                {self.time: (old.dims, np.asarray(time).reshape(old.shape), old.attrs)}
            )
        variables[self.time].data = np.asarray(time).reshape(old.shape)
        return data

    def template(self, members: range | None) -> xr.Dataset:
        """A Dataset of the labels without values, cached since a copy is ten times faster."""
        if (last := self._last) is not None and last[0] == members:
            return last[1]
        fixed = self.fixed
        if members is not None and self.member is not None:
            if self.member not in fixed.coords:
                fixed = fixed.assign_coords({self.member: self.labels})
            if members != self.members:
                fixed = fixed.isel({self.member: slice(members.start, members.stop)})
        variables = dict(fixed.variables)
        for name, v in self.variables.items():
            sizes = {**v.sizes, **({self.member: len(members)} if members is not None else {})}
            shape = tuple(sizes[dim] for dim in v.dims)
            variables[name] = xr.Variable(v.dims, _no_values(shape, v.dtype), v.attrs, v.encoding)
        data = xr.Dataset({name: variables[name] for name in self.order}, fixed.coords, fixed.attrs)
        self._last = members, data
        return data

    def along_time(self, stacked: Mapping[Hashable, np.ndarray], times: np.ndarray) -> xr.Dataset:
        """Label arrays (times, ...) as a Dataset. Any time dimension of length 1 is replaced."""
        old = self.fixed.variables[self.time]
        fixed = self.fixed.drop_vars([self.time]).isel({self.time_dim: 0}, missing_dims="ignore")
        variables = {}
        for name in self.order:
            if (v := self.variables.get(name)) is None:
                variables[name] = fixed.variables[name]
                continue
            dims = [dim for dim in v.dims if dim != self.time_dim]
            values = stacked[name].reshape(len(times), *(v.sizes[dim] for dim in dims))
            variables[name] = xr.Variable((self.time, *dims), values, v.attrs, v.encoding)
        data = xr.Dataset(variables, fixed.coords, fixed.attrs)
        return data.assign_coords({self.time: ([self.time], times, old.attrs)})

    def as_given(self, dataset: xr.Dataset) -> Labelled:
        """Turn a Dataset into a DataArray, if that is what the user gave."""
        return as_given(dataset, self.is_array, self.anonymous)

    def strip(self, result: object, given: xr.Dataset, same_units: bool = True) -> Arrays:
        """Check what a model returned for `given`, and take the arrays that evolve."""
        result = without_pint(result)
        if isinstance(result, xr.DataArray) and len(self.order) == 1:
            result = result.to_dataset(name=self.order[0])
        if not isinstance(result, xr.Dataset):
            raise TypeError(
                f"The model returned a {type(result).__name__}. It must return the state, with "
                "its labels: for new values, use state.copy(data=...)."
            )
        if lacking := [name for name in self.variables if name not in result.data_vars]:
            raise ValueError(
                f"The model returned {listing(result.data_vars)}, without {listing(lacking)}. It "
                "must return every variable, parameters too, as state.assign(...) does."
            )
        self._require_still_fixed(result, given)
        arrays = {}
        for name, variable in self.variables.items():
            if not self._is_as_given(own := result.variables[name], name, result, given):
                own = self._aligned(name, result[name], given)
            _require_same_kind(name, own, variable, same_units)
            arrays[name] = np.asarray(own.data, variable.dtype)
        return arrays

    def _require_still_fixed(self, result: xr.Dataset, given: xr.Dataset) -> None:
        for name, old in given.variables.items():
            by_member = name != self.member and self.member in old.dims
            watched = name in (self.fixed.variables if by_member else self.fixed.data_vars)
            new = result.variables.get(name) if watched and old.dtype.kind in "fiub" else None
            if new is not None and not new.broadcast_equals(old):
                raise ValueError(
                    f"The model changed {name!r}, which is fixed. To let it evolve, make it a data "
                    f"variable with the dimension {self.member!r}."
                )

    def _aligned(self, name: Hashable, array: xr.DataArray, given: xr.Dataset) -> xr.Variable:
        """Bring a variable that a model returned back to the dimensions and labels of `given`."""
        dims = self.variables[name].dims
        if self.alone and self.member not in array.dims:
            array = array.expand_dims([self.member])
        if self.time_dim in dims and self.time_dim not in array.dims:
            array = array.drop_vars([self.time], errors="ignore").expand_dims([self.time_dim])
        elif self.time_dim is None and array.sizes.get(self.time) == 1:
            array = array.squeeze([self.time])
        if dict(array.sizes) != dict(given[name].sizes):
            raise ValueError(
                f"The model returned {name!r} with the sizes {dict(array.sizes)}, but was given "
                f"{dict(given[name].sizes)}. It must keep them."
            )
        array = align(array.drop_vars([self.time], errors="ignore"), given, "The model's result")
        return array.variable.transpose(*dims)

    def _is_as_given(
        self, variable: xr.Variable, name: Hashable, result: xr.Dataset, given: xr.Dataset
    ) -> bool:
        """Whether a variable of `result` has the very dimensions and labels that it had."""
        ours, theirs = given.variables, result.variables
        if (
            not variable.dims == ours[name].dims == self.variables[name].dims
            or variable.shape != ours[name].shape
        ):
            return False
        labelled = (d for d in variable.dims if d != self.time_dim and d in ours and d in theirs)
        return all(np.array_equal(ours[dim].values, theirs[dim].values) for dim in labelled)


def _require_same_kind(
    name: Hashable, array: xr.Variable, variable: xr.Variable, same_units: bool
) -> None:
    new, old = array.attrs.get("units"), variable.attrs.get("units")
    if same_units and new and old and conversion(str(new), str(old)) != (1.0, 0.0):
        raise ValueError(
            f"The model returned {name!r} in {new!r}, but was given {old!r}. Keep the units."
        )
    if variable.dtype.kind != "f" and array.dtype.kind == "f" and (array.values % 1 != 0).any():
        raise ValueError(
            f"The model returned fractions for {name!r}, which is {variable.dtype}. Convert it "
            "with .astype(float) before the run."
        )


@lru_cache
def _no_values(shape: tuple[int, ...], dtype: np.dtype) -> object:
    from dask.array import empty

    return empty(shape, dtype=dtype, chunks=-1)


def _placeholder(variable: xr.Variable) -> xr.Variable:
    kept = {k: v for k, v in variable.encoding.items() if k in ("coordinates", "grid_mapping")}
    values = _no_values(variable.shape, variable.dtype)
    return xr.Variable(variable.dims, values, without_checksum(variable.attrs), kept)
