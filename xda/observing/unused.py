"""The account of a table against a state: the columns that are used, and those in doubt."""

from collections.abc import Collection, Container, Hashable, Iterator

import numpy as np
import pandas as pd

from xda.accounting.doubts import Doubt, raise_doubt
from xda.accounting.topics import Topic, heading_words, topic_of
from xda.grids.detect.forecasts import VALID
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.detect.roles import role_of
from xda.grids.periods import NOT_MEANS
from xda.grids.vertical.levels import NEAR_SURFACE_M
from xda.observing.ids import id_variables, ids_of, index_of, is_count, match_ids
from xda.observing.quantities import averages
from xda.observing.quantities.bearings import bearing_columns, radial_rows
from xda.observing.quantities.ground import height_columns
from xda.observing.quantities.recipes import MEAN_SURFACE
from xda.observing.shores import is_of_the_sea
from xda.observing.table import REJECTED, REQUIRED, RESULTS, Table, column_keyword

_LEVELS = ("depth", "height", "altitude", "pressure")
#: What each column that xda knows by its name is for.
_USES = {
    **dict(zip(REQUIRED, ("the value", "the error", "what was observed"), strict=True)),
    **dict.fromkeys(("lon", "lat", "longitude", "latitude", "x", "y"), "the position"),
    **dict.fromkeys(_LEVELS, "the level"),
    **dict.fromkeys(("time", VALID), "the time"),
    **dict.fromkeys(averages.COLUMNS, "the extent of an average"),
    **{f"{method}_over": "the period of a sum or an extreme" for method in NOT_MEANS},
    "units": "the units",
    "standard_name": "what was measured",
    MEAN_SURFACE: "the mean sea surface",
    REJECTED: "the verdict of quality control",
}
#: So many observations of a field are enough to judge a column by.
_SAMPLE = 2000


def uses_of(table: Table, geometry: Geometry) -> dict[Hashable, str]:
    """What each column of a table is used for, or "" for one that only rides along."""
    own = {str(name).lower() for name in (*geometry.data.coords, *geometry.data.dims)}
    own |= {str(n).lower() for dim in geometry.data.dims for n in id_variables(geometry, dim)}
    heights = height_columns(table)[:1]
    beams = bearing_columns(table) if radial_rows(table).any() else {}

    def use(name: Hashable) -> str:
        if name in heights:
            return "the station's height"
        if name in beams:
            return "the direction of the radar's beam"
        if known := _USES.get(
            str(name) if name in REQUIRED or str(name).lower() == "units" else str(name).lower()
        ):
            return known
        if str(name).lower() in own:
            return f"the state's {name!r}"
        role = role_of("", table.columns[name].attrs)
        return {"longitude": "the position", "latitude": "the position", "time": "the time"}.get(
            str(role), ""
        )

    return {name: use(name) for name in table.columns if name not in RESULTS}


def warn_of_unused_columns(
    table: Table, geometry: Geometry, operated: Container[str], named: Collection[str]
) -> None:
    """Warn of columns that seem to tell more of the observations than was used.

    The fields in `operated` have operators, which may use any column. Keywords use those `named`.
    """
    if len(table.columns) > len(REQUIRED) + 1:
        for doubt in dict.fromkeys(column_doubts(table, geometry, operated, named)):
            raise_doubt(doubt)


def column_doubts(
    table: Table, geometry: Geometry, operated: Container[str], named: Collection[str]
) -> Iterator[Doubt]:
    """The doubts about each field's columns, once the table is located."""
    uses = uses_of(table, geometry)
    spare = [name for name, use in uses.items() if not use and name not in named]
    for field, rows in table.fields.items():
        if field in operated or field not in table.variables:
            continue
        rows = rows[table.present[rows]][:_SAMPLE]
        cells = {name: table.column(name)[rows] for name in uses}
        cells = {name: values for name, values in cells.items() if pd.notna(values).any()}
        if len(rows):
            layout = geometry[table.variables[field]]
            yield from _Columns(table, geometry, layout, rows, cells, uses).doubts(spare)


