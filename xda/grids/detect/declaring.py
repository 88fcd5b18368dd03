"""Reading the attributes by which a vertical coordinate names its depth, height or pressure."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import xarray as xr

from xda.grids.units import conversion
from xda.grids.vertical.declared import DECLARED, GRAVITY, Declared
from xda.grids.vertical.levels import Vertical
from xda.grids.vertical.varying import Term, units_of
from xda.messages import listing


def declared_levels(
    dim: Hashable,
    variables: Mapping[Hashable, xr.Variable],
    term_of: Callable[[Hashable, str], Term],
    serves: Callable[[Term], bool],
) -> Vertical:
    """Build the levels along `dim` from the variables that its `DECLARED` attributes name."""
    labels, found, problem = variables[dim], [], ""
    upward = labels.attrs.get("positive") == "up"
    for key, rule in DECLARED.items():
        if key not in labels.attrs:
            continue
        names, offset = [labels.attrs[key]], 0.0
        added = variables[names[0]].attrs.get("xda_add", 0.0) if names[0] in variables else 0.0
        if isinstance(added, str):
            names.append(added)
        else:
            offset = float(added)
        if lacking := [name for name in names if name not in variables]:
            problem = f"the {key} of {dim!r} needs {listing(lacking)}"
            continue
        terms = {name: _on_levels(term_of(name, rule), dim, rule, variables) for name in names}
        if all(map(serves, terms.values())):
            offset *= terms[names[0]].scale
            found.append(Declared(dim, labels, rule, terms, upward, offset))
        else:
            problem = f"{listing(names)} cannot be placed on the variable's columns"
    if not found:
        return Vertical(dim, labels, problem=problem)
    both = len(found) > 1 and found[-1].rule == "air pressure"
    return replace(found[0], by_pressure=found[-1]) if both else found[0]


def _on_levels(
    term: Term, dim: Hashable, rule: str, variables: Mapping[Hashable, xr.Variable]
) -> Term:
    """Find a term's own vertical dimension, and scale it to a height if it is a geopotential."""
    units = str(variables[term.name].attrs.get("units") or units_of(rule))
    if conversion(units, units_of(rule)) is None:
        if rule != "height" or (geopotential := conversion(units, "m2 s-2")) is None:
            raise ValueError(
                f"{term.name!r} is in {units!r}, so it cannot give the {rule} of the levels along "
                f"{dim!r}. Correct its units attribute."
            )
        term = term._replace(scale=geopotential[0] / GRAVITY)
    if dim in term.sizes:
        return term
    between = (
        other
        for other, size in term.sizes.items()
        if abs(size - variables[dim].size) == 1
        and other in variables
        and DECLARED.keys() & variables[other].attrs.keys()
    )
    return term._replace(level=next(between, None))
