"""Which columns of a mesh touch, where its file says so. Positions alone miss a thin isthmus."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

#: The lists of each cell's vertices in FVCOM, MPAS, ICON and FESOM, which count from 1.
_NAMES = ("nv", "verticesOnCell", "vertex_of_cell", "face_nodes")


def find_connectivity(
    variables: Mapping[Hashable, xr.Variable], copied: set[Hashable]
) -> list[xr.Variable]:
    """The tables of cells' vertices, not yet read, each with its ``start_index``."""
    found = []
    for name, variable in variables.items():
        by_ugrid = variable.attrs.get("cf_role") == "face_node_connectivity"
        if (by_ugrid or name in _NAMES) and len(set(variable.dims) - copied) == 2:
            table = variable.isel(dict.fromkeys(copied & set(variable.dims), 0)).copy(deep=False)
            table.attrs = {"start_index": variable.attrs.get("start_index", int(not by_ugrid))}
            found.append(table)
    return found


def memberships(table: xr.Variable, dim: Hashable, size: int) -> np.ndarray | None:
    """The pairs (2, count) of a column along `dim` and a cell or vertex that it touches.

    Returns None if the connectivity table belongs to another mesh.
    """
    on_cells = dim in table.dims
    values = table.transpose(dim if on_cells else max(table.dims, key=table.sizes.__getitem__), ...)
    entries = values.values.astype(float) - float(table.attrs["start_index"])
    row, place = np.nonzero((entries >= 0) & (entries < 2**31 - 2))
    listed = entries[row, place].astype(np.int64)
    if on_cells:
        return np.stack([row, listed])
    return np.stack([listed, row]) if listed.max(initial=-1) == size - 1 else None


def touching(pairs: np.ndarray, size: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether the columns `one` and `other` have a cell or vertex of `pairs` in common."""
    from scipy.sparse import csr_array

    groups = np.unique(pairs[1], return_inverse=True)[1]
    parts = csr_array((np.ones(len(groups)), (pairs[0], groups)), (size, groups.max() + 1))
    return parts[one.ravel()].multiply(parts[other.ravel()]).sum(axis=1).reshape(one.shape) > 0
