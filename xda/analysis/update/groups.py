"""Sorting the variables to update into groups that share their ensemble weights."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda.analysis.hybrid.modes import MODE
from xda.analysis.localization.depths import field_key
from xda.analysis.localization.options import Localization, is_limited, permitted
from xda.analysis.localization.tabulated import Places
from xda.analysis.options.transforms import Transformation, require_two_bounds
from xda.analysis.settings import Settings
from xda.analysis.update.bounds import Limits, limits_of
from xda.analysis.update.column import Rule
from xda.analysis.update.constraints import constraints_of
from xda.analysis.update.derived import Derived, Property, derivations
from xda.analysis.update.stability import stable_column
from xda.grids.detect.layout import Geometry, Layout
from xda.grids.fields import free, leader_of, real_cells, require_variables, with_followers
from xda.grids.horizontal.grid import Grid
from xda.grids.soundings import air_above, time_count
from xda.grids.state import State
from xda.grids.values import category_dim, check_decoded, full_cover
from xda.grids.vertical.varying import Varying, is_thickness
from xda.messages import keyword, listing
from xda.observing.quantities.recipes import is_direction

_Depth = float | tuple[Hashable, int, int]


@dataclass(frozen=True, eq=False)
class Target:
    """One variable to update. Its cells are *rows* (layers, times, ...) times *columns*.

    Attributes
    ----------
    dims
        Its dimensions in its own order, the ensemble's among them.
    sizes
        The sizes of its dimensions other than the ensemble's.
    row_dims, column_dims
        Those dimensions, split into the group's column dimensions and the rest.
    real
        False where masked.
    layers
        For a layer thickness, the dimension along which it adds up.
    cover
        For an ice concentration by category, that dimension and the most that they add up to.
    turn
        For a direction, a whole turn.
    labels
        The members' labels.
    ranked
        Whether it is analysed as probits.
    modes : (modes, rows)
        The vertical modes that modulate it, if any.
    spatial
        Whether it is a field, and not a parameter.
    analysed
        Whether the ensemble's weights act on it. If not, a rule works it out, or only reads it.
    passive
        Whether even its spread is left alone.
    transform, span
        The function of it that is analysed, if any. A logit is taken between the limits `span`.
    skips_gaps
        Whether cells in which only some members have a value are left alone.
    """

    name: Hashable
    dims: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    row_dims: tuple[Hashable, ...]
    column_dims: tuple[Hashable, ...]
    real: xr.Variable | None
    limits: Limits | None
    layers: Hashable | None
    cover: tuple[Hashable, float] | None
    turn: float | None
    labels: np.ndarray
    ranked: bool = False
    modes: np.ndarray | None = None
    spatial: bool = True
    analysed: bool = True
    passive: bool = False
    transform: Transformation | None = None
    span: Limits | None = None
    skips_gaps: bool = False

    @cached_property
    def arrangement(self) -> tuple[list[int], list[int], int]:
        """The order of axes that gives (members, rows, columns), its reverse, and the rows."""
        member = (dim for dim in self.dims if dim not in self.sizes)
        order = [self.dims.index(dim) for dim in (*member, *self.row_dims, *self.column_dims)]
        return order, np.argsort(order).tolist(), math.prod(self.sizes[d] for d in self.row_dims)


@dataclass(frozen=True, eq=False)
class Level:
    """The rows that are at one depth and time, and so share their weights in every column.

    `rows` has the indices for each of the group's targets. NaN means no taper in that direction.
    Where `depth` differs between columns, it is a `DepthField`'s key, a time and a level.
    `permitted` tells which observed fields may update it, unless all may.
    """

    rows: list[np.ndarray]
    depth: _Depth
    time: float
    permitted: tuple[bool, ...] | None = None

    @cached_property
    def parts(self) -> list[tuple[int, np.ndarray, slice]]:
        """Each target that has any rows here: its number, those rows, and their place in a tile."""
        ends = itertools.pairwise(itertools.accumulate(map(len, self.rows), initial=0))
        return [(n, self.rows[n], slice(*pair)) for n, pair in enumerate(ends) if len(self.rows[n])]


def joined(levels: list[Level], shares: np.ndarray) -> tuple[Level, np.ndarray]:
    """The levels that have a share above zero as one, and the share of each of its rows."""
    kept = [level for level, share in zip(levels, shares, strict=True) if share > 0]
    by_target = list(zip(*(level.rows for level in kept), strict=True))
    each = [np.repeat(shares[shares > 0], list(map(len, rows))) for rows in by_target]
    return Level([np.concatenate(rows) for rows in by_target], np.nan, np.nan), np.concatenate(each)


@dataclass(frozen=True, eq=False)
class Group:
    """Variables with the same columns.

    Attributes
    ----------
    sizes
        The dimensions that columns run over. Each column can be updated by itself.
    grid
        Their positions, if there is a horizontal radius.
    local
        False for a global update.
    correlation
        The threshold of a taper by the ensemble's correlations, if there is one.
    """

    targets: list[Target]
    sizes: dict[Hashable, int]
    grid: Grid | None
    levels: list[Level]
    local: bool
    constraints: Sequence[Rule] = ()
    correlation: float | None = None

    @cached_property
    def remembers(self) -> bool:
        """Whether the grid is so small that the observations' reach is worth caching."""
        return math.prod(self.sizes.values()) <= 1024 and not self.depth_fields

    @cached_property
    def depth_fields(self) -> set[Hashable]:
        """The keys of the `DepthField`s that the levels refer to."""
        return {level.depth[0] for level in self.levels if isinstance(level.depth, tuple)}

    @cached_property
    def by_column(self) -> bool:
        """Whether the weights differ from one column to the next."""
        return self.grid is not None or (bool(self.sizes) and bool(self.depth_fields))


