"""The observing network: a table of observations, located on one state's grid."""

from collections.abc import Container, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xda.grids.detect.layout import Geometry
from xda.grids.fields import Mask, users_variables
from xda.grids.units import is_salinity, stated_units
from xda.grids.values import refuse_members
from xda.messages import listing
from xda.observing.quantities.averages import is_average
from xda.observing.quantities.ground import Terrain
from xda.observing.quantities.placing import FieldPlacer
from xda.observing.status import Status, flag
from xda.observing.stencil import Rows, Sample, Stencil, take_stencils
from xda.observing.table import Table


class Prediction(NamedTuple):
    """The ensemble's predicted `values` (obs, N), and the `status` of each observation.

    The anomalies of the values are still to be multiplied by `factor`.
    """

    values: np.ndarray
    status: np.ndarray
    factor: float = 1.0


@dataclass(eq=False)
class Network:
    """How the observations are predicted from a state. It holds no ensemble data."""

    #: Each observation's `Status`, as far as the table and the coordinates alone tell it.
    status: np.ndarray
    #: The interpolation to the observations that no operator predicts.
    stencils: list[Stencil]
    #: The members' labels.
    members: np.ndarray
    #: For each variable that is read, the axis of its members, if it has one.
    axes: dict[Hashable, int | None]
    #: Observed directions in degrees, with NaN for other observations. None if there are none.
    bearings: np.ndarray | None

    def take(self, rows: Rows) -> "Network":
        """The network of only some observations."""
        stencils, bearings = take_stencils(self.stencils, rows), self.bearings
        bearings = None if bearings is None else bearings[rows]
        return Network(self.status[rows], stencils, self.members, self.axes, bearings)

    def without_weights(self) -> Self:
        """A copy with only what `collect` needs, which is small enough to send to a worker."""
        bare = np.empty(0)
        return replace(
            self, stencils=[Stencil(s.name, s.rows, bare, bare, bare, None) for s in self.stencils]
        )

    def collect(self, samples: list[list[Sample]]) -> tuple[np.ndarray, np.ndarray]:
        """Join each stencil's samples, in the members' order, into values (obs, N) and a status."""
        if len(samples) == len(samples[0] if samples else ()) == 1:
            predicted, reasons, checksums = samples[0][0]
            spotless = not (np.count_nonzero(checksums) or np.count_nonzero(reasons))
            if spotless and predicted.shape[1] == len(self.status) and self.bearings is None:
                return predicted.T, self.status
        values = np.full((len(self.status), len(self.members)), np.nan)
        status = self.status.copy()
        for stencil, batches in zip(self.stencils, samples, strict=True):
            holes: list[int] = []
            for predicted, reasons, checksums in batches:
                values[stencil.rows, len(holes) : len(holes) + len(predicted)] = predicted.T
                status[stencil.rows] = np.maximum(status[stencil.rows], reasons)
                holes.extend(checksums)
            found = np.array(holes)
            odd = found < 0 if found.min() < 0 else found != found.min()
            if odd.any():
                refuse_members(f"The variable {stencil.name!r}", self.members[odd])
        values[(status > Status.OUTLIER) & (self.status < Status.MISSING)] = np.nan
        if self.bearings is not None:
            rows = ~np.isnan(self.bearings)
            values[rows] = _unwrapped_near(values[rows], self.bearings[rows, None])
        return values, status


def _unwrapped_near(bearings: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Members' directions with whole turns added, so that they lie together and near `observed`."""
    mean = np.degrees(np.angle(np.exp(1j * np.radians(bearings)).sum(axis=1, keepdims=True)))
    mean += 360 * np.rint((observed - mean) / 360)
    return bearings + 360 * np.rint((mean - bearings) / 360)


def variable_of(field: str, geometry: Geometry, anonymous: bool) -> Hashable | None:
    """The state variable that a field names. An `anonymous` DataArray matches every field."""
    names = users_variables(geometry.data)
    return next((name for name in names if anonymous or str(name) == field), None)


def place(
    table: Table,
    geometry: Geometry,
    mask: Mask | None,
    anonymous: bool,
    operated: Container[str] = (),
    terrain: Terrain | None = None,
) -> Network:
    """Locate a table's observations on a state's grid, and convert them to the state's units.

    The fields in `operated` are left to their operators. A field whose observations are all missing
    or rejected is predicted if it can be, but is no error if it cannot.
    """
    placer, averaged = FieldPlacer(table, geometry, mask, terrain), is_average(table)
    live = [field for field, rows in table.fields.items() if table.present[rows].any()]
    if anonymous and len(plain := [field for field in live if field not in operated]) > 1:
        raise ValueError(
            f"The observations are of {listing(plain)}, but the state is one array with "
            "no name. Name it with .rename(...), or use a Dataset."
        )
    for field, rows in table.fields.items():
        name = variable_of(field, geometry, anonymous)
        if field not in operated:
            try:
                placer.add(field, name, averaged)
            except ValueError:
                if field in live:
                    raise
                table.variables.pop(field, None)
        elif name is not None:
            attrs, table.variables[field] = geometry.variables[name].attrs, name
            saline = is_salinity(name, attrs)
            table.convert(field, rows, stated_units(name, attrs), needed=False, saline=saline)
    stencils, status = placer.stencils, placer.status
    bearings = np.where(placer.circular, table.value, np.nan) if placer.circular.any() else None
    flag(status, ~table.present, Status.MISSING)
    np.maximum(status, table.rejected, out=status)
    dims = {name: geometry.variables[name].dims for s in stencils for name, _ in s.reads}
    axes = {n: d.index(geometry.member) if geometry.member in d else None for n, d in dims.items()}
    return Network(status, stencils, geometry.member_labels, axes, bearings)
