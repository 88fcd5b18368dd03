"""Finding which of a file's times an ensemble was selected at."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from xda.grids.detect.layout import Geometry
from xda.messages import listing
from xda.profiles.schema import Profile
from xda.profiles.sheet import Sheet
from xda.profiles.times import at_present, date_all


def selected_record(
    ensemble: xr.Dataset, names: list[Hashable], data: xr.Dataset, profile: Profile, path: Path
) -> dict[Hashable, slice]:
    """Where the variables `names` belong, if they have one of the times of a member's `data`."""
    data = at_present(data, profile)
    dims = {dim for name in names if name in data for dim in data[name].dims}
    if not (cut := {dim for dim in dims if data.sizes[dim] > ensemble.sizes.get(dim, 1) == 1}):
        return {}
    date_all(sheet := Sheet(data, [], profile))
    # A forcing in the same file may have times of its own.
    others = {dim: 0 for dim, size in data.sizes.items() if size and dim not in cut}
    file = Geometry(sheet.dataset().isel(others, drop=True, missing_dims="ignore"))
    if (dim := file.time_dim) is None:
        return {}
    name = file.time_name if file.time_name in ensemble.coords else dim
    labels = file.labels(name).values
    if name not in ensemble.coords:
        raise ValueError(
            f"{path} has {len(labels)} times along {dim!r}, and the ensemble has no label that "
            "tells which of them it is. Select it without drop=True. If the files have no such "
            f"coordinate, first number them: .assign_coords({dim}=range({len(labels)}))."
        )
    own = ensemble.variables[name]
    if labels.dtype.kind not in "fiu":
        own = xr.decode_cf(xr.Dataset({"label": own})).variables["label"]
    time = own.values.ravel()[0]
    if len(found := np.flatnonzero([label == time for label in labels])) != 1:
        raise ValueError(
            f"The ensemble's {name!r} is {time}, which {path} has {len(found)} times among "
            f"{listing(labels, 5)}. Give it the label of the one record that it is to replace."
        )
    return {dim: slice(int(found[0]), int(found[0]) + 1)}