def updatable(state: State) -> list[Hashable]:
    """The floating-point fields that have members, and are not marked as fixed."""
    geometry = state.geometry
    names = free(geometry.fields, geometry)
    return [name for name in names if geometry.member in geometry.variables[name].dims]


def select_variables(state: State, settings: Settings) -> list[Hashable]:
    """The names of the variables that an analysis may change."""
    return with_tied(state.geometry, chosen_variables(state, settings), settings)


def with_tied(geometry: Geometry, names: list[Hashable], settings: Settings) -> list[Hashable]:
    """The variables `names`, and those that must be updated with them to stay consistent."""
    tied = (name for rule in _rules(geometry, names, settings) for name in rule.names)
    return list(dict.fromkeys([*names, *tied]))


def _rules(geometry: Geometry, names: list[Hashable], settings: Settings) -> list[Rule]:
    """The rules that follow an analysis of the variables `names`, in their order."""
    free = _not_derived(names, derivations(geometry, names))
    if limited := [n for n in settings.max_increment if n in names and n not in free]:
        raise ValueError(
            f"{keyword('max_increment')} names {limited[0]!r}, which is worked out from other "
            "variables. Limit those."
        )
    rules: list[Rule] = list(constraints_of(geometry, free, settings))
    rules += [stable_column(geometry, names)] if settings.stable else []
    return [*rules, *derivations(geometry, [*names, *(n for rule in rules for n in rule.names)])]


def _not_derived(names: Iterable[Hashable], rules: Iterable[Rule]) -> list[Hashable]:
    """The `names` whose values no rule replaces as a whole."""
    derived = {r.name for r in rules if isinstance(r, Derived) and not isinstance(r, Property)}
    return [name for name in names if name not in derived]


def chosen_variables(state: State, settings: Settings) -> list[Hashable]:
    """The names of the variables that the settings ask to update."""
    geometry, data = state.geometry, state.dataset
    member, variables = geometry.member, geometry.variables
    able = [
        n for n in data.data_vars if variables[n].dtype.kind == "f" and member in variables[n].dims
    ]
    if settings.variables is None:
        names = updatable(state)
    else:
        require_variables(settings.variables, data, "variables")
        names = with_followers(settings.variables, geometry)
    require_variables(settings.max_increment, data, "max_increment")
    if not names and able:
        raise ValueError(f"There is nothing to update. Choose variables from {listing(able)}.")
    for name in names or data.data_vars:
        if name not in able:
            raise ValueError(
                f"{name!r} cannot be updated: it is {variables[name].dtype}, on "
                f"{listing(variables[name].dims)}. Only floating-point variables with the "
                f"dimension {member!r} can be. Convert it with .astype(float), or leave it out."
            )
        check_decoded(name, variables[name])
    return names


