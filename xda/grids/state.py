"""Taking the labels off a user's object, and putting them back on the result."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.grids.detect.roles import role_of
from xda.grids.units import without_pint
from xda.history import appended

#: What a DataArray with no name is called.
UNNAMED = "state"
#: The attribute in which FMS models keep a sum of the values, and which they verify.
CHECKSUM = "checksum"
Labelled = xr.Dataset | xr.DataArray

_STORAGE: tuple[str, ...] = (
    "chunks",
    "chunksizes",
    "preferred_chunks",
    "shards",
    "contiguous",
    "original_shape",
)
# Those of one zarr version are refused by the other.
_STORAGE += ("compressor", "compressors", "filters", "serializer")
# All that still holds for new values. Packing, quantization and a format's codecs do not.
_KEPT_ENCODING = ("coordinates", "grid_mapping", "zlib", "complevel", "shuffle")
_PACKED_ATTRIBUTES = ("valid_min", "valid_max", "valid_range")


class State:
    """A Dataset or DataArray, seen as a Dataset of plain arrays."""

    #: Whether the user gave a single state, which is held as an ensemble of one.
    alone = False

    def __init__(self, data: Labelled, planar: bool = False) -> None:
        data = without_pint(data)
        self.is_array = isinstance(data, xr.DataArray)
        self.anonymous = isinstance(data, xr.DataArray) and data.name is None
        if isinstance(data, xr.DataArray):
            self.dataset = data.to_dataset(name=UNNAMED if data.name is None else data.name)
        else:
            self.dataset = data
        self.geometry = Geometry(self.dataset, planar)

    @property
    def is_lazy(self) -> bool:
        """Whether any variable is backed by dask."""
        variables = self.geometry.variables
        return any(variables[name].chunks is not None for name in self.dataset.data_vars)

    def relabel(self, arrays: Mapping[Hashable, object], note: str) -> Labelled:
        """The state with new values for some variables, and `note` added to its history."""
        result = self.dataset.copy(deep=False)
        for name, variable in result.variables.items():
            variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE}
            if _cannot_store_gaps(variable):
                _forget_packing(variable)
            if variable.chunks is not None and name not in arrays:
                # A subset of a store starts with a short chunk, which zarr cannot write.
                variable.data = variable.data.rechunk(tuple(map(max, variable.chunks)))
        for name, values in arrays.items():
            variable = result.variables[name]
            variable.data = values
            _forget_packing(variable)
        labelled = as_given(result, self.is_array, self.anonymous)
        history = appended(labelled.attrs.get("history", ""), note)
        labelled.attrs = {**labelled.attrs, "history": history}
        return labelled


def is_planar(obs: object) -> bool:
    """Whether every observation is placed by x and y, in whose units a radius then is."""
    if not isinstance(obs, xr.Dataset | xr.DataTree) or "value" not in obs.variables:
        return False
    columns = {role_of(name, c.attrs): c for name, c in obs.variables.items() if c.ndim < 2}
    if not {"x", "y"} <= columns.keys():
        return False
    absent = obs.variables["value"].isnull()
    return all((columns[role].notnull() | absent).all() for role in ("x", "y"))


def as_given(dataset: xr.Dataset, is_array: bool, anonymous: bool) -> Labelled:
    """Turn a state's Dataset back into a DataArray, if that is what the user gave."""
    if not is_array:
        return dataset
    array = dataset[next(iter(dataset.data_vars))]
    array.name = None if anonymous else array.name
    return array


def without_checksum(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """Drop the checksum from attributes, since it is wrong for new values."""
    return {key: value for key, value in attrs.items() if key != CHECKSUM}


def _cannot_store_gaps(variable: xr.Variable) -> bool:
    """Whether floats are to be written as integers, with none that stands for NaN."""
    encoding = variable.encoding
    floats = variable.dtype.kind == "f" or bool(encoding.keys() & {"scale_factor", "add_offset"})
    packed = floats and np.dtype(encoding.get("dtype", float)).kind in "iu"
    return packed and not encoding.keys() & {"_FillValue", "missing_value"}


def _forget_packing(variable: xr.Variable) -> None:
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    packed = stored.kind != "f" or "scale_factor" in encoding or "add_offset" in encoding
    variable.encoding = {key: encoding[key] for key in _KEPT_ENCODING if key in encoding}
    variable.attrs = without_checksum(variable.attrs)
    if packed:
        # These are in packed units, and readers would mask good values by them.
        variable.attrs = {
            key: value
            for key, value in variable.attrs.items()
            if key not in _PACKED_ATTRIBUTES or np.asarray(value).dtype.kind == "f"
        }
    elif "_FillValue" in encoding:
        variable.encoding["_FillValue"] = encoding["_FillValue"]