class _Columns:
    """The filled `cells` of each column, in some `rows` of one field, which is on `layout`."""

    def __init__(
        self,
        table: Table,
        geometry: Geometry,
        layout: Layout,
        rows: np.ndarray,
        cells: dict[Hashable, np.ndarray],
        uses: dict[Hashable, str],
    ) -> None:
        self.table, self.geometry, self.layout, self.rows = table, geometry, layout, rows
        self.cells, self.uses = cells, {name: uses[name] for name in cells}

    def doubts(self, spare: list[Hashable]) -> Iterator[Doubt]:
        """The doubts about the `spare` columns, and about levels that the field does not have."""
        has = set(self.uses.values())
        timed = self.layout.sizes.get(self.layout.time, 1) > 1
        is_flat = self.layout.vertical is None and self.layout.grid is not None
        if is_flat and "depth" in self.cells and not is_of_the_sea(self.layout.name, self.geometry):
            yield from self._of_level("depth", spread=False)
        for name in (name for name in spare if name in self.cells):
            values = self.cells[name]
            topic = topic_of(name, self.table.columns[name].attrs, values)
            if topic is Topic.TIME and "the time" not in has and pd.Series(values).nunique() > 1:
                yield _passed_over(name, topic, "all count as of one moment", "time")
            elif topic is Topic.UNITS and "the units" not in has and not self._is_of_another(name):
                yield _passed_over(name, topic, "the values are not converted", "units")
            elif topic is Topic.SPAN and (timed or "footprint" in str(name).lower()):
                meant = averages.FOOTPRINT if "foot" in str(name).lower() else "time_span"
                yield _passed_over(name, topic, "each is compared at one point and time", meant)
            elif topic is Topic.LEVEL and "the level" not in has and is_flat:
                yield from self._of_level(name, spread=True)
            elif topic is None and is_flat and not {"the level", "the time"} <= has:
                yield from self._of_sequence(name)
            if topic in (None, Topic.ID):
                yield from self._of_ids(name)

    def _is_of_another(self, name: Hashable) -> bool:
        """Whether a column such as depth_units is about another column than the values."""
        stem = heading_words(name).rpartition(" ")[0]
        return stem != "value" and stem in map(heading_words, self.uses)

    def _places(self, but: Hashable) -> np.ndarray:
        """A number for each observation, which is the same for those at one place and time."""
        placing = [
            pd.factorize(self.cells[name])[0]
            for name, use in self.uses.items()
            if name != but
            and use.startswith(("the position", "the level", "the time", "the state"))
        ]
        if not placing:
            return np.zeros(len(self.rows), int)
        return np.unique(np.stack(placing), axis=1, return_inverse=True)[1].ravel()

    def _of_level(self, name: Hashable, *, spread: bool) -> Iterator[Doubt]:
        """Doubt levels that differ at one place or, if their `spread` counts, by over 10 m."""
        values = self.cells[name]
        if values.dtype.kind not in "fiu" or not (extent := np.nanmax(values) - np.nanmin(values)):
            return
        stacked = pd.Series(values).groupby(self._places(name)).nunique().max() > 1
        # Depths that are far apart have been warned of as they were located.
        if (
            (extent > NEAR_SURFACE_M)
            if spread and not stacked
            else stacked and (spread or extent <= NEAR_SURFACE_M)
        ):
            yield Doubt(
                f"The observations have several levels, by their {name!r}, but "
                f"{self.layout.name!r} has none, so all are compared with its one. Keep only those "
                "that belong there, or drop that column if it is no position."
            )

    def _of_sequence(self, name: Hashable) -> Iterator[Doubt]:
        """Doubt a column that runs in order through observations that are at one point."""
        values, grid = self.cells[name], self.layout.grid
        if values.dtype.kind not in "fiu" or grid is None or not grid.metric.spherical:
            return
        steps = pd.Series(values, dtype=float).groupby(self._places(name)).diff().dropna()
        many = len(steps) >= max(3, len(values) / 2) and not is_count(values)
        if many and ((steps > 0).all() or (steps < 0).all()):
            yield Doubt(
                f"Observations of {self.layout.name!r} at one place follow each other in the order "
                f"of {name!r}, which is not used, so they count as repeats of one measurement. If "
                f"it is their time or level, name it, as in {column_keyword('depth', name)}. "
                "Otherwise drop that column."
            )

    def _of_ids(self, name: Hashable) -> Iterator[Doubt]:
        """Doubt a column that holds the ids of the state's places, under another name."""
        grid, geometry, values = self.layout.grid, self.geometry, self.cells[name]
        if grid is None or len(grid.dims) != 1 or values.dtype.kind in "mMb":
            return
        if match_ids(self.table, self.rows, geometry, grid.dims[0]) is not None:
            return
        for own in id_variables(geometry, grid.dims[0]):
            known = ids_of(geometry, own)
            if is_count(known) or not pd.Index(known).is_unique:
                continue
            if (index_of(own, values[pd.notna(values)], known) >= 0).mean() > 0.5:
                yield Doubt(
                    f"The column {name!r} holds ids of the state's {own!r}, but has another name, "
                    "so the observations were interpolated by their positions. To match them, "
                    f"rename it {own!r}. Otherwise drop it."
                )


def _passed_over(name: Hashable, topic: Topic, outcome: str, meant: str) -> Doubt:
    return Doubt(
        f"The observations' column {name!r} looks like {topic.value}, but is not used, so "
        f"{outcome}. If it is theirs, make it the column {meant!r}. Otherwise drop it."
    )