def make_groups(
    state: State,
    names: list[Hashable],
    settings: Settings,
    modes: Mapping[Hashable, xr.Variable] = {},
    places: Places | None = None,
) -> list[Group]:
    """Group the variables `names`, which some vertical `modes` may modulate, and those tied in.

    With a river network or a user's distance, its `places` are the columns.
    """
    geometry, localization = state.geometry, settings.reach
    bounds, rules = limits_of(settings.bounds_for(state), state), _rules(geometry, names, settings)
    transforms = settings.transforms_for(state)
    analysed = _not_derived(names, rules)
    local: dict[Grid | None, list[Layout]] = {}
    groups = []

    def target(layout: Layout, columns: dict[Hashable, int]) -> Target:
        name = layout.name
        found = _target(layout, columns, geometry, settings, bounds.get(name), modes.get(name))
        if name in analysed:
            return _transformed(found, transforms.get(leader_of(name, geometry)))
        passive = bool(_not_derived([name], rules))
        return replace(found, analysed=False, passive=passive, ranked=False, modes=None)

    def ties(layouts: list[Layout]) -> list[Rule]:
        return [one for one in rules if any(one.names[0] == own.name for own in layouts)]

    for together in _tied_sets(names, rules):
        layouts = [geometry[name] for name in together]
        whole = [dim for rule in ties(layouts) for dim in rule.whole]
        each = [_independent_sizes(one, geometry, modulated=bool(modes)) for one in layouts]
        sizes = {d: n for d, n in each[0].items() if d not in whole and all(d in e for e in each)}
        if places is not None and places.covers(layouts[0], sizes):
            local.setdefault(places, []).extend(layouts)
            continue
        if localization and any(_is_localized(one, geometry, localization) for one in layouts):
            local.setdefault(layouts[0].grid, []).extend(layouts)
            continue
        targets = [target(one, sizes) for one in layouts]
        rows = [np.arange(one.arrangement[2] * one.analysed) for one in targets]
        groups.append(
            Group(targets, sizes, None, [Level(rows, np.nan, np.nan)], False, ties(layouts))
        )
    for grid, layouts in local.items():
        assert localization is not None
        sizes = dict(zip(grid.dims, grid.shape, strict=True)) if grid is not None else {}
        targets = [target(layout, sizes) for layout in layouts]
        levels = _levels(targets, geometry, localization)
        grid = grid if is_limited(localization) else None
        correlation = localization.correlation if grid is None else None
        groups.append(Group(targets, sizes, grid, levels, True, ties(layouts), correlation))
    return groups


def _tied_sets(names: list[Hashable], rules: list[Rule]) -> list[list[Hashable]]:
    """The variables `names` and those of the `rules`, in sets that no rule reaches out of."""
    sets = {name: [name] for name in (*names, *(name for rule in rules for name in rule.names))}
    for rule in rules:
        joined = [name for name in sets if any(name in sets[other] for other in rule.names)]
        sets |= dict.fromkeys(joined, joined)
    return list({tuple(together): together for together in sets.values()}.values())


def _target(
    layout: Layout,
    columns: dict[Hashable, int],
    geometry: Geometry,
    settings: Settings,
    limits: Limits | None,
    modes: xr.Variable | None,
) -> Target:
    variable = geometry.variables[layout.name]
    categories, full = category_dim(variable, geometry.variables), full_cover(variable)
    attrs, turn, by_row = variable.attrs, None, None
    if is_direction(attrs.get("standard_name")):
        turn = 2 * math.pi if str(attrs.get("units")).startswith("rad") else 360.0
    rows = {dim: size for dim, size in layout.sizes.items() if dim not in columns}
    if modes is not None:
        by_row = modes.set_dims({MODE: len(modes)} | rows).values.reshape(len(modes), -1)
    return Target(
        name=layout.name,
        dims=variable.dims,
        sizes=layout.sizes,
        row_dims=tuple(rows),
        column_dims=tuple(columns),
        real=real_cells(settings.mask, geometry, layout.name),
        limits=limits,
        layers=_layers(variable, layout),
        cover=None if categories is None or full is None else (categories, full),
        turn=turn,
        labels=geometry.member_labels,
        ranked=settings.is_ranked(leader_of(layout.name, geometry)),
        modes=by_row,
        spatial=bool(layout.grid or layout.vertical or layout.unplaced),
        skips_gaps=settings.skips_gaps(layout.name),
    )


