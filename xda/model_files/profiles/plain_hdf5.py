"""Naming the dimensions of a plain HDF5 file, and leaving out its ghost cells."""

from collections.abc import Hashable

import xarray as xr

from xda.messages import keyword
from xda.model_files.profiles.schema import Names, PlainHdf5, Profile


def is_plain_hdf5(data: xr.Dataset, profile: Profile) -> bool:
    """Whether `data` is a plain HDF5 file with unnamed dimensions, as the profile describes."""
    return profile.bare is not None and any(str(d).startswith("phony_dim") for d in data.dims)


def dimensions_of(name: Hashable, bare: PlainHdf5) -> Names | None:
    """The dimensions that the profile gives an array, or None if it does not list that array."""
    return next(
        (d for names, d in bare.dimensions.items() if Names(names.split()).match(name)), None
    )


def halo_of(dim: Hashable, bare: PlainHdf5) -> int:
    """The number of ghost cells at each end of a dimension."""
    return next((n for dims, n in bare.halo.items() if Names(dims.split()).match(dim)), 0)


def with_dimensions(data: xr.Dataset, profile: Profile) -> xr.Dataset:
    """Name the dimensions of a plain HDF5 file, and cut its ghost cells. No values are read."""
    if profile.bare is None or not is_plain_hdf5(data, profile):
        return data
    variables = {}
    for name, variable in data.variables.items():
        if (dims := dimensions_of(name, profile.bare)) is None:
            continue
        unnamed = [dim for dim in variable.dims if str(dim).startswith("phony_dim")]
        if len(unnamed) != len(dims):
            raise ValueError(
                f"{name!r} has {len(unnamed)} dimensions, where {profile.name} files have "
                f"{len(dims)}. Check {keyword('model')}, or the profile's 'bare.dimensions'."
            )
        # Axes of one length share a name in such a file, so they are told apart by position.
        own, named = iter(dims), variable.copy(deep=False)
        named.dims = tuple(next(own) if dim in unnamed else dim for dim in variable.dims)
        widths = {dim: halo_of(dim, profile.bare) for dim in dims}
        variables[name] = named.isel({d: slice(n, -n) for d, n in widths.items() if n})
    result = xr.Dataset(variables, attrs=data.attrs)
    result.encoding = data.encoding
    return result
