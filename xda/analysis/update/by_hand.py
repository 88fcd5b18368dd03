"""Making a state consistent after a change that was no analysis, by the rules of an analysis."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.column import Columns
from xda.analysis.update.derived import Derived, Property, derivations
from xda.analysis.update.groups import make_groups
from xda.analysis.update.updater import Updater
from xda.grids.fields import Mask, real_cells
from xda.grids.state import State


def with_derived(
    before: xr.Dataset, after: xr.Dataset, changed: list[Hashable], mask: Mask | None
) -> xr.Dataset:
    """The members `after` a change of some variables, with what is derived from those.

    It is lazy if they are, and so leaves out the rules that need whole columns in memory.
    """
    geometry, values = State(before).geometry, dict(after.variables)
    for rule in derivations(geometry, changed):
        if rule.name not in changed or isinstance(rule, Property):
            masks = {name: real_cells(mask, geometry, name) for name in rule.names}
            real = {name: one for name, one in masks.items() if one is not None}
            new = rule(Columns(before.variables, values, {}, {}, real, {}))[rule.name]
            old = values[rule.name]
            values[rule.name] = old.copy(data=new.transpose(*old.dims).astype(old.dtype).data)
    return after.assign({name: values[name] for name in after.data_vars})


def made_consistent(
    before: xr.Dataset, after: xr.Dataset, changed: list[Hashable], mask: Mask | None
) -> xr.Dataset:
    """The members `after` a change of some variables, with all that must follow from it.

    Both Datasets have the same members. The variables that a rule ties together are loaded.
    """
    result = after.copy()
    for group in make_groups(State(before), changed, Settings.parse(mask=mask, rng=0)):
        # Other time levels that were changed too have had the same change.
        rules = [r for r in group.constraints if type(r) is not Derived or r.name not in changed]
        if rules:
            updater = Updater(replace(group, constraints=rules), None)
            old, new = (
                [np.array(data.variables[t.name].transpose(*t.dims)) for t in group.targets]
                for data in (before, after)
            )
            new = updater.constrained(old, new, updater.whole, None)
            for name, values in zip(updater.names, new, strict=True):
                result[name] = before.variables[name].copy(data=values)
    return result
