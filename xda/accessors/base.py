"""What the accessors share."""

from typing import Any

import xarray as xr

from xda.messages import listing


class Accessor:
    """Holds a Dataset, a DataArray or a node of a DataTree."""

    def __init__(self, data: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._given = data

    @property
    def _data(self) -> Any:
        given = self._given
        if not isinstance(given, xr.DataTree):
            return given
        if given.children and not given.data_vars:
            raise ValueError(
                f"The node {given.path!r} has no variables of its own. Choose one of its groups: "
                f"{listing(given.children)}."
            )
        return given.to_dataset()