def _transformed(target: Target, transform: Transformation | None) -> Target:
    if transform is None:
        return target
    span = require_two_bounds(target.name, target.limits) if transform.kind == "logit" else None
    return replace(target, transform=transform, span=span, turn=None)


def _independent_sizes(layout: Layout, geometry: Geometry, modulated: bool) -> dict[Hashable, int]:
    """The dimensions that a global update may cut: not layers, categories or modulated levels."""
    variable = geometry.variables[layout.name]
    whole = [_layers(variable, layout), category_dim(variable, geometry.variables)]
    whole += [layout.vertical.dim] if modulated and layout.vertical is not None else []
    return {dim: size for dim, size in layout.sizes.items() if dim not in whole}


def _layers(variable: xr.Variable, layout: Layout) -> Hashable | None:
    """The dimension along which a layer thickness adds up, or None for any other variable."""
    vertical = layout.vertical
    return (
        vertical.dim if vertical is not None and is_thickness(layout.name, variable.attrs) else None
    )


def _is_localized(layout: Layout, geometry: Geometry, localization: Localization) -> bool:
    return (
        layout.grid is not None
        or localization.correlation is not None
        or permitted(localization, leader_of(layout.name, geometry)) is not None
        or (localization.vertical is not None and layout.vertical is not None)
        or (localization.time is not None and (layout.time is not None or bool(layout.unplaced)))
    )


def _levels(targets: list[Target], geometry: Geometry, localization: Localization) -> list[Level]:
    """Sort the targets' rows into levels, by their depth, time and permitted fields."""
    found: dict[tuple[_Depth | None, float | None, tuple[bool, ...] | None], list[list[int]]] = {}
    for number, target in enumerate(targets):
        if not target.analysed:
            continue
        layout = geometry[target.name]
        shape = [target.sizes[dim] for dim in target.row_dims]
        count = math.prod(shape)
        index = dict(zip(target.row_dims, np.indices(shape).reshape(-1, count), strict=True))
        depths: Sequence[_Depth | None] = [None] * count
        times: Sequence[float | None] = [None] * count
        if localization.vertical is not None:
            depths = _row_depths(layout, geometry, index, count)
        if localization.time is not None and (clock := geometry.clock) is not None:
            if layout.time is not None:
                times = geometry.moments_of(target.name)[index[layout.time]].tolist()
            elif len(clock.values) == 1:
                times = [geometry.moments_of(target.name)[0]] * count
        fields = permitted(localization, leader_of(target.name, geometry))
        for row, (depth, time) in enumerate(zip(depths, times, strict=True)):
            found.setdefault((depth, time, fields), [[] for _ in targets])[number].append(row)
    return [
        Level(
            [np.array(r, np.int64) for r in rows],
            np.nan if depth is None else depth,
            np.nan if time is None else time,
            fields,
        )
        for (depth, time, fields), rows in found.items()
    ]


def _row_depths(
    layout: Layout, geometry: Geometry, index: Mapping[Hashable, np.ndarray], count: int
) -> Sequence[_Depth | None]:
    """The depth of each of `count` rows, which have an `index` along each dimension."""
    if isinstance(vertical := layout.vertical, Varying):
        moments = index[layout.time].tolist() if time_count(layout) > 1 else [0] * count
        levels = zip(moments, index[vertical.dim].tolist(), strict=True)
        return [(field_key(layout), *level) for level in levels]
    if vertical is not None:
        return list(vertical.depths[index[vertical.dim]].tolist())
    if air := air_above(layout, geometry):
        timed = time_count(air[0]) > 1 and layout.time is not None
        moments = index[layout.time].tolist() if timed else [0] * count
        return [(field_key(air[0]), moment, air[1]) for moment in moments]
    return [None if layout.grid is None else 0.0] * count
