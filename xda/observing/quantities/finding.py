"""Finding a quantity in a state by its standard name, or a way to derive it."""

import re
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from xda.grids.detect.layout import Geometry
from xda.grids.values import category_dim
from xda.messages import listing
from xda.observing.quantities import recipes
from xda.observing.quantities.recipes import AIR_PRESSURE, MEAN_SURFACE, RECIPES, SYNONYMS, Recipe

_OF_THE_PLACE = (recipes.LONGITUDE, recipes.LATITUDE, recipes.SEA_PRESSURE, recipes.BEARING)


class StateVariable(NamedTuple):
    """A `quantity` that the state has as the variable `name`, or as a `part` such as its total."""

    quantity: str
    name: Hashable
    part: str = ""


class Given(NamedTuple):
    """A `quantity` that comes from the table of observations, such as the latitude."""

    quantity: str


class Derived(NamedTuple):
    """A `quantity` that a `recipe` computes from its `inputs`."""

    quantity: str
    recipe: Recipe
    inputs: tuple["Source", ...]


Source = StateVariable | Given | Derived


def canonical(standard_name: object) -> str:
    """The standard name that xda uses for a quantity, given that name or a synonym."""
    # CROCO adds the place in the cell, and FVCOM has a capital letter.
    name = re.sub(r"_at_\w+_location$", "", str(standard_name).strip())
    name = name.lower() if "_" in name else name
    return SYNONYMS.get(name, name)


def walk(source: Source) -> Iterator[Source]:
    """Yield `source`, and then every source that it is derived from."""
    yield source
    for one in source.inputs if isinstance(source, Derived) else ():
        yield from walk(one)


def variables_of(source: Source) -> list[Hashable]:
    """The state variables that a quantity is computed from, the one most like it first."""
    kind = source.quantity.rpartition("_")[2]
    from_state = [one for one in walk(source) if isinstance(one, StateVariable)]
    return [one.name for one in sorted(from_state, key=lambda one: not one.quantity.endswith(kind))]


class Finder:
    """Finds quantities among a state's variables: those with levels if `layered`, else the rest.

    The `preferred` variable, which the user named, beats others with its standard name. `columns`
    are the quantities, besides the position, that the observations supply.
    """

    def __init__(
        self, geometry: Geometry, layered: bool, preferred: Hashable | None, columns: set[str]
    ) -> None:
        self.geometry, self.layered = geometry, layered
        self.preferred, self.columns = preferred, columns

    def __call__(self, quantity: str) -> Source | None:
        """The best source of a quantity, or None. A recipe with a caveat is the last resort."""
        return self._find(quantity, (), make_do=False) or self._find(quantity, (), make_do=True)

    def _find(self, wanted: str, above: tuple[str, ...], make_do: bool) -> Source | None:
        part, _, quantity = wanted.rpartition(" ")
        if quantity in _OF_THE_PLACE or quantity in self.columns:
            return Given(quantity)
        if (name := self._variable(quantity, part)) is not None:
            return StateVariable(quantity, name, part)
        if quantity == AIR_PRESSURE and above:
            if self.layered:
                return Given(quantity)
            surface = self._variable("surface_air_pressure", "")
            return None if surface is None else StateVariable(quantity, surface)
        for recipe in () if part or quantity in above else RECIPES.get(quantity, ()):
            if recipe.caveat and not make_do:
                continue
            found = [self._find(one, (*above, quantity), make_do) for one in recipe.inputs]
            if None not in found:
                return Derived(quantity, recipe, tuple(one for one in found if one is not None))
        return None

    def _variable(self, quantity: str, part: str) -> Hashable | None:
        geometry = self.geometry
        names = [
            name
            for name, variable in geometry.variables.items()
            if canonical(variable.attrs.get("standard_name")) == quantity
            and (name in geometry.data.data_vars or quantity == MEAN_SURFACE)
            and (geometry[name].vertical is not None) == self.layered
            and (category_dim(variable, geometry.variables) is not None) == (part == recipes.TOTAL)
        ]

        def rank(name: Hashable) -> tuple[bool, ...]:
            variable = geometry.variables[name]
            live = not variable.attrs.get("xda_fixed")
            return name == self.preferred, geometry.member in variable.dims, live

        best = [name for name in names if rank(name) == max(map(rank, names))]
        if len(best) > 1:
            raise ValueError(
                f"{listing(best)} each have the standard name {quantity!r}. Name the one that is "
                "observed as the field, or take that attribute off the others."
            )
        return best[0] if best else None


def needs(quantity: str) -> str:
    """For a message, the standard names that a state needs in order to give a quantity."""
    ways = (
        " and ".join(
            repr(one.rpartition(" ")[2]) for one in recipe.inputs if one not in _OF_THE_PLACE
        )
        for recipe in RECIPES.get(quantity, ())
    )
    return "; or ".join(dict.fromkeys([repr(quantity), *ways]))


def are_related(one: str, other: str) -> bool:
    """Whether the quantity `other` is among those that `one` can be derived from."""
    found, pending = set[str](), [one]
    while pending:
        inputs = {i.rpartition(" ")[2] for r in RECIPES.get(pending.pop(), ()) for i in r.inputs}
        pending += inputs - found
        found |= inputs
    return other in found
