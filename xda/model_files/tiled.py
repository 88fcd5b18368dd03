"""Editing the tiles of a domain as if they were one file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xda.files.tiles import Mosaic, Spans
from xda.model_files.stored import Region, Stored


class TiledVariable:
    """One variable of all tiles, with what `Stored` uses of a netCDF variable.

    A cell that two tiles hold changes in both. A halo that was no copy of its owner stays as it
    is, unless `fills_halos`.
    """

    def __init__(self, parts: Sequence[tuple[Spans, Any]], *, fills_halos: bool) -> None:
        self._variables, self._fills_halos = [variable for _, variable in parts], fills_halos
        self._stored = {id(variable): Stored(variable) for variable in self._variables}
        first = self._stored[id(self._variables[0])]
        self.name, self.dimensions, self.dtype = first.variable.name, first.dims, first.native
        gap = np.nan if self.dtype.kind == "f" else [*first.fills.view(self.dtype), 0][0]
        self._mosaic = Mosaic(self.dimensions, parts, self.dtype, gap)
        self.shape = self._mosaic.shape

    def ncattrs(self) -> list[str]:
        """The names of the attributes, which all tiles share, FMS's checksum included."""
        if len({Stored(variable).packing for variable in self._variables}) > 1:
            raise ValueError(
                f"The tiles pack {self.name!r} each in their own way, so it cannot be written as "
                "one. Unpack them, as with ncpdq -U."
            )
        return list(self._variables[0].ncattrs())

    def getncattr(self, name: str) -> Any:
        """One of the attributes."""
        return self._variables[0].getncattr(name)

    def setncattr(self, name: str, value: Any) -> None:
        """Set an attribute in every tile."""
        for variable in self._variables:
            variable.setncattr(name, value)

    def delncattr(self, name: str) -> None:
        """Remove an attribute from every tile."""
        for variable in self._variables:
            if name in variable.ncattrs():
                variable.delncattr(name)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._mosaic[index]

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        compares = self._mosaic.has_shared_cells and not self._fills_halos
        before = self._mosaic[index] if compares else values
        for variable, own, within in self._mosaic.overlaps(index):
            new = values[within]
            if compares:
                old, owners = np.asarray(variable[own]), before[within]
                new = np.where((old == owners) & (new != owners), new, old).astype(self.dtype)
            region: Region = {} if own is ... else dict(zip(self.dimensions, own, strict=True))
            self._stored[id(variable)].put(region, np.asarray(new))


def tiled_variables(
    tiles: Sequence[tuple[Spans, Mapping[str, Any]]], *, fills_halos: bool
) -> dict[str, TiledVariable]:
    """Join the numeric variables of some open tiles."""
    return {
        name: TiledVariable([(spans, own[name]) for spans, own in tiles], fills_halos=fills_halos)
        for name, variable in tiles[0][1].items()
        if np.dtype(variable.dtype).kind in "fiu"
    }
