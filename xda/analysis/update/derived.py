"""Variables that are worked out from others after an analysis, and are not analysed themselves.

Labels tell which they are, and a model's profile sets those. Each gets the change that its sources
imply, so that it stays bit for bit where they do.
"""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass

import xarray as xr

from xda.analysis.update.column import Columns, Values
from xda.grids.detect.layout import Geometry
from xda.grids.fields import (
    DEFAULT,
    DEPTH_MEAN_OF,
    FOLLOWS,
    MOIST,
    PROPERTY_OF,
    SCALES_WITH,
    STRETCHED_BY,
    VAPOUR_OVER_DRY,
)
from xda.grids.thickness import Layers, layers_at_rest
from xda.messages import warn

#: Ice or snow that is thinner than this many metres is none, as in CICE.
_TRACE = 1e-11


@dataclass(frozen=True, eq=False)
class Derived:
    """The variable `name`, which follows from `source`. As such, it is another time level of it."""

    name: Hashable
    source: Hashable

    @property
    def names(self) -> list[Hashable]:
        return [self.name, self.source]

    @property
    def whole(self) -> list[Hashable]:
        return []

    def __call__(self, columns: Columns) -> Values:
        moved = columns.moved(self.name, change := columns.increment(self.source))
        # Time levels that were equal stay so, to the last bit.
        same = (columns.before[self.name] == columns.before[self.source]) & (change != 0)
        return {self.name: moved.where(~same, columns.after[self.source])}


@dataclass(frozen=True, eq=False)
class DepthMean(Derived):
    """The mean of a velocity over the depth of the water, in some `layers`."""

    layers: Layers

    def __call__(self, columns: Columns) -> Values:
        thickness = self.layers.within(columns.region) + xr.zeros_like(columns.wet(self.source))
        thickness, dim = thickness.where(columns.wet(self.source), 0), [self.layers.dim]
        depth = thickness.sum(dim)
        change = (thickness * columns.increment(self.source)).sum(dim) / depth.where(depth > 0)
        return {self.name: columns.moved(self.name, change)}


@dataclass(frozen=True, eq=False)
class Stretched(Derived):
    """The thickness of layers along `dim`, which all stretch alike as the surface rises."""

    dim: Hashable

    def __call__(self, columns: Columns) -> Values:
        thickness = columns.before[self.name].astype(float).where(columns.wet(self.name), 0)
        depth = thickness.sum([self.dim])
        change = thickness * columns.increment(self.source) / depth.where(depth > 0)
        return {self.name: columns.moved(self.name, change)}


@dataclass(frozen=True, eq=False)
class Moistened(Derived):
    """A moist potential temperature from the dry one and the `vapour`, or with `power` −1 the dry.

    Both are stored less `base`.
    """

    vapour: Hashable
    base: float
    power: int

    @property
    def names(self) -> list[Hashable]:
        return [self.name, self.source, self.vapour]

    def __call__(self, columns: Columns) -> Values:
        old, new = (
            (values[self.source].astype(float) + self.base)
            * (1 + VAPOUR_OVER_DRY * values[self.vapour].astype(float)) ** self.power
            for values in (columns.before, columns.after)
        )
        return {self.name: columns.moved(self.name, new - old)}


@dataclass(frozen=True, eq=False)
class Property(Derived):
    """A property of ice or snow, such as its enthalpy, which new ice or snow must be given.

    That is the mean of the members that had some there, or else the `default`. If it `scales` with
    the volume, it is stored as the property times that.
    """

    member: Hashable
    default: float
    scales: bool

    def __call__(self, columns: Columns) -> Values:
        own = columns.after[self.name]
        old, new = (
            volume.astype(float).squeeze([dim for dim in volume.dims if dim not in own.dims])
            for volume in (columns.before[self.source], columns.after[self.source])
        )
        had, stored = old.where(old > _TRACE), columns.before[self.name]
        each = stored / had if self.scales else stored
        # A property of zero was never set, as in a member that was perturbed by hand.
        weight = had.where(each != 0)
        total = weight.sum([self.member])
        usual = ((each * weight).sum([self.member]) / total.where(total > 0)).fillna(self.default)
        if self.scales:
            return {self.name: own.where(~(abs(new - old) > 0), each.fillna(usual) * new)}
        return {self.name: own.where(~(had.isnull() & (new > old)), usual)}


def derivations(geometry: Geometry, analysed: Collection[Hashable]) -> list[Derived]:
    """All that follows from a change of the variables `analysed`, in the order to work it out."""
    found: dict[Hashable, Derived] = {}
    rules = [rule for name in geometry.fields for rule in _rules(geometry, name, analysed)]
    rules = [rule for rule in rules if _is_workable(rule, geometry)]
    inverted = {rule.source for rule in rules if getattr(rule, "power", 1) < 0}
    pending: dict[Hashable, Derived] = {}
    for rule in (rule for rule in rules if rule.name not in inverted):
        pending.setdefault(rule.name, rule)
    while ready := [r for r in pending.values() if not set(r.names[1:]) & pending.keys()]:
        for rule in ready:
            if {*analysed, *found} & set(pending.pop(rule.name).names[1:]):
                found[rule.name] = rule
    return list(found.values())


def _is_workable(rule: Derived, geometry: Geometry) -> bool:
    """Whether a rule's variables are all there, with members and on one grid."""
    variables, member = geometry.variables, geometry.member
    if not all(name in geometry.fields and member in variables[name].dims for name in rule.names):
        return False
    own, source = (geometry[name].sizes for name in rule.names[:2])
    if type(rule) is Derived and own != source:
        return False
    return all(geometry[name].grid is geometry[rule.name].grid for name in rule.names)


def _rules(geometry: Geometry, name: Hashable, analysed: Collection[Hashable]) -> Iterator[Derived]:
    """The rules that a variable's labels state. The first counts."""
    attrs = geometry.variables[name].attrs
    if MOIST in attrs:
        dry, vapour, base = str(attrs[MOIST]).split()
        if name in analysed and dry not in analysed:
            yield Moistened(dry, name, vapour, float(base), -1)
        yield Moistened(name, dry, vapour, float(base), 1)
    if (velocity := attrs.get(DEPTH_MEAN_OF)) in geometry.fields:
        if (layers := layers_at_rest(geometry, velocity)) is not None:
            yield DepthMean(name, velocity, layers)
        elif velocity in analysed:
            warn(
                f"{name!r} is the mean of {velocity!r} over depth, but the thickness of the layers "
                "is not known, so the two may disagree after the analysis. Give the model's grid."
            )
    if STRETCHED_BY in attrs and (vertical := geometry[name].vertical) is not None:
        yield Stretched(name, attrs[STRETCHED_BY], vertical.dim)
    for key in attrs.keys() & {PROPERTY_OF, SCALES_WITH}:
        default = float(attrs.get(DEFAULT, 0.0))
        yield Property(name, attrs[key], geometry.member, default, key == SCALES_WITH)
    if FOLLOWS in attrs:
        yield Derived(name, attrs[FOLLOWS])
